"""The memory and cores of a whole communicator. All collective. Starts no MPI."""

import os

from ..errors import InputError
from ..units import format_bytes
from . import node
from .collective import Comm, on_same_node, ranks_on_this_node


class MemoryBudget:
    """The bytes that all ranks together may still allocate."""

    def __init__(self, comm: Comm, max_memory: int | None) -> None:
        self._comm = comm
        self._max_memory = max_memory
        self._ranks_on_node = ranks_on_this_node(comm)

    def _left_and_source(self) -> tuple[int, str]:
        # Data is spread evenly, so the rank with the least to spare sets the limit for all.
        share = node.free_bytes(self._ranks_on_node) // self._ranks_on_node
        left = self._comm.size * self._comm.allreduce(share, min)
        if self._max_memory is not None:
            allowed = self._max_memory - self._comm.allreduce(node.resident_bytes())
            if allowed < left:
                return allowed, f"left under --max-memory {format_bytes(self._max_memory)}"
        return left, "free" + " within this SLURM job" * ("SLURM_JOB_ID" in os.environ)

    def left(self) -> int:
        return self._left_and_source()[0]

    def left_on_one_rank(self) -> int:
        """What rank 0 may allocate alone."""
        return min(self.left(), int(self._comm.bcast(node.free_bytes(self._ranks_on_node))))

    def require(self, needed: float, purpose: str, cure: str) -> None:
        """Refuses work that needs more bytes than are left, with a message that ends in `cure`."""
        left, source = self._left_and_source()
        if needed > left:
            raise InputError(
                f"{purpose} needs about {format_bytes(needed)}, and {format_bytes(max(left, 0))} is {source}. {cure}"
            )

    def require_on_one_rank(self, needed: float, purpose: str, cure: str) -> None:
        """As `require`, for memory that rank 0 allocates alone."""
        self.require(needed, purpose, cure)
        free = self._comm.bcast(node.free_bytes(self._ranks_on_node))
        if needed > free:
            raise InputError(
                f"{purpose} needs about {format_bytes(needed)} on one node, which has {format_bytes(free)} free. {cure}"
            )


def peak_memory(comm: Comm) -> int:
    """The sum of the ranks' peaks of resident memory, in bytes."""
    return int(comm.allreduce(node.peak_resident_bytes()))


def oversubscription_warning(comm: Comm, threads: int) -> str | None:
    """The warning to give if the threads of any rank or node outnumber its cores."""
    own_cores = node.usable_cores()
    neighbours = on_same_node(comm)
    ranks, cores = neighbours.size, len(set().union(*neighbours.allgather(own_cores)))
    neighbours.Free()
    warning = None
    if ranks * threads > cores:
        warning = f"cores are oversubscribed: {ranks} rank(s) × {threads} thread(s) share {cores} core(s) on a node"
    elif threads > len(own_cores):
        warning = f"cores are oversubscribed: a rank with {threads} threads is bound to {len(own_cores)} core(s)"
    if warning and threads > 1:
        warning += f"; use fewer threads, or mpirun --map-by slot:PE={threads}"
    return next(filter(None, comm.allgather(warning)), None)
