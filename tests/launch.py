"""Starts programs as a user would, always with a time-out."""

import itertools
import os
import shlex
import signal
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import pytest

PROGRAM = str(Path(sys.executable).with_name("polfed-mpi"))
MPIRUN = shlex.split(os.environ.get("MPIRUN", "mpirun"))
ENVIRONMENT = os.environ | {
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "OMPI_MCA_mpi_yield_when_idle": "1",
    "OMPI_MCA_hwloc_base_binding_policy": "none",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
    "PRTE_MCA_hwloc_default_binding_policy": "none",
}


def launcher(ranks):
    if ranks > 1 and find_spec("mpi4py") is None:
        pytest.skip("several ranks need mpi4py")
    return [*MPIRUN, "-n", str(ranks)] if ranks > 1 else []


def run(*command, ranks=1, timeout=120, **popen):
    command = [*launcher(ranks), *map(str, command)]
    pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen(command, env=ENVIRONMENT, text=True, **pipes, **popen) as process:
        try:
            output, errors = process.communicate(timeout=timeout)
        except subprocess.TimeoutExpired:
            process.terminate()  # unlike a kill, this lets mpirun end its ranks
            raise
    return subprocess.CompletedProcess(command, process.returncode, output, errors)


def polfed(line, *more, **how):
    return run(PROGRAM, *shlex.split(line), *more, **how)


_SELF_SIGNALLING = """
import os, pkgutil, signal, sys
from polfed_mpi.cli.main import main

path, name, calls, number = sys.argv[1:5]
del sys.argv[1:5]
owner, left = pkgutil.resolve_name(path), [int(calls)]
method = getattr(owner, name)

def counted(*arguments):
    result = method(*arguments)
    left[0] -= 1
    if not left[0]:
        os.kill(os.getpid(), signal.Signals[number])
    return result

setattr(owner, name, counted)
main()
"""


def signalled(line, name, after, calls, **how):
    """The program sends itself a signal after so many calls of a method, so no test has to race it."""
    return run(sys.executable, "-c", _SELF_SIGNALLING, *after.rsplit(".", 1), calls, name, *shlex.split(line), **how)


def signal_at(patch, owner, name, call):
    """Makes this process send itself SIGUSR1 just before that call of a method."""
    method, calls = getattr(owner, name), itertools.count(1)

    def signalling(*arguments, **keywords):
        if next(calls) == call:
            os.kill(os.getpid(), signal.SIGUSR1)
        return method(*arguments, **keywords)

    patch.setattr(owner, name, signalling)


def assert_refused(finished, *phrases, status=2):
    assert finished.returncode == status, finished.stderr
    assert finished.stderr.count("polfed-mpi: error:") == 1, finished.stderr
    assert "Traceback" not in finished.stderr
    for phrase in phrases:
        assert phrase in finished.stderr
