"""The automatic choices for the filter: process grid, block size and cut-off. docs/how-to/tuning.md explains them."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from ...errors import InputError
from ...parallel.grid import keeps_ghosts_on_nodes
from .options import NARROWEST_BLOCK, Options

_FEWEST_LEVELS_PER_COLUMN = 16
_MOST_COLUMNS, _FEWEST_ROWS_PER_COLUMN = 1024, 16
FEWEST_ROWS_PER_CORE = 5000  # where cores split the rows of the filter
FEWEST_ROWS_PER_RANK = 1000
MOST_STARTING_COLUMNS = 32  # for a unitary or a spectrum, however many ranks could take one
_UNITARY_BLOCK = 4


def products_per_density(nev: int, block_size: int) -> float:
    """Products with H in units of ρ̃: a fixed part, and some steps at the end to gain the digits."""
    return 8.8 + 55 * block_size / max(nev, 64)


def widest_block(nev: int) -> int:
    return max(32, nev // 8)


def _ghost_penalty(row_parts: int, size: int) -> float:
    """The ghost rows' volume, and the fixed cost of an exchange: as much as a step on some 8000 rows."""
    return 1.0 if row_parts == 1 else 1.5 + 0.35 * math.log2(row_parts) + 8000 * row_parts / size


class Shape(NamedTuple):
    """How a block is spread over the ranks, and whether the kernel's rows are wide."""

    column_groups: int
    block_size: int
    wide: bool


def _lanes(options: Options, wide: bool) -> int:
    return (8 if options.single else 4) * (2 if wide else 1)


def idle_factor(shape: Shape, options: Options) -> float:
    """The columns that the kernel computes, over those that the block has."""
    lanes = _lanes(options, shape.wide) if options.kernel == "compiled" else 1
    return math.ceil(shape.block_size / shape.column_groups / lanes) * lanes * shape.column_groups / shape.block_size


def filter_waste(shape: Shape, options: Options, size: int, ranks: int) -> float:
    """The filter's CPU time over its useful work: for empty lanes of the kernel, and for ghost rows."""
    return idle_factor(shape, options) * _ghost_penalty(ranks // shape.column_groups, size)


def choose_shape(options: Options, size: int, on_nodes: Sequence[int], splits: str, prefers_wide: bool) -> Shape:
    """The grid and block with the least predicted time, for so many ranks on each node.

    `splits` is "rows", "columns" or "both".
    """
    ranks = sum(on_nodes)
    allowed = {"rows": [1], "columns": [ranks], "both": [c for c in range(1, ranks + 1) if ranks % c == 0]}[splits]
    if options.grid is not None:
        column_groups = options.grid[1]
        if column_groups not in allowed:
            raise InputError(
                f"this operator or kernel can split only {splits}: use --grid {ranks // allowed[0]}x{allowed[0]}"
            )
        allowed = [column_groups]
    block_size = 1 if options.method == "krylov-schur" else options.block_size

    def cost(shape: Shape) -> float:
        speed = (0.7 if prefers_wide else 1.05) if shape.wide else 1.0
        products = products_per_density(options.nev, shape.block_size)
        return products * speed * filter_waste(shape, options, size, ranks)

    shapes = [Shape(c, block_size or c * _lanes(options, wide), wide) for c in allowed for wide in (False, True)]
    # A wider block would need a basis of many times nev vectors.
    modest = [shape for shape in shapes if shape.block_size <= widest_block(options.nev)]
    # A network is tens of times slower than memory, so a group for each node is worth a wider block even then.
    for_each_node = min(len(on_nodes) * _lanes(options, False), _MOST_COLUMNS, size // _FEWEST_ROWS_PER_COLUMN)
    local = [
        shape
        for shape in shapes
        if keeps_ghosts_on_nodes(ranks // shape.column_groups, on_nodes)
        and (block_size or shape.block_size <= max(widest_block(options.nev), for_each_node))
        and shape.column_groups <= shape.block_size
    ]
    return min((local if len(on_nodes) > 1 else []) or modest or shapes, key=cost)


def design_levels(options: Options, size: int, block_size: int) -> float:
    """How many levels the filter is designed for. Too few would call for a needlessly high order."""
    if options.cutoff is not None:
        return options.nev
    return max(options.nev, min(_FEWEST_LEVELS_PER_COLUMN * max(block_size, 4), size / 16))


def choose_cutoff(levels: float, block_size: int, capacity: int) -> float:
    """A higher cut-off needs fewer products but more vectors; it pays most for wide blocks."""
    best = min(0.8, max(0.22, 0.05 + 3.1 * math.sqrt(block_size / levels)))
    candidates = [best - 0.01 * step for step in range(max(0, int((best - 0.2) / 0.01)) + 1)]
    return next((p for p in candidates if expected_vectors(levels, block_size, p) <= 0.97 * capacity), candidates[-1])


def expected_vectors(levels: float, block_size: int, cutoff: float) -> int:
    """The length of the Lanczos basis at convergence, for a flat density of states."""
    half_width = 3.0 - 2.2 * cutoff  # where sin(u)/u = cutoff, to 3%
    closing_steps = 8 + 1.5 / (cutoff - 0.1)
    return int(8.7 / (2 * half_width) * levels + closing_steps * block_size)


def highest_practical_order(size: int, levels: float) -> float:
    """About thirty times what a spin chain of this size needs."""
    return max(2e4, 200 * size / levels)


def least_capacity(nev: int, block_size: int) -> int:
    """The fewest vectors with which thick restart still makes headway."""
    return int(1.25 * nev) + 8 * block_size + 24


def unitary_block_size(options: Options, ranks: int) -> int:
    """Each core takes whole columns of a unitary operator's block."""
    if options.method == "krylov-schur":
        return 1
    cores = ranks * options.threads
    return options.block_size or min(cores * math.ceil(_UNITARY_BLOCK / cores), MOST_STARTING_COLUMNS)


def spectrum_shape(options: Options, ranks: int, splits_only_columns: bool) -> Shape:
    """The grid and the first block of a whole spectrum.

    Column groups must meet after every step, and wider blocks cost more in the bands. So the ranks split the rows if
    they can, and the block grows only for ranks that would else have no column.
    """
    if splits_only_columns:
        groups, columns = ranks, math.ceil(NARROWEST_BLOCK / ranks) * ranks
    else:
        groups = options.grid[1] if options.grid else 1
        columns = NARROWEST_BLOCK * groups
    block_size = options.block_size or min(columns, MOST_STARTING_COLUMNS)
    return Shape(groups, block_size, wide=block_size > NARROWEST_BLOCK * groups)
