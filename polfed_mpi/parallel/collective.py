"""Small collective operations: every rank of the communicator must call them. Starts no MPI."""

from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar

import numpy as np

from ..arrays import Array
from ..errors import PolfedError

Comm: TypeAlias = Any
T = TypeVar("T")
_LARGEST_MESSAGE = 1 << 30  # numbers; MPI counts them in 32 bits


def for_large_objects(comm: Comm) -> Comm:
    """The same ranks, able to pass objects of over 2 GiB."""
    if comm.size == 1:
        return comm
    from mpi4py.util import pkl5

    return pkl5.Intracomm(comm)


def on_same_node(comm: Comm) -> Comm:
    """The ranks that share this one's memory. The caller frees it."""
    if comm.size == 1:
        return comm.Dup()
    from mpi4py import MPI  # several ranks have started it already

    return comm.Split_type(MPI.COMM_TYPE_SHARED)


def ranks_on_this_node(comm: Comm) -> int:
    neighbours = on_same_node(comm)
    count = int(neighbours.size)
    neighbours.Free()
    return count


def on_root(comm: Comm, work: Callable[[], T]) -> T:
    """Runs `work` on rank 0, and gives every rank its result or its PolfedError."""
    outcome: Any = None
    if comm.rank == 0:
        try:
            outcome = work()
        except PolfedError as error:
            outcome = error
    outcome = for_large_objects(comm).bcast(outcome)
    if isinstance(outcome, PolfedError):
        raise outcome
    return outcome


def on_every_rank(comm: Comm, work: Callable[[], T]) -> T:
    """Runs `work` everywhere. If it raises a PolfedError anywhere, all ranks raise the first one."""
    result: Any = None
    failure = None
    try:
        result = work()
    except PolfedError as error:
        failure = error
    for reported in comm.allgather(failure) if comm.size > 1 else [failure]:
        if reported is not None:
            raise reported
    return result


def summed(comm: Comm, local: Array) -> Array:
    """The sum of all ranks' arrays, on every rank."""
    if comm.size == 1:
        return local
    from mpi4py import MPI  # several ranks have started it already

    total = np.array(local, order="C")
    comm.Allreduce(MPI.IN_PLACE, total)
    return total


def concatenated(comm: Comm, local: Array) -> Array:
    """All ranks' arrays, joined along the first axis in rank order."""
    if comm.size == 1:
        return local
    local = np.ascontiguousarray(local)
    lengths = comm.allgather(len(local))
    whole = np.empty((sum(lengths), *local.shape[1:]), local.dtype)
    # One broadcast a rank: Allgatherv's 32-bit displacements could overflow.
    for rank, part in enumerate(np.split(whole, np.cumsum(lengths)[:-1])):
        if rank == comm.rank:
            part[...] = local
        for first in range(0, part.size, _LARGEST_MESSAGE):
            comm.Bcast(part.reshape(-1)[first : first + _LARGEST_MESSAGE], root=rank)
    return whole
