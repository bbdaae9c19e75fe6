"""Runs the split recurrence on the compiled kernel, on a process grid. docs/explanation/split.md derives it."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ..arrays import Array
from ..models.hamiltonian import Hamiltonian
from ..parallel.grid import ProcessGrid
from .bounds import Bounds
from .engine import EngineSettings
from .kernel import BlockFormat, KernelMatrix, SplitBlock, SplitHalf
from .packing import SLICE
from .row_parts import GhostExchange, PaddedRows, common_value, diagonal_and_rest, packed_row_part
from .split_scheme import Scheme
from .splitting import Hopping, find_colours

_ENTRIES_BETWEEN_STOPS = 1e9  # about half a second; agreeing on a stop makes column groups wait for each other
_Term = str | int  # a field of SplitHalf, or the number of a state


class _Rows(NamedTuple):
    """The rows that every other step updates, within the row part."""

    matrix: KernelMatrix
    height: int
    members: Array  # their numbers in the row part
    places: Array  # and in the kernel's blocks
    exchange: GhostExchange | None  # for the ghost rows that the matrix reads, which follow the other half's own


class SplitEngine:
    """The state of the split recurrence for `width` columns. It starts from zero. All methods are collective.

    The recurrence is complex. Blocks come and go in the ordinary row layout and in the type of H, so for a real H
    a complex column is two columns of a block: its real part, then its imaginary part.
    """

    def __init__(
        self, hamiltonian: Hamiltonian, bounds: Bounds, settings: EngineSettings, grid: ProcessGrid, sigma: float,
        hopping: Hopping, scheme: Scheme, width: int,
    ) -> None:  # fmt: skip
        self.steps = 0
        self._hamiltonian, self._has_colours, self._scheme = hamiltonian, hopping.has_colours, scheme
        self._grid = grid
        cores = grid.row_parts * settings.threads
        self._steps_at_once = max(1, int(_ENTRIES_BETWEEN_STOPS * cores / hamiltonian.entries()))
        self._form = BlockFormat(False, settings.wide, hamiltonian.is_complex)
        self._width, self._columns = width, width if hamiltonian.is_complex else width // 2
        self._lanes = self._form.row_length // 2
        self._share = len(range(grid.column_group, self._columns, grid.column_groups))

        diagonal, rows = diagonal_and_rest(hamiltonian, bounds)
        uniform_value = None if hamiltonian.is_complex else common_value(rows.data, grid)
        self._unit = uniform_value or 1.0  # of the kernel's K ψ
        self._frame, factors = scheme.direct_form()
        factors[:, :2] /= self._unit
        diagonal += hopping.centre - sigma
        first_factor = factors[0, 0] * diagonal + factors[0, 1]
        numbers = np.c_[first_factor.real if len(factors) == 1 else diagonal, -(np.abs(first_factor) ** -2)]
        self._halves = self._pack(rows, uniform_value, numbers, settings.threads)
        self._blocks = [
            SplitBlock([self._new_half(0), self._new_half(1)], factors, hopping.centre / self._unit)
            for _ in range(0, self._share, self._lanes)
        ]

    def _pack(self, rows: sparse.csr_array, uniform_value: float | None, numbers: Array, threads: int) -> list[_Rows]:
        """With two colours a half has the rows of one, and reads the other. Otherwise both halves have all rows."""
        grid, layout, form = self._grid, self._grid.layout, self._form
        is_odd = find_colours(layout, rows) if self._has_colours else None
        members = [np.ones(layout.size, bool)] if is_odd is None else [~is_odd, is_odd]
        before = [np.cumsum(np.r_[False, belongs], dtype=rows.indices.dtype) for belongs in members]
        numberings = [PaddedRows(grid, np.diff(counts[layout.offsets])) for counts in before]
        part = slice(*layout.offsets[:: grid.column_groups][grid.row_part : grid.row_part + 2])
        halves = []
        for belongs, numbering, read, read_before in zip(
            members, numberings, numberings[::-1], before[::-1], strict=True
        ):
            own = np.flatnonzero(belongs[layout.start : layout.stop])
            entries = rows[own]
            entries.indices = read_before[entries.indices].astype(entries.indices.dtype, copy=False)
            numbering.renumber(entries, read)
            exchange = None
            if grid.row_parts > 1:
                needed, exchange = read.ghosts_of(entries, form)
                entries = entries[:, np.r_[read.home, needed]]
            slices = packed_row_part(entries, grid, uniform_value is None)
            by_slice = np.hstack([numbering.of_row_part(column).reshape(-1, SLICE) for column in numbers[own].T])
            matrix = KernelMatrix(slices, by_slice, uniform_value, form, threads, len(self._scheme.poles))
            places = np.concatenate([np.arange(piece.start, piece.stop) for piece in numbering.pieces])
            halves.append(_Rows(matrix, numbering.height, np.flatnonzero(belongs[part]), places, exchange))
        return [halves[0], halves[-1]]

    def _new_half(self, which: int) -> SplitHalf:
        rows, exchange = self._halves[which], self._halves[1 - which].exchange
        # ψ has the ghost rows too, and then a row that stays zero for the padding to read.
        of_psi = rows.height + (exchange.count if exchange else 0) + 1
        heights = of_psi, (len(self._scheme.poles) - 1) * rows.height, rows.height
        return SplitHalf(rows.matrix, *(self._form.zeros(height, 3 * which + n) for n, height in enumerate(heights)))

    def advance(self, weights: Array) -> None:
        """Take a step for each weight, with so much of the source added to K ψ. A stop leaves a state to go on from."""
        for first in range(0, len(weights), self._steps_at_once):
            if self._hamiltonian.stop_if_asked:
                self._hamiltonian.stop_if_asked()
            self._run(weights[first : first + self._steps_at_once])

    def snapshot(self) -> Array:
        """Take two steps for each of the scheme's taps, which cannot be stopped. Returns ψ at the middle time."""
        assert self.steps % 2 == 0
        weights = np.zeros(2 * self._scheme.taps)
        weights[self._scheme.taps - 1] = 1.0
        if self._has_colours:
            weights[::2] = self._scheme.midpoint_weights()
        totals: list[Any] = [0, 0]
        for weight in weights:
            self._run(np.zeros(1))
            if weight:
                which = self.steps % 2
                totals[which] += weight * np.exp(-1j * self._frame * self.steps) * self._read("psi", which)
        return self._to_block({which: totals[which] for which in self._groups()[0]})

    def _run(self, weights: Array) -> None:
        """The step to the time n updates the half n mod 2."""
        weights = weights * np.exp(1j * self._frame * (self.steps + np.arange(len(weights)))) / self._unit
        for block in self._blocks:
            if self._grid.row_parts == 1:
                block.advance((self.steps + 1) % 2, weights)
                continue
            for time, weight in enumerate(weights[:, None], self.steps + 1):
                exchange, read = self._halves[time % 2].exchange, block.halves[1 - time % 2].psi
                assert exchange is not None
                exchange.start(read, read[self._halves[1 - time % 2].height :])
                exchange.finish()
                block.advance(time % 2, weight)
        before, self.steps = self.steps, self.steps + len(weights)
        of_two_steps = self._width * (1 if self._has_colours else 2)
        self._hamiltonian.products += self.steps * of_two_steps // 2 - before * of_two_steps // 2

    def set_source(self, block: Array) -> None:
        self._load("source", (0, 1), block)

    def _groups(self) -> list[tuple[int, ...]]:
        """The halves that together have every row once."""
        return [(0, 1)] if self._has_colours else [(0,), (1,)]

    @contextmanager
    def _terms(self) -> Iterator[list[tuple[_Term, tuple[int, ...]]]]:
        """The arrays of the state, each with a group of halves. Meanwhile the states are laid out as ψ is."""
        for block in self._blocks:
            block.transpose_states()
        yield [(term, group) for term in ("psi", *range(len(self._scheme.poles) - 1)) for group in self._groups()]
        for block in self._blocks:
            block.transpose_states()

    def state(self) -> list[Array]:
        """Blocks that hold the whole state but `steps` and the source. They do not depend on the grid."""
        with self._terms() as terms:
            return [self._to_block({which: self._read(term, which) for which in group}) for term, group in terms]

    def restore(self, steps: int, state: list[Array]) -> None:
        self.steps = steps
        with self._terms() as terms:
            for (term, group), block in zip(terms, state, strict=True):
                self._load(term, group, block)

    def _place_of(self, term: _Term, which: int, block: SplitBlock) -> tuple[Array, Array]:
        """The kernel's array with this term, and the half's rows in it."""
        half, places = block.halves[which], self._halves[which].places
        if isinstance(term, str):
            return getattr(half, term), places
        return half.states, places + SLICE * (places // SLICE * (len(self._scheme.poles) - 2) + term)

    def _load(self, term: _Term, group: tuple[int, ...], block: Array) -> None:
        block = block.astype(complex) if self._form.is_complex else block.real[:, ::2] + 1j * block.real[:, 1::2]
        part = np.vstack(self._grid.to_filter(block))
        part = np.pad(part, ((0, 0), (0, -self._share % self._lanes)))
        for first, kernel_block in zip(range(0, self._share, self._lanes), self._blocks, strict=True):
            for which in group:
                numbers = np.ascontiguousarray(part[self._halves[which].members, first : first + self._lanes])
                target, places = self._place_of(term, which, kernel_block)
                target[places] = np.c_[numbers.real, numbers.imag] if self._form.is_complex else numbers.view(float)

    def _read(self, term: _Term, which: int) -> Array:
        """This rank's columns of a term, in the rows of one half."""
        columns = [np.empty((len(self._halves[which].places), 0), complex)]
        for block in self._blocks:
            rows = np.take(*self._place_of(term, which, block), axis=0)
            is_complex, lanes = self._form.is_complex, self._lanes
            columns.append(rows[:, :lanes] + 1j * rows[:, lanes:] if is_complex else rows.view(complex))
        return (columns[1] if len(columns) == 2 else np.hstack(columns))[:, : self._share]

    def _to_block(self, by_half: dict[int, Array]) -> Array:
        """From what `_read` gives for a group of halves, the block in the ordinary layout."""
        part = np.empty((self._grid.piece_sizes.sum(), self._share), complex)
        for which, numbers in by_half.items():
            part[self._halves[which].members] = numbers
        pieces = np.split(part, np.cumsum(self._grid.piece_sizes)[:-1])
        block = np.ascontiguousarray(self._grid.from_filter(pieces, self._columns))
        return block if self._form.is_complex else block.view(float)
