"""Runs three-term recurrences in H̃ on the compiled kernel, for one row part."""

from copy import copy

import numpy as np
from scipy import sparse
from scipy.linalg import get_blas_funcs

from ..arrays import Array
from ..models.hamiltonian import Hamiltonian
from ..parallel.grid import ProcessGrid
from .bounds import Bounds
from .ghosts import GhostExchange, widen_to_ranges
from .kernel import BlockFormat, KernelMatrix
from .packing import SLICE, Slices, pack
from .plain_steppers import Term


class KernelStepper:
    """Each rank packs its own rows, padded to whole slices, and hands them to those who work on its row part."""

    def __init__(self, hamiltonian: Hamiltonian, bounds: Bounds, grid: ProcessGrid, form: BlockFormat, threads: int):
        """Collective."""
        self.columns = form.columns
        self._form, self._grid, self._threads = form, grid, threads
        padded_offsets = np.r_[0, np.cumsum(-(-np.diff(grid.layout.offsets) // SLICE) * SLICE)]
        part_offsets = padded_offsets[:: grid.column_groups]
        first, end = part_offsets[grid.home_part : grid.home_part + 2]
        piece_starts = padded_offsets[grid.row_part * grid.column_groups :] - part_offsets[grid.row_part]
        self._pieces = [slice(start, start + size) for start, size in zip(piece_starts, grid.piece_sizes, strict=False)]

        diagonal, rows = _split_rescaled(hamiltonian, bounds, padded_offsets)
        self._uniform_value = None if form.is_complex else _common_value(rows.data, grid)
        self._own = self._share(rows[:, first:end], grid.handed_over(grid.pooled(diagonal)))
        self._ghosts = None
        if grid.row_parts > 1:
            foreign = np.unique(rows.indices[(rows.indices < first) | (rows.indices >= end)]).astype(np.int64)
            needed = widen_to_ranges(np.unique(grid.pooled(foreign)), part_offsets)
            self._ghosts = (
                GhostExchange(grid.same_columns, grid.handed_over(needed), part_offsets, form),
                self._share(rows[:, needed], None),
            )
        # One more row than the part has, which stays zero for the padding to read.
        height = np.diff(part_offsets)[grid.row_part] + 1
        self._current, self._previous = (form.zeros(height, stagger) for stagger in (0, 1))
        self._total: Array | None = None
        self._loaded = 0

    def _share(self, rows: sparse.csr_array, diagonal: Array | None) -> KernelMatrix:
        rows.sort_indices()
        own = pack(rows, rows.shape[1], self._uniform_value is None)
        whole = Slices(*(self._grid.handed_over(self._grid.pooled(array)) for array in own))
        return KernelMatrix(whole, diagonal, self._uniform_value, self._form, self._threads)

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
        exchange, foreign = self._ghosts
        exchange.start(self._current)
        self._own.advance(self._current, self._previous, step)
        exchange.finish()
        return foreign, exchange.rows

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


def _split_rescaled(hamiltonian: Hamiltonian, bounds: Bounds, padded_offsets: Array) -> tuple[Array, sparse.csr_array]:
    """This rank's diagonal and off-diagonal parts of H̃, with rows and columns in the padded numbering."""
    layout, rows = hamiltonian.layout, hamiltonian.local_rows()
    padded_rows = int(np.diff(padded_offsets)[layout.comm.rank])
    own_column = np.repeat(np.arange(layout.start, layout.stop, dtype=rows.indices.dtype), np.diff(rows.indptr))
    on_diagonal = rows.indices == own_column
    diagonal = np.zeros(padded_rows)
    diagonal[own_column[on_diagonal] - layout.start] = rows.data[on_diagonal].real
    rows.data[on_diagonal] = 0
    rows.eliminate_zeros()
    rows.data /= bounds.scale
    rows.resize((padded_rows, int(padded_offsets[-1])))
    if layout.comm.size > 1:
        owners = np.searchsorted(layout.offsets, rows.indices, side="right") - 1
        rows.indices += (padded_offsets - layout.offsets).astype(rows.indices.dtype)[owners]
    return (diagonal - bounds.middle) / bounds.scale, rows


def _common_value(values: Array, grid: ProcessGrid) -> float | None:
    """The value of all off-diagonal entries on all ranks, if they have just one."""
    extremes = {float(values.min()), float(values.max())} if len(values) else set()
    distinct = set().union(*grid.layout.comm.allgather(extremes))
    return None if len(distinct) > 1 else next(iter(distinct), 0.0)


def gains_from_wide_rows(hamiltonian: Hamiltonian) -> bool:
    """Whether most entries need an index of their own, whose cost more columns would share. Collective."""
    rows = hamiltonian.local_rows()
    first = rows.shape[0] // 3
    sample = rows[first : first + min(4096, (rows.shape[0] - first) // SLICE * SLICE)]
    indices, entries = len(pack(sample, 0, False).indices), sample.nnz
    return bool(hamiltonian.layout.comm.allreduce(indices - 0.9 * entries) > 0)
