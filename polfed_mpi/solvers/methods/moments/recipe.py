"""The method of moments, in the seven steps of docs/explanation/moments.md. All collective. Rank 0 decides."""

import math
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import chain
from typing import Any, cast

import numpy as np

from ....arrays import Array
from ....errors import InputError, MethodUnsuited
from ....parallel.blas import blas_threads
from ....parallel.collective import on_root
from ....parallel.layout import RandomBlocks
from ...request.costs import MORE_MEMORY
from ...systems.system import Job, Pairs, System
from . import costs
from .bands import AngleBand, solve_band
from .check import more_traces
from .record import MomentRun, MomentState
from .sources import eigenvalues, first_shape, open_source
from .survey import (
    PASSES,
    WIDEST_BLOCK,
    Complete,
    Longer,
    Pass,
    Survey,
    Wider,
    check_settled,
    next_for_crowds,
    next_for_open_stretches,
)

_SEED = 14
_SMOOTH_MOMENTS = 400  # for the peak of the density
_NEARLY = 1.05  # a record within this factor of the wanted degree counts as full
# The degree that a band needs, over that at hand, up to which it is tried: before the planned length, and from then on.
_EARLY_LOAD, _FULL_LOAD = 0.8, 1.2
_FEW_BANDS, _RETRIED_SHARE = 10, 0.8  # a later pass may take that many bands, or that share of the first
_STALLS_IF_SHORT = 2  # so that the next growth is a large one
_BANDS_PER_CORE = 16  # between two chances to stop
_MOST_PRODUCTS_PER_ROW, _FEW_PRODUCTS = 400, 400_000  # a spin chain takes about 8 a row
_CURES = "Split H by its symmetries, lift the degeneracy, or use --method dense if it fits."
_CURES_FOR_WALLS = "The largest entries of H dwarf their spacing: drop those rows, or use --method dense if it fits."
_LARGE_OFFSET = 100  # half-widths, beyond which a matrix-free product has too few digits for the moments


def solve_by_moments(job: Job) -> Pairs:
    """All levels in ascending order, with their errors. A block too narrow for them starts again with more columns."""
    _require_exact_products(job.system)
    job.aim()
    block_size = job.saved.block_size if isinstance(job.saved, MomentState) else first_shape(job).block_size
    while True:
        job.details["block_size"] = block_size
        purpose = f"a spectrum with a block of {block_size} columns"
        job.memory.require(costs.block_bytes(job.workload, block_size), purpose, MORE_MEMORY)
        with open_source(job, RandomBlocks(job.layout, _SEED).draw(block_size)) as source:
            outcome = resolve_levels(MomentRun(job, source, block_size))
        if isinstance(outcome, Complete):
            return _pairs(job, outcome)
        block_size = _wider_block(job, outcome, block_size)


def resolve_levels(run: MomentRun) -> Complete | Wider:
    """Record moments and solve bands in turn, until all levels are known or the block proves too narrow."""
    with run.saver.saving_on_stop():
        while True:
            record_moments(run)
            survey, is_full = transform_record(run)
            outcome = solve_open_stretches(run, survey, is_full) or check_levels(run, survey)
            if outcome := outcome or lengthen_record(run, survey, is_full):
                run.job.details["moments"] = run.record.count
                return outcome


def record_moments(run: MomentRun) -> None:
    """Step 1: run the recurrence up to the goal, and add its moments to the record."""
    job, source, record = run.job, run.source, run.record
    count = run.goal * run.kind.moments_per_step + 1
    needed = costs.record_bytes(job.workload, count, run.block_size)
    try:
        job.memory.require_on_one_rank(needed, f"a record of {count} moments", "Give the job more memory.")
    except InputError:
        run.saver.save()
        raise
    record.reserve(count)
    expected = max(run.goal, run.planned_steps)
    with job.monitor.task("recurrence", "steps", done_before=source.steps), job.monitor.phase("filter"):
        while source.steps < run.goal:
            run.pause()
            record.append(source.advance(min(source.steps_at_once, run.goal - source.steps)))
            job.monitor.progress(source.steps, expected)
    smooth = partial(record.measure, _SMOOTH_MOMENTS)
    run.peak_density = job.details["density"] = on_root(
        run.comm, lambda: float(smooth().density(job.layout.size).max())
    )


def transform_record(run: MomentRun) -> tuple[Any, bool]:
    """Step 2: Fourier transform the record. Returns its Survey on rank 0, and whether it has its planned length."""
    job, survey = run.job, cast(Any, None)
    with job.monitor.phase("small eigenproblems"):
        if run.comm.rank == 0:
            tolerance = job.options.tolerance * job.bounds.half_width / job.bounds.scale
            survey = Survey(run.record.measure(), run.settled, job.layout.size, 0.99 * tolerance)
        return survey, on_root(run.comm, lambda: survey.wanted_degree() <= _NEARLY * survey.measure.degree)


def solve_open_stretches(run: MomentRun, survey: Any, is_full: bool) -> Wider | None:
    """Step 3: cover the open stretches with bands, and what those leave with other bands. A crowd may end the run."""
    load, most_bands = _FULL_LOAD if is_full else _EARLY_LOAD, math.inf
    with run.job.monitor.phase("small eigenproblems"):
        for way in PASSES if is_full else PASSES[:1]:
            bands = run.comm.bcast(survey.bands(way, load) if survey else None)
            if len(bands) > most_bands:  # so many doubts are no accident: the record is well too short
                run.stalls = max(run.stalls, _STALLS_IF_SHORT)
                break
            solve_bands(run, survey, way, bands)
            most_bands = max(_FEW_BANDS, _RETRIED_SHARE * len(bands)) if way is PASSES[0] else most_bands
            if wider := on_root(run.comm, lambda: next_for_crowds(survey, run.kind.trace_count)):
                return wider
    return None


def solve_bands(run: MomentRun, survey: Any, way: Pass, bands: list[AngleBand]) -> None:
    """Steps 4 and 5: run Rayleigh–Ritz in each band, on all cores, and keep the stretches whose levels are accurate."""
    job, comm, threads = run.job, run.comm, run.job.options.threads
    at_once = comm.size * threads * max(1, _BANDS_PER_CORE * 4 // run.block_size)
    with job.monitor.task("bands", "bands"), ThreadPoolExecutor(threads) as pool, blas_threads(1):
        each: Any = pool.map if threads > 1 else map
        for first in range(0, len(bands), at_once):
            run.pause()
            shares = [bands[first : first + at_once][rank :: comm.size] for rank in range(comm.size)]
            tasks = [[survey.arguments(band) for band in share] if survey else [] for share in shares]
            solved = list(each(lambda task: solve_band(*task), comm.alltoall(tasks)[0]))
            if answers := comm.gather(solved):
                survey.take(way, list(zip(chain(*shares), chain(*answers), strict=True)))
            run.batches += 1
            job.monitor.progress(min(first + at_once, len(bands)), len(bands))
    job.count("bands", len(bands))


def lengthen_record(run: MomentRun, survey: Any, is_full: bool) -> Wider | None:
    """Step 6: set the next goal for the stretches that are left, unless more columns would serve them better."""
    job = run.job
    if is_full:
        run.stalls += 1
        job.count("continuations")
        job.monitor.say(f"{len(run.settled.open)} stretch(es) of the spectrum are still doubtful: going on")
    outcome = on_root(run.comm, lambda: next_for_open_stretches(survey, run.stalls))
    if isinstance(outcome, Wider):
        if not (outcome.instead and _is_cheaper(run, outcome.instead, outcome.columns)):
            return outcome
        outcome = outcome.instead
    run.goal, run.stalls = run.steps_for(outcome.degree), outcome.stalls
    _require_affordable(run, max(outcome.degree, outcome.least_degree))
    return None


def check_levels(run: MomentRun, survey: Any) -> Complete | Wider | None:
    """Step 7: check the whole list, once no stretch is open. None if one is, or if the check opens one again."""
    with run.job.monitor.phase("completeness check"):
        if on_root(run.comm, lambda: run.settled.open):
            return None
        traces = _traces(run)
        return on_root(run.comm, lambda: check_settled(survey, traces))


def _traces(run: MomentRun) -> Array:
    """The traces of H̃⁰, H̃ and H̃², or for a unitary only the first."""
    job, size = run.job, run.job.layout.size
    if run.kind.trace_count == 1:
        return np.array([size])
    with job.monitor.task("traces", "columns", done_before=run.traced):
        while run.traced < size:
            run.pause()
            count, shares = more_traces(job.hamiltonian, job.bounds, run.traced)
            run.traced, run.traces = run.traced + count, run.traces + shares
            job.monitor.progress(run.traced, size)
    return run.traces


def _require_exact_products(system: System) -> None:
    """Store a matrix-free H whose products are not exact to double precision, as moments need them."""
    if not system.hamiltonian.is_stored:
        bounds = system.bounds()
        if system.problem.noise or bounds.magnitude > _LARGE_OFFSET * bounds.half_width:
            system.store()


def _most_products(run: MomentRun) -> int:
    return _MOST_PRODUCTS_PER_ROW * run.job.layout.size + _FEW_PRODUCTS


def _is_cheaper(run: MomentRun, longer: Longer, columns: int) -> bool:
    """Whether all steps beyond the plan would still cost less than starting again with these columns."""
    work, block_size = run.job.workload, run.block_size
    planned, products = run.planned_steps * block_size, run.steps_for(longer.degree) * block_size
    again = costs.recurrence_seconds(work, planned, columns) + costs.closing_seconds(work, columns)
    going_on = costs.recurrence_seconds(work, products - planned, block_size)
    going_on += costs.look_seconds(longer.degree, run.record.coordinates)
    return going_on < again and products <= _most_products(run) and columns <= WIDEST_BLOCK


def _require_affordable(run: MomentRun, degree: float) -> None:
    """Give up if a record of this degree would exceed the budget, or any sensible length."""
    work, products = run.job.workload, run.steps_for(degree) * run.block_size
    seconds = costs.recurrence_seconds(work, products, run.block_size) + costs.closing_seconds(work, run.block_size)
    if seconds / (work.ranks * work.options.threads) > run.job.budget.total:
        raise MethodUnsuited("the moments would take longer than the method dense")
    if products > _most_products(run):
        raise MethodUnsuited(
            f"some levels are too close together for the width of the spectrum: they would take over {products} "
            "products. Remove the far levels from H, or use --method dense if it fits."
        )


def _wider_block(job: Job, wider: Wider, block_size: int) -> int:
    """The columns to start again with. Gives up if they would be too many."""
    cause = wider.cause
    if wider.angle is not None:
        place, _ = eigenvalues(job, np.array(wider.angle), np.zeros(()))
        cause += f" near {job.system.units.outward(float(place)):.8g}"
    if wider.columns > WIDEST_BLOCK:
        cure = _CURES if job.system.walls is None else _CURES_FOR_WALLS
        raise MethodUnsuited(f"{cause}, which {max(block_size, WIDEST_BLOCK)} columns cannot tell apart. {cure}")
    job.monitor.say(f"{cause}: starting again with {wider.columns} columns")
    job.count("widenings")
    return wider.columns


def _pairs(job: Job, complete: Complete) -> Pairs:
    job.details |= {"misfit": complete.misfit, "inferred_copies": complete.inferred}
    values, errors = eigenvalues(job, complete.levels.angles, complete.levels.errors)
    order, scalar = np.argsort(values, kind="stable"), complex if job.system.problem.is_complex else float
    return Pairs(values[order], errors[order], np.empty((job.layout.local_size, 0), scalar))
