"""The method of moments from end to end. docs/explanation/moments.md derives it. All collective."""

import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import chain
from typing import Any, cast

import numpy as np

from ...arrays import Array
from ...errors import InputError, MethodUnsuited
from ...filtering.bounds import SpectrumEscaped
from ...parallel.blas import blas_threads
from ...parallel.collective import on_root
from ...parallel.layout import RandomBlocks
from ..resumable import Saver
from ..steps.job import Job
from ..steps.vectors import Vectors
from . import costs, verdict
from .bands import Band, reach_for, solve_band
from .found import Found, Levels
from .kinds import Kind, Recurrence, first_block_size
from .measure import Coordinates
from .record import Record
from .state import MomentState
from .survey import PASSES, Pass, Survey, degree_for
from .traces import more_traces
from .verdict import WIDEST_BLOCK, Complete, Longer, Verdict, Wider

_SEED = 14
_WIDEST_BAND = 0.4  # the half-width in angle, at the first look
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


def find_levels(job: Job, kind: Kind, describe: Callable[[float], str]) -> tuple[Array, Array]:
    """All eigenvalues in ascending order, and their errors. `describe` puts a value in the user's terms."""
    block_size = job.resume_from.block_size if job.resume_from else first_block_size(job, kind)
    while True:
        job.details["block_size"] = block_size
        coordinates = Coordinates(block_size, kind.has_imaginary)
        _require_room(job, coordinates)
        try:
            with kind.recurrence(RandomBlocks(job.hamiltonian.layout, _SEED).draw(block_size)) as recurrence:
                outcome = _Run(job, kind, recurrence, coordinates).finish()
        except SpectrumEscaped:
            job.monitor.say("the moments grew, so a level lies outside the bounds: widening them")
            job.bounds = job.bounds.widened()
            continue
        if isinstance(outcome, Complete):
            job.details |= {"misfit": outcome.misfit, "inferred_copies": outcome.inferred}
            values, errors = kind.values(outcome.levels)
            order = np.argsort(values, kind="stable")
            return values[order], errors[order]
        cause = outcome.cause
        if outcome.angle is not None:
            place, _ = kind.values(Levels(np.array(outcome.angle), np.zeros(()), np.empty(0)))
            cause += f" near {describe(float(place))}"
        if outcome.columns > WIDEST_BLOCK:
            cure = _CURES if job.walls is None else _CURES_FOR_WALLS
            raise MethodUnsuited(f"{cause}, which {max(block_size, WIDEST_BLOCK)} columns cannot tell apart. {cure}")
        job.monitor.say(f"{cause}: starting again with {outcome.columns} columns")
        block_size = outcome.columns
        job.count("widenings")


def _require_room(job: Job, coordinates: Coordinates) -> None:
    layout, columns = job.hamiltonian.layout, coordinates.block_size
    bands = layout.comm.size * job.options.threads * costs.band_bytes(columns, coordinates.has_imaginary)
    needed = costs.vector_bytes(layout.size, columns, job.hamiltonian.is_complex) + bands
    job.memory.require(needed, f"a spectrum with a block of {columns} columns", "Give the job more memory or nodes.")


class _Run:
    """One start block. Rank 0 holds the moments and the levels, and decides."""

    def __init__(self, job: Job, kind: Kind, recurrence: Recurrence, coordinates: Coordinates) -> None:
        self._job, self._kind, self._recurrence = job, kind, recurrence
        self._layout, self._comm = job.hamiltonian.layout, job.hamiltonian.layout.comm
        self._block_size = coordinates.block_size
        self._record = Record(self._layout, coordinates, kind.is_mirrored)
        self._found = Found.nothing(kind.is_mirrored, self._block_size)
        self._goal = self._steps_for(np.pi * reach_for(self._block_size) / _WIDEST_BAND)
        self._most_products = _MOST_PRODUCTS_PER_ROW * self._layout.size + _FEW_PRODUCTS
        self._stalls = self._traced = self._batches = 0
        self._traces = np.zeros(3)
        vectors = cast(Vectors, self._record)  # as far as a checkpoint looks
        self._saver = Saver(job.checkpoint, job.monitor, vectors, self._state, self._mark, pending_joins=False)

    def finish(self) -> Complete | Wider:
        self._start()
        with self._saver.saving_on_stop():
            while True:
                self._record_up_to_goal()
                outcome = self._look()
                if isinstance(outcome, Wider) and outcome.instead:
                    outcome = outcome.instead if self._is_cheaper(outcome.instead, outcome.columns) else outcome
                if not isinstance(outcome, Longer):
                    self._job.details["moments"] = self._record.count
                    return outcome
                self._goal, self._stalls = self._steps_for(outcome.degree), outcome.stalls
                self._require_affordable(max(outcome.degree, outcome.least_degree))

    def _steps_for(self, degree: float) -> int:
        return math.ceil(degree / self._kind.moments_per_step)

    def _is_cheaper(self, longer: Longer, columns: int) -> bool:
        """Whether all steps beyond the plan would still cost less than starting again with these columns."""
        size, entries, block_size = self._layout.size, self._job.hamiltonian.entries(), self._block_size
        planned, products = self._planned_steps() * block_size, self._steps_for(longer.degree) * block_size
        again = costs.recurrence_seconds(size, entries, planned, columns)
        again += costs.closing_seconds(size, columns, self._kind.has_imaginary)
        going_on = costs.recurrence_seconds(size, entries, products - planned, block_size)
        going_on += costs.look_seconds(longer.degree, self._record.coordinates)
        return going_on < again and products <= self._most_products and columns <= WIDEST_BLOCK

    def _planned_steps(self) -> int:
        """For the peak of the smooth density, once that is known."""
        return self._steps_for(degree_for(self._job.details.get("density", 0.0), self._block_size))

    def _require_affordable(self, degree: float) -> None:
        job, size = self._job, self._layout.size
        products = self._steps_for(degree) * self._block_size
        seconds = costs.recurrence_seconds(size, job.hamiltonian.entries(), products, self._block_size)
        seconds += costs.closing_seconds(size, self._block_size, self._kind.has_imaginary)
        if seconds / (self._comm.size * job.options.threads) > job.budget.total:
            raise MethodUnsuited("the moments would take longer than the method dense")
        if products > self._most_products:
            raise MethodUnsuited(
                f"some levels are too close together for the width of the spectrum: they would take over {products} "
                "products. Remove the far levels from H, or use --method dense if it fits."
            )

    def _record_up_to_goal(self) -> None:
        job, recurrence, record = self._job, self._recurrence, self._record
        count = self._goal * self._kind.moments_per_step + 1
        needed = costs.record_bytes(count, record.coordinates, not self._kind.is_mirrored)
        try:
            job.memory.require_on_one_rank(needed, f"a record of {count} moments", "Give the job more memory.")
        except InputError:
            self._saver.save()
            raise
        record.reserve(count)
        expected = max(self._goal, self._planned_steps())
        with job.monitor.task("recurrence", "steps", done_before=recurrence.steps), job.monitor.phase("filter"):
            while recurrence.steps < self._goal:
                self._pause()
                record.append(recurrence.advance(min(recurrence.steps_at_once, self._goal - recurrence.steps)))
                job.monitor.progress(recurrence.steps, expected)
        smooth = partial(record.measure, _SMOOTH_MOMENTS)
        job.details["density"] = on_root(self._comm, lambda: float(smooth().density(self._layout.size).max()))

    def _pause(self) -> None:
        self._saver.save_if_due()
        if self._job.hamiltonian.stop_if_asked:
            self._job.hamiltonian.stop_if_asked()

    def _look(self) -> Verdict:
        """Solves the bands that the record can resolve by now."""
        job, comm = self._job, self._comm
        with job.monitor.phase("small eigenproblems"):
            tolerance = job.options.tolerance * job.bounds.half_width / job.bounds.scale
            survey: Any = None
            if comm.rank == 0:
                survey = Survey(self._record.measure(), self._found, self._layout.size, 0.99 * tolerance)
            is_full = on_root(comm, lambda: survey.wanted_degree() <= _NEARLY * survey.measure.degree)
            load, most_bands = _FULL_LOAD if is_full else _EARLY_LOAD, math.inf
            for way in PASSES if is_full else PASSES[:1]:
                bands = comm.bcast(survey.bands(way, load) if survey else None)
                if len(bands) > most_bands:  # so many doubts are no accident: the record is well too short
                    self._stalls = max(self._stalls, _STALLS_IF_SHORT)
                    break
                self._solve_bands(survey, way, bands)
                most_bands = max(_FEW_BANDS, _RETRIED_SHARE * len(bands)) if way is PASSES[0] else most_bands
                if wider := on_root(comm, lambda: verdict.on_crowds(survey, self._kind.trace_count)):
                    return wider
        with job.monitor.phase("completeness check"):
            if not on_root(comm, lambda: self._found.open):
                traces = self._all_traces()
                if (outcome := on_root(comm, lambda: verdict.on_all_settled(survey, traces))) is not None:
                    return outcome
            if is_full:
                self._stalls += 1
                job.count("continuations")
                job.monitor.say(f"{len(self._found.open)} stretch(es) of the spectrum are still doubtful: going on")
            return on_root(comm, lambda: verdict.on_open_stretches(survey, self._stalls))

    def _solve_bands(self, survey: Any, way: Pass, bands: list[Band]) -> None:
        job, comm, threads = self._job, self._comm, self._job.options.threads
        at_once = comm.size * threads * max(1, _BANDS_PER_CORE * 4 // self._block_size)
        with job.monitor.task("bands", "bands"), ThreadPoolExecutor(threads) as pool, blas_threads(1):
            each: Any = pool.map if threads > 1 else map
            for first in range(0, len(bands), at_once):
                self._pause()
                shares = [bands[first : first + at_once][rank :: comm.size] for rank in range(comm.size)]
                tasks = [[survey.arguments(band) for band in share] if survey else [] for share in shares]
                solved = list(each(lambda task: solve_band(*task), comm.alltoall(tasks)[0]))
                if answers := comm.gather(solved):
                    survey.take(way, list(zip(chain(*shares), chain(*answers), strict=True)))
                self._batches += 1
                job.monitor.progress(min(first + at_once, len(bands)), len(bands))
        job.count("bands", len(bands))

    def _all_traces(self) -> Array:
        job, size = self._job, self._layout.size
        if self._kind.trace_count == 1:
            return np.array([size])
        with job.monitor.task("traces", "columns", done_before=self._traced):
            while self._traced < size:
                self._pause()
                count, shares = more_traces(job.hamiltonian, job.bounds, self._traced)
                self._traced, self._traces = self._traced + count, self._traces + shares
                job.monitor.progress(self._traced, size)
        return self._traces

    def _start(self) -> None:
        job, saved = self._job, self._job.resume_from
        job.resume_from = None
        if not (job.checkpoint and isinstance(saved, MomentState) and saved.steps):
            self._record.append(self._recurrence.zeroth[None])
            return
        with job.monitor.phase("checkpoint"):
            terms = self._record.take_up(saved.moment_count, job.checkpoint.saved_vectors(self._layout))
        self._recurrence.take_up(saved.steps, terms, self._record.first_two())
        levels = Levels(saved.angles, saved.errors, saved.amplitudes)
        self._found = Found(self._kind.is_mirrored, [(low, high) for low, high in saved.open], [levels])
        self._goal, self._stalls, self._traced, self._traces = saved.goal, saved.stalls, saved.traced, saved.traces
        self._saver.note_saved()

    def _mark(self) -> tuple[int, ...]:
        return self._recurrence.steps, self._goal, self._batches, self._traced

    def _state(self) -> tuple[MomentState, Array]:
        job, record = self._job, self._record
        state = MomentState(
            **job.state_fields(),
            block_size=self._block_size,
            steps=self._recurrence.steps,
            moment_count=record.count,
            goal=self._goal,
            stalls=self._stalls,
            open=np.reshape(self._found.open, (-1, 2)),
            **self._found.levels._asdict(),
            traced=self._traced,
            traces=self._traces,
        )
        return state, np.hstack([record.columns(record.size, record.size + 1), self._recurrence.terms()])
