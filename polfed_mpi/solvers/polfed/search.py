"""POLFED proper: when block Lanczos on the filter looks, restarts and stops."""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from ...arrays import Array
from ...errors import SolverError, Stopped
from ...parallel.collective import on_root
from ..krylov.basis import Basis
from ..krylov.lanczos import BlockLanczos, LanczosState
from ..tuning import least_capacity
from .filtered import FilteredSearch
from .resume import restore, snapshot_of

_SMALL_PROJECTION = 300  # up to here a dense eigenproblem is cheaper than the estimate that avoids it
_PATIENCE = 30  # steps after which any level well above the side lobes has shown itself
_MOST_FILLS = 12  # of the basis, before the search counts as stalled


class _Verdict(NamedTuple):
    worst: float  # the largest residual among the wanted Ritz pairs
    values: Array | None = None  # if done: of the converged pairs; at a restart: of the kept ones
    vectors: Array | None = None
    done: bool = False


class LanczosSearch(FilteredSearch):
    _width_used = 0  # in the latest search
    _saved_step: int | None = None

    @property
    def _accuracy(self) -> float:
        """The residual under P at which a pair counts as converged. That under H̃ is a few times smaller."""
        return self.job.options.tolerance / (10 if self.job.options.single else 2)

    def _width(self) -> int:
        """A block sees no more copies of a level than it has columns, so later searches widen it."""
        spare = (self.capacity - len(self.found)) // 24
        return max(self.block_size, min(self.block_size * 2**self.searches, spare, 64))

    def may_hide_copies(self, values: Array) -> bool:
        width, tie = self._width_used, 100 * self._accuracy
        return len(values) >= width and bool((values[: len(values) - width + 1] - values[width - 1 :] < tie).any())

    def converge(self, basis: Basis) -> Array:
        if basis.size == basis.layout.size:
            return np.empty(0)
        job, saved = self.job, self.job.resume_from
        width = self._width_used = saved.width if saved else self._width()
        if len(self.found) + least_capacity(0, width) > self.capacity < basis.layout.size:
            raise self._out_of_room()
        if saved and job.checkpoint:
            with job.monitor.phase("checkpoint"):
                state, job.resume_from = restore(saved, job.checkpoint, basis, self.capacity), None
        else:
            state = LanczosState.fresh(basis, self.random, width)
        self._saved_step = state.steps if saved else None
        loss_limit = 1e-5 if job.options.single else min(self._accuracy, 1e-10)
        with job.monitor.task("Lanczos", done_before=state.steps * width), job.monitor.phase("orthogonalization"):
            lanczos = BlockLanczos(basis, self.shell, self.polynomial.ceiling, state, self.random, loss_limit)
            del state  # the first block and the first T must not stay in memory
            try:
                values = self._iterate(lanczos, basis)
            except Stopped:
                if job.checkpoint and job.checkpoint.last_save_failed():
                    self._saved_step = None  # a step can take an hour, so the disk may have been cleared
                self._save(lanczos, basis)
                raise
        self._count("lanczos_vectors", lanczos.steps * width)
        self._count("reorthogonalizations", lanczos.reorthogonalizations)
        return values

    def _iterate(self, lanczos: BlockLanczos, basis: Basis) -> Array:
        monitor, width = self.job.monitor, self._width_used
        # Even with memory to spare, restarting an overlong run keeps its dense work in bounds.
        length = max(2 * self.expected_vectors, 80 * width)
        room = min(self.capacity, lanczos.locked + length)
        next_look = math.ceil(min(1.4 * (self.job.options.nev - len(self.found)), 0.7 * room) / width)
        look_first = lanczos.steps > 0  # a resumed run may be done already
        # A degenerate level converges as fast as any, so a spike that does not is a crowd.
        while look_first or lanczos.steps * width < (_MOST_FILLS if self.window_is_resolved else 1) * length:
            if not look_first:
                self._step(lanczos, basis)
            look_first = False
            full = basis.size + lanczos.block.shape[1] > room
            if lanczos.steps < next_look and not full and basis.size < basis.layout.size:
                continue
            with monitor.phase("convergence tests"):
                worst, values, vectors, done = on_root(basis.layout.comm, partial(self._judge, lanczos, full))
            # A residual falls by well under a decade a step, so looking sooner would be in vain.
            next_look = lanczos.steps + max(1, int(math.log10(max(worst / self._accuracy, 1))))
            if values is None or vectors is None:
                continue
            with monitor.phase("forming vectors"):
                if done:
                    self._save(lanczos, basis)  # what follows overwrites the basis, and is not saved
                    self._record_convergence(lanczos)
                    lanczos.keep(vectors)
                    return values
                lanczos.restart(values, vectors)
            del vectors  # its memory is needed by the next eigenproblem
            self._count("restarts", 1)
            if basis.size > 0.85 * room:  # more is wanted than expected
                room = min(self.capacity, int(1.5 * room))
        raise self.stalled()

    def _step(self, lanczos: BlockLanczos, basis: Basis) -> None:
        if self.job.checkpoint and self.job.checkpoint.is_due(basis):
            self._save(lanczos, basis)
        lanczos.step()
        self.job.monitor.progress(lanczos.steps * self._width_used, self.expected_vectors)
        if lanczos.steps % max(1, self.expected_vectors // (40 * self._width_used)) == 0:
            self._record_convergence(lanczos)

    def _save(self, lanczos: BlockLanczos, basis: Basis) -> None:
        if self.job.checkpoint and lanczos.steps != self._saved_step:
            with self.job.monitor.phase("checkpoint"):
                snapshot = snapshot_of(self, lanczos, self._width_used)
                trouble = self.job.checkpoint.save(snapshot, basis, lanczos.block)
            if trouble:  # the solve may yet finish in time, or the disk be cleared
                self.job.monitor.warn(trouble)
            self._saved_step = lanczos.steps

    def _record_convergence(self, lanczos: BlockLanczos) -> None:
        if not self.job.options.record_convergence or self.searches:
            return

        def converged_pairs() -> int:
            values, _, residuals = lanczos.projection.ritz_pairs(lanczos.coupling)
            return int(((values >= self.floor) & (residuals <= self._accuracy)).sum())

        with self.job.monitor.phase("convergence tests"):
            count = on_root(self.job.hamiltonian.layout.comm, converged_pairs)
        self.job.details.setdefault("convergence", []).append((lanczos.steps, count))

    def _count(self, name: str, amount: int) -> None:
        self.job.details[name] = self.job.details.get(name, 0) + amount

    def _out_of_room(self) -> SolverError:
        return SolverError(
            f"the levels near the target, with all their degenerate copies, do not fit in the {self.capacity} vectors "
            "that memory allows. Raise --max-memory, or give the job more memory."
        )

    def _judge(self, lanczos: BlockLanczos, full: bool) -> _Verdict:
        """Runs on rank 0 alone, so that all ranks get the very same vectors."""
        projection, exhausted = lanczos.projection, not lanczos.block.shape[1]
        if projection.size > _SMALL_PROJECTION and not (full or exhausted or len(self.found)):
            level = self.level_for(projection.largest(self.job.options.nev))
            estimate = projection.residual_above(lanczos.coupling, level)
            if estimate > self._accuracy:
                return _Verdict(estimate)
        values, vectors, residuals = projection.ritz_pairs(lanczos.coupling)
        level = self.level(values)
        wanted = int((values >= level).sum())
        worst = float(residuals[:wanted].max(initial=0.0))
        # Ritz values only rise, so finding too few proves little until the run is long enough.
        unproven = wanted == 0 or level == self.floor
        if exhausted or (
            worst <= self._accuracy and not (unproven and lanczos.steps < _PATIENCE * (1 + self.searches))
        ):
            converged = _leading(residuals <= self._accuracy)
            spare = _leading((residuals <= 0.01 * (level - values))[wanted:])
            kept = min(max(converged, wanted + spare), int(1.08 * wanted) + 32)
            return _Verdict(worst, values[: min(converged, kept)], vectors[:, :kept].copy(), done=True)
        if not full:
            return _Verdict(worst)
        most = len(values) - 2 * lanczos.block.shape[1]
        if wanted > most and level > self.floor and self.capacity - lanczos.locked - len(values) < self._width_used:
            raise self._out_of_room()
        needed = min(max(wanted, self.job.options.nev - len(self.found)), most)
        kept = min(needed + int(0.45 * (len(values) - needed)), most)
        return _Verdict(worst, values[:kept], vectors[:, :kept].copy())


def _leading(flags: Array) -> int:
    """How many flags are set before the first that is not."""
    return len(flags) if flags.all() else int(flags.argmin())
