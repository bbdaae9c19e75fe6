"""A sweep on the cores of one machine, without MPI: each worker process does what a group of one rank would."""

import time
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from ..errors import Stopped
from ..parallel import node
from ..parallel.blas import blas_threads
from ..parallel.children import Report, run_in_children
from ..parallel.monitor import Monitor
from ..parallel.resources import MemoryBudget
from ..parallel.runtime import MPI
from ..parallel.stop import StopRequest
from ..storage.shards import ShardWriter
from .missing import Missing, count_needs
from .realization import Point
from .schedule import HEADROOM, USABLE_MEMORY, deal
from .study import Study
from .worker import Worker

_SECONDS_WORTH_A_PROCESS = 2.0  # about twice what one takes to start
_REPORT_EVERY = 0.2


class _Count(NamedTuple):
    """What a worker has done so far."""

    tried: int
    done: int = 0
    failures: tuple[str, ...] = ()


@dataclass(frozen=True)
class Assignment:
    """What all workers of a sweep have in common."""

    study: Study
    folder: Path
    shard_seconds: float
    checkpoints: Path | None
    save_every: float | None


@dataclass(frozen=True)
class _WorkerTask:
    """One worker process's part of the sweep."""

    assignment: Assignment
    missing: Missing
    costs: dict[str, float]
    workers: int
    number: int
    allowance: int  # bytes, with those of the interpreter

    def __call__(self, stop: StopRequest, report: Report) -> None:
        given, alone = self.assignment, MPI.COMM_SELF
        hand = deal({key: point.indices for key, point in self.missing.items()}, self.costs, self.workers, self.number)
        points = {}
        for key in hand:
            stop.check(alone)
            points[key] = Point(given.study, key, alone)
        writer = ShardWriter(given.folder, given.shard_seconds, given.study.require_unedited)
        worker = Worker(writer, _ReportingMonitor(report), stop, given.checkpoints, given.save_every)
        resident = node.resident_bytes()
        limit = resident + int(USABLE_MEMORY * max(self.allowance - resident, 0))
        with blas_threads(given.study.options(1).threads):
            worker.work(points, self.missing, hand, alone, limit)
        report(_Count(worker.done + len(worker.failures), worker.done, tuple(worker.failures)))
        if worker.stop_cause:
            raise Stopped(worker.stop_cause)


class _ReportingMonitor(Monitor):
    """Leaves it to the parent to show the progress of all."""

    def __init__(self, report: Report) -> None:
        super().__init__(rank=0, verbose=False)
        self._report, self._reported_at = report, 0.0

    def progress(self, done: int, expected: int) -> None:
        if time.monotonic() - self._reported_at >= _REPORT_EVERY:
            self._reported_at = time.monotonic()
            self._report(_Count(done))


def run_in_processes(
    assignment: Assignment, points: dict[str, Point], missing: Missing, asked: int | None, budget: MemoryBudget,
    own: Worker,
) -> Missing:  # fmt: skip
    """Has at most `asked` workers do what they can, counts it as `own` work, and returns what is left for it."""
    threads, cores = assignment.study.options(1).threads, node.core_allowance()
    most = asked or max(1, cores // threads)
    if most == 1:
        return missing
    phases: dict[int, Missing] = defaultdict(dict)
    free, resident = budget.left(), node.resident_bytes()
    costs = {key: points[key].cost for key in missing}
    for key, unfinished in missing.items():
        fitting = int(free // (resident + HEADROOM * points[key].route.least_bytes(1)))
        phases[min(most, max(1, fitting))][key] = unfinished
    left: Missing = {}
    for fitting, phase in sorted(phases.items(), reverse=True):
        workers = min(fitting, sum(len(point.indices) for point in phase.values()))
        if asked is None:
            seconds = sum(costs[key] * len(point.indices) for key, point in phase.items())
            workers = min(workers, int(seconds / _SECONDS_WORTH_A_PROCESS))
        if workers <= 1:
            left |= phase
            continue
        if workers * threads > cores:
            own.monitor.warn(f"cores are oversubscribed: {workers} workers × {threads} thread(s) share {cores} core(s)")
        allowance = budget.left() // workers
        _run([_WorkerTask(assignment, phase, costs, workers, number, allowance) for number in range(workers)], own)
        if own.stop_cause:
            return {}
    return left


def _run(jobs: list[_WorkerTask], own: Worker) -> None:
    """Runs each job in a process, shows their progress, and adds their counts to `own`."""
    total, counts = count_needs(jobs[0].missing), [_Count(0)] * len(jobs)

    def note(number: int, count: _Count) -> None:
        counts[number] = count
        own.monitor.progress(sum(each.tried for each in counts), total)

    own.monitor.say(f"{total} realization(s) go to {len(jobs)} worker processes")
    try:
        with own.monitor.task("sweep", "realizations"):
            run_in_children(jobs, own.stop, note)
    except Stopped as cause:
        own.stop_cause = str(cause)
    own.done += sum(count.done for count in counts)
    own.failures += [failure for count in counts for failure in count.failures]
