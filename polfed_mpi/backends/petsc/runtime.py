"""Importing this module starts PETSc and SLEPc. Ask `choice.petsc_or_reason` first whether that is safe."""

import signal
import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np
import slepc4py
from petsc4py import PETSc
from slepc4py import SLEPc

from ...errors import InputError
from ...parallel.blas import note_new_libraries
from ...parallel.layout import RowLayout
from ..names import parse_petsc_options

# An import alone would not start modules that are already loaded.
slepc4py.init()

__all__ = ["PETSc", "SLEPc"]

SCALAR = np.dtype(PETSc.ScalarType)
INDEX = np.dtype(PETSc.IntType)
# slepc4py 3.26 raises a SystemError, with the PETSc.Error as its cause.
PETSC_FAILURES = (PETSc.Error, SystemError)


def _reclaim_signals() -> None:
    """PETSc takes these over as it starts, and would abort on them: even on a closed pipe."""
    if threading.current_thread() is threading.main_thread():
        for number in (signal.SIGTERM, signal.SIGUSR1, signal.SIGPIPE):
            if callable(handler := signal.getsignal(number)) or handler == signal.SIG_IGN:
                signal.signal(number, handler)


_reclaim_signals()
note_new_libraries()


def sizes_of(layout: RowLayout) -> tuple[int, int]:
    return layout.local_size, layout.size


def destroy_eps(eps: SLEPc.EPS) -> None:
    """An exception in a shell matrix leaves SLEPc in mid-step, and its complaint must not hide that exception."""
    with suppress(*PETSC_FAILURES):
        eps.destroy()


@contextmanager
def users_petsc_options(text: str) -> Iterator[None]:
    """As `petsc_options`; and if PETSc then fails, those options are the likely cause."""
    try:
        with petsc_options(parse_petsc_options(text)):
            yield
    except PETSC_FAILURES as failure:
        if not text.strip():
            raise
        error = failure.__cause__ if isinstance(failure, SystemError) and failure.__cause__ else failure
        reason = str(error).splitlines()[-1].partition("] ")[2] or str(error)
        raise InputError(f"PETSc failed under the options {text!r}: {reason}") from None


@contextmanager
def petsc_options(options: Mapping[str, Any]) -> Iterator[None]:
    """Set entries of PETSc's options database, and put back what was there."""
    database = PETSc.Options()
    before = {name: database.getString(name) or None for name in options if database.hasName(name)}
    try:
        for name, value in options.items():
            database.setValue(name, value)
        yield
    finally:
        for name in options:
            database.delValue(name)
        for name, value in before.items():
            database.setValue(name, value)
