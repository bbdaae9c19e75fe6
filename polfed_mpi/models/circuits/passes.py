"""Turns gates into the few kinds of pass over a vector that the kernel has."""

import enum
import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...arrays import Array
from .evolution import aligned_zeros
from .gates import Gate, Layer, bits_of, diagonal_on, euler_angles, in_layers

CHUNK_SITES = 6  # _gates.c has the same number
PAGE_SITES = 8  # states that differ only on higher sites lie multiples of 4 KiB apart, in one set of the cache
_MOST_DISTANT_SITES = 3  # of those in a pass: the 16 lines of four would overflow the set, and take thrice as long
_SMALLEST_COSINE = 1e-4  # of a rotation in one piece: the product of a layer's tangents must not overflow
_FIRST_CACHE_SITES, _SECOND_CACHE_SITES = 11, 15  # tiles of 32 and 512 KiB


class PassKind(enum.IntEnum):
    TILES, ACCUMULATE, DIAGONAL, ROTATIONS, DENSE = range(5)


class Registers(NamedTuple):
    """How many sites lie within a vector register, and how many more a pass reaches with all its registers."""

    lane_sites: int
    register_sites: int


@dataclass(frozen=True)
class GatePass:
    """One loop of the kernel over a vector."""

    kind: PassKind
    sites: tuple[int, ...]  # whose spins it mixes
    depends_on: frozenset[int]  # and all those that it looks at
    span: frozenset[int]  # the sites that one turn of its loop covers
    tables: tuple[Array, ...] = ()


def rotation_layers(gates: Iterable[Gate]) -> list[Layer]:
    """The same circuit, in which every gate on one site is diagonal or a real rotation."""
    return in_layers(factor for gate in _fused(gates) for factor in _with_real_rotation(gate))


def _fused(gates: Iterable[Gate]) -> list[Gate]:
    """A gate takes in those next to it in time that act on its own sites, unless it is diagonal and they are not."""
    kept: dict[int, Gate] = {}
    history: dict[int, list[int]] = {}
    for number, gate in enumerate(gates):
        stacks = [history.setdefault(site, []) for site in gate.sites]
        latest = {stack[-1] if stack else None for stack in stacks}
        if len(latest) == 1 and (before := latest.pop()) is not None and _can_absorb(kept[before], gate):
            kept[before] = Gate(gate.on(kept[before].sites) @ kept[before].matrix, kept[before].sites)
            continue
        for stack in stacks:
            if stack and len(kept[stack[-1]].sites) == 1 and _can_absorb(gate, kept[stack[-1]]):
                gate = Gate(gate.matrix @ kept.pop(stack.pop()).on(gate.sites), gate.sites)
            stack.append(number)
        kept[number] = gate
    return list(kept.values())


def _can_absorb(host: Gate, other: Gate) -> bool:
    """Whether the two may be fused: a diagonal gate on two sites must stay diagonal, which is cheap."""
    return len(host.sites) == len(other.sites) or not host.is_diagonal or other.is_diagonal


def _with_real_rotation(gate: Gate) -> list[Gate]:
    """A gate on one site as real rotations between two diagonal gates."""
    if len(gate.sites) > 1 or gate.is_diagonal:
        return [gate]
    before, angle, after = euler_angles(gate)
    pieces = 1 if math.cos(angle) > _SMALLEST_COSINE else 2
    cos, sin = math.cos(angle / pieces), math.sin(angle / pieces)
    return [before, *[Gate(np.array([[cos, -sin], [sin, cos]]), gate.sites)] * pieces, after]


def accumulation(L: int, registers: Registers) -> GatePass:
    """The pass that adds a vector to the sum of a series."""
    return GatePass(PassKind.ACCUMULATE, (), frozenset(range(L)), frozenset(range(registers.lane_sites)))


def passes_of(layer: Layer, L: int, registers: Registers) -> Iterator[GatePass]:
    """The passes that apply a layer from `rotation_layers`."""
    lanes, lowest = frozenset(range(registers.lane_sites)), range(sum(registers))
    tangents = {sites[0]: matrix[1, 0] / matrix[0, 0] for matrix, sites in layer.gates if len(sites) == 1}
    if layer.diagonal or tangents:
        low = tuple(site for site in lowest if site in tangents)
        looked_at = frozenset(site for gate in layer.diagonal for site in gate.sites).union(tangents)
        cosines = math.prod(1 / math.hypot(1, tangent) for tangent in tangents.values())
        tables = (
            np.array([tangents.get(site, 0.0) for site in lowest]),
            *_diagonal(layer.diagonal, cosines, L, registers),
        )
        yield GatePass(PassKind.DIAGONAL, low, looked_at, frozenset(lowest), tables)
    for sites in _rotation_groups(sorted(site for site in tangents if site not in lowest), registers):
        table = np.array([tangents[site] for site in sites])
        yield GatePass(PassKind.ROTATIONS, sites, frozenset(sites), lanes.union(sites), (table,))
    for gate in layer.gates:
        if len(sites := tuple(sorted(gate.sites))) == 2:
            yield GatePass(
                PassKind.DENSE, sites, frozenset(sites), lanes.union(sites), (_dense(gate.on(sites), sites, registers),)
            )


def _rotation_groups(sites: list[int], registers: Registers) -> Iterator[tuple[int, ...]]:
    """Divides the sites among passes, each of which rotates its own in registers."""
    while sites:
        most = min(registers.register_sites, _MOST_DISTANT_SITES + sum(site < PAGE_SITES for site in sites))
        count = most - (len(sites) == most + 1)  # a pass for one site would wait for memory
        yield tuple(sites[:count])
        sites = sites[count:]


def _diagonal(gates: Sequence[Gate], factor: float, L: int, registers: Registers) -> tuple[Array, Array, Array]:
    """Patterns, and for each chunk of states its pattern and its scale. A chain has four patterns."""
    inner = [gate for gate in gates if min(gate.sites) < CHUNK_SITES]
    outer = [gate for gate in gates if min(gate.sites) >= CHUNK_SITES]
    controls = sorted({site for gate in inner for site in gate.sites if site >= CHUNK_SITES})
    patterns = diagonal_on(inner, [*range(CHUNK_SITES), *controls]).reshape(-1, 1 << registers.lane_sites)
    pattern_of = bits_of(np.arange(1 << L - CHUNK_SITES, dtype=np.int64), [site - CHUNK_SITES for site in controls])
    return _for_registers(patterns), pattern_of, factor * diagonal_on(outer, range(CHUNK_SITES, L))


def _dense(matrix: Array, sites: Sequence[int], registers: Registers) -> Array:
    """For each register, set of flipped spins and lane, the entry that leads there."""
    lanes = bits_of(np.arange(1 << registers.lane_sites), sites)
    rows = np.arange(4)[:, None, None] | lanes
    return _for_registers(matrix[rows, rows ^ np.arange(4)[:, None]])


def _for_registers(factors: Array) -> Array:
    """For each register of complex factors a + ib, one with (a, a) and one with (−b, b)."""
    factors = factors.reshape(-1, factors.shape[-1])
    table = aligned_zeros(len(factors), 2 * factors.shape[1])
    table[...] = np.hstack([factors.real * (1 + 1j), factors.imag * (-1 + 1j)])
    return table


class Tiles(NamedTuple):
    """A tile is the states that differ only on these sites. Each in turn gets all the work."""

    sites: frozenset[int]
    work: Sequence["Tiles | GatePass"]


def schedule(passes: Sequence[GatePass], L: int, threads: int) -> list[Tiles]:
    """Groups the passes by tiles for the second cache, and within those by tiles for the first."""
    most_for_all_threads = max(L - (threads - 1).bit_length(), _FIRST_CACHE_SITES)
    return [
        Tiles(sites, [Tiles(*inner) for inner in _stages(stage, sites, _FIRST_CACHE_SITES)])
        for sites, stage in _stages(passes, frozenset(range(L)), min(_SECOND_CACHE_SITES, most_for_all_threads))
    ]


def _stages(
    passes: Sequence[GatePass], sites: frozenset[int], room: int
) -> list[tuple[frozenset[int], list[GatePass]]]:
    """Each stage takes all passes that fit in its tile, and need wait for none that does not."""
    stages, ascending = [], sorted(sites)
    while passes:
        tile, blocked = set(ascending[:PAGE_SITES]), set[int]()  # whole pages spread over all sets of a cache
        taken: list[GatePass] = []
        left: list[GatePass] = []
        for one in passes:
            if not taken or (len(tile | one.span) <= room and blocked.isdisjoint(one.depends_on)):
                tile |= one.span
                taken.append(one)
            else:
                blocked |= one.depends_on
                left.append(one)
        tile.update([site for site in ascending if site not in tile][: max(0, room - len(tile))])
        stages.append((frozenset(tile), taken))
        passes = left
    return stages
