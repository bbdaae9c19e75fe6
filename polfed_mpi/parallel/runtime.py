"""Importing this module starts MPI, PETSc and SLEPc."""

import shlex
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from types import TracebackType
from typing import Any, TypeAlias

import numpy as np

from ..errors import InputError, PolfedError

try:
    from mpi4py import MPI
    from petsc4py import PETSc
    from slepc4py import SLEPc
except ImportError as error:
    raise PolfedError(
        f"cannot import mpi4py, petsc4py and slepc4py ({error}). Run `make setup`, or load your "
        "cluster's PETSc and SLEPc modules: see docs/install.md."
    ) from error

__all__ = ["MPI", "PETSc", "SLEPc"]

Comm: TypeAlias = Any
SCALAR = np.dtype(PETSc.ScalarType)
INDEX = np.dtype(PETSc.IntType)
INDEX_LIMIT = int(np.iinfo(INDEX).max)


def _abort_on_uncaught_exception() -> None:
    """One rank's exception would otherwise leave the others waiting for it for ever."""
    previous_hook = sys.excepthook

    def hook(kind: type[BaseException], error: BaseException, traceback: TracebackType | None) -> None:
        previous_hook(kind, error, traceback)
        sys.stdout.flush()
        sys.stderr.flush()
        MPI.COMM_WORLD.Abort(1)

    sys.excepthook = hook


if MPI.COMM_WORLD.size > 1:
    _abort_on_uncaught_exception()


def _is_option_name(word: str) -> bool:
    return word.startswith("-") and word[1:2].isalpha()


def parse_petsc_options(text: str) -> dict[str, str | None]:
    """Split "-eps_ncv 40 -eps_view" into names and values."""
    try:
        words = shlex.split(text)
    except ValueError as error:
        raise InputError(f"cannot read the PETSc options {text!r}: {error}") from None
    options: dict[str, str | None] = {}
    name = None
    for word in words:
        if _is_option_name(word):
            name = word[1:]
            options[name] = None
        elif name is None:
            raise InputError(
                f"in the PETSc options, {word!r} follows no option; write them like '-eps_ncv 40'"
            )
        else:
            options[name], name = word, None
    return options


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
