"""The seam: all that the solvers ask of a linear algebra library. All methods are collective."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ..arrays import Array
from ..parallel.layout import RowLayout
from ..parallel.resources import MemoryBudget


class KrylovRequest(NamedTuple):
    """For so many leading eigenpairs that are orthogonal to the `locked` ones. Vectors are blocks of one column."""

    pairs: int
    subspace: int
    tolerance: float
    restarts: int
    start: Array
    locked: Iterable[Array]


class LinearMap(ABC):
    """A Hermitian map of blocks whose rows are shared out as in `layout`."""

    # The library's own eigensolver for this operator, if it has one. Yields the converged values and vectors.
    krylov_schur: Callable[[KrylovRequest], Iterator[tuple[float, Array]]] | None = None

    def __init__(self, layout: RowLayout) -> None:
        self.layout = layout

    @abstractmethod
    def multiply(self, block: Array) -> Array: ...

    def recur(self, current: Array, previous: Array, steps: Array) -> tuple[Array, Array]:
        """For each row (a, b, c): next = (a H + b) current + c previous. Returns the last two terms."""
        return recur(self.multiply, current, previous, steps)

    def destroy(self) -> None:  # noqa: B027
        """Free what would outlive this object."""


def recur(multiply: Callable[[Array], Array], current: Array, previous: Array, steps: Array) -> tuple[Array, Array]:
    for a, b, c in steps:
        current, previous = a * multiply(current) + b * current + c * previous, current
    return current, previous


class FunctionOperator(LinearMap):
    def __init__(self, layout: RowLayout, function: Callable[[Array], Array]) -> None:
        super().__init__(layout)
        self._function = function

    def multiply(self, block: Array) -> Array:
        return self._function(block)


class Inverse(LinearMap):
    """(H − shift)⁻¹."""

    @abstractmethod
    def factorize(self, shift: float, memory: MemoryBudget) -> dict[str, Any] | None:
        """Returns facts for the report, or None if H − shift is singular."""

    @abstractmethod
    def explain_inaccuracy(self) -> str: ...


class Matrix(LinearMap):
    """An operator whose entries are stored."""

    entries: float  # on all ranks

    @abstractmethod
    def local_rows(self) -> sparse.csr_array:
        """A copy of this rank's rows. Not collective."""

    @abstractmethod
    def inverse(self) -> Inverse:
        """Not yet factorized."""


class Panel(ABC):
    """A few distributed vectors. `array` shows this rank's rows of them in Fortran order, until `destroy`."""

    array: Array

    @abstractmethod
    def project_out_of(self, other: Any, columns: int) -> None:
        """Take from another panel its components along the first `columns` of this one."""

    @abstractmethod
    def multiply(self, operator: Any, image: Any) -> None:
        """Fill the panel `image` with this one's product with a shell, all columns at once."""

    def destroy(self) -> None:
        del self.array


class Backend(ABC):
    name: str
    scalar: np.dtype[Any]
    index: np.dtype[Any]
    lacks_factorization: str | None = None  # why there is no shift-invert
    lacks_options: str | None = None  # why PETSc options are refused

    @property
    def index_limit(self) -> int:
        return int(np.iinfo(self.index).max)

    def index_bytes(self, size: int) -> int:
        """The bytes that a stored entry's column takes."""
        return self.index.itemsize

    @abstractmethod
    def matrix(self, layout: RowLayout, rows: sparse.csr_array) -> Matrix:
        """Assemble a matrix from each rank's own rows, which have sorted columns and a stored diagonal."""

    @abstractmethod
    def shell(self, layout: RowLayout, function: Callable[[Array], Array]) -> LinearMap: ...

    @abstractmethod
    def panel(self, layout: RowLayout, width: int) -> Panel: ...

    @abstractmethod
    def users_options(self, text: str) -> AbstractContextManager[None]:
        """Holds PETSc options in force. Not collective."""

    @abstractmethod
    def versions(self) -> dict[str, str]:
        """The versions of its libraries. Not collective."""
