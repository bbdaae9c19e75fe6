"""A user's own matrix or function, as a unitary model."""

import hashlib
import os
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from ...arrays import Array
from ...errors import InputError
from ...parallel.node import require_free
from ...readers.matrix_files import read_entries
from ...validation import require_square, whole_number
from ..foreign import as_matrix, is_matrix
from ..hamiltonian import GUESSED_ENTRIES_PER_ROW
from ..likeness import Likeness, likeness
from ..matrix_free import block_product, checked_product
from ..matrix_model import check_matrix
from ..probes import PROBE_BYTES_PER_ROW, UNITARY_ROUNDING, USE_POLAR, probe, round_trip_errors
from ..spaces.basis import Basis
from .evolution import Evolution, FunctionEvolution
from .unitary_model import LAPACKS_ROUNDING, MAX_SITES, UnitaryModel, rounded

_BY_COLUMNS = "; it gets several vectors at once, as columns, so it must act along axis 0"
_WRONG_AXIS = 1e-2  # a larger error is hardly that of an ODE solver
Product: TypeAlias = Callable[[Array], Any]


def unitary(U: Any, size: int | None = None, *, L: int | None = None) -> UnitaryModel:
    """Your own unitary operator, as a model whose eigenphases `solve` and `spectrum` can find.

    They take a bare matrix to be Hermitian, so a unitary one must pass through this function first.

    Args:
        U: A numpy or scipy matrix, an operator of QuSpin, QuTiP or Qiskit, the name of a matrix file, a
            `LinearOperator`, or a function that returns `U @ block` for a complex block of shape (size, columns).
            A crowded or degenerate spectrum may need products with U† too, which a `LinearOperator` gives by `rmatvec`.
        size: The number of rows. Only a function needs it.
        L: Says that the rows are all 2^L states of L spins ½, which observables about sites need to know. It also gives
            the size.

    Returns:
        The unitary model.

    Raises:
        InputError: If U, tried on a few random vectors, is not unitary to about 11 digits. For a matrix from an ODE
            solver or in single precision, pass the nearest unitary one, `scipy.linalg.polar(U.astype(complex))[0]`.

    Example:
        >>> shift = pm.models.unitary(lambda block: np.roll(block, 1, axis=0), size=3)
        >>> np.abs(pm.spectrum(shift).values / (2 * np.pi)).round(3).tolist()
        [0.333, 0.0, 0.333]
    """
    if L is not None:
        L = whole_number("L", L, 1, MAX_SITES)
    if size is not None:
        size = whole_number("size", size, 1)
    model = U if isinstance(U, UnitaryModel) else _users_model(as_matrix(U), size or (None if L is None else 1 << L))
    if size not in (None, model.size):
        raise InputError(f"size is {size}, but U has {model.size} rows")
    if L is not None:
        if model.size != 1 << L:
            raise InputError(f"L = {L} spins have {1 << L} states, but U has {model.size} rows")
        model.basis = Basis(L)
    return model


def _users_model(U: Any, size: int | None) -> UnitaryModel:
    """The model of a file, a matrix, a LinearOperator or a function."""
    if isinstance(U, str | os.PathLike):
        model = _from_matrix(read_entries(os.fspath(U))[0], f"the matrix in {os.fspath(U)}")
        model.parameters = {"matrix": os.fspath(U)}
        return model
    if is_matrix(U):
        return _from_matrix(U, "the matrix")
    if isinstance(U, LinearOperator) or (hasattr(U, "shape") and hasattr(U, "matvec")):
        require_square(U.shape, "the operator")
        operator = aslinearoperator(U)
        return UsersUnitary(block_product(operator), _adjoint_of(operator), U.shape[0], "the operator")
    if callable(U):
        if size is None:
            raise InputError("a function does not tell the length of its vectors: pass unitary(function, size=N)")
        return UsersUnitary(U, None, size, "the function")
    raise InputError(
        f"unitary takes a numpy or scipy matrix, a file name, a LinearOperator or a function, not {type(U).__name__}"
    )


def _from_matrix(matrix: Any, name: str) -> UnitaryModel:
    """The model of a stored matrix, each of whose rows is checked."""
    check_matrix(matrix, name)
    held = sparse.csr_array(matrix.astype(complex)) if sparse.issparse(matrix) else np.array(matrix, complex)

    def inverse(block: Array) -> Array:
        return (held.T @ block.conj()).conj()

    model = UsersUnitary(held.__matmul__, inverse, held.shape[0], name, held.size)
    # Inner products hardly feel one bad column among many.
    errors = round_trip_errors(held.__matmul__, inverse, model.size)
    if errors.max() > UNITARY_ROUNDING:
        raise InputError(
            f"{name} is not unitary: row {errors.argmax()} of U†U is off by about {errors.max():.2g}{USE_POLAR}"
        )
    return model


def _adjoint_of(operator: LinearOperator) -> Product | None:
    """The product with the operator's adjoint, if that is defined and undoes the operator."""
    with suppress(NotImplementedError, TypeError, ValueError):
        if round_trip_errors(operator.matvec, operator.rmatvec, operator.shape[0]).max() <= UNITARY_ROUNDING:
            return lambda block: np.column_stack([operator.rmatvec(column) for column in np.ascontiguousarray(block.T)])
    return None


class UsersUnitary(UnitaryModel):
    """A unitary that is known by its products, and checked with random vectors."""

    def __init__(
        self, product: Product, inverse: Product | None, size: int, name: str, entries: int | None = None
    ) -> None:
        super().__init__(size)
        self.name, self._product, self._inverse = "unitary", partial(checked_product, product, "U"), inverse
        self._entries = entries or GUESSED_ENTRIES_PER_ROW * size
        require_free(PROBE_BYTES_PER_ROW * size, f"trying {name} on vectors of {size} rows")
        self._probed = probe(self._product, size)
        if not np.isfinite(self._probed.overlaps).all():
            raise InputError(f"{name} holds NaN or infinity")
        if not (error := self._probed.distortion) <= UNITARY_ROUNDING:
            cure = _BY_COLUMNS if entries is None and error > _WRONG_AXIS else USE_POLAR
            raise InputError(f"{name} is not unitary: (Ux)†(Uy) and x†y differ by {error:.2g} for random x and y{cure}")
        if self._probed.is_symmetric:
            self._inverse = lambda block: self._product(block.conj()).conj()
        self.has_adjoint = self._inverse is not None

    @property
    def has_time_reversal(self) -> bool:
        return self._probed.is_symmetric

    def evolution(
        self, *, symmetric: bool = False, inverse: bool = False, compiled: bool = True, threads: int = 1
    ) -> Evolution:
        product = self._inverse if inverse else self._product
        assert product is not None
        return FunctionEvolution(lambda vectors: product(vectors.T).T, "matrix-free")

    def work(self) -> float:
        return float(self._entries)

    def checksum(self) -> str:
        return hashlib.sha256(f"unitary {self.size}".encode() + rounded(self._probed.overlaps)).hexdigest()

    def likeness(self) -> Likeness:
        return likeness(f"unitary {self.size}", self._probed.overlaps.ravel(), 1.0, LAPACKS_ROUNDING)
