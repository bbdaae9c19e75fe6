"""POLFED proper: when block Lanczos on the filter looks at its Ritz pairs, restarts and stops."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from ....arrays import Array
from ....errors import SolverError
from ....parallel.collective import on_root
from ...request.tuning import least_capacity
from ...steps.lanczos import BlockLanczos, LanczosState
from ...systems.saving import Saver
from ...systems.system import Filters
from .search import FilterDesign, FilteredSearch
from .state import PolfedState, restore_lanczos, state_of

# The check for missing levels runs off the kept vectors, and is the quicker the further they reach below the window.
_GOOD_ENOUGH = 0.01  # residual over distance below the window, at which a rough vector holds no wanted level
_SPARE_SHARE, _SPARE_VECTORS = 0.08, 32  # kept beyond the wanted ones at most, since each must be formed
_RESTART_SHARE = 0.45  # of the unwanted pairs survive a thick restart; about half is the usual compromise
_SMALL_PROJECTION = 300  # up to here a dense eigenproblem is cheaper than the estimate that avoids it
_PATIENCE = 30  # steps after which any level well above the side lobes has shown itself
_MOST_FILLS = 12  # of the basis, before the search counts as stalled
_FEWEST_STEPS_TO_FILL = 80  # so that a few pairs, or a wide block, do not restart all the time
_FIRST_LOOK = 1.4  # vectors for each missing pair: tuning.expected_vectors is above 1.6 at any cut-off
_LATEST_FIRST_LOOK = 0.7  # of the room
_CROWDED, _GROWTH = 0.85, 1.5  # a restart that leaves this share of the room taken enlarges the room by this factor
_WIDEST_BLOCK = 64
_OVERDUE = 1.5  # times the expected length of a run
_OVERDUE_LOOKS = 0.2  # such a run grows by this share between looks, which would otherwise take most of its time
_CROWD_BLOCKS = 4  # of Ritz values that P cannot rank, beyond the nev that may be needed
_SAME_VALUE = 100  # times the accuracy: values of P this close may belong to one level
_MARGIN_ON_CIRCLE = 20  # beyond a gap P is low, and the residual under U may be ten times that under P
_FEWEST_STEPS_IN_MEMORY = 24  # a block is not widened beyond what leaves room for these


class Verdict(NamedTuple):
    """Whether Lanczos has finished, and which combinations of its vectors to keep."""

    worst: float  # the largest residual among the wanted Ritz pairs
    values: Array = np.empty(0)  # if done: of the converged pairs; at a restart: of the kept ones
    vectors: Array = np.empty((0, 0))
    done: bool = False


class RitzPairs:
    """The eigenpairs of T in descending order. Those at or above `level` are wanted."""

    def __init__(self, lanczos: BlockLanczos, level_given: Callable[[Array], float]) -> None:
        self.values, self._vectors, self._residuals = lanczos.projection.ritz_pairs(lanczos.coupling)
        self.level = level_given(self.values)
        self.wanted = int((self.values >= self.level).sum())
        self.worst = float(self._residuals[: self.wanted].max(initial=0.0))

    def finish(self, accuracy: float) -> Verdict:
        """Keeps the converged pairs, and some rougher ones after them."""
        converged = _leading(self._residuals <= accuracy)
        rough = _leading((self._residuals <= _GOOD_ENOUGH * (self.level - self.values))[self.wanted :])
        kept = min(max(converged, self.wanted + rough), int((1 + _SPARE_SHARE) * self.wanted) + _SPARE_VECTORS)
        return Verdict(self.worst, self.values[: min(converged, kept)], self._vectors[:, :kept].copy(), done=True)

    def converged_values(self, accuracy: float) -> Array:
        return self.values[self._converged(accuracy)]

    def has_converged_down_to(self, value: float, accuracy: float) -> bool:
        return bool((self._residuals[self.values > value] <= accuracy).all())

    def finish_early(self, accuracy: float) -> Verdict:
        """Keeps the wanted pairs that have converged. The check will tell whether the others matter."""
        kept = self._converged(accuracy)
        return Verdict(self.worst, self.values[kept], self._vectors[:, kept], done=True)

    def _converged(self, accuracy: float) -> Array:
        return np.flatnonzero(self._residuals[: self.wanted] <= accuracy)

    def restart(self, missing: int, most: int) -> Verdict:
        """Keeps the wanted pairs, or the `missing` best ones, and a share of the rest: `most` in all."""
        needed = min(max(self.wanted, missing), most)
        kept = min(needed + int(_RESTART_SHARE * (len(self.values) - needed)), most)
        return Verdict(self.worst, self.values[:kept], self._vectors[:, :kept].copy())


def _leading(flags: Array) -> int:
    """How many flags are set before the first that is not."""
    return len(flags) if flags.all() else int(flags.argmin())


class LanczosSearch(FilteredSearch):
    """Block Lanczos with thick restarts. It can be saved between any two steps."""

    def __init__(self, filters: Filters, design: FilterDesign, capacity: int) -> None:
        super().__init__(filters, design, capacity)
        self._width_used = 0  # in the latest search
        if isinstance(saved := self.job.saved, PolfedState):
            self.found, self.searches, self.round = saved.found, saved.searches, saved.round
            self.random.drawn, self.tightening = saved.draws, saved.tightening

    @property
    def _accuracy(self) -> float:
        """The residual under P at which a pair counts as converged. That under H̃ is a few times smaller."""
        margin = _MARGIN_ON_CIRCLE if self.job.system.problem.is_unitary else 10 if self.job.options.single else 2
        return self.tolerance / margin

    def _width(self) -> int:
        """The next run's block size. A block sees no more copies of a level than it has columns, so it grows."""
        spare = (self.capacity - len(self.found)) // _FEWEST_STEPS_IN_MEMORY
        return max(self.block_size, min(self.block_size * 2**self.searches, spare, _WIDEST_BLOCK))

    def may_hide_copies(self, values: Array) -> bool:
        return len(self._filling(values)) > 0

    def _filling(self, values: Array) -> Array:
        """The values among these descending ones that have as many copies as the block has columns."""
        first, last = values[: max(len(values) - self._width_used + 1, 0)], values[self._width_used - 1 :]
        return first[first - last < _SAME_VALUE * self._accuracy]

    def converge(self) -> Array:
        job, basis = self.job, self.basis
        if basis.size == basis.layout.size:
            return np.empty(0)
        saved = job.saved if isinstance(job.saved, PolfedState) else None
        width = self._width_used = saved.width if saved else self._width()
        if len(self.found) + least_capacity(0, width) > self.capacity < basis.layout.size:
            raise self._out_of_room()
        if saved and job.checkpoint:
            with job.monitor.phase("checkpoint"):
                state, job.saved = restore_lanczos(saved, job.checkpoint, basis, self.capacity), None
        else:
            state = LanczosState.fresh(basis, self.random, width)
        loss_limit = 1e-5 if job.options.single else min(self._accuracy, 1e-10)
        with job.monitor.task("Lanczos", done_before=state.steps * width), job.monitor.phase("orthogonalization"):
            lanczos = BlockLanczos(basis, self.shell, self.polynomial.ceiling, state, self.random, loss_limit)
            del state  # the first block and the first T must not stay in memory
            saver = Saver(
                job.checkpoint, job.monitor, basis, lambda: (state_of(self, lanczos, width), lanczos.block),
                lambda: lanczos.steps, pending_joins=True,
            )  # fmt: skip
            if saved:
                saver.note_saved()
            with saver.saving_on_stop():
                verdict = self._iterate(lanczos, saver)
                saver.save()  # what follows overwrites the basis, and is not saved
            self._keep(lanczos, verdict)
        job.count("lanczos_vectors", lanczos.steps * width)
        job.count("reorthogonalizations", lanczos.reorthogonalizations)
        return verdict.values

    @property
    def _missing(self) -> int:
        return self.job.options.nev - len(self.found)

    def _iterate(self, lanczos: BlockLanczos, saver: Saver) -> Verdict:
        """Take steps, look at the Ritz pairs now and then, and restart whenever the basis fills its room."""
        basis, width = self.basis, self._width_used
        # Even with memory to spare, restarting an overlong run keeps its dense work in bounds.
        length = max(2 * self.expected_vectors, _FEWEST_STEPS_TO_FILL * width)
        room = min(self.capacity, lanczos.locked + length)
        # A degenerate level converges as fast as any, so a spike that does not is a crowd.
        last_step = math.ceil((_MOST_FILLS if self.window_is_resolved else 1) * length / width)
        next_look = math.ceil(min(_FIRST_LOOK * self._missing, _LATEST_FIRST_LOOK * room) / width)
        if lanczos.steps == 0:  # a resumed run may be done already, so it looks first
            self._step(lanczos, saver)
        while True:
            full = basis.size + lanczos.block.shape[1] > room
            if lanczos.steps >= next_look or full or basis.size == basis.layout.size:
                verdict = self._look(lanczos, full)
                if verdict.done:
                    return verdict
                if full:
                    room = self._restart(lanczos, verdict, room)
                next_look = lanczos.steps + self._steps_to_next_look(verdict.worst, lanczos.steps)
                del verdict  # its memory is needed by the next eigenproblem
            if lanczos.steps >= last_step:
                raise self.stalled()
            self._step(lanczos, saver)

    def _steps_to_next_look(self, residual: float, steps: int) -> int:
        """The steps until a look may be worthwhile: a residual falls by well under a decade a step."""
        decades = int(math.log10(max(residual / self._accuracy, 1)))
        return max(1, decades, int(_OVERDUE_LOOKS * steps) if self._is_overdue(steps) else 0)

    def _is_overdue(self, steps: int) -> bool:
        return steps > _PATIENCE and steps * self._width_used > _OVERDUE * self.expected_vectors

    def _look(self, lanczos: BlockLanczos, full: bool) -> Verdict:
        with self.job.monitor.phase("convergence tests"):
            return on_root(self.job.layout.comm, partial(self._judge, lanczos, full))

    def _judge(self, lanczos: BlockLanczos, full: bool) -> Verdict:
        """Decide whether to finish, restart or go on. Rank 0 does so alone, so that all get the same vectors."""
        exhausted = not lanczos.block.shape[1]
        if not (full or exhausted) and (estimate := self._estimated_residual(lanczos)) > self._accuracy:
            return Verdict(estimate)
        pairs = RitzPairs(lanczos, self.level)
        if exhausted or self._has_converged(pairs, lanczos.steps):
            return pairs.finish(self._accuracy)
        if self._is_held_up_by_copies(pairs, lanczos.steps):
            return pairs.finish_early(self._accuracy)
        if full:
            self._require_no_crowd(pairs)
            return pairs.restart(self._missing, self._most_to_keep(lanczos, pairs))
        return Verdict(pairs.worst)

    def _estimated_residual(self, lanczos: BlockLanczos) -> float:
        """The wanted pairs' residual, without their eigenproblem; 0 where only the eigenproblem will do."""
        projection = lanczos.projection
        if projection.size <= _SMALL_PROJECTION or len(self.found) or self._is_overdue(lanczos.steps):
            return 0.0
        return projection.residual_above(lanczos.coupling, self.level_for(projection.largest(self.job.options.nev)))

    def _has_converged(self, pairs: RitzPairs, steps: int) -> bool:
        # Ritz values only rise, so finding too few proves little until the run is long enough.
        too_few = pairs.wanted == 0 or pairs.level == self.floor
        return pairs.worst <= self._accuracy and not (too_few and steps < _PATIENCE * (1 + self.searches))

    def _is_held_up_by_copies(self, pairs: RitzPairs, steps: int) -> bool:
        """Whether rounding keeps feeding the run copies of a flat band, so that it can never converge in full."""
        converged = pairs.converged_values(self._accuracy)
        flat = self._filling(converged)
        if not len(flat):
            return False
        down_to_flat = (converged > flat[0] - _SAME_VALUE * self._accuracy).sum()
        fills_the_window = down_to_flat >= self.job.options.nev and not self.searches
        return (fills_the_window and pairs.has_converged_down_to(flat[0], self._accuracy)) or self._is_overdue(steps)

    def _require_no_crowd(self, pairs: RitzPairs) -> None:
        """Give up on a band of levels that P cannot rank: all are wanted, and they would fill any room."""
        wanted = pairs.values[: pairs.wanted]
        most = self.job.options.nev + _CROWD_BLOCKS * self._width_used
        if len(wanted) > most and (wanted[: len(wanted) - most] - wanted[most:] < self.slack).any():
            raise self.stalled()

    def _most_to_keep(self, lanczos: BlockLanczos, pairs: RitzPairs) -> int:
        """The most vectors that a restart may keep, as it must free room for two blocks."""
        most = len(pairs.values) - 2 * lanczos.block.shape[1]
        can_grow = self.capacity - lanczos.locked - len(pairs.values) >= self._width_used
        if pairs.wanted > most and pairs.level > self.floor and not can_grow:
            raise self._out_of_room()
        return most

    def _keep(self, lanczos: BlockLanczos, verdict: Verdict) -> None:
        with self.job.monitor.phase("forming vectors"):
            self._record_convergence(lanczos)
            lanczos.keep(verdict.vectors)

    def _restart(self, lanczos: BlockLanczos, verdict: Verdict, room: int) -> int:
        """Make a thick restart. Returns the room for the next fill: a larger one, if much is wanted."""
        with self.job.monitor.phase("forming vectors"):
            lanczos.restart(verdict.values, verdict.vectors)
        self.job.count("restarts")
        return min(self.capacity, int(_GROWTH * room)) if self.basis.size > _CROWDED * room else room

    def _step(self, lanczos: BlockLanczos, saver: Saver) -> None:
        saver.save_if_due()
        lanczos.step()
        self.job.monitor.progress(lanczos.steps * self._width_used, self.expected_vectors)
        if lanczos.steps % max(1, self.expected_vectors // (40 * self._width_used)) == 0:
            self._record_convergence(lanczos)

    def _record_convergence(self, lanczos: BlockLanczos) -> None:
        if not self.job.options.record_convergence or self.searches:
            return

        def converged_pairs() -> int:
            values, _, residuals = lanczos.projection.ritz_pairs(lanczos.coupling)
            return int(((values >= self.floor) & (residuals <= self._accuracy)).sum())

        with self.job.monitor.phase("convergence tests"):
            count = on_root(self.job.layout.comm, converged_pairs)
        self.job.details.setdefault("convergence", []).append((lanczos.steps, count))

    def _out_of_room(self) -> SolverError:
        return SolverError(
            f"the levels near the target, with all their degenerate copies, do not fit in the {self.capacity} vectors "
            "that memory allows. Raise --max-memory, or give the job more memory."
        )
