"""Orders passes so that many work on one tile of a vector while it is in the cache."""

from collections.abc import Sequence
from typing import NamedTuple

from .passes import PAGE_SITES, GatePass

_FIRST_CACHE_SITES, _SECOND_CACHE_SITES = 11, 15  # tiles of 32 and 512 KiB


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
