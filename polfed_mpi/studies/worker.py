"""One group of ranks in a sweep: it solves its realizations in turn, and saves them."""

import hashlib
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path

from ..errors import InputError, ReadFailure, SolverError, Stopped
from ..parallel.collective import on_root
from ..parallel.monitor import Monitor
from ..parallel.runtime import Comm
from ..parallel.stop import StopRequest
from ..solvers.driver import WholeCheckpoint
from ..storage.checkpoints.checkpoint import open_checkpoint
from ..storage.shards import ShardWriter
from .missing import Missing, Need
from .realization import Outcome, Point
from .schedule import Indices, interleave

_DRAWN_AHEAD = 256


@dataclass
class Worker:
    """Solves and stores realizations. Only a group's first rank writes, and counts."""

    writer: ShardWriter
    monitor: Monitor
    stop: StopRequest
    checkpoints: Path | None
    save_every: float | None
    done: int = 0
    failures: list[str] = field(default_factory=list)
    stop_cause: str = ""

    def work(
        self, points: dict[str, Point], missing: Missing, hand: dict[str, Indices], group: Comm, max_memory: int
    ) -> None:
        """Solves what is missing of the realizations in `hand`, until it is done or stopped. Collective."""
        tried = 0
        total = sum(missing[key].count_needs() * len(own) // len(missing[key].indices) for key, own in hand.items())
        try:
            with self.monitor.task("sweep", "realizations"):
                for point, index in _in_order(points, hand, draws_ahead=group.rank == 0):
                    self.stop.check(group)
                    for place, need in enumerate(missing[point.key].needs(index)):
                        if place and not point.route.finds_all:  # otherwise the further windows are all but paid for
                            self.stop.check(group)
                        if group.rank == 0 or not point.runs_alone:
                            self._solve(point, index, need, group, max_memory)
                        self.monitor.progress(tried := tried + 1, total)
                    point.forget()
        except Stopped as cause:
            self.stop_cause = str(cause).partition(";")[0]
        finally:
            self.writer.save()  # before waiting for the other groups, and on Ctrl-C

    def _solve(self, point: Point, index: int, need: Need, group: Comm, max_memory: int) -> None:
        """Solves and records one window, with a checkpoint if its method has one."""
        if self.checkpoints is None or point.method not in ("band", "moments", "polfed") or point.holds(index):
            outcome = self._attempt_twice(point, index, need, group, max_memory, None)
            if group.rank == 0:
                self._record(need.key, index, outcome)
            return
        folder, problem = self.checkpoints / _checkpoint_name(point, index, need), point.problem_for(index, group)
        options = point.route.levels_only or point.options_for(need)
        with open_checkpoint(
            folder, problem, options, self.stop, self.save_every, bool(point.observables)
        ) as checkpoint:
            outcome = self._attempt_twice(point, index, need, group, max_memory, checkpoint)
            on_root(group, lambda: self._record(need.key, index, outcome))
            on_root(group, self.writer.save)
            checkpoint.discard()

    def _attempt_twice(
        self, point: Point, index: int, need: Need, group: Comm, max_memory: int, checkpoint: WholeCheckpoint | None
    ) -> Outcome | str:
        """Tries again with safer settings after a failure. Returns the outcome, or why that failed too."""
        try:
            return point.run(index, group, need, max_memory, self.stop, checkpoint)
        except ReadFailure:
            raise  # the checkpoint may be sound, and the second attempt would do without it
        except (InputError, SolverError):
            pass
        try:
            return point.run(index, group, need, max_memory, self.stop, cautious=True)
        except (InputError, SolverError) as error:
            return str(error)

    def _record(self, key: str, index: int, outcome: Outcome | str) -> None:
        """Stores and counts an outcome or a failure."""
        if not isinstance(outcome, str):
            self.writer.add(key, *outcome)
            self.done += 1
            return
        self.writer.add_failure(key, index, outcome)
        self.failures.append(f"realization {index} at {key}: {outcome}")
        if len(self.failures) == 1 and not self.done:  # all may fail alike, as with a slip in a user's observable
            self.monitor.warn(f"the sweep goes on, but its first realization has failed: {outcome}")


def _in_order(points: dict[str, Point], hand: dict[str, Indices], draws_ahead: bool) -> Iterator[tuple[Point, int]]:
    """The realizations in the order of solving. Their disorder is drawn a batch at a time."""
    order = interleave(hand)
    while batch := [(points[key], index) for key, index in islice(order, _DRAWN_AHEAD)]:
        for point, index in batch if draws_ahead else ():
            point.draw_ahead(index)
        yield from batch


def _checkpoint_name(point: Point, index: int, need: Need) -> str:
    """The name of a window's checkpoint. The windows of a realization share its seed, but not a checkpoint."""
    name = f"realization-{point.seed(index):016x}"
    if point.route.finds_all:
        return f"{name}-levels"
    if need == Need(point.key):
        return name
    return f"{name}-{hashlib.sha256(f'{need.key} {need.stored}'.encode()).hexdigest()[:8]}"
