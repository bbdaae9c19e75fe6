"""The memory and the time that POLFED takes."""

import functools
import math
from bisect import bisect_right

from ....errors import InputError
from ....filtering.polynomial import choose_order
from ...request import tuning
from ...request.costs import CHECK_STEPS, COMPLEX_FLOPS, FEWER_PAIRS, LARGEST_COUNT, Cost, Outlook, Workload
from ...request.tuning import least_capacity
from ...steps.lanczos import LONGEST_BASIS, krylov_bytes
from ...systems.system import Job

_REORTHOGONALIZATIONS = 14
_NARROW = 2e-3  # of the distance to an end: from this radius down, the order is inversely proportional to it
USUAL_CUTOFF = 0.3  # for the length of a run whose order was given


def polfed_bytes(work: Workload) -> float:
    """The least memory beside the matrix."""
    return work.bytes_with_vectors(krylov_bytes(work, least_capacity(work.vectors, 4), 4))


def vectors_within(memory: float, work: Workload, block_size: int) -> int:
    """The longest basis that fits in this memory, and no shorter than thick restart needs."""
    counts = range(1, min(work.size, LONGEST_BASIS) + 1)
    usable = memory * (1.0 if work.options.max_memory else 0.9)
    fitting = bisect_right(counts, usable, key=lambda count: krylov_bytes(work, count, block_size))
    return max(min(work.size, least_capacity(work.vectors, block_size)), fitting)


def basis_capacity(job: Job, block_size: int) -> int:
    """The most vectors that fit in the memory now left. Collective."""
    work, nev = job.workload, job.options.nev
    if -(-work.size // work.ranks) * block_size > LARGEST_COUNT:
        raise InputError(f"a block of {block_size} columns overflows 32-bit counts; use a smaller one, or more ranks")
    least = krylov_bytes(work, least_capacity(nev, block_size), block_size)
    job.memory.require(least, f"a basis for {nev} pairs with block size {block_size}", FEWER_PAIRS)
    return vectors_within(job.memory.left(), work, block_size)


@functools.lru_cache(maxsize=1024)  # every layout asks
def _order_for(sigma: float, radius: float, cutoff: float) -> int:
    """The filter's order, without forming a polynomial whose order may run to billions."""
    formed = max(radius, _NARROW * (1 - abs(sigma)))
    return round(choose_order(sigma, formed, cutoff) * formed / radius)


def polfed_cost(work: Workload, outlook: Outlook) -> Cost:
    """The cost where the density of states is flat across the window."""
    options, size, block = work.options, work.size, outlook.shape.block_size
    resident = work.operator_bytes(outlook.shape)
    capacity = vectors_within(outlook.memory - resident, work, block)
    levels = tuning.design_levels(options, size, block)
    cutoff = USUAL_CUTOFF if options.order else options.cutoff or tuning.choose_cutoff(levels, block, capacity)
    # A unitary's filter is in sin(δ/2). It sums powers of U and U†, which time reversal makes each other's conjugates.
    density = outlook.density * (2 if work.problem.is_unitary else 1)
    products_per_order = 0.5 if work.problem.has_time_reversal else 1.0
    order = options.order or _order_for(outlook.sigma, min(2.0, levels / (2 * density)), cutoff)
    vectors = min(size, tuning.expected_vectors(levels, block, cutoff))
    held, filtered = min(vectors, capacity), vectors + CHECK_STEPS * max(block, 4)
    restarts = math.ceil((vectors - held) / (0.55 * max(held - options.nev, 1)))

    speeds, kept, itemsize = outlook.speeds, 1.08 * options.nev, work.backend.scalar.itemsize
    flop = speeds.flop * (COMPLEX_FLOPS if work.backend.scalar.kind == "c" else 1)
    passes = _REORTHOGONALIZATIONS * (held + restarts * kept) / 2 + (CHECK_STEPS + 2) * kept
    streaming = speeds.projection * (passes * math.sqrt(max(1, block / 4)) + 11 * vectors + 8 * kept)
    rotations = (
        2 * size * held * (kept + restarts * (kept + 0.45 * (held - kept))) + 8 * size * kept**2 * options.single
    )
    return Cost(
        memory=resident + krylov_bytes(work, held, block),
        on_first_rank=2 * itemsize * held**2,
        products=int(products_per_order * order * filtered) + 2 * options.nev,
        regroupings=2 * filtered,
        shared_seconds=streaming + rotations * flop + (2 * kept + 600) * speeds.product,  # the Ritz step and the bounds
        serial_seconds=(12 + 5 * restarts) * held**3 * flop,
        order=order,
        restarts=restarts,
        # After a thick restart the old panels stay until the new ones are safe.
        checkpoint_bytes=(2 if restarts else 1) * (held + block) * size * itemsize,
    )
