"""The band method's recurrences, the choice among them, and the memory and time that the method takes."""

from typing import Any, NamedTuple

from ....errors import InputError
from ...request.costs import CHECK_STEPS, COMPLEX_FLOPS, LIBRARY_BYTES, Cost, Outlook, Workload
from ...request.options import Options
from ...vectors.store import CHUNK_BYTES
from .chebyshev import ChebyshevRecurrence
from .design import MOST_OF_THE_SPACE, ZONE_GUARDS, Band, LevelsWithin, expected_columns, guard_levels, window_levels
from .powers import PowerRecurrence
from .recurrence import Recurrence
from .split import SplitRecurrence

_WORK_COLUMNS = 70  # the sketch's matrix, and the vectors whose residuals are being measured
_WORK_BLOCKS = 14  # the recurrence's terms and their copies, or the check's
_PART_COLUMNS = 1.3 * (1.3 + 2 * ZONE_GUARDS)  # for each level of a guard, in the widest part
_SMALL_FLOPS = 60  # of a part, over the cube of its columns, counted at the speed of a matrix product
_TRANSFORM_FLOPS = 300  # for each entry of a snapshot, likewise: its sketch, its copies and its cosine transform
RECURRENCES: tuple[type[Recurrence], ...] = (ChebyshevRecurrence, PowerRecurrence, SplitRecurrence)
_PLAIN_PRODUCTS = 600  # beside one for each pair: the bounds and the spare vectors


class BandPlan(NamedTuple):
    recurrence: type[Recurrence]
    band: Band


def cheapest_band(
    work: Workload, block_size: int, sigma: float, radius: float, levels_within: LevelsWithin
) -> BandPlan | None:
    """The recurrence that resolves this window in the least time. None if all would do poorly."""
    plans = [
        BandPlan(recurrence, band)
        for recurrence in RECURRENCES
        if recurrence.suits(work) and (band := recurrence.design(work, block_size, sigma, radius, levels_within))
    ]
    return min(plans, key=lambda plan: plan.band.effort(work.vectors), default=None)


def saved_plan(work: Workload, fields: dict[str, Any]) -> BandPlan:
    """The plan of a checkpoint, from its band's fields."""
    plain = PowerRecurrence if work.problem.is_unitary else ChebyshevRecurrence
    recurrence = SplitRecurrence if "scheme" in fields else plain
    band = recurrence.saved_band(work, fields)
    if work.options.recurrence not in ("auto", band.recurrence):
        raise InputError(
            f"the checkpoint holds a solve by the {band.recurrence} recurrence: "
            "go on with that, or choose another folder"
        )
    return BandPlan(recurrence, band)


def _number_bytes(work: Workload) -> int:
    return 16 if work.has_complex_vectors else 8


def _kept_vectors(options: Options, block_size: int) -> float:
    return options.nev + 2 * guard_levels(block_size, options.precision)


def snapshot_bytes(work: Workload, block_size: int) -> int:
    columns = min(expected_columns(work.vectors, block_size, work.options.precision), work.size)
    return _number_bytes(work) * work.size * columns


def working_bytes(work: Workload, block_size: int) -> int:
    """The memory for all but the snapshots."""
    options = work.options
    part = _PART_COLUMNS * guard_levels(block_size, options.precision)
    sketches = 2 * 2 * 4 * part * expected_columns(options.nev, block_size, options.precision)
    on_each_rank = max(28 * part**2, 4 * _kept_vectors(options, block_size) ** 2)
    numbers = work.size * (_WORK_COLUMNS + _WORK_BLOCKS * block_size) + sketches + work.ranks * on_each_rank
    return int(_number_bytes(work) * numbers) + (2 * CHUNK_BYTES * work.ranks if options.scratch else 0)


def _own_bytes(work: Workload, block_size: int) -> int:
    snapshots = 0 if work.options.scratch else snapshot_bytes(work, block_size)
    return working_bytes(work, block_size) + LIBRARY_BYTES * work.ranks + snapshots


def band_bytes(work: Workload) -> float:
    """The least memory beside the matrix."""
    return work.bytes_with_vectors(_own_bytes(work, work.options.block_size or (8 if work.options.single else 4)))


def _dense_flops(work: Workload, block_size: int) -> float:
    """The real flops outside the recurrence."""
    nev, precision = work.vectors, work.options.precision
    guard, kept = guard_levels(block_size, precision), _kept_vectors(work.options, block_size)
    part = 1.3 * 3.3 * guard
    small = _SMALL_FLOPS * part**3 * max(nev / (1.3 * guard), 2)
    each_row = 2 * kept * (part + kept) + _TRANSFORM_FLOPS * expected_columns(nev, block_size, precision)
    return (small + work.size * each_row) * (COMPLEX_FLOPS if work.has_complex_vectors else 1)


def band_cost(work: Workload, outlook: Outlook) -> Cost | None:
    """The cost where the density of states is flat across the band. None where POLFED would take over."""
    speeds, block, density, nev = outlook.speeds, outlook.shape.block_size, outlook.density, work.vectors
    radius = window_levels(nev) / (2 * density)
    plan = cheapest_band(work, block, outlook.sigma, radius, lambda _, within: 2 * within * density)
    memory = work.operator_bytes(outlook.shape) + _own_bytes(work, block)
    if plan is None or plan.band.snapshots * block > MOST_OF_THE_SPACE * work.size or memory > outlook.memory:
        return None
    band, snapshots = plan.band, snapshot_bytes(work, block)
    # Blocks go in and come out: 5 for a stride of the prefilter, 7 for a snapshot, 2 for a step of the check.
    blocks = 5 * band.prefilter_order / band.stride + band.snapshots * (10 if band.polish else 7) + 2 * CHECK_STEPS
    return Cost(
        memory=memory,
        products=band.products(nev),
        slowdown=band.effort(nev) / band.products(nev),
        regroupings=blocks * block,
        summed_bytes=2 * _number_bytes(work) * block * band.snapshots * band.sketch_height,
        shared_seconds=_dense_flops(work, block) * speeds.flop + (nev + _PLAIN_PRODUCTS) * speeds.product,
        recurrence=band.recurrence,
        order=band.prefilter_order,
        restarts=0,
        # The snapshots stay until the eigenvectors are safe.
        checkpoint_bytes=int(snapshots * (1 + _kept_vectors(work.options, block) / (band.snapshots * block))),
        scratch_bytes=snapshots if work.options.scratch else None,
    )
