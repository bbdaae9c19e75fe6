"""Importing this module starts MPI. Without a working mpi4py, the world is this process alone."""

import os
import sys
from types import TracebackType
from typing import Any

from ..errors import InputError
from . import serial
from .collective import Comm as Comm
from .launcher import mismatch, unconnected


def _start_under_pmix() -> None:
    """Starts MPI, hiding PMIx from an MPICH that lacks it and would abort. `world` then reports the mismatch."""
    from mpi4py import rc

    rc.initialize, rc.finalize = False, rc.finalize is not False
    from mpi4py import MPI

    build = MPI.Get_library_version().lower()
    lacks_pmix = "mpich configure:" in build and "pmix" not in build
    signs = [name for name in os.environ if lacks_pmix and name.startswith(("PMIX_", "PRTE_"))]
    hidden = {name: os.environ.pop(name) for name in signs}
    if not MPI.Is_initialized():
        MPI.Init_thread(getattr(MPI, f"THREAD_{rc.thread_level.upper()}") if rc.threads else MPI.THREAD_SINGLE)
    os.environ.update(hidden)


def _start() -> tuple[Any, str | None]:
    """The module MPI and None, or its stand-in and the reason why mpi4py failed."""
    try:
        if "PMIX_RANK" in os.environ and "mpi4py.MPI" not in sys.modules:
            _start_under_pmix()
        from mpi4py import MPI
    except Exception as error:  # mpi4py's wheel raises a RuntimeError if it finds no MPI library
        return serial, str(error).partition("\n")[0] or type(error).__name__
    return MPI, None


MPI, WHY_NO_MPI = _start()


def _abort_on_uncaught_exception() -> None:
    """Makes one rank's uncaught exception end all ranks, which would otherwise wait for it for ever."""
    previous_hook = sys.excepthook

    def hook(kind: type[BaseException], error: BaseException, traceback: TracebackType | None) -> None:
        previous_hook(kind, error, traceback)
        sys.stdout.flush()
        sys.stderr.flush()
        MPI.COMM_WORLD.Abort(1)

    sys.excepthook = hook


if MPI.COMM_WORLD.size > 1:
    _abort_on_uncaught_exception()


def world() -> Comm:
    """The communicator of all ranks. Raises InputError if the launcher and the library disagree about them."""
    if complaint := unconnected(WHY_NO_MPI) if WHY_NO_MPI else mismatch(MPI.COMM_WORLD.size, library_name()):
        raise InputError(complaint)
    return MPI.COMM_WORLD


def library_name() -> str:
    name, version = MPI.get_vendor()
    return f"{name} {'.'.join(map(str, version))}"
