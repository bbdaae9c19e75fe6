"""A user's own observable, named as `file.py:function`."""

import inspect
import sys
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ..arrays import Array
from ..errors import InputError
from ..models.user_modules import user_code, user_function
from ..parallel.collective import Comm, on_every_rank
from ..solvers.result import Eigenpairs

_PATIENCE_SECONDS = 60.0
_AGREEMENT = 1e-9  # between ranks, relative to the largest value


def is_users(name: str) -> bool:
    return ":" in name or name.endswith(".py")


def users_observable(name: str) -> Callable[[Eigenpairs], Array]:
    path, function = user_function(name, "observable")
    try:
        inspect.signature(function).bind(None)
    except (TypeError, ValueError):
        raise InputError(f"the observable {name} must take one argument, the Eigenpairs") from None
    return partial(_measure, name, path, function)


def _measure(name: str, path: Path, function: Callable[[Eigenpairs], Any], pairs: Eigenpairs) -> Array:
    """Collective."""
    comm = pairs._layout.comm
    aside = comm.Dup()  # the function may leave some ranks waiting on `comm`
    try:
        values = on_every_rank(aside, lambda: _call(name, path, function, pairs, aside))
    finally:
        aside.Free()
    if comm.size == 1:
        return values
    first = comm.bcast(values)
    if not all(comm.allgather(_agree(values, first))):
        raise InputError(
            f"the observable {name} differs between the ranks. pairs.vectors is only a rank's own rows: "
            "use pairs.whole_vector, or the functions of pm.observables"
        )
    return first


def _call(name: str, path: Path, function: Callable[[Eigenpairs], Any], pairs: Eigenpairs, aside: Comm) -> Array:
    try:
        with user_code(path):
            returned = function(pairs)
        values = as_numbers(returned, f"the value of the observable {name}")
    except InputError as error:
        _meet(aside, error)
        raise
    _meet(aside, None)
    return values


def _meet(comm: Comm, failure: InputError | None) -> None:
    """A rank that failed alone would wait for ever for those still in one of the function's collective calls."""
    if comm.size == 1:
        return
    from ..parallel.runtime import MPI

    all_arrived, deadline = comm.Ibarrier(), time.monotonic() + _PATIENCE_SECONDS
    while failure is not None and not all_arrived.Test():
        if time.monotonic() > deadline:
            print(f"polfed-mpi: error: {failure} (on rank {comm.rank})", file=sys.stderr, flush=True)
            MPI.COMM_WORLD.Abort(2)
        time.sleep(0.005)
    all_arrived.Wait()


def as_numbers(values: Any, what: str) -> Array:
    try:
        array = np.array(values)
    except ValueError:  # parts of unequal lengths
        array = np.array(None)
    if array.dtype.kind not in "biufc":
        raise InputError(f"{what} must be a number or an array of numbers, and this {type(values).__name__} is not")
    return array


def _agree(own: Array, first: Array) -> bool:
    scale = np.abs(first[np.isfinite(first)]).max(initial=0)
    return own.shape == first.shape and np.allclose(own, first, rtol=0, atol=_AGREEMENT * scale, equal_nan=True)
