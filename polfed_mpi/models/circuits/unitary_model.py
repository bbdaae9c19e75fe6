"""Unitary operators as models: circuits, and a user's own."""

import hashlib
import os
from abc import abstractmethod
from collections.abc import Callable, Iterable, MutableMapping
from contextlib import suppress
from functools import cached_property, partial
from typing import Any, TypeAlias
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from ...arrays import Array
from ...errors import InputError
from ...parallel.node import require_free
from ...readers.matrix_files import read_entries
from ...readers.matrix_size import require_square
from ...validation import whole_number
from ..basis import Basis
from ..likeness import Likeness, likeness
from ..matrix_free import block_product
from ..model import Model
from .evolution import Evolution, FunctionEvolution, numpy_evolution
from .gate_kernel import CompiledEvolution
from .gates import Gate, adjoint, checked_gates
from .passes import CHUNK_SITES
from .probes import PROBE_BYTES_PER_ROW, UNITARY_ROUNDING, probe, round_trip_errors
from .time_reversal import SymmetricForm, symmetric_form

MAX_SITES = 40  # one vector then takes 16 TiB
_BY_COLUMNS = "; it gets several vectors at once, as columns, so it must act along axis 0"
_DIGITS = "; it must be unitary to 11 digits or more, in double precision"
_EVOLUTIONS: MutableMapping[Model, Evolution] = WeakKeyDictionary()  # kept in a model, they would bar pickling it
_LAPACKS_ROUNDING = 1e-12  # of a gate from a QR decomposition or an exponential
Product: TypeAlias = Callable[[Array], Any]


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


def circuit(L: int, gates: Iterable[tuple[ArrayLike, Any]]) -> UnitaryModel:
    """One period of a circuit on L spins, from a list of (matrix, sites). The first gate acts first.

    A gate is a unitary 2 × 2 matrix on one site, or a 4 × 4 one on any two. Its first site is bit 0
    of its indices, and 1 is up: `circuit(2, [(numpy.kron(B, A), (0, 1))])` applies A to site 0.
    """
    L = whole_number("L", L, 1, MAX_SITES)
    return Circuit(L, checked_gates(gates, L))


class Circuit(UnitaryModel):
    def __init__(self, L: int, gates: list[Gate], fields: Array | None = None) -> None:
        super().__init__(1 << L, fields)
        self.L, self.gates, self.basis = L, gates, Basis(L)
        self.name, self.parameters = "circuit", {"L": L}

    @cached_property
    def _symmetric(self) -> SymmetricForm | None:
        return symmetric_form(self.gates)

    @property
    def has_time_reversal(self) -> bool:
        return self._symmetric is not None

    def evolution(
        self, *, symmetric: bool = False, inverse: bool = False, compiled: bool = True, threads: int = 1
    ) -> Evolution:
        gates = self._symmetric.gates if symmetric and self._symmetric else self.gates
        return self._evolution_of(adjoint(gates) if inverse else gates, compiled, threads)

    def frame(self, *, compiled: bool = True, threads: int = 1) -> Evolution:
        return self._evolution_of(self._symmetric.frame if self._symmetric else [], compiled, threads)

    def _evolution_of(self, gates: list[Gate], compiled: bool, threads: int) -> Evolution:
        return (
            CompiledEvolution(self.L, gates, threads) if compiled and self.L >= CHUNK_SITES else numpy_evolution(gates)
        )

    def work(self) -> float:
        return float(self.size * (2 + sum(len(gate.matrix) ** 2 // 4 for gate in self.gates if not gate.is_diagonal)))

    def checksum(self) -> str:
        digest = hashlib.sha256(f"circuit {self.L}".encode())
        for gate in self.gates:
            digest.update(str(gate.sites).encode() + _rounded(gate.matrix))
        return digest.hexdigest()

    def likeness(self) -> Likeness:
        entries = np.concatenate([np.empty(0), *(gate.matrix.ravel() for gate in self.gates)])
        return likeness(f"circuit {self.L} {[gate.sites for gate in self.gates]}", entries, 1.0, _LAPACKS_ROUNDING)

    def share_choices(self, comm: Any) -> None:
        """A square root's sign, or an angle that does not matter to U, would give the ranks different S."""
        self._symmetric = comm.bcast(self._symmetric if comm.rank == 0 else None)


def _rounded(numbers: Array) -> bytes:
    """Processors may differ in the last digits of a sine or a product. Where even this shows it, `likeness` decides."""
    return (np.round(numbers, 9) + 0j).tobytes()


def unitary(U: Any, size: int | None = None, *, L: int | None = None) -> UnitaryModel:
    """Your own unitary operator, for `solve` and `spectrum`.

    U:    a numpy or scipy matrix, a matrix file, a LinearOperator, or a function that returns
          U @ block for a complex block of shape (size, columns)
    size: the length of the vectors, if U is a function
    L:    says that the rows are all 2^L states of L spins, which observables need; it gives the size too
    """
    if L is not None:
        L = whole_number("L", L, 1, MAX_SITES)
    if size is not None:
        size = whole_number("size", size, 1)
    model = U if isinstance(U, UnitaryModel) else _users_model(U, size or (None if L is None else 1 << L))
    if size not in (None, model.size):
        raise InputError(f"size is {size}, but U has {model.size} rows")
    if L is not None:
        if model.size != 1 << L:
            raise InputError(f"L = {L} spins have {1 << L} states, but U has {model.size} rows")
        model.basis = Basis(L)
    return model


def _users_model(U: Any, size: int | None) -> UnitaryModel:
    if isinstance(U, str | os.PathLike):
        model = _from_matrix(read_entries(os.fspath(U))[0], f"the matrix in {os.fspath(U)}")
        model.parameters = {"matrix": os.fspath(U)}
        return model
    if sparse.issparse(U) or isinstance(U, np.ndarray):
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
    require_square(matrix.shape, name)
    if matrix.dtype.kind not in "biufc":
        raise InputError(f"{name} holds {matrix.dtype} entries, not numbers")
    held = sparse.csr_array(matrix.astype(complex)) if sparse.issparse(matrix) else np.array(matrix, complex)

    def inverse(block: Array) -> Array:
        return (held.T @ block.conj()).conj()

    model = UsersUnitary(held.__matmul__, inverse, held.shape[0], name, held.size)
    # Inner products hardly feel one bad column among many.
    errors = round_trip_errors(held.__matmul__, inverse, model.size)
    if errors.max() > UNITARY_ROUNDING:
        raise InputError(
            f"{name} is not unitary: row {errors.argmax()} of U†U is off by about {errors.max():.2g}{_DIGITS}"
        )
    return model


def _adjoint_of(operator: LinearOperator) -> Product | None:
    """None unless it is defined, and undoes the operator."""
    with suppress(NotImplementedError, TypeError, ValueError):
        if round_trip_errors(operator.matvec, operator.rmatvec, operator.shape[0]).max() <= UNITARY_ROUNDING:
            return lambda block: np.column_stack([operator.rmatvec(column) for column in np.ascontiguousarray(block.T)])
    return None


def _checked(product: Product, block: Array) -> Array:
    image = np.asarray(product(block.copy()))
    if image.shape != block.shape or image.dtype.kind not in "iufc":
        raise InputError(
            f"the function must return U @ block: given shape {block.shape}, "
            f"it returned {image.dtype} of shape {image.shape}"
        )
    return image


class UsersUnitary(UnitaryModel):
    _GUESSED_ENTRIES_PER_ROW = 100

    def __init__(
        self, product: Product, inverse: Product | None, size: int, name: str, entries: int | None = None
    ) -> None:
        super().__init__(size)
        self.name, self._product, self._inverse = "unitary", partial(_checked, product), inverse
        self._entries = entries or self._GUESSED_ENTRIES_PER_ROW * size
        require_free(PROBE_BYTES_PER_ROW * size, f"trying {name} on vectors of {size} rows")
        self._probed = probe(self._product, size)
        if not np.isfinite(self._probed.overlaps).all():
            raise InputError(f"{name} holds NaN or infinity")
        if not (error := self._probed.distortion) <= UNITARY_ROUNDING:
            cure = _DIGITS if error < 1e-3 else _BY_COLUMNS * (entries is None)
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
        return hashlib.sha256(f"unitary {self.size}".encode() + _rounded(self._probed.overlaps)).hexdigest()

    def likeness(self) -> Likeness:
        return likeness(f"unitary {self.size}", self._probed.overlaps.ravel(), 1.0, _LAPACKS_ROUNDING)
