"""Runs one measurement in a process of its own, under caps on time and memory."""

import json
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import psutil

from ..errors import InputError
from ..parallel.blas import BLAS_ENVIRONMENT
from ..parallel.launcher import environment_for_new_job

_POLL_SECONDS, _ENDING_SECONDS = 0.2, 5


class Caps(NamedTuple):
    seconds: float
    memory_bytes: int


def measure_in_child(task: dict[str, Any], caps: Caps, mpirun: list[str], scratch: Path) -> dict[str, Any]:
    """The child's figures, with a status of "ok", "time cap", "memory cap" or "failed".

    All ranks must be able to read the folder `scratch`.
    """
    ranks, threads = task.get("ranks", 1), task.get("settings", {}).get("threads", 1)
    launcher = [*mpirun, "-n", str(ranks)] if ranks > 1 else []
    environment = environment_for_new_job() | BLAS_ENVIRONMENT
    environment["MKL_NUM_THREADS"] = str(threads)  # PARDISO loads after the threads have been set
    if threads > 1:  # Open MPI would bind all of a rank's threads to one core
        environment |= {"OMPI_MCA_hwloc_base_binding_policy": "none", "PRTE_MCA_hwloc_default_binding_policy": "none"}
    with tempfile.TemporaryDirectory(dir=scratch.resolve()) as folder:
        task_file, result_file, log_file = (Path(folder, name) for name in ("task", "result", "log"))
        task_file.write_text(json.dumps(task | {"memory_cap": caps.memory_bytes}))
        command = [*launcher, sys.executable, "-m", f"{__package__}.measurement", str(task_file), str(result_file)]
        with log_file.open("w") as log:
            try:
                child = psutil.Popen(command, env=environment, stdin=subprocess.DEVNULL, stdout=log, stderr=log)
            except OSError as error:
                raise InputError(f"cannot start {command[0]}: {error.strerror}") from None
            try:
                cap = _wait(child, caps)
            finally:
                _end(child)
        if cap:
            return {"status": cap}
        if result_file.exists():
            return dict(json.loads(result_file.read_text()))
        return {"status": "failed", "reason": " ".join(log_file.read_text(errors="replace").split())[-300:]}


def _family(child: psutil.Popen) -> list[psutil.Process]:
    return [child, *child.children(recursive=True)]


def _wait(child: psutil.Popen, caps: Caps) -> str | None:
    deadline = time.monotonic() + caps.seconds
    while child.poll() is None:
        if time.monotonic() > deadline:
            return "time cap"
        with suppress(psutil.Error):
            if sum(process.memory_info().rss for process in _family(child)) > caps.memory_bytes:
                return "memory cap"
        time.sleep(_POLL_SECONDS)
    return None


def _end(child: psutil.Popen) -> None:
    if child.poll() is None:
        with suppress(psutil.Error):
            family = _family(child)
            child.terminate()  # only the launcher can end ranks on other nodes
            for process in psutil.wait_procs(family, _ENDING_SECONDS)[1]:
                with suppress(psutil.Error):
                    process.kill()
        child.wait()
