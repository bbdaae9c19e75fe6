"""One group of ranks in a sweep: it solves its realizations in turn, and saves them."""

import hashlib
from dataclasses import dataclass, field
from pathlib import Path

from ..errors import InputError, ReadFailure, SolverError, Stopped
from ..parallel.collective import on_root
from ..parallel.runtime import Comm
from ..parallel.stop import StopRequest
from ..solvers.finished import WholeCheckpoint
from ..solvers.monitor import Monitor
from ..storage.checkpoints.checkpoint import open_checkpoint
from ..storage.shards import ShardWriter
from .missing import Need
from .realization import Outcome, Point

_DRAWN_AHEAD = 256
Task = tuple[Point, int, tuple[Need, ...]]  # a realization, and its missing windows


@dataclass
class Worker:
    """Only a group's first rank writes, and counts."""

    writer: ShardWriter
    monitor: Monitor
    stop: StopRequest
    checkpoints: Path | None
    save_every: float | None
    done: int = 0
    failures: list[str] = field(default_factory=list)
    stop_cause: str = ""

    def work(self, tasks: list[Task], group: Comm, max_memory: int) -> None:
        """Collective over the group."""
        tried, total = 0, sum(len(needs) for _, _, needs in tasks)
        try:
            with self.monitor.task("sweep", "realizations"):
                for count, (point, index, needs) in enumerate(tasks):
                    if group.rank == 0 and count % _DRAWN_AHEAD == 0:
                        for later_point, later_index, _ in tasks[count : count + _DRAWN_AHEAD]:
                            later_point.draw_ahead(later_index)
                    self.stop.check(group)
                    for place, need in enumerate(needs):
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
        """The outcome, or the reason for its failure."""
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
        if not isinstance(outcome, str):
            self.writer.add(key, *outcome)
            self.done += 1
            return
        self.writer.add_failure(key, index, outcome)
        self.failures.append(f"realization {index} at {key}: {outcome}")
        if len(self.failures) == 1 and not self.done:  # all may fail alike, as with a slip in a user's observable
            self.monitor.warn(f"the sweep goes on, but its first realization has failed: {outcome}")


def _checkpoint_name(point: Point, index: int, need: Need) -> str:
    """The windows of a realization share its seed, and a checkpoint serves one target."""
    name = f"realization-{point.seed(index):016x}"
    if point.route.finds_all:
        return f"{name}-levels"
    if need == Need(point.key):
        return name
    return f"{name}-{hashlib.sha256(f'{need.key} {need.stored}'.encode()).hexdigest()[:8]}"
