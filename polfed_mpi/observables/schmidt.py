"""A vector as a matrix: states of the rest × states of some sites. Its singular values are the Schmidt coefficients.

Conserved numbers make that matrix block diagonal, and each block is diagonalized alone.
"""

import functools
from collections.abc import Iterator, Sequence
from itertools import groupby
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ..arrays import Array
from ..models.basis import Basis
from .access import require_memory

_ENTRIES_AT_ONCE = 1 << 20
_LARGEST_CACHED_BASIS = 1 << 20  # is kept from one call to the next, as over a study's realizations
CACHED_ENTRIES = 1 << 24
_BYTES_PER_STATE, _BYTES_PER_ENTRY = 128, 64  # while a form is built, and while a complex vector takes it
_STATES_AT_ONCE = 1 << 15  # keeps the temporaries in cache

Sites = tuple[int, ...]  # ascending


class Form(NamedTuple):
    """`vector[rows] * factors` is the blocks, one after another."""

    shapes: tuple[tuple[int, int], ...]
    rows: Array
    factors: Array | None  # fermions' signs, a sector's amplitudes, and 0 where a constraint forbids the state

    @property
    def rank(self) -> int:
        return sum(map(min, self.shapes))


def schmidt_forms(basis: Basis) -> "SchmidtForms":
    return _kept_forms(basis) if basis.plain.size <= _LARGEST_CACHED_BASIS else SchmidtForms(basis)


class SchmidtForms:
    """The `Form` of each set of sites in one basis, built on demand and kept while there is room."""

    def __init__(self, basis: Basis) -> None:
        self._basis, size = basis, basis.plain.size
        require_memory(_BYTES_PER_STATE * size, f"the entanglement of vectors with {size} entries, on each rank,")
        firsts = range(0, size, _STATES_AT_ONCE)
        self._states = np.concatenate([basis.plain.states(at, min(at + _STATES_AT_ONCE, size)) for at in firsts])
        self._in_sector = basis.locate(self._states) if basis.symmetries else None
        self._forms: dict[Sites, Form] = {}
        self._room = CACHED_ENTRIES

    def form(self, sites: Sites) -> Form:
        if sites in self._forms:
            return self._forms[sites]
        form = self._build(sites)
        if len(form.rows) <= self._room:
            self._forms[sites] = form
            self._room -= len(form.rows)
        return form

    def _build(self, sites: Sites) -> Form:
        states, basis = self._states, self._basis
        inside = [site * basis.bits_per_site + bit for site in sites for bit in range(basis.bits_per_site)]
        outside = [bit for bit in range(basis.L * basis.bits_per_site) if bit not in inside]
        shapes, places = _lay_out_blocks(_number_patterns(states, outside), _number_patterns(states, inside))
        entries = sum(height * width for height, width in shapes)
        require_memory(_BYTES_PER_ENTRY * entries, f"the entanglement of the sites {list(sites)}")
        rows, factors = self._in_sector or (np.arange(len(states)), None)
        if basis.is_fermionic:
            factors = _reordering_signs(states, inside) * (1 if factors is None else factors)
        elif factors is None and entries > len(states):
            factors = np.ones(len(states), np.int8)
        return Form(
            shapes, _placed(rows, places, entries), None if factors is None else _placed(factors, places, entries)
        )

    def weights(self, parts: Sequence[Sites], vectors: Array, accurate: bool) -> Iterator[Array]:
        """The squared Schmidt coefficients of whole vectors, given as columns.

        Yields arrays of shape (vectors, a few parts, coefficients). Small parts go to LAPACK together.
        """
        by_row = np.ascontiguousarray(vectors.T)
        at_once = max(1, _ENTRIES_AT_ONCE // (len(by_row) * len(self._states)))
        for first in range(0, len(parts), at_once):
            for _, alike in groupby(map(self.form, parts[first : first + at_once]), lambda form: form.shapes):
                yield _weights(list(alike), by_row, accurate)


_kept_forms = functools.lru_cache(maxsize=2)(SchmidtForms)


def _placed(values: Array, places: Array, entries: int) -> Array:
    placed = np.zeros(entries, values.dtype)
    placed[places] = values
    return placed


def _number_patterns(states: Array, bits: list[int]) -> Array:
    """Numbers the patterns that these bits show, from 0 up without gaps, and gives each state's."""
    patterns, filled = np.zeros(len(states), np.uint64), 0
    for shift, run in groupby(bit - place for place, bit in enumerate(bits)):
        length = len(list(run))
        patterns |= states >> np.uint64(shift) & np.uint64((2**length - 1) << filled)
        filled += length
    if 2 ** len(bits) > len(states):  # a table of all patterns would cost more than sorting
        return np.unique(patterns, return_inverse=True)[1]
    occurs = np.zeros(2 ** len(bits), bool)
    occurs[patterns.view(np.int64)] = True
    return patterns.view(np.int64) if occurs.all() else (np.cumsum(occurs) - 1)[patterns.view(np.int64)]


def _find_blocks(rows: Array, columns: Array) -> tuple[Array, Array]:
    """The block of each row and of each column, in a matrix with entries at these places."""
    of_row, of_column = np.empty(rows.max() + 1, np.intp), np.empty(columns.max() + 1, np.intp)
    # A row is labelled with one of its columns, and a column like one of its rows. Full blocks then have one label.
    of_row[rows] = columns
    by_row = of_row[rows]
    of_column[columns] = by_row
    if len(clashes := np.flatnonzero(by_row != of_column[columns])):
        links = np.ones(len(clashes), bool), (by_row[clashes], of_column[columns[clashes]])
        joined = connected_components(sparse.coo_matrix(links, shape=(len(of_column),) * 2), directed=False)[1]
        of_row, of_column = joined[of_row], joined[of_column]
    labels, of_row = np.unique(of_row, return_inverse=True)
    return of_row, np.searchsorted(labels, of_column)


def _lay_out_blocks(rows: Array, columns: Array) -> tuple[tuple[tuple[int, int], ...], Array]:
    """The blocks' shapes, and where each entry lies when they are stored one after another, row by row."""
    of_row, of_column = _find_blocks(rows, columns)
    heights, widths = np.bincount(of_row), np.bincount(of_column)
    starts = np.cumsum(heights * widths) - heights * widths
    row_starts = starts[of_row] + _places_within(of_row, heights) * widths[of_row]
    shapes = tuple(zip(heights.tolist(), widths.tolist(), strict=True))
    return shapes, row_starts[rows] + _places_within(of_column, widths)[columns]


def _places_within(blocks: Array, counts: Array) -> Array:
    places = np.empty_like(blocks)
    places[np.argsort(blocks, kind="stable")] = np.arange(len(blocks)) - np.repeat(np.cumsum(counts) - counts, counts)
    return places


def _reordering_signs(states: Array, modes: list[int]) -> Array:
    """The sign from moving the fermions in these modes to the left of all others."""
    mask = np.uint64(sum(1 << mode for mode in modes))
    passes_odd_number = _running_parity(states & ~mask) & states & mask
    return 1 - 2 * (_running_parity(passes_odd_number) >> np.uint64(63)).astype(np.int8)


def _running_parity(words: Array) -> Array:
    """Bit i becomes the parity of the bits up to i."""
    for shift in (1, 2, 4, 8, 16, 32):
        words = words ^ words << np.uint64(shift)
    return words


def _weights(forms: list[Form], by_row: Array, accurate: bool) -> Array:
    """The squared Schmidt coefficients in forms of one shape. A sector's vectors grow, so they go a few at a time."""
    rows = np.stack([form.rows for form in forms]) if len(forms) > 1 else forms[0].rows[None]
    at_once, weights = max(2, 2 * _ENTRIES_AT_ONCE // rows.size), []
    for first in range(0, len(by_row), at_once):
        blocks = by_row[first : first + at_once].take(rows, axis=1)
        if forms[0].factors is not None:
            blocks = blocks * np.array([form.factors for form in forms])
        weights.append(_squared_singular_values(blocks, forms[0].shapes, accurate))
    return np.concatenate(weights)


def _squared_singular_values(blocks: Array, shapes: Sequence[tuple[int, int]], accurate: bool) -> Array:
    """Those of all blocks. Unless `accurate`, from Gram matrices, which are faster but lose weights below 1e-16."""
    weights, start = [], 0
    for height, width in shapes:
        block = blocks[..., start : start + height * width].reshape(*blocks.shape[:-1], height, width)
        start += height * width
        if accurate:
            weights.append(np.linalg.svd(block, compute_uv=False) ** 2)
        else:
            adjoint = block.swapaxes(-1, -2).conj()
            weights.append(np.linalg.eigvalsh(block @ adjoint if height <= width else adjoint @ block))
    return np.maximum(np.concatenate(weights, axis=-1), 0)
