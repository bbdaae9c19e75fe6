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
    """A unitary U that is known by its products. With time reversal U = F S F†, where S is symmetric."""

    def __init__(self, size: int, fields: Array | None = None) -> None:
        super().__init__(size, 0, True, fields)
        self.has_adjoint = True

    @property
    @abstractmethod
    def has_time_reversal(self) -> bool: ...

    @abstractmethod
    def evolution(
        self, *, symmetric: bool = False, inverse: bool = False, compiled: bool = True, threads: int = 1
    ) -> Evolution:
        """U, or S if `symmetric`. The inverse only if `has_adjoint`."""

    def frame(self, *, compiled: bool = True, threads: int = 1) -> Evolution:
        """F."""
        return numpy_evolution([])

    @abstractmethod
    def work(self) -> float:
        """The cost of one product, as that of so many entries of a sparse matrix."""

    def __matmul__(self, vectors: ArrayLike) -> Array:
        """U times a whole vector, or times the columns of an array, on this rank."""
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
