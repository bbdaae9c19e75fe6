"""Stands in for mpi4py's module MPI where that is missing: a world of one process."""

import platform
from typing import Any, TypeVar

T = TypeVar("T")


class OneProcess:
    """What the package asks of a communicator of one rank. Buffers travel only between several."""

    rank, size = 0, 1

    def bcast(self, value: T) -> T:
        return value

    def allreduce(self, value: T, op: Any = None) -> T:
        return value

    def allgather(self, value: T) -> list[T]:
        return [value]

    gather, alltoall = allgather, bcast

    def Split(self, color: Any = 0, key: int = 0) -> "OneProcess":
        return self

    Split_type = Dup = Split

    def Barrier(self) -> None:
        """There is nobody to wait for, and nothing to free."""

    Free = Barrier


COMM_WORLD = COMM_SELF = OneProcess()
COMM_TYPE_SHARED = LAND = LOR = MAX = None
Get_processor_name = platform.node
