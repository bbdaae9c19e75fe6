"""A user's own observable, named as `file.py:function`."""

import inspect
import sys
import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ..arrays import Array, as_numbers
from ..errors import InputError
from ..models.user_modules import user_code, user_function
from ..parallel.collective import Comm, on_every_rank
from ..solvers.result import Eigenpairs

_PATIENCE_SECONDS = 60.0
_AGREEMENT = 1e-9  # between ranks, relative to the largest value
_LARGEST_COPY_BYTES = 1 << 26  # of all eigenvectors together; larger ones are lent read-only


def is_users(name: str) -> bool:
    return ":" in name or name.endswith(".py")


def users_observable(name: str) -> Callable[[Eigenpairs], Array]:
    """Loads the function, and wraps it so that it can neither change the pairs nor leave ranks waiting."""
    path, function = user_function(name, "observable")
    try:
        inspect.signature(function).bind(None)
    except (TypeError, ValueError):
        raise InputError(f"the observable {name} must take one argument, the Eigenpairs") from None
    return partial(_measure, name, path, function)


def _measure(name: str, path: Path, function: Callable[[Eigenpairs], Any], pairs: Eigenpairs) -> Array:
    """Calls the function on every rank, and checks that all get the same value. Collective."""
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
    """Calls the function on this rank, and waits for the other ranks."""
    try:
        with user_code(path):
            returned = function(_lend(pairs))
        values = as_numbers(returned, f"the value of the observable {name}")
    except InputError as error:
        if isinstance(error.__cause__, ValueError) and "read-only" in str(error):
            error = InputError(f"{error}. Eigenvectors this large cannot be changed in place; work on a .copy()")
        _wait_for_ranks(aside, error)
        raise error from error.__cause__
    _wait_for_ranks(aside, None)
    return values


def _lend(pairs: Eigenpairs) -> Eigenpairs:
    """The same pairs, through which nothing that will be stored can be changed."""
    vectors = pairs.vectors
    if pairs._layout.size * vectors.shape[1] * vectors.itemsize <= _LARGEST_COPY_BYTES:
        vectors = vectors.copy(order="K")
    else:
        vectors = vectors.view()
        vectors.flags.writeable = False
    copies = {name: _copy(getattr(pairs, name)) for name in ("values", "residuals", "fields", "info", "observables")}
    return replace(pairs, vectors=vectors, **copies)


def _copy(value: Any, depth: int = 8) -> Any:
    """Copies arrays and plain containers. A deep copy could fail on the parameters of a user's model."""
    if type(value) is dict and depth:
        return {key: _copy(member, depth - 1) for key, member in value.items()}
    if type(value) in (list, tuple) and depth:
        return type(value)(_copy(member, depth - 1) for member in value)
    return value.copy() if isinstance(value, np.ndarray | set) else value


def _wait_for_ranks(comm: Comm, failure: InputError | None) -> None:
    """A barrier. It ends the job if this rank has failed and the others stay in the function's collective calls."""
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


def _agree(own: Array, first: Array) -> bool:
    scale = np.abs(first[np.isfinite(first)]).max(initial=0)
    return own.shape == first.shape and np.allclose(own, first, rtol=0, atol=_AGREEMENT * scale, equal_nan=True)
