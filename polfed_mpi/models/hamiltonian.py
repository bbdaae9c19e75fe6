"""The distributed Hamiltonian that the solvers work on."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np
from scipy import sparse

from ..arrays import Array
from ..backends.interface import Backend, FunctionOperator, LinearMap, Matrix
from ..parallel.grid import ProcessGrid
from ..parallel.layout import RowLayout

GUESSED_ENTRIES_PER_ROW = 100.0


class Hamiltonian:
    """A Hermitian operator, stored or matrix-free, and the back end for its vectors. All methods are collective."""

    def __init__(self, operator: LinearMap, backend: Backend, is_complex: bool) -> None:
        self.operator, self.backend, self.layout, self.is_complex = operator, backend, operator.layout, is_complex
        self.is_stored = isinstance(operator, Matrix)
        self.products = 0  # one per vector per product with H
        self.stop_if_asked: Callable[[], None] | None = None  # collective; called between products

    @property
    def matrix(self) -> Matrix:
        assert isinstance(self.operator, Matrix)
        return self.operator

    def apply(self, block: Array) -> Array:
        if self.stop_if_asked:
            self.stop_if_asked()
        self.products += block.shape[1]
        scalar = np.result_type(block, self.backend.scalar, complex if self.is_complex else float)
        image = self.operator.multiply(block)
        return np.asfortranarray(image if scalar.kind == "c" else image.real, scalar)

    @contextmanager
    def unstoppable(self) -> Iterator[None]:
        """Ignore requests to stop, during a short step whose middle could not be saved."""
        check, self.stop_if_asked = self.stop_if_asked, None
        try:
            yield
        finally:
            self.stop_if_asked = check

    def entries(self) -> float:
        """A measure of the work in one product."""
        return self.matrix.entries if self.is_stored else GUESSED_ENTRIES_PER_ROW * self.layout.size

    def local_rows(self) -> sparse.csr_array:
        """This rank's rows of the stored matrix. Not collective."""
        return self.matrix.local_rows()

    def largest_row_sum(self) -> float:
        """No level is larger in magnitude."""
        return float(max(self.layout.comm.allgather(abs(self.local_rows()).sum(axis=1).max(initial=0.0))))

    def rescaled(self, offset: float, unit: float) -> "Hamiltonian":
        """(H − offset) / unit. If H is matrix-free, this one must outlive it."""
        if self.is_stored:
            rows = self.local_rows()
            own_column = np.repeat(np.arange(self.layout.start, self.layout.stop), np.diff(rows.indptr))
            rows.data[rows.indices == own_column] -= offset
            rows.data /= unit
            return assemble(self.layout, rows, self.backend, self.is_complex).continuing(self)
        operator = FunctionOperator(self.layout, _rescaled(self.operator.multiply, offset, unit))
        return Hamiltonian(operator, self.backend, self.is_complex).continuing(self)

    def continuing(self, earlier: "Hamiltonian") -> "Hamiltonian":
        """Takes over the count of products, and the way to stop. Not collective."""
        self.products, self.stop_if_asked = earlier.products, earlier.stop_if_asked
        return self

    def destroy(self) -> None:
        self.operator.destroy()


def _rescaled(multiply: Callable[[Array], Array], offset: float, unit: float) -> Callable[[Array], Array]:
    return lambda block: (multiply(block) - offset * block) / unit


def assemble(layout: RowLayout, rows: sparse.csr_array, backend: Backend, is_complex: bool) -> Hamiltonian:
    """Assemble a stored Hamiltonian from each rank's own rows. Collective."""
    rows = rows.astype(complex if is_complex else float, copy=False)
    return Hamiltonian(backend.matrix(layout, rows), backend, is_complex)


class FunctionHamiltonian(Hamiltonian):
    """A function of whole vectors. The ranks share out the columns of each block."""

    def __init__(
        self, function: Callable[[Array], Array], layout: RowLayout, backend: Backend, is_complex: bool
    ) -> None:
        super().__init__(FunctionOperator(layout, self._multiply), backend, is_complex)
        self.function = function
        self._grid = ProcessGrid(layout, layout.comm.size)

    def _multiply(self, block: Array) -> Array:
        whole = np.vstack(self._grid.to_filter(block))
        if whole.shape[1]:
            whole = self.function(whole)
        whole = whole.astype(np.result_type(block, self.backend.scalar), copy=False)
        return self._grid.from_filter(np.split(whole, self.layout.offsets[1:-1]), block.shape[1])

    def rescaled(self, offset: float, unit: float) -> Hamiltonian:
        function = _rescaled(self.function, offset, unit)
        return FunctionHamiltonian(function, self.layout, self.backend, self.is_complex).continuing(self)

    def destroy(self) -> None:
        self._grid.destroy()
