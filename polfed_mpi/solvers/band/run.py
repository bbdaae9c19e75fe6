"""The band method from end to end. docs/explanation/band.md derives it. All collective."""

import math
from contextlib import closing
from typing import NamedTuple

import numpy as np

from ...arrays import Array
from ..resumable import Saver
from ..steps.candidates import Candidates, tie_width
from ..steps.job import KnownPairs, Pairs
from ..steps.nearest import nearest
from ..steps.ritz import measure_basis
from . import single
from .design import Band
from .parts import UNDERESTIMATE, Part, Parts, sketch_height
from .plan import capacity_for, scalar_of
from .record import Sketch
from .scratch import new_store
from .state import BandState
from .step import Step
from .store import Store
from .vectors import form_vectors

_GROWTH = 1.07  # of a record that proves too short
_WIDER_GUARDS = 1.7
_SPARE_ERROR = 1e-12  # half-widths: how far one rough vector may move a missing level in the check
_SAFE_TO_LOCK = 0.1  # of the tolerance, as the errors of locked vectors pass into those found later


def run_band(step: Step, band: Band) -> Pairs | KnownPairs:
    """The pairs, checked; or else those that are accurate, for POLFED to go on from."""
    job, layout = step.job, step.job.hamiltonian.layout
    expected, capacity = band.snapshots * band.block_size, capacity_for(job, band)
    job.details |= {"density": band.density, "order": band.prefilter_order}
    job.monitor.say(f"a band of {band.snapshots} snapshots, {band.stride} steps apart, block size {band.block_size}")
    if job.resume_from is not None:
        assert isinstance(job.resume_from, BandState)
        needed = max(job.resume_from.stored, 0 if job.resume_from.is_formed else expected)
        if not job.options.scratch:
            bytes_needed = needed * layout.size * scalar_of(job).itemsize
            job.memory.require(bytes_needed, "the checkpoint's snapshots", "Use --scratch DIR, or more memory.")
        capacity = max(capacity, needed)
    with closing(new_store(layout, scalar_of(job), capacity, expected, job.options.scratch)) as store:
        return _Run(step, band, store).solve()


class _Levels(NamedTuple):
    """What the sketch shows, over all parts in ascending order."""

    parts: list[Part]
    offsets: Array
    residuals: Array
    wanted: Array  # indices of the nev nearest
    rough: Array  # those of them that would miss the tolerance even after a second filter
    shortfall: int  # their number, and that of the missing


class _Run:
    def __init__(self, step: Step, band: Band, store: Store) -> None:
        self._job, self._step, self._band, self._store = step.job, step, band, store
        self._record = step.record(band, store, Sketch(store.layout, sketch_height(band)))
        self._is_formed = False
        self._noise_allowed = single.noise_allowed(band) if self._job.options.single else 1.0
        self._saver = Saver(
            self._job.checkpoint, self._job.monitor, store, self._state, self._mark, pending_joins=False
        )

    def solve(self) -> Pairs | KnownPairs:
        self._start()
        with self._saver.saving_on_stop():
            if not self._is_formed:
                self._form(self._record_until_resolved())
            return self._check()

    def _record_until_resolved(self) -> _Levels:
        """Go on for as long as a longer record brings more of the wanted levels within the tolerance."""
        band, before = self._band, math.inf
        most = self._store.capacity // (band.together * band.block_size) * band.together
        snapshots = min(max(band.snapshots, band.longer_record(self._record.snapshots)), most)
        while True:
            self._record_up_to(snapshots)
            self._saver.save()
            levels = self._levels()
            worst = levels.residuals[levels.wanted].max(initial=0.0)
            snapshots = band.longer_record(_GROWTH * snapshots)
            if not levels.shortfall or snapshots > most or worst >= before:
                return levels
            self._job.monitor.say(f"{levels.shortfall} level(s) are not yet resolved: recording on")
            self._job.count("continuations")
            before = worst if len(levels.rough) else 0.0

    def _record_up_to(self, snapshots: int) -> None:
        record, monitor = self._record, self._job.monitor
        steps = self._band.prefilter_order + snapshots * self._band.stride
        with monitor.task("recurrence", "steps", done_before=record.steps), monitor.phase("filter"):
            while record.snapshots < snapshots:
                self._saver.save_if_due()
                record.advance()
                monitor.progress(record.steps, steps)
        self._job.details["snapshots"] = self._store.size

    def _levels(self) -> _Levels:
        """Wider guards cost far less than a longer record, so the parts with a rough level get those first."""
        with self._job.monitor.phase("small eigenproblems"):
            parts = Parts(self._band, self._step.filters.sigma, self._record.sketch.taken, self._store.layout.comm)
            levels = self._judge(parts.solve(list(range(len(parts))), guards=1.0))
            if len(levels.rough) and len(parts) > 1:
                ends = np.cumsum([len(part.offsets) for part in levels.parts])
                again = np.unique(np.searchsorted(ends, levels.rough, side="right")).tolist()
                levels = self._judge(parts.solve(again, guards=_WIDER_GUARDS))
            return levels

    def _judge(self, parts: list[Part]) -> _Levels:
        offsets = np.concatenate([part.offsets for part in parts])
        residuals = UNDERESTIMATE * self._band.residual_gain * np.concatenate([part.residuals for part in parts])
        wanted = nearest(offsets, self._job.options.nev, 0.0)
        rough = wanted[residuals[wanted] > self._noise_allowed * self._job.residual_limit / self._job.bounds.scale]
        return _Levels(parts, offsets, residuals, wanted, rough, len(rough) + self._job.options.nev - len(wanted))

    def _form(self, levels: _Levels) -> None:
        """The wanted vectors in ascending order; then, nearest first, those outside that can serve the check."""
        distances = np.abs(levels.offsets)
        is_kept = self._is_sound(levels.residuals, distances - distances[levels.wanted].max(initial=0.0))
        is_kept[np.setdiff1d(levels.wanted, levels.rough)] = True
        cuts = np.cumsum([len(part.offsets) for part in levels.parts])[:-1]
        parts = [part.only(kept) for part, kept in zip(levels.parts, np.split(is_kept, cuts), strict=True)]
        rank = distances + 2  # behind every offset
        leading = self._with_neighbours(levels) if self._job.options.single else levels.wanted
        rank[leading] = levels.offsets[leading]
        order = np.argsort(rank[is_kept], kind="stable")
        self._record.terms, self._is_formed = [], True
        self._record.sketch.taken.clear()
        with self._job.monitor.phase("forming vectors"):
            are_distinct = form_vectors(self._store, parts, order, self._band).all()
        if self._job.options.single and are_distinct and is_kept[leading].any():
            columns = np.flatnonzero(is_kept)[order]
            of_wanted = np.where(np.isin(columns, levels.wanted), levels.residuals[columns], 0.0)
            single.filter_noisy(self._step.filters, self._band, self._store, of_wanted)
            single.part_neighbours(self._job, self._store, int(is_kept[leading].sum()))

    def _with_neighbours(self, levels: _Levels) -> Array:
        """The wanted levels, and the accurate ones that the outermost of them may be mixed with."""
        around = nearest(levels.offsets, self._job.options.nev + single.NEIGHBOURS, 0.0)
        return np.union1d(levels.wanted, around[self._is_sound(levels.residuals[around], np.zeros(len(around)))])

    def _is_sound(self, residuals: Array, beyond_window: Array) -> Array:
        """Accurate; or so far outside the window that it can hide no level inside. In units of H̃."""
        accurate = self._job.residual_limit / self._job.bounds.scale
        return residuals <= np.maximum(accurate, np.sqrt(_SPARE_ERROR * np.maximum(beyond_window, 0)))

    def _check(self) -> Pairs | KnownPairs:
        job, store, scale = self._job, self._store, self._job.bounds.scale
        if not store.size:
            return KnownPairs(np.empty(0), np.empty((store.layout.local_size, 0)))
        self._saver.save_if_due()
        with job.monitor.phase("residuals"), np.errstate(invalid="ignore", divide="ignore"):  # a zero column gives NaN
            energies, residuals = measure_basis(job.hamiltonian, store, store.size, target=job.target)
        accurate = np.flatnonzero(residuals <= job.residual_limit)
        chosen = accurate[nearest(energies[accurate], job.options.nev, job.target)]
        if len(chosen) == job.options.nev:
            distances = np.abs(energies - job.target)
            radius = distances[chosen].max() - tie_width(job, residuals[chosen].max())
            is_sound = self._is_sound(residuals / scale, (distances - radius) / scale)
            store.clear(np.flatnonzero(~is_sound))
            sides = [distances[is_sound & (side * (energies - job.target) > 0)].max(initial=0.0) for side in (-1, 1)]
            found = Candidates(chosen, energies[chosen], residuals[chosen], energies[accurate])
            if self._none_missing(found, max(min(sides), radius)):
                return Pairs(energies[chosen], residuals[chosen], store.release(chosen))
        locked = np.flatnonzero(residuals <= _SAFE_TO_LOCK * job.residual_limit)
        return KnownPairs(energies[locked], store.release(locked))

    def _none_missing(self, found: Candidates, covered: float) -> bool:
        with self._job.monitor.phase("completeness check"):
            return self._step.none_missing(self._store, found, covered)

    def _start(self) -> None:
        job, saved, store = self._job, self._job.resume_from, self._store
        if not (job.checkpoint and isinstance(saved, BandState)):
            self._record.start()
            return
        with job.monitor.phase("checkpoint"):
            terms = [np.empty((store.layout.local_size, 0), store.scalar)]
            for block in job.checkpoint.saved_vectors(store.layout):
                stored, rest = np.hsplit(block if store.scalar.kind == "c" else block.real, [saved.stored - store.size])
                store.append(stored)
                terms.append(rest.copy())
            if not saved.is_formed:
                self._record.take_up(saved.steps, np.hstack(terms))
        store.unchanged, self._record.steps, self._is_formed = store.size, saved.steps, saved.is_formed
        job.resume_from = None
        self._saver.note_saved()

    def _mark(self) -> tuple[int, bool]:
        return self._record.steps, self._is_formed

    def _state(self) -> tuple[BandState, Array]:
        job, record, store = self._job, self._record, self._store
        state = BandState(
            **job.state_fields(),
            target=job.target,
            band=self._band,
            steps=record.steps,
            stored=store.size,
            is_formed=self._is_formed,
        )
        return state, np.hstack([np.empty((store.layout.local_size, 0)), *record.saved_terms()])
