"""Runs what is missing of a study, on groups of ranks."""

import json
from collections import defaultdict
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

from ..backends.choice import choose_backend
from ..errors import InputError
from ..parallel import node
from ..parallel.blas import blas_threads
from ..parallel.collective import on_root
from ..parallel.resources import MemoryBudget, oversubscription_warning
from ..parallel.runtime import MPI, Comm
from ..parallel.stop import StopRequest
from ..solvers.footprint import least_bytes
from ..solvers.monitor import Monitor
from ..storage.atomic import check_writable
from ..storage.shards import ShardWriter, key_value, read_plan, read_shards, write_plan
from .model_files import ModelFiles
from .processes import Assignment, hand_to_processes
from .realization import Point
from .resuming import require_same_files, require_same_levels, require_same_study, values_begun_with
from .schedule import HEADROOM, USABLE_MEMORY, Share, deal, own_indices
from .study_file import Study, read_study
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
    """Collective."""
    study = on_root(comm, lambda: read_study(path))
    study = replace(study, settings=study.settings | {"backend": settings.backend})
    monitor, threads = Monitor(comm.rank, settings.verbose), study.options(1).threads
    earlier, counts = on_root(comm, lambda: read_plan(folder)), study.points()
    with ModelFiles(study.folder) as files:
        if earlier is not None:
            on_root(comm, lambda: require_same_study(earlier, study, folder))
            study = replace(study, begun_with=on_root(comm, lambda: values_begun_with(earlier, study, folder, monitor)))
        points = {key: _checked_point(study, key, path, comm) for key in counts}
    study = replace(study, checksums=on_root(comm, lambda: files.checksums(*_files_named(study))))
    budget = MemoryBudget(comm, settings.max_memory)
    group_sizes = {key: _group_size(point, settings.group_size, comm.size, budget) for key, point in points.items()}
    costs = {key: point.cost for key, point in points.items()}
    share = own_indices(counts, costs, settings.share)
    reads_files = len(study.checksums) > study.is_users_model  # beside the model's own
    if earlier is not None and reads_files and "files read" not in earlier:
        with blas_threads(threads):
            require_same_levels(points, study.checksums, folder, monitor, comm)
    missing = on_root(comm, lambda: _open_folder(folder, study, points, share))

    if warning := oversubscription_warning(comm, threads):
        monitor.warn(warning)
    total, to_do = sum(map(len, share.values())), sum(map(len, missing.values()))
    monitor.say(
        f"{study.model}: {len(points)} point(s), {to_do} of {total} realization(s) to do on {comm.size} rank(s)"
    )
    shard_seconds = _SAVE_EVERY if settings.save_every is None else settings.save_every
    saving = settings.checkpoints, settings.save_every
    worker = Worker(ShardWriter(folder, shard_seconds, study.require_unedited), monitor, settings.stop, *saving)
    if comm.size == 1:
        assignment = Assignment(study, folder, shard_seconds, *saving)
        missing = hand_to_processes(assignment, points, missing, settings.workers, budget, worker)
    phases: dict[int, dict[str, list[int]]] = defaultdict(dict)
    for key, indices in missing.items():
        phases[group_sizes[key]][key] = indices
    with blas_threads(threads):
        for size, phase in sorted(phases.items()):
            groups, number = comm.size // size, comm.rank // size
            allowance = max(budget.left(), 0) // groups
            group = comm.Split(number)
            limit = group.allreduce(node.resident_bytes()) + int(USABLE_MEMORY * allowance)
            worker.work([(points[key], index) for key, index in deal(phase, costs, groups, number)], group, limit)
            group.Free()
            if stop_cause := max(comm.allgather(worker.stop_cause)):
                worker.stop_cause = stop_cause
                break
    done = comm.allreduce(worker.done)
    failures = [failure for reported in comm.allgather(worker.failures) for failure in reported]
    return Tally(total - to_do, done, failures, to_do - done - len(failures), worker.stop_cause)


def _checked_point(study: Study, key: str, path: Path, comm: Comm) -> Point:
    try:
        return Point(study, key, comm)
    except InputError as error:
        raise InputError(f"{path}, at {key}: {error}") from None


def _group_size(point: Point, asked: int | None, ranks: int, budget: MemoryBudget) -> int:
    """The smallest groups that fit in memory side by side, as those waste the least time."""
    if asked is not None and ranks % asked:
        raise InputError(f"--group-size {asked} does not divide the {ranks} rank(s)")
    sizes = [asked] if asked and not point.runs_alone else [size for size in range(1, ranks + 1) if ranks % size == 0]
    backend = choose_backend(point.options.backend, point.problem.is_complex)
    needs = {
        size: ranks // size * least_bytes(point.problem, point.leanest_method, point.options, size, backend)
        for size in sizes
    }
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


def _open_folder(folder: Path, study: Study, points: dict[str, Point], share: dict[str, range]) -> dict[str, list[int]]:
    """Record the plan, and return what is missing of this job's share."""
    grid = {name: key_value(values) for name, values in study.grid.items()}
    plan: dict[str, Any] = {"identity": study.identity(), "grid": grid, "files read": study.checksums, "points": {}}
    earlier = read_plan(folder)  # again, as another job may have begun the folder meanwhile
    if earlier is not None:
        require_same_study(earlier, study, folder)
        require_same_files(earlier, study, folder)
        plan["points"], plan["files read"] = dict(earlier["points"]), earlier.get("files read", {}) | study.checksums
    for key, count in study.points().items():
        point, before = points[key], plan["points"].get(key, {})
        basis = point.problem.basis
        plan["points"][key] = {
            "realizations": max(count, before.get("realizations", 0)),
            "size": point.problem.size,
            "spins": basis and basis.L,
            "complex": point.problem.is_complex,
            "nev": point.options.nev,
            "method": point.method,
        }
        if "arguments" in before or not before:
            plan["points"][key]["arguments"] = study.values(json.loads(key))
    if earlier is None or any(earlier.get(part) != plan[part] for part in plan):
        write_plan(folder, plan)
    check_writable(folder / "shards" / "trial", overwrite=True)
    stored = read_shards(folder)
    missing = {
        key: sorted(set(indices) - set(stored[key].datasets["index"].tolist())) for key, indices in share.items()
    }
    return {key: indices for key, indices in missing.items() if indices}
