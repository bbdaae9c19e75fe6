"""The benchmark's child process: reads a task, runs it, and writes what it took."""

import json
import sys
import time
from collections.abc import Callable
from functools import partial
from operator import methodcaller
from pathlib import Path
from typing import Any, TypeVar

from ..backends.choice import choose_backend
from ..errors import PolfedError
from ..filtering.bounds import find_bounds
from ..models.model import Model
from ..models.problem import as_problem
from ..parallel import node
from ..parallel.blas import blas_threads
from ..parallel.resources import peak_memory
from ..parallel.runtime import MPI, world
from ..solvers.methods.dense import dense_bytes
from ..solvers.request.costs import Workload
from ..solvers.request.options import Options
from .contenders import run_contender, why_unavailable
from .models import bench_model, describe_matrix, quspin_matrix
from .peers import lapack_bytes
from .timings import time_entropy, time_kernel, time_sweep

T = TypeVar("T")


def _dense_bytes(model: Model, nev: int) -> float:
    return dense_bytes(Workload(as_problem(model), Options(nev=nev), 1))


def _measure(task: dict[str, Any]) -> dict[str, Any]:
    model = bench_model(task)
    if task["kind"] == "kernel":
        return time_kernel(model)
    if task["kind"] == "entropy":
        return time_entropy(model)
    if task["kind"] == "sweep":
        return time_sweep(model, task)
    backend = choose_backend(task.get("settings", {}).get("backend", "auto"), model.is_complex)
    if task["kind"] == "bounds":
        bounds = find_bounds(as_problem(model).build(backend))
        return {"target": bounds.middle, "half_width": bounds.half_width}
    if task["name"] == "dense" and _dense_bytes(model, task["nev"]) > task["memory_cap"]:
        return {"status": "memory cap"}
    if task["name"] == "lapack" and lapack_bytes(model) > task["memory_cap"]:
        return {"status": "memory cap"}
    if reason := why_unavailable(task["name"], model):
        return {"status": "not available", "reason": reason}
    with blas_threads(task["settings"].get("threads", 1)):
        if task["kind"] == "assembly":
            return _assembly(task, model)
        result, costs = _with_costs(partial(run_contender, task["name"], model, task))
    return result | costs


def _assembly(task: dict[str, Any], model: Model) -> dict[str, Any]:
    """Tiny chains come first, as imports and compilation are start-up. Our time includes making the model."""
    is_ours = task["name"] != "quspin"
    build = methodcaller("to_scipy") if is_ours else quspin_matrix
    for sector in ({}, {"momentum": 0}):
        build(bench_model({"model": "xxz", "L": 4, "parameters": sector}))
    matrix, costs = _with_costs(lambda: build(bench_model(task) if is_ours else model))
    return describe_matrix(matrix) | costs


def _with_costs(work: Callable[[], T]) -> tuple[T, dict[str, Any]]:
    comm = world()
    startup_bytes = comm.allreduce(node.resident_bytes())
    wall, cpu = time.perf_counter(), time.process_time()
    return work(), {
        "wall_seconds": comm.allreduce(time.perf_counter() - wall, MPI.MAX),
        "cpu_seconds": comm.allreduce(time.process_time() - cpu),
        "peak_memory_bytes": peak_memory(comm),
        "startup_memory_bytes": startup_bytes,
    }


def main(task_file: str, result_file: str) -> None:
    try:
        result = {"status": "ok"} | _measure(json.loads(Path(task_file).read_text()))
    except (PolfedError, RuntimeError, SystemError, MemoryError) as error:  # PETSc raises the middle two
        result = {"status": "failed", "reason": " ".join(str(error).split()) or type(error).__name__}
    if MPI.COMM_WORLD.rank == 0:
        Path(result_file).write_text(json.dumps(result))


if __name__ == "__main__":
    main(*sys.argv[1:])
