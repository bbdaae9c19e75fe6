"""Runs what is missing of a study, on groups of ranks."""

from collections import defaultdict
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from ..errors import InputError
from ..observables.by_name import observables_named
from ..parallel import node
from ..parallel.blas import blas_threads
from ..parallel.collective import on_every_rank, on_root
from ..parallel.resources import MemoryBudget, oversubscription_warning
from ..parallel.runtime import MPI, Comm
from ..parallel.stop import StopRequest
from ..solvers.monitor import Monitor
from ..storage.shards import ShardWriter
from ..storage.study_plan import read_plan
from .folder import open_folder
from .missing import Missing, count_needs
from .model_files import ModelFiles
from .processes import Assignment, hand_to_processes
from .realization import Point
from .resuming import on_axis_of, require_same_levels, require_same_study, values_begun_with, with_axis_of
from .schedule import HEADROOM, USABLE_MEMORY, Share, deal, own_indices
from .study import WINDOW_AXES, Study
from .study_file import read_study
from .worker import Worker

_SAVE_EVERY = 60.0


@dataclass(frozen=True)
class SweepSettings:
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
    found: int  # of this job's share, done before it started
    done: int
    failures: list[str]
    left: int = 0
    stop_cause: str = ""


def run_sweep(path: Path, folder: Path, settings: SweepSettings, comm: Comm = MPI.COMM_WORLD) -> Tally:
    """Checks the study against its folder, finds what that lacks, and shares it out. Collective."""
    monitor = Monitor(comm.rank, settings.verbose)
    study, points, earlier = _checked_study(path, folder, settings.backend, monitor, comm)
    budget, threads = MemoryBudget(comm, settings.max_memory), study.options(1).threads
    group_sizes = {key: _group_size(point, settings.group_size, comm.size, budget) for key, point in points.items()}
    # By what no job's ranks or memory can change, so that all jobs deal alike.
    share = own_indices(study.points(), {key: point.problem.size for key, point in points.items()}, settings.share)
    reads_files = len(study.checksums) > study.is_users_model  # beside the model's own
    if earlier is not None and reads_files and "files read" not in earlier:
        with blas_threads(threads):
            require_same_levels(_as_begun(earlier, study, points, comm), study.checksums, folder, monitor, comm)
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
        missing = hand_to_processes(assignment, points, missing, settings.workers, budget, worker)
    with blas_threads(threads):
        _work_in_groups(worker, points, missing, group_sizes, budget, comm)
    done = comm.allreduce(worker.done)
    failures = [failure for reported in comm.allgather(worker.failures) for failure in reported]
    return Tally(total - to_do, done, failures, to_do - done - len(failures), worker.stop_cause)


def _checked_study(
    path: Path, folder: Path, backend: str, monitor: Monitor, comm: Comm
) -> tuple[Study, dict[str, Point], dict[str, Any] | None]:
    """The study with the checksums of its files, its points, and the plan that the folder holds. Collective."""
    study = on_root(comm, lambda: read_study(path))
    study = replace(study, settings=study.settings | {"backend": backend})
    earlier = on_root(comm, lambda: read_plan(folder))
    with ModelFiles(study.folder) as files:
        if earlier is not None:
            study = on_axis_of(earlier, study)
            on_root(comm, lambda: require_same_study(with_axis_of(study, earlier), study, folder))
            study = replace(study, begun_with=on_root(comm, lambda: values_begun_with(earlier, study, folder, monitor)))
        points = {key: _checked_point(study, key, path, comm) for key in study.points()}
    study = replace(study, checksums=on_root(comm, lambda: files.checksums(*_files_named(study))))
    return replace(study, own_observables=_checked_observables(study, points, path, comm)), points, earlier


def _work_in_groups(
    worker: Worker, points: dict[str, Point], missing: Missing, group_sizes: dict[str, int], budget: MemoryBudget,
    comm: Comm,
) -> None:  # fmt: skip
    """The ranks split anew for each size of group, from the smallest up. Collective."""
    costs = {key: point.cost for key, point in points.items()}
    phases: dict[int, Missing] = defaultdict(dict)
    for key, indices in missing.items():
        phases[group_sizes[key]][key] = indices
    for size, phase in sorted(phases.items()):
        groups, number = comm.size // size, comm.rank // size
        allowance = max(budget.left(), 0) // groups
        group = comm.Split(number)
        limit = group.allreduce(node.resident_bytes()) + int(USABLE_MEMORY * allowance)
        dealt = deal(phase, costs, groups, number)
        worker.work([(points[key], index, phase[key][index]) for key, index in dealt], group, limit)
        group.Free()
        if stop_cause := max(comm.allgather(worker.stop_cause)):
            worker.stop_cause = stop_cause
            return


def _checked_point(study: Study, key: str, path: Path, comm: Comm) -> Point:
    try:
        return Point(study, key, comm)
    except InputError as error:
        raise InputError(f"{path}, at {key}: {error}") from None


def _as_begun(earlier: dict[str, Any], study: Study, points: dict[str, Point], comm: Comm) -> dict[str, Point]:
    """The points with the one window that a folder of release 0.1.0 holds. Collective."""
    if not study.axis:
        return points
    window = {name: earlier["identity"].get(name) for name in WINDOW_AXES}
    return {key: Point(replace(study, axis={}, settings=study.settings | window), key, comm) for key in points}


def _checked_observables(study: Study, points: dict[str, Point], path: Path, comm: Comm) -> dict[str, dict[str, str]]:
    """For each of the user's own, the checksums of its files. Collective."""
    checksums = {}
    for name, source in study.observable_sources().items():
        with ModelFiles(study.folder) as files:
            for key, point in points.items():
                try:
                    on_every_rank(comm, partial(observables_named, [source], point.problem.basis))
                except InputError as error:
                    raise InputError(f"{path}, at {key}: {error}") from None
        if ":" in source:
            script = Path(source.rpartition(":")[0])
            checksums[name] = on_root(comm, partial(files.checksums, script, [script]))
    return checksums


def _observables_to_add(missing: Missing) -> tuple[int, list[str]] | None:
    """How many stored realizations lack some, and their names."""
    needs = [need for point in missing.values() for needs in point.values() for need in needs if need.observables]
    return (len(needs), sorted({name for need in needs for name in need.observables})) if needs else None


def _group_size(point: Point, asked: int | None, ranks: int, budget: MemoryBudget) -> int:
    """The smallest groups that fit in memory side by side, as those waste the least time."""
    if asked is not None and ranks % asked:
        raise InputError(f"--group-size {asked} does not divide the {ranks} rank(s)")
    sizes = [asked] if asked and not point.runs_alone else [size for size in range(1, ranks + 1) if ranks % size == 0]
    needs = {size: ranks // size * point.route.least_bytes(size) for size in sizes}
    left = budget.left()
    size = next((size for size in sizes if HEADROOM * needs[size] <= left), sizes[-1])
    budget.require(
        needs[size], f"running {ranks // size} solve(s) at once at {point.key}", "Use larger groups or more memory."
    )
    return size


def _files_named(study: Study) -> tuple[Path | None, list[Path]]:
    """The model's file, and all others that the study may name."""
    named = [study.folder / name for name in study.identity()["file checksums"]]
    if not study.is_users_model:
        return None, named
    return named[0], named + [
        Path(value) for values in study.grid.values() for value in values if isinstance(value, str)
    ]
