"""The Python face of the compiled gate kernel. Needs neither MPI nor PETSc."""

import ctypes
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from ...arrays import Array
from ...parallel.compiled import PATHS, load_library, path_for, pointers
from .evolution import Evolution, aligned_zeros
from .gates import Gate, Layer
from .passes import (
    CHUNK_SITES,
    GatePass,
    PassKind,
    Registers,
    Tiles,
    accumulation,
    passes_of,
    rotation_layers,
    schedule,
)

_REGISTERS = {"portable": Registers(0, 3), "avx2": Registers(1, 3), "avx512": Registers(2, 4)}  # as in _gates.c


class _Node(ctypes.Structure):
    _fields_ = (
        *((name, ctypes.c_int64) for name in ("kind", "length", "free", "site_count")),
        ("sites", ctypes.c_int64 * 4),
        *((name, ctypes.c_void_p) for name in ("numbers", "patterns", "pattern_of", "scales")),
    )


class _Program(ctypes.Structure):
    _fields_ = (("nodes", ctypes.POINTER(_Node)), ("length", ctypes.c_int64))


class _Overlaps(ctypes.Structure):
    _fields_ = (
        *((name, ctypes.c_int64) for name in ("size", "left_count", "right_count")),
        *((name, ctypes.c_void_p) for name in ("left", "right")),
    )


def _library() -> Any:
    return load_library(f"{__package__}._gates")


def overlaps_of(left: Array, right: Array, threads: int) -> Callable[[], Array]:
    """A function for left @ right.T, whatever they then hold. Both are rows of one array from `padded_zeros`."""
    blocks = _Overlaps(left.shape[1], len(left), len(right), left.ctypes.data, right.ctypes.data)
    path = PATHS.index(path_for(_library()))

    def overlaps() -> Array:
        sums = np.zeros((len(left), len(right)), complex)
        _library().polfed_overlaps(path, ctypes.byref(blocks), *pointers(sums), threads)
        return sums

    return overlaps


def padded_zeros(count: int, size: int) -> Array:
    """Aligned vectors, lengthened to whole chunks of the kernel."""
    return aligned_zeros(count, size + -size % (1 << CHUNK_SITES))


class CompiledEvolution(Evolution):
    """A circuit on at least CHUNK_SITES sites. Its last diagonal layer merges with the next period's first."""

    def __init__(self, L: int, gates: Iterable[Gate], threads: int) -> None:
        self.name, self._size, self._threads = path_for(_library()), 1 << L, threads
        registers, layers = _REGISTERS[self.name], rotation_layers(gates)
        last = layers.pop() if len(layers) > 1 and not layers[-1].gates else Layer()
        first, *others = layers or [Layer()]
        add, rest = accumulation(L, registers), [one for layer in others for one in passes_of(layer, L, registers)]
        self._passes = (  # the C structures only borrow their tables
            [*passes_of(first, L, registers), *rest],
            [add, *passes_of(Layer(last.diagonal + first.diagonal, first.gates), L, registers), *rest],
            [add, *passes_of(last, L, registers)],
        )
        nodes = [list(_nodes(schedule(passes, L, threads), frozenset(range(L)))) for passes in self._passes]
        self._programs = (_Program * 3)(*(_Program((_Node * len(listed))(*listed), len(listed)) for listed in nodes))

    def advance(self, vectors: Array, steps: int) -> None:
        self._run(vectors, steps, None, None)

    def series(self, vectors: Array, weights: Array) -> Array:
        total = aligned_zeros(*vectors.shape)
        self._run(vectors, len(weights), np.ascontiguousarray(weights, complex), total)
        return total

    def _run(self, vectors: Array, steps: int, weights: Array | None, total: Array | None) -> None:
        """Calls the kernel, which adds the weighted steps to `total` if there are weights."""
        assert vectors.dtype == complex and vectors.flags.c_contiguous and vectors.shape[1] == self._size
        if steps:
            size, count, length = map(ctypes.c_int64, (self._size, len(vectors), steps))
            x, w, sums = pointers(vectors, weights, total)
            path = PATHS.index(self.name)
            _library().polfed_evolve(path, self._programs, size, count, x, length, w, sums, self._threads)


def _nodes(work: Sequence[Tiles | GatePass], sites: frozenset[int]) -> Iterator[_Node]:
    """The tree as a list, for work on a tile of these sites."""
    for part in work:
        if isinstance(part, Tiles):
            below = list(_nodes(part.work, part.sites))
            yield _Node(PassKind.TILES, 1 + len(below), _mask(sites - part.sites))
            yield from below
        else:
            addresses = (table.ctypes.data for table in part.tables)
            yield _Node(part.kind, 1, _mask(sites - part.span), len(part.sites), part.sites[:4], *addresses)


def _mask(sites: Iterable[int]) -> int:
    return sum(1 << site for site in sites)
