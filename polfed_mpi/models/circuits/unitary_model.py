"""What the solver needs to know of a unitary operator."""

from abc import abstractmethod
from collections.abc import MutableMapping
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from ...arrays import Array
from ...errors import InputError
from ..model import Model
from .evolution import Evolution, numpy_evolution

MAX_SITES = 40  # one vector then takes 16 TiB
_EVOLUTIONS: MutableMapping[Model, Evolution] = WeakKeyDictionary()  # kept in a model, they would bar pickling it
LAPACKS_ROUNDING = 1e-12  # of a gate from a QR decomposition or an exponential


class UnitaryModel(Model):
    """A unitary operator U, such as one period of a driven system. Pass it to `solve` or `spectrum`.

    They find the phases φ in U u = exp(iφ) u. A circuit's matrix is never formed, but `U @ vectors` applies it.
    Members that are not described here are internal.

    Attributes:
        size: The number of rows of U.
        basis: The `Basis` of all states of the spins, or None for your own operator without `L`.
        fields: The field h_j on each site. It is empty if the model has none.
        name: The name by which the command line knows the model; otherwise "circuit" or "unitary".
        parameters: A named model's arguments, as a dict.
        has_time_reversal: Whether a change of basis was found that makes U a symmetric matrix. A solve then needs half
            the products with U. False does not prove that there is none.
    """

    def __init__(self, size: int, fields: Array | None = None) -> None:
        super().__init__(size, 0, True, fields)
        self.has_adjoint = True

    @property
    @abstractmethod
    def has_time_reversal(self) -> bool:
        """Whether U = F S F† is known, where S is symmetric and F is unitary."""

    @abstractmethod
    def evolution(
        self, *, symmetric: bool = False, inverse: bool = False, compiled: bool = True, threads: int = 1
    ) -> Evolution:
        """U, or S if `symmetric`. The inverse only if `has_adjoint`."""

    def frame(self, *, compiled: bool = True, threads: int = 1) -> Evolution:
        """The change of basis F."""
        return numpy_evolution([])

    @abstractmethod
    def work(self) -> float:
        """The cost of one product, as that of so many entries of a sparse matrix."""

    def __matmul__(self, vectors: ArrayLike) -> Array:
        """Applies U once, as `U @ vectors`. Under MPI, each rank that calls it works alone.

        Args:
            vectors: One vector of `size` entries, or an array with such vectors as its columns.

        Returns:
            A complex array of the same shape.
        """
        block = np.asarray(vectors)
        if block.ndim not in (1, 2) or len(block) != self.size or block.dtype.kind not in "biufc":
            raise InputError(f"U multiplies numbers in {self.size} rows, not {block.dtype} of shape {block.shape}")
        if self not in _EVOLUTIONS:
            _EVOLUTIONS[self] = self.evolution()
        return _EVOLUTIONS[self].product(block)

    def rows(self, start: int, stop: int) -> sparse.csr_array:
        raise InputError(
            f"the model {self.name} is a unitary operator, whose matrix is never formed; "
            "in Python, U @ numpy.eye(U.size) gives that of a small one"
        )


def rounded(numbers: Array) -> bytes:
    """Processors may differ in the last digits of a sine or a product. Where even this shows it, `likeness` decides."""
    return (np.round(numbers, 9) + 0j).tobytes()
