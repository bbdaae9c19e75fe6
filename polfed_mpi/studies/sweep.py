"""Runs what is missing of a study, on groups of ranks."""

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
from ..storage.shards import ShardWriter, read_plan, read_shards, write_plan
from .processes import Assignment, hand_to_processes
from .realization import Point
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
    counts = study.points()
    points = {key: _checked_point(study, key, path, comm) for key in counts}
    budget = MemoryBudget(comm, settings.max_memory)
    group_sizes = {key: _group_size(point, settings.group_size, comm.size, budget) for key, point in points.items()}
    costs = {key: point.cost for key, point in points.items()}
    share = own_indices(counts, costs, settings.share)
    missing = on_root(comm, lambda: _open_folder(folder, study, points, share))

    monitor, threads = Monitor(comm.rank, settings.verbose), study.options(1).threads
    if warning := oversubscription_warning(comm, threads):
        monitor.warn(warning)
    total, to_do = sum(map(len, share.values())), sum(map(len, missing.values()))
    monitor.say(
        f"{study.model}: {len(points)} point(s), {to_do} of {total} realization(s) to do on {comm.size} rank(s)"
    )
    shard_seconds = _SAVE_EVERY if settings.save_every is None else settings.save_every
    saving = settings.checkpoints, settings.save_every
    worker = Worker(ShardWriter(folder, shard_seconds), monitor, settings.stop, *saving)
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
        size: ranks // size * least_bytes(point.problem, point.method, point.options.nev, size, backend)
        for size in sizes
    }
    left = budget.left()
    size = next((size for size in sizes if HEADROOM * needs[size] <= left), sizes[-1])
    budget.require(
        needs[size], f"running {ranks // size} solve(s) at once at {point.key}", "Use larger groups or more memory."
    )
    return size


def _open_folder(folder: Path, study: Study, points: dict[str, Point], share: dict[str, range]) -> dict[str, list[int]]:
    """Record the plan, and return what is missing of this job's share."""
    plan: dict[str, Any] = {"identity": study.identity(), "grid": study.grid, "points": {}}
    earlier = read_plan(folder)
    if earlier is not None:
        _require_compatible(earlier, plan, folder)
        plan["points"] = dict(earlier["points"])
    for key, count in study.points().items():
        point, count = points[key], max(count, plan["points"].get(key, {}).get("realizations", 0))
        basis = point.problem.basis
        plan["points"][key] = {
            "realizations": count,
            "size": point.problem.size,
            "spins": basis and basis.L,
            "nev": point.options.nev,
            "method": point.method,
        }
    if earlier is None or any(earlier[part] != plan[part] for part in plan):
        write_plan(folder, plan)
    check_writable(folder / "shards" / "trial", overwrite=True)
    stored = read_shards(folder)
    missing = {
        key: sorted(set(indices) - set(stored[key].datasets["index"].tolist())) for key, indices in share.items()
    }
    return {key: indices for key, indices in missing.items() if indices}


def _require_compatible(earlier: dict[str, Any], plan: dict[str, Any], folder: Path) -> None:
    changes = [(name, earlier["identity"].get(name), value) for name, value in plan["identity"].items()]
    changes = [change for change in changes if change[1] != change[2]]
    # L and W may change freely. Other parameters may only gain values, or an edit would pass for an addition.
    changes += [
        (name, values, plan["grid"].get(name))
        for name, values in earlier["grid"].items()
        if name not in ("L", "W") and not set(values) <= set(plan["grid"].get(name, []))
    ]
    for name, there, here in changes:
        raise InputError(
            f"{folder} holds another study: {name} is {there!r} there and {here!r} here; choose another folder"
        )
