"""One group of ranks in a sweep: it solves its realizations in turn, and saves them."""

from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

from ..errors import InputError, SolverError, Stopped
from ..parallel.collective import on_root
from ..parallel.runtime import Comm
from ..parallel.stop import StopRequest
from ..solvers.monitor import Monitor
from ..solvers.resumable import Checkpoint
from ..storage.checkpoint import open_checkpoint
from ..storage.shards import ShardWriter
from .realization import Outcome, Point

_DRAWN_AHEAD = 256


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

    def work(self, tasks: list[tuple[Point, int]], group: Comm, max_memory: int) -> None:
        """Collective over the group."""
        try:
            with self.monitor.task("sweep", "realizations"):
                for count, (point, index) in enumerate(tasks):
                    self.stop.check(group)
                    if group.rank == 0 and count % _DRAWN_AHEAD == 0:
                        for later_point, later_index in tasks[count : count + _DRAWN_AHEAD]:
                            later_point.draw_ahead(later_index)
                    if group.rank == 0 or not point.runs_alone:
                        self._solve(point, index, group, max_memory)
                    self.monitor.progress(count + 1, len(tasks))
        except Stopped as cause:
            self.stop_cause = str(cause).partition(";")[0]
        finally:
            self.writer.save()  # before waiting for the other groups, and on Ctrl-C

    def _solve(self, point: Point, index: int, group: Comm, max_memory: int) -> None:
        if self.checkpoints is None or point.method not in ("band", "polfed"):
            outcome = self._attempt_twice(point, index, group, max_memory, None)
            if group.rank == 0:
                self._record(point, index, outcome)
            return
        folder, problem = self.checkpoints / f"realization-{point.seed(index):016x}", point.problem_for(index, group)
        with open_checkpoint(folder, problem, point.options, self.stop, self.save_every) as checkpoint:
            outcome = self._attempt_twice(point, index, group, max_memory, checkpoint)
            on_root(group, lambda: self._record(point, index, outcome))
            on_root(group, self.writer.save)
            checkpoint.discard()

    def _attempt_twice(
        self, point: Point, index: int, group: Comm, max_memory: int, checkpoint: Checkpoint | None
    ) -> Outcome | str:
        """The outcome, or the reason for its failure."""
        with suppress(InputError, SolverError):
            return point.run(index, group, max_memory, self.stop, checkpoint)
        try:
            return point.run(index, group, max_memory, self.stop, cautious=True)
        except (InputError, SolverError) as error:
            return str(error)

    def _record(self, point: Point, index: int, outcome: Outcome | str) -> None:
        if isinstance(outcome, str):
            self.writer.add_failure(point.key, index, outcome)
            self.failures.append(f"realization {index} at {point.key}: {outcome}")
        else:
            self.writer.add(point.key, *outcome)
            self.done += 1
