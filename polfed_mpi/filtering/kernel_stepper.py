"""Runs three-term recurrences in H̃ on the compiled kernel, for one row part."""

from copy import copy

import numpy as np
from scipy import sparse
from scipy.linalg import get_blas_funcs

from ..arrays import Array
from ..models.hamiltonian import Hamiltonian
from ..parallel.grid import ProcessGrid
from .bounds import Bounds
from .kernel import BlockFormat, KernelMatrix
from .packing import SLICE, pack
from .plain_steppers import Term
from .row_parts import PaddedRows, common_value, diagonal_and_rest, packed_row_part


class KernelStepper:
    """The `Stepper` of a stored H."""

    def __init__(self, hamiltonian: Hamiltonian, bounds: Bounds, grid: ProcessGrid, form: BlockFormat, threads: int):
        """Collective."""
        self.columns = form.columns
        self._form, self._grid, self._threads = form, grid, threads
        numbering = PaddedRows(grid, np.diff(grid.layout.offsets))
        self._pieces = numbering.pieces
        diagonal, rows = diagonal_and_rest(hamiltonian, bounds)
        numbering.renumber(rows, numbering)
        self._uniform_value = None if form.is_complex else common_value(rows.data, grid)
        self._own = self._matrix_of(rows[:, numbering.home], numbering.of_row_part(diagonal))
        self._ghosts = None
        if grid.row_parts > 1:
            needed, exchange = numbering.ghosts_of(rows, form)
            self._ghosts = exchange, self._matrix_of(rows[:, needed], None), form.zeros(exchange.count + 1, stagger=2)
        # A block has one more row than is used, which stays zero for the padding to read.
        self._current, self._previous = (form.zeros(numbering.height + 1, stagger) for stagger in (0, 1))
        self._total: Array | None = None
        self._loaded = 0

    def _matrix_of(self, rows: sparse.csr_array, diagonal: Array | None) -> KernelMatrix:
        slices = packed_row_part(rows, self._grid, self._uniform_value is None)
        return KernelMatrix(slices, diagonal, self._uniform_value, self._form, self._threads)

    @property
    def bytes_per_step(self) -> int:
        """The least that a step moves: the matrix, one block read, and one read and written."""
        return self._own.nbytes + 3 * self._current.nbytes

    def twin(self) -> "KernelStepper":
        twin = copy(self)
        twin._current, twin._previous = (self._form.zeros(len(self._current), stagger) for stagger in (0, 1))
        return twin

    def load(self, current: list[Array], previous: list[Array] | None = None) -> None:
        self._loaded, self._total = current[0].shape[1], None
        for block, pieces in ((self._current, current), (self._previous, previous)):
            if pieces is None or self._loaded < self.columns:  # the padding rows always stay zero
                block.fill(0)
            for rows, piece in zip(self._pieces, pieces or (), strict=False):
                block[rows, : self._loaded] = piece.real
                if self._form.is_complex:
                    block[rows, self.columns : self.columns + self._loaded] = piece.imag

    def advance(self, steps: Array) -> None:
        if self._ghosts is None:
            self._own.advance(self._current, self._previous, steps)
            self._swap_after(steps)
            return
        for step in steps[:, None]:
            foreign, ghost_rows = self._own_share_of(step)
            foreign.advance(ghost_rows, self._previous, step)
            self._current, self._previous = self._previous, self._current

    def _own_share_of(self, step: Array) -> tuple[KernelMatrix, Array]:
        """Returns what is left of the step: the entries in other parts' columns, and the rows that they read."""
        assert self._ghosts is not None
        exchange, foreign, ghost_rows = self._ghosts
        exchange.start(self._current, ghost_rows)
        self._own.advance(self._current, self._previous, step)
        exchange.finish()
        return foreign, ghost_rows

    def advance_with_overlaps(self, steps: Array) -> Array:
        """This row part's share of next† next and next† current at each step, taken in the same pass."""
        if self._ghosts is None:
            overlaps = [self._own.advance_with_overlaps(self._current, self._previous, steps)]
            self._swap_after(steps)
        else:
            overlaps = []
            for step in steps[:, None]:
                foreign, ghost_rows = self._own_share_of(step)
                overlaps.append(foreign.advance_with_overlaps(self._current, self._previous, step, ghost_rows))
                self._current, self._previous = self._previous, self._current
        return np.concatenate(overlaps)[..., : self._loaded, : self._loaded]

    def overlaps(self) -> tuple[float, float]:
        return float(np.vdot(self._current, self._current)), float(np.vdot(self._current, self._previous))

    def advance_and_sum(self, steps: Array, weights: Array) -> None:
        if self._total is None:
            self._total = self._form.zeros(len(self._current), stagger=3)
        if self._ghosts is None:
            self._own.advance(self._current, self._previous, steps, self._total, weights)
            self._swap_after(steps)
            return
        (axpy,) = get_blas_funcs(("axpy",), (self._total,))
        for step, weight in zip(steps[:, None], weights, strict=True):
            self.advance(step)
            axpy(self._current.reshape(-1), self._total.reshape(-1), a=weight)

    def _swap_after(self, steps: Array) -> None:
        if len(steps) % 2:
            self._current, self._previous = self._previous, self._current

    def unload(self, term: Term = "current") -> list[Array]:
        block = getattr(self, f"_{term}")
        result = block[:, : self._loaded]
        if self._form.is_complex:
            result = result + 1j * block[:, self.columns : self.columns + self._loaded]
        return [result[rows] for rows in self._pieces]


def gains_from_wide_rows(hamiltonian: Hamiltonian) -> bool:
    """Whether most entries need an index of their own, whose cost more columns would share. Collective."""
    rows = hamiltonian.local_rows()
    first = rows.shape[0] // 3
    sample = rows[first : first + min(4096, (rows.shape[0] - first) // SLICE * SLICE)]
    indices, entries = len(pack(sample, 0, False).indices), sample.nnz
    return bool(hamiltonian.layout.comm.allreduce(indices - 0.9 * entries) > 0)
