"""The band method from end to end. docs/band.md derives it. All collective."""

import math
from contextlib import closing
from typing import NamedTuple

import numpy as np

from ...arrays import Array
from ...errors import Stopped
from ...filtering.engine import Engine
from ...filtering.polynomial import FilterPolynomial, choose_order
from ...parallel.layout import RandomBlocks
from ..completeness import nothing_beyond
from ..nearest import nearest
from ..ritz import measure_basis, rayleigh_ritz
from ..window import Job, KnownPairs, Pairs, tie_width
from . import design
from .design import Band
from .parts import UNDERESTIMATE, Part, Parts, sketch_height
from .plan import capacity_for, scalar_of
from .record import Record, Sketch
from .scratch import DiskStore
from .state import BandState
from .store import MemoryStore, Store
from .vectors import form_vectors

_GROWTH = 1.07  # of a record that proves too short
_WIDER_GUARDS = 1.7
_SPARE_ERROR = 1e-12  # half-widths: how far one rough vector may move a missing level in the check
_CHECK_CUTOFF = 0.15  # the filter's value where the vectors end: just above its side lobes
_PROBE_SEED = 10
_NEIGHBOURS = 96
_SAFE_TO_LOCK = 0.1  # of the tolerance, as the errors of locked vectors pass into those found later


def run_band(job: Job, engine: Engine, band: Band) -> Pairs | KnownPairs:
    """The pairs, checked; or else those that are accurate, for POLFED to go on from."""
    expected, capacity = band.snapshots * band.block_size, capacity_for(job, band)
    job.details |= {"density": band.density, "order": band.prefilter_order}
    job.monitor.say(f"a band of {band.snapshots} snapshots, {band.stride} steps apart, block size {band.block_size}")
    if job.resume_from is not None:
        assert isinstance(job.resume_from, BandState)
        needed = max(job.resume_from.stored, 0 if job.resume_from.is_formed else expected)
        if not job.options.scratch:
            bytes_needed = needed * engine.layout.size * scalar_of(job).itemsize
            job.memory.require(bytes_needed, "the checkpoint's snapshots", "Use --scratch DIR, or more memory.")
        capacity = max(capacity, needed)
    if job.options.scratch:
        store: Store = DiskStore(engine.layout, scalar_of(job), capacity, expected, job.options.scratch)
    else:
        store = MemoryStore(engine.layout, scalar_of(job), capacity)
    with closing(store):
        return _Run(job, engine, band, store).solve()


class _Levels(NamedTuple):
    """What the sketch shows, over all parts in ascending order."""

    parts: list[Part]
    offsets: Array
    residuals: Array
    wanted: Array  # indices of the nev nearest
    rough: Array  # those of them that miss the tolerance
    shortfall: int  # their number, and that of the missing


class _Run:
    def __init__(self, job: Job, engine: Engine, band: Band, store: Store) -> None:
        self._job, self._engine, self._band, self._store = job, engine, band, store
        self._sigma = job.bounds.rescaled(job.target)
        self._record = Record(engine, band, self._sigma, store, Sketch(engine.layout, sketch_height(band)))
        self._is_formed = False
        self._saved: tuple[int, bool] | None = None

    def solve(self) -> Pairs | KnownPairs:
        self._start()
        try:
            if not self._is_formed:
                self._form(self._record_until_resolved())
            return self._check()
        except Stopped:
            if self._job.checkpoint and self._job.checkpoint.last_save_failed():
                self._saved = None  # the disk may have been cleared since
            self._save()
            raise

    def _record_until_resolved(self) -> _Levels:
        """Go on for as long as a longer record brings more of the wanted levels within the tolerance."""
        snapshots, before = max(self._band.snapshots, design.longer_record(self._record.snapshots)), math.inf
        snapshots = min(snapshots, self._store.capacity // self._band.block_size)
        while True:
            self._record_up_to(snapshots)
            self._save()
            levels = self._levels()
            worst = levels.residuals[levels.wanted].max(initial=0.0)
            snapshots = design.longer_record(_GROWTH * snapshots)
            if not levels.shortfall or snapshots * self._band.block_size > self._store.capacity or worst >= before:
                return levels
            self._job.monitor.say(f"{levels.shortfall} level(s) are not yet resolved: recording on")
            self._job.details["continuations"] = self._job.details.get("continuations", 0) + 1
            before = worst if len(levels.rough) else 0.0

    def _record_up_to(self, snapshots: int) -> None:
        record, monitor = self._record, self._job.monitor
        steps = self._band.prefilter_order + snapshots * self._band.stride
        with monitor.task("recurrence", "steps", done_before=record.steps), monitor.phase("filter"):
            while record.snapshots < snapshots:
                self._save_if_due()
                record.advance()
                monitor.progress(record.steps, steps)
        self._job.details["snapshots"] = self._store.size

    def _levels(self) -> _Levels:
        """Wider guards cost far less than a longer record, so the parts with a rough level get those first."""
        with self._job.monitor.phase("small eigenproblems"):
            parts = Parts(self._band, self._sigma, self._record.sketch.taken, self._engine.layout.comm)
            levels = self._judge(parts.solve(list(range(len(parts))), guards=1.0))
            if len(levels.rough) and len(parts) > 1:
                ends = np.cumsum([len(part.offsets) for part in levels.parts])
                again = np.unique(np.searchsorted(ends, levels.rough, side="right")).tolist()
                levels = self._judge(parts.solve(again, guards=_WIDER_GUARDS))
            return levels

    def _judge(self, parts: list[Part]) -> _Levels:
        offsets = np.concatenate([part.offsets for part in parts])
        residuals = UNDERESTIMATE * np.concatenate([part.residuals for part in parts])
        wanted = nearest(offsets, self._job.options.nev, 0.0)
        rough = wanted[residuals[wanted] > self._job.residual_limit / self._job.bounds.scale]
        return _Levels(parts, offsets, residuals, wanted, rough, len(rough) + self._job.options.nev - len(wanted))

    def _form(self, levels: _Levels) -> None:
        """The wanted vectors in ascending order; then, nearest first, those outside that can serve the check."""
        distances = np.abs(levels.offsets)
        is_kept = self._is_sound(levels.residuals, distances - distances[levels.wanted].max(initial=0.0))
        cuts = np.cumsum([len(part.offsets) for part in levels.parts])[:-1]
        parts = [part.only(kept) for part, kept in zip(levels.parts, np.split(is_kept, cuts), strict=True)]
        rank = distances + 2  # behind every offset
        rank[levels.wanted] = levels.offsets[levels.wanted]
        order = np.argsort(rank[is_kept], kind="stable")
        self._record.terms, self._is_formed = [], True
        self._record.sketch.taken.clear()
        with self._job.monitor.phase("forming vectors"):
            are_distinct = form_vectors(self._store, parts, order, self._band.block_size).all()
        if self._job.options.single and are_distinct and is_kept[levels.wanted].any():
            self._part_neighbours(int(is_kept[levels.wanted].sum()))

    def _part_neighbours(self, count: int) -> None:
        """In single precision a residual nears the spacing of the levels, so the sketch mixes close ones."""
        with self._job.monitor.phase("Rayleigh-Ritz"), self._job.hamiltonian.unstoppable():
            for first_cut in (_NEIGHBOURS, _NEIGHBOURS // 2):  # the second set of groups spans the cuts of the first
                groups = [0, *range(first_cut, count, _NEIGHBOURS), count]
                rayleigh_ritz(self._job.hamiltonian, self._store, groups, self._job.target)

    def _is_sound(self, residuals: Array, beyond_window: Array) -> Array:
        """Accurate; or so far outside the window that it can hide no level inside. In units of H̃."""
        accurate = self._job.residual_limit / self._job.bounds.scale
        return residuals <= np.maximum(accurate, np.sqrt(_SPARE_ERROR * np.maximum(beyond_window, 0)))

    def _check(self) -> Pairs | KnownPairs:
        job, store, scale = self._job, self._store, self._job.bounds.scale
        if not store.size:
            return KnownPairs(np.empty(0), np.empty((store.layout.local_size, 0)))
        self._save_if_due()
        with job.monitor.phase("residuals"), np.errstate(invalid="ignore", divide="ignore"):  # a zero column gives NaN
            energies, residuals = measure_basis(job.hamiltonian, store, store.size)
        accurate = np.flatnonzero(residuals <= job.residual_limit)
        chosen = accurate[nearest(energies[accurate], job.options.nev, job.target)]
        if len(chosen) == job.options.nev:
            distances = np.abs(energies - job.target)
            radius = distances[chosen].max() - tie_width(job, residuals[chosen].max())
            is_sound = self._is_sound(residuals / scale, (distances - radius) / scale)
            store.clear(np.flatnonzero(~is_sound))
            sides = [distances[is_sound & (side * (energies - job.target) > 0)].max(initial=0.0) for side in (-1, 1)]
            if self._none_missing(radius / scale, max(min(sides), radius) / scale):
                return Pairs(energies[chosen], residuals[chosen], store.release(chosen))
        locked = np.flatnonzero(residuals <= _SAFE_TO_LOCK * job.residual_limit)
        return KnownPairs(energies[locked], store.release(locked))

    def _none_missing(self, radius: float, covered: float) -> bool:
        """POLFED's check, with a filter that falls to its side lobes where the vectors at hand end."""
        if radius <= 0:
            return True
        polynomial = FilterPolynomial(self._sigma, choose_order(self._sigma, covered, _CHECK_CUTOFF))
        probes = RandomBlocks(self._engine.layout, _PROBE_SEED).draw(max(self._band.block_size, 4))

        def apply(block: Array) -> Array:
            with self._job.monitor.phase("filter"):
                return self._engine.apply(polynomial.recurrence, block)

        with self._job.monitor.phase("completeness check"):
            return nothing_beyond(self._store, apply, (-np.inf, polynomial.lowest_within(radius)), probes)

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
        job.resume_from, self._saved = None, (saved.steps, saved.is_formed)

    def _save_if_due(self) -> None:
        if self._job.checkpoint and self._job.checkpoint.is_due(self._store):
            self._save()

    def _save(self) -> None:
        job, record, store = self._job, self._record, self._store
        if not job.checkpoint or self._saved == (record.steps, self._is_formed):
            return
        with job.monitor.phase("checkpoint"):
            state = BandState(
                fingerprint=job.fingerprint,
                bounds=job.bounds,
                target=job.target,
                band=self._band,
                steps=record.steps,
                stored=store.size,
                is_formed=self._is_formed,
                details=job.details,
                matvecs=job.hamiltonian.products,
                phase_seconds=job.monitor.seconds_by_phase(),
            )
            terms = np.hstack([np.empty((store.layout.local_size, 0)), *record.terms])
            if trouble := job.checkpoint.save(state, store, terms, pending_joins=False):
                job.monitor.warn(trouble)
        self._saved = record.steps, self._is_formed
