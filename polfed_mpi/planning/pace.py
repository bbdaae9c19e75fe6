"""The time of a recurrence on nodes: the slower of their cores and their memory, and then their network."""

from typing import NamedTuple

from .nodes import Nodes
from .samples.ghosts import Ghosts

_CACHED_BYTES = 6 << 20  # of a step's traffic, for each core: some 2 MiB of data, which its caches hold
_GHOST_PASSES = 3  # over memory: a ghost row is read, written, and read again
_REGROUPING_PASSES, _REGROUPING_ROW_SECONDS = 10, 4e-9  # its copies; numpy makes them on one thread of each rank


class Traffic(NamedTuple):
    """Counts are of single vectors, for all ranks together."""

    rows: int
    number_bytes: int  # in the kernel
    vector_number_bytes: int  # outside it
    products: float  # with the kernel's empty lanes
    block_size: float  # likewise
    product_bytes: float  # between memory and cores, without the ghosts
    core_seconds: float  # of wall time, if nothing else held the cores up
    ghosts: Ghosts
    regroupings: float  # between the basis's layout and the column groups
    plain_products: float  # with the back end's matrix, whose rows all ranks share
    plain_ghosts: Ghosts
    spread_bytes: float  # that go from each rank's rows to every column group, or that all ranks sum


class Timing(NamedTuple):
    seconds: float
    limited_by: str
    network_bytes: int


def pace(work: Traffic, nodes: Nodes, ranks: int, threads: int) -> Timing:
    """The wall time of this work, and what limits it."""
    count = min(nodes.count, ranks)
    regrouped = work.regroupings * work.rows * work.vector_number_bytes
    product_bytes = work.product_bytes + _GHOST_PASSES * work.ghosts.total * work.number_bytes
    # A sweep over twice what the caches hold finds nothing left of the sweep before.
    uncached = min(max(product_bytes * work.block_size / (_CACHED_BYTES * ranks * threads) - 1, 0.0), 1.0)
    through_memory = uncached * (work.products * product_bytes + _REGROUPING_PASSES * regrouped)

    by_kernel, by_backend = work.products * work.number_bytes, work.plain_products * work.vector_number_bytes
    scattered = (regrouped + work.spread_bytes) * (1 - 1 / count)
    crossing = scattered + by_kernel * work.ghosts.crossing + by_backend * work.plain_ghosts.crossing
    busiest = by_kernel * work.ghosts.into_busiest_node + by_backend * work.plain_ghosts.into_busiest_node

    cores = work.core_seconds + work.regroupings * work.rows * _REGROUPING_ROW_SECONDS / ranks
    memory = through_memory / (count * nodes.memory_bandwidth)
    network = (busiest + scattered / count) / nodes.network_bandwidth
    _, limit = max((cores, "cores"), (memory, "memory bandwidth"), (network, "network"))
    return Timing(max(cores, memory) + network, limit, int(crossing))
