"""Runs what is missing of a study, on groups of ranks."""

import time
from collections import defaultdict
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from ..errors import InputError, Stopped
from ..observables.by_name import observables_named
from ..parallel import node
from ..parallel.blas import blas_threads
from ..parallel.collective import on_every_rank, on_root
from ..parallel.monitor import Monitor
from ..parallel.resources import MemoryBudget, oversubscription_warning
from ..parallel.runtime import MPI, Comm
from ..parallel.stop import StopRequest
from ..storage.shards import ShardWriter
from ..storage.study_plan import read_plan
from .dependencies import FileWatcher
from .folder import open_folder
from .missing import Missing, count_needs
from .processes import Assignment, run_in_processes
from .realization import Point
from .resuming import (
    facts_by_model,
    original_values,
    plan_with_axis,
    require_same_levels,
    require_same_study,
    study_with_axis,
)
from .schedule import HEADROOM, USABLE_MEMORY, Share, deal, own_indices
from .study import WINDOW_AXES, Study
from .study_file import read_study
from .worker import Worker

_SAVE_EVERY = 60.0
_BRIEF_CHECK_SECONDS = 0.5  # a shorter check says nothing, and leaves a stop until the folder is begun


@dataclass(frozen=True)
class SweepSettings:
    """How a job runs its study. None of it changes the results."""

    share: Share
    group_size: int | None = None
    max_memory: int | None = None
    save_every: float | None = None
    verbose: bool = False
    stop: StopRequest = field(default_factory=StopRequest)
    checkpoints: Path | None = None
    backend: str = "auto"
    workers: int | None = 1  # processes, in place of ranks; None: as many as pay


class Tally(NamedTuple):
    """What became of a job's realizations."""

    found: int  # of this job's share, done before it started
    done: int
    failures: list[str]
    left: int = 0
    stop_cause: str = ""


class _Checking:
    """Shows the progress of the checks before a sweep, and lets a signal or the time limit stop them."""

    def __init__(self, monitor: Monitor, stop: StopRequest, comm: Comm) -> None:
        self.monitor, self._stop, self._comm = monitor, stop, comm
        self._started, self._is_long = time.monotonic(), False

    def each(self, keys: Collection[str], subject: str) -> Iterator[str]:
        """Yields the keys of the points, whose `subject` is being checked. Collective."""
        label, has_spoken = f"checking the {subject}", False
        with self.monitor.task(label, "points"):
            for done, key in enumerate(keys):
                self._is_long = self._is_long or (
                    done > 0 and self._comm.bcast(time.monotonic() - self._started > _BRIEF_CHECK_SECONDS)
                )
                if self._is_long and done:
                    if not has_spoken:
                        self.monitor.say(f"{label} at {len(keys)} points")
                        has_spoken = True
                    try:
                        self._stop.check(self._comm)
                    except Stopped as cause:
                        raise Stopped(
                            f"{cause} while {label}, after {done} of {len(keys)} points. Every run checks them all "
                            "before it solves any, so allow more time, or sweep fewer points at once."
                        ) from None
                yield key
                self.monitor.progress(done + 1, len(keys))


def run_sweep(path: Path, folder: Path, settings: SweepSettings, comm: Comm = MPI.COMM_WORLD) -> Tally:
    """Checks the study against its folder, finds what that lacks, and shares it out. Collective."""
    monitor = Monitor(comm.rank, settings.verbose)
    checking = _Checking(monitor, settings.stop, comm)
    study, points, earlier = _checked_study(path, folder, settings.backend, checking, comm)
    budget, threads = MemoryBudget(comm, settings.max_memory), study.options(1).threads
    free = budget.left()
    group_sizes = {
        key: _group_size(points[key], settings.group_size, comm.size, budget, free)
        for key in checking.each(points, "memory")
    }
    # By what no job's ranks or memory can change, so that all jobs deal alike.
    share = own_indices(study.points, {key: point.problem.size for key, point in points.items()}, settings.share)
    reads_files = len(study.checksums) > study.is_users_model  # beside the model's own
    if earlier is not None and reads_files and "files read" not in earlier:
        with blas_threads(threads):
            begun = _points_of_old_folder(earlier, study, points, comm)
            require_same_levels(begun, study.checksums, folder, monitor, comm, checking.each)
    missing = on_root(comm, lambda: open_folder(folder, study, points, share))

    if warning := oversubscription_warning(comm, threads):
        monitor.warn(warning)
    total, to_do = sum(len(share[key]) * len(points[key].windows) for key in share), count_needs(missing)
    windows = sum(len(point.windows) for point in points.values())
    monitor.say(f"{study.model}: {windows} point(s), {to_do} of {total} realization(s) to do on {comm.size} rank(s)")
    if added := _observables_to_add(missing):
        monitor.say(f"{added[0]} of them are stored, and are solved again only to add {', '.join(added[1])}")

    shard_seconds = _SAVE_EVERY if settings.save_every is None else settings.save_every
    saving = settings.checkpoints, settings.save_every
    worker = Worker(ShardWriter(folder, shard_seconds, study.require_unedited), monitor, settings.stop, *saving)
    if comm.size == 1:
        assignment = Assignment(study, folder, shard_seconds, *saving)
        missing = run_in_processes(assignment, points, missing, settings.workers, budget, worker)
    with blas_threads(threads):
        _work_in_groups(worker, points, missing, group_sizes, budget, comm)
    done = comm.allreduce(worker.done)
    failures = [failure for reported in comm.allgather(worker.failures) for failure in reported]
    return Tally(total - to_do, done, failures, to_do - done - len(failures), worker.stop_cause)


def _checked_study(
    path: Path, folder: Path, backend: str, checking: _Checking, comm: Comm
) -> tuple[Study, dict[str, Point], dict[str, Any] | None]:
    """The study with the checksums of its files, its points, and the plan that the folder holds. Collective."""
    study = on_root(comm, lambda: read_study(path))
    study = replace(study, settings=study.settings | {"backend": backend})
    earlier = on_root(comm, lambda: read_plan(folder))
    with FileWatcher(study.folder) as files:
        if earlier is not None:
            study = study_with_axis(study, earlier)
            on_root(comm, lambda: require_same_study(plan_with_axis(earlier, study), study, folder))
            begun, kept = facts_by_model(earlier), {}
            for key in checking.each(study.points if study.is_users_model else (), "arguments"):
                if key in begun:
                    kept[key] = on_root(
                        comm, partial(original_values, study, key, begun[key], folder, checking.monitor)
                    )
            study = replace(study, begun_with=kept)
        points = {key: _checked_point(study, key, path, comm) for key in checking.each(study.points, "model")}
    study = replace(study, checksums=on_root(comm, lambda: files.checksums(*_files_named(study))))
    return replace(study, own_observables=_checked_observables(study, points, path, checking, comm)), points, earlier


def _work_in_groups(
    worker: Worker, points: dict[str, Point], missing: Missing, group_sizes: dict[str, int], budget: MemoryBudget,
    comm: Comm,
) -> None:  # fmt: skip
    """Solves what is missing. The ranks split anew for each size of group, from the smallest up. Collective."""
    costs = {key: point.cost for key, point in points.items()}
    phases: dict[int, Missing] = defaultdict(dict)
    for key, unfinished in missing.items():
        phases[group_sizes[key]][key] = unfinished
    for size, phase in sorted(phases.items()):
        groups, number = comm.size // size, comm.rank // size
        allowance = max(budget.left(), 0) // groups
        group = comm.Split(number)
        limit = group.allreduce(node.resident_bytes()) + int(USABLE_MEMORY * allowance)
        hand = deal({key: point.indices for key, point in phase.items()}, costs, groups, number)
        worker.work(points, phase, hand, group, limit)
        group.Free()
        if stop_cause := max(comm.allgather(worker.stop_cause)):
            worker.stop_cause = stop_cause
            return


def _checked_point(study: Study, key: str, path: Path, comm: Comm) -> Point:
    try:
        return Point(study, key, comm)
    except InputError as error:
        raise InputError(f"{path}, at {key}: {error}") from None


def _points_of_old_folder(
    earlier: dict[str, Any], study: Study, points: dict[str, Point], comm: Comm
) -> dict[str, Point]:
    """The points with the one window that a folder of release 0.1.0 holds. Collective."""
    if not study.axis:
        return points
    window = {name: earlier["identity"].get(name) for name in WINDOW_AXES}
    return {key: Point(replace(study, axis={}, settings=study.settings | window), key, comm) for key in points}


def _checked_observables(
    study: Study, points: dict[str, Point], path: Path, checking: _Checking, comm: Comm
) -> dict[str, dict[str, str]]:
    """Checks each observable at each point. Returns the checksums of the files of the user's own. Collective."""
    checksums = {}
    for name, source in study.observable_sources().items():
        with FileWatcher(study.folder) as files:
            for key in checking.each(points, f"observable {name}"):
                try:
                    on_every_rank(comm, partial(observables_named, [source], points[key].problem.basis))
                except InputError as error:
                    raise InputError(f"{path}, at {key}: {error}") from None
        if ":" in source:
            script = Path(source.rpartition(":")[0])
            checksums[name] = on_root(comm, partial(files.checksums, script, [script]))
    return checksums


def _observables_to_add(missing: Missing) -> tuple[int, list[str]] | None:
    """How many stored realizations lack some, and their names."""
    needs = [need for point in missing.values() for needs in point.begun.values() for need in needs if need.observables]
    return (len(needs), sorted({name for need in needs for name in need.observables})) if needs else None


def _group_size(point: Point, asked: int | None, ranks: int, budget: MemoryBudget, free: int) -> int:
    """The smallest groups that fit in memory side by side, as those waste the least time."""
    if asked is not None and ranks % asked:
        raise InputError(f"--group-size {asked} does not divide the {ranks} rank(s)")
    sizes = [asked] if asked and not point.runs_alone else [size for size in range(1, ranks + 1) if ranks % size == 0]
    needs = {size: ranks // size * point.route.least_bytes(size) for size in sizes}
    size = next((size for size in sizes if HEADROOM * needs[size] <= free), sizes[-1])
    if needs[size] > free:
        purpose = f"running {ranks // size} solve(s) at once at {point.key}"
        budget.require(needs[size], purpose, "Use larger groups or more memory.")
    return size


def _files_named(study: Study) -> tuple[Path | None, list[Path]]:
    """The model's file, and all others that the study may name."""
    named = [study.folder / name for name in study.identity()["file checksums"]]
    if not study.is_users_model:
        return None, named
    return named[0], named + [
        Path(value) for values in study.grid.values() for value in values if isinstance(value, str)
    ]
