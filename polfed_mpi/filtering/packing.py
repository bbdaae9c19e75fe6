"""The kernel's compact form of a sparse matrix.

Rows go in slices of four. Where the four rows meet four consecutive columns with one value, as most
entries of a spin chain or a lattice do, a single index stands for all of them: a run. The other
entries are gathers, padded to the slice's longest row with a column that always holds zeros.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..arrays import Array

SLICE = 4
_ENTRIES_AT_ONCE = 1 << 18
_MOST_TILES = 400
_FEWEST_SLICES_IN_TILE = 128
_SLICES_TOGETHER, _FEWEST_GROUPS = 1800, 90  # prefetching starts anew at each jump, so neighbouring tiles move as one


class Slices(NamedTuple):
    counts: Array  # runs and gathers of each slice
    indices: Array  # each slice: one for each run, then four for each gather
    values: Array  # alongside the indices; empty if all are equal


def pack(rows: sparse.csr_array, zero_column: int, keep_values: bool) -> Slices:
    """`rows` has sorted columns and a multiple of four rows."""
    slice_starts = rows.indptr[::SLICE]
    cuts = SLICE * np.unique(np.r_[0, np.searchsorted(slice_starts, np.arange(0, rows.nnz, _ENTRIES_AT_ONCE))])
    ends = np.r_[cuts[1:], rows.shape[0]]
    parts = [_pack_few(rows[first:end], zero_column, keep_values) for first, end in zip(cuts, ends, strict=True)]
    return Slices(*(np.concatenate(arrays) for arrays in zip(*parts, strict=True)))


def _find_runs(row: Array, column: Array, value: Array, width: int) -> tuple[Array, Array]:
    """The entries that start a run, and a mask of all entries in runs."""
    keys = row * (width + SLICE) + column
    members = [np.flatnonzero(row % SLICE == 0)]
    for step in range(1, SLICE):
        wanted = keys[members[0]] + step * (width + SLICE + 1)
        found = np.minimum(np.searchsorted(keys, wanted), len(keys) - 1)
        continues = (keys[found] == wanted) & (value[found] == value[members[0]])
        members = [entries[continues] for entries in (*members, found)]
    in_run = np.zeros(len(row), bool)
    in_run[np.concatenate(members)] = True
    return members[0], in_run


def _places_among_equals(ascending: Array, counts: Array) -> Array:
    return np.arange(len(ascending)) - (np.cumsum(counts) - counts)[ascending]


def _pack_few(rows: sparse.csr_array, zero_column: int, keep_values: bool) -> Slices:
    slice_count = rows.shape[0] // SLICE
    row = np.repeat(np.arange(rows.shape[0], dtype=np.int64), np.diff(rows.indptr))
    heads, in_run = _find_runs(row, rows.indices, rows.data, rows.shape[1])
    gathered = np.flatnonzero(~in_run)
    head_slice, gathered_row = row[heads] // SLICE, row[gathered]

    runs = np.bincount(head_slice, minlength=slice_count)
    gathers_in_row = np.bincount(gathered_row, minlength=rows.shape[0])
    gathers = gathers_in_row.reshape(-1, SLICE).max(axis=1)
    starts = np.r_[0, np.cumsum(runs + SLICE * gathers)]
    head_at = starts[head_slice] + _places_among_equals(head_slice, runs)
    gathered_at = (starts[:-1] + runs)[gathered_row // SLICE] + gathered_row % SLICE
    gathered_at += SLICE * _places_among_equals(gathered_row, gathers_in_row)

    entries, places = np.r_[heads, gathered], np.r_[head_at, gathered_at]
    indices = np.full(starts[-1], zero_column, np.uint32)
    indices[places] = rows.indices[entries]
    values = np.zeros(starts[-1] if keep_values else 0, rows.dtype)
    if keep_values:
        values[places] = rows.data[entries]
    return Slices(np.column_stack([runs, gathers]).astype(np.uint32), indices, values)


def tiles(slices: Slices, reorder: bool) -> Array:
    """Rows of (first slice, end slice, first index), in the order in which the kernel takes them.

    With `reorder`, tiles that read each other's rows come close together, so that the rows are still
    in cache and threads share few: the order is that of the Fiedler vector of the graph of tiles.
    """
    slice_count = len(slices.counts)
    length = max(_FEWEST_SLICES_IN_TILE, -(-slice_count // _MOST_TILES))
    bounds = np.r_[np.arange(0, slice_count, length), slice_count]
    starts = np.r_[0, np.cumsum(slices.counts.astype(np.int64) @ [1, SLICE])][bounds]
    table = np.column_stack([bounds[:-1], bounds[1:], starts[:-1]]).astype(np.int64)
    if not reorder or len(table) < 3:
        return table
    together = max(1, min(_SLICES_TOGETHER // length, len(table) // _FEWEST_GROUPS))
    group_of = np.arange(len(table)) // together
    links = np.zeros((group_of[-1] + 1,) * 2)
    for tile, group in enumerate(group_of):
        read = slices.indices[starts[tile] : starts[tile + 1]]
        read = read[read < SLICE * slice_count] // (SLICE * length * together)
        links[group] += np.bincount(read, minlength=len(links))
    links += links.T
    fiedler = np.linalg.eigh(np.diag(links.sum(axis=1)) - links)[1][:, 1]
    return table[np.argsort(fiedler[group_of], kind="stable")]
