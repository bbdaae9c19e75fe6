"""The band method, in the six steps of docs/explanation/band.md. All collective."""

import math
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ....arrays import Array
from ....filtering.polynomial import choose_order
from ...request.costs import PATIENCE
from ...request.tuning import highest_practical_order
from ...steps.completeness import Candidates, tie_width
from ...steps.ritz import measure_columns, nearest
from ...systems.system import Job, KnownPairs, Pairs, Unfinished
from .costs import BandPlan, cheapest_band, saved_plan, working_bytes
from .design import MOST_OF_THE_SPACE, Band, expected_columns, window_levels, zone_levels
from .parts import SECOND_FILTER_GAIN, Parts, SketchedLevels, is_sound
from .record import BandRecord, BandState
from .vectors import accuracy_needed, filter_again, form_vectors

_FIRST_MOMENTS, _DENSITY_ROUNDS = 64, 3
_SMOOTH = 0.25  # a finer look at the density may change the window's radius by this share
_LONGEST = 1.7  # the record may grow to this many times its expected length
_GROWTH = 1.07  # of a record that proves too short
_WIDER_GUARDS = 1.7
_SAFE_TO_LOCK = 0.1  # of the tolerance, as the errors of locked vectors pass into those found later


def solve_by_band(job: Job) -> Pairs | Unfinished:
    """The checked pairs; or, where the band does not suit or falls short, what POLFED can go on from."""
    job.aim()
    if (plan := choose_band(job)) is None:
        return Unfinished("a band does not suit the spectrum near the target, or the memory")
    with open_record(job, plan) as record:
        if not record.is_formed:
            filter_into_band(record)
            record_snapshots(record, plan.band.snapshots)
            levels = find_levels(record)
            levels = record_until_resolved(record, levels)
            form_vectors(record, levels)
        return measure_and_check(record)


def choose_band(job: Job) -> BandPlan | None:
    """Step 1: choose the band and its recurrence, from ever finer looks at the density of states.

    None where the method would do poorly: at an end, a gap or a spike, or with too few levels or too little room.
    """
    filters, work, nev, precision = job.filters(), job.workload, job.options.nev, job.options.precision
    if isinstance(job.saved, BandState):
        return saved_plan(work, job.saved.band)
    if job.end or expected_columns(nev, filters.block_size, precision) > MOST_OF_THE_SPACE * work.size:
        return None
    work = replace(work, hopping=job.system.hopping(job.bounds) if job.options.may_split else None)
    highest_order = highest_practical_order(work.size, zone_levels(nev, filters.block_size, precision))
    moments, last_radius = _FIRST_MOMENTS, None
    with job.monitor.phase("density of states"):
        for _ in range(_DENSITY_ROUNDS):
            density = filters.density(moments)
            radius = density.radius_holding(filters.sigma, window_levels(nev))
            plan = cheapest_band(work, filters.block_size, filters.sigma, radius, density.levels_within)
            if plan is None or plan.band.resolving_order > highest_order or not _is_affordable(job, plan.band):
                return None
            # The density is then blurred over about half the zone.
            if moments >= 1.6 * plan.band.resolving_order and abs(radius / (last_radius or radius) - 1) < _SMOOTH:
                return plan if plan.band.snapshots * filters.block_size <= _capacity(job, plan.band) else None
            moments, last_radius = max(2 * plan.band.resolving_order, 2 * moments), radius
    return None


@contextmanager
def open_record(job: Job, plan: BandPlan) -> Iterator[BandRecord]:
    """A new record, or the checkpoint's. It is saved if the solve is stopped."""
    band = plan.band
    job.details |= {"recurrence": band.recurrence, "density": band.density, "order": band.prefilter_order}
    job.monitor.say(
        f"a band of {band.snapshots} snapshots, {band.stride} steps apart, block size {band.block_size}, "
        f"{band.recurrence} recurrence"
    )
    expected, purpose = band.snapshots * band.block_size, "the band's snapshots"
    if isinstance(job.saved, BandState):
        expected, purpose = max(job.saved.stored, 0 if job.saved.is_formed else expected), "the checkpoint's snapshots"
    room, capacity = job.system.room(job.options), max(_capacity(job, band), expected)
    with closing(room.new_store(job.layout, _scalar(job), expected, purpose, capacity)) as store:
        record = BandRecord(plan.recurrence(job.filters(), band), store)
        with record.saver.saving_on_stop():
            yield record


def filter_into_band(record: BandRecord) -> None:
    """Step 2: filter the random start, so that only the band's levels are left in it."""
    recurrence, monitor, order = record.recurrence, record.job.monitor, record.band.prefilter_order
    with monitor.task("prefilter", "steps", done_before=min(recurrence.steps, order)), monitor.phase("filter"):
        while recurrence.steps < order:
            record.saver.save_if_due()
            recurrence.filter()
            monitor.progress(recurrence.steps, order)


def record_snapshots(record: BandRecord, count: int) -> None:
    """Step 3: run the bare recurrence until the record has this many snapshots, or the next count that suits it."""
    recurrence, band, monitor = record.recurrence, record.band, record.job.monitor
    count = min(max(count, band.longer_record(record.snapshots)), record.most_snapshots)
    with monitor.task("recurrence", "steps", done_before=recurrence.steps), monitor.phase("filter"):
        while record.snapshots < count:
            record.saver.save_if_due()
            record.add(recurrence.advance())
            monitor.progress(recurrence.steps, band.prefilter_order + count * band.stride)
    record.job.details["snapshots"] = record.store.size
    record.saver.save()


def find_levels(record: BandRecord) -> SketchedLevels:
    """Step 4: solve the band's parts on the sketch. Those with a rough level are solved again with wider guards."""
    job, band = record.job, record.band
    judge = partial(SketchedLevels, band=band, nev=job.options.nev, accuracy=accuracy_needed(job, band))
    with job.monitor.phase("small eigenproblems"):
        parts = Parts(band, job.filters().sigma, record.sketches, job.layout.comm)
        levels = judge(parts.solve(list(range(len(parts))), guards=1.0))
        if len(levels.rough) and len(parts) > 1:
            levels = judge(parts.solve(levels.parts_with_rough_levels(), guards=_WIDER_GUARDS))
    return levels


def record_until_resolved(record: BandRecord, levels: SketchedLevels) -> SketchedLevels:
    """Repeat steps 3 and 4 while a longer record resolves more of the wanted levels, or the worst one better."""
    job, worst, shortfall = record.job, math.inf, math.inf
    while levels.shortfall and (levels.worst < worst or levels.shortfall < shortfall):
        if (count := record.band.longer_record(_GROWTH * record.snapshots)) > record.most_snapshots:
            break
        job.monitor.say(f"{levels.shortfall} level(s) are not yet resolved: recording on")
        job.count("continuations")
        worst, shortfall = levels.worst if len(levels.rough) else 0.0, min(shortfall, levels.shortfall)
        record_snapshots(record, count)
        levels = find_levels(record)
    return levels


def measure_and_check(record: BandRecord) -> Pairs | Unfinished:
    """Step 6: measure the residuals with H itself, and check that no level is missing."""
    job, store = record.job, record.store
    locked, known = np.empty(0, int), KnownPairs(np.empty(0), np.empty((job.layout.local_size, 0)))
    if store.size:
        record.saver.save_if_due()
        energies, residuals = _mend(record, _measure(record), job.residual_limit)
        accurate = np.flatnonzero(residuals <= job.residual_limit)
        chosen = accurate[nearest(energies[accurate], job.options.nev, job.target)]
        found = Candidates(chosen, energies[chosen], residuals[chosen], energies[accurate])
        if len(chosen) == job.options.nev and _is_complete(record, found, energies, residuals):
            return Pairs(found.energies, found.residuals, store.release(chosen))
        energies, residuals = _mend(record, np.array([energies, residuals]), _SAFE_TO_LOCK * job.residual_limit)
        locked = np.flatnonzero(residuals <= _SAFE_TO_LOCK * job.residual_limit)
        known = KnownPairs(energies[locked], store.release(locked))
    return Unfinished(f"the band gave {len(locked)} pairs but may lack a level", known)


def _measure(record: BandRecord) -> Array:
    """Two rows: the energies of the store's vectors, and their residuals. A zero vector gives NaN."""
    with record.job.monitor.phase("residuals"), np.errstate(invalid="ignore", divide="ignore"):
        return measure_columns(record.job, record.store, 0, record.store.size)


def _mend(record: BandRecord, measured: Array, limit: float) -> Array:
    """Filter the wanted vectors that the recurrence's own error leaves above the limit, and measure anew.

    A short filter mostly does. What it leaves gets the sharpest that still passes their levels.
    """
    job, band, filters = record.job, record.band, record.recurrence.filters
    for is_last in (False, True) if band.worst_own_residual else ():
        distances, residuals = np.nan_to_num(np.abs(measured[0] - job.target), nan=np.inf), measured[1]
        wanted = nearest(distances, job.options.nev, 0.0)
        rough = wanted[(limit < residuals[wanted]) & (residuals[wanted] <= SECOND_FILTER_GAIN * limit)]
        if len(rough):
            reach = max(band.radius, filters.rescaled_radius(distances[rough].max()))
            order = choose_order(filters.sigma, reach, 0.5) if is_last else band.resolving_order // 2
            job.count("refiltered", len(rough))
            filter_again(record, rough, order)
            measured = _measure(record)
    return measured


def _is_complete(record: BandRecord, found: Candidates, energies: Array, residuals: Array) -> bool:
    """Run the completeness check, once the vectors that could hide a level are cleared from the store."""
    job, scale = record.job, record.job.bounds.scale
    distances = np.abs(energies - job.target)
    radius = distances[found.columns].max() - tie_width(job, found.residuals.max())
    sound = is_sound(job, residuals / scale, (distances - radius) / scale)
    record.store.clear(np.flatnonzero(~sound))
    sides = [distances[sound & (side * (energies - job.target) > 0)].max(initial=0.0) for side in (-1, 1)]
    with job.monitor.phase("completeness check"):
        return record.recurrence.none_missing(record.store, found, max(min(sides), radius))


def _is_affordable(job: Job, band: Band) -> bool:
    """A band's cost is known beforehand, so it gets none of the patience that the budget has with POLFED."""
    return job.budget.covers(PATIENCE * band.effort(job.options.nev), PATIENCE * band.snapshots * band.block_size)


def _capacity(job: Job, band: Band) -> int:
    """The most snapshot columns that fit, and that a record may use."""
    size = job.layout.size
    left = job.memory.left() * (1.0 if job.options.max_memory else 0.9) - working_bytes(job.workload, band.block_size)
    is_bound_by_memory = job.system.room(job.options).takes_memory or left <= 0
    fitting = left / (size * _scalar(job).itemsize) if is_bound_by_memory else math.inf
    return int(min(fitting, _LONGEST * band.snapshots * band.block_size, MOST_OF_THE_SPACE * size))


def _scalar(job: Job) -> np.dtype[Any]:
    """The type of the snapshots. A symmetric unitary operator has real ones, and so a real back end."""
    return job.hamiltonian.backend.scalar if job.hamiltonian.is_complex else np.dtype(float)
