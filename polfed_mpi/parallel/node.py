"""The memory, disks and cores that this process may use. Needs no MPI."""

import ctypes
import errno
import os
import resource
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil

from ..errors import InputError
from ..units import format_bytes

_TMPFS, _RAMFS = 0x01021994, 0x858458F6  # as statfs(2) names them


def resident_bytes() -> int:
    return int(psutil.Process().memory_info().rss)


def peak_resident_bytes() -> int:
    # Linux's ru_maxrss carries over the parent's peak, so its own counter comes first.
    peak = _read_fields(Path("/proc/self/status")).get("VmHWM:")
    if peak is not None:
        return 1024 * peak
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def return_freed_memory() -> None:
    """Hands freed memory back to the system. PETSc makes glibc keep even large blocks, which count as ours."""
    with suppress(AttributeError):  # other C libraries have no such call
        ctypes.CDLL(None).malloc_trim(0)


def usable_cores() -> set[int]:
    return os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else set(range(os.cpu_count() or 1))


@contextmanager
def cores_kept() -> Iterator[None]:
    """Gives this thread its cores back after a `with` block that may start OpenMP.

    Under OMP_PROC_BIND, OpenMP pins the thread that starts it to one core, and the BLAS threads would inherit that.
    """
    cores = usable_cores()
    try:
        yield
    finally:
        if usable_cores() != cores:
            os.sched_setaffinity(0, cores)


def core_allowance(environment: Mapping[str, str] = os.environ, quota: Path = Path("/sys/fs/cgroup/cpu.max")) -> int:
    """How many cores to keep busy. SLURM and containers may grant fewer than a process can see."""
    limits = [len(usable_cores())]
    granted = environment.get("SLURM_CPUS_ON_NODE", "")
    if granted.isdecimal():
        limits.append(int(granted))
    time_allowed, _, period = _read_text(quota).strip().partition(" ")
    if time_allowed.isdecimal() and period.isdecimal():
        limits.append(int(time_allowed) // int(period))
    return max(1, min(limits))


def free_bytes(processes: int = 1) -> int:
    """What this node can still give to so many processes like this one, under SLURM, cgroups and ulimit."""
    headrooms = [int(psutil.virtual_memory().available), *cgroup_headrooms()]
    headrooms += [processes * headroom for headroom in _ulimit_headrooms()]
    if allocation := slurm_allocation(os.environ):
        memory = psutil.Process().memory_info()
        libraries = getattr(memory, "shared", 0)  # the node holds them once
        headrooms.append(allocation - processes * (memory.rss - libraries) - libraries)
    return min(headrooms)


def _ulimit_headrooms() -> Iterator[int]:
    """Bytes left to this process under `ulimit -v` and `ulimit -d`, which count even pages that it never touches."""
    for kind, field in (resource.RLIMIT_AS, "VmSize:"), (resource.RLIMIT_DATA, "VmData:"):
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            yield limit - 1024 * _read_fields(Path("/proc/self/status")).get(field, 0)


def slurm_allocation(environment: Mapping[str, str]) -> int | None:
    """The job's bytes on this node. Some sites enforce them by polling, and have no control group to read."""

    def number(name: str) -> int:
        text = environment.get(name, "")
        return int(text) if text.isdecimal() else 0

    megabytes = number("SLURM_MEM_PER_NODE") or number("SLURM_MEM_PER_CPU") * number("SLURM_CPUS_ON_NODE")
    return megabytes << 20 or None  # --mem=0 asks for all of the node


def cgroup_headrooms(
    membership: Path = Path("/proc/self/cgroup"), mount: Path = Path("/sys/fs/cgroup")
) -> Iterator[int]:
    """Bytes left under each memory limit, from our control group up to the root."""
    for line in _read_text(membership).splitlines():
        _, controllers, group = line.split(":", 2)
        if controllers == "":
            root, limit_file, used_fields = mount, "memory.max", ("anon", "shmem")
        elif "memory" in controllers.split(","):
            root, limit_file, used_fields = mount / "memory", "memory.limit_in_bytes", ("total_rss", "total_shmem")
        else:
            continue
        relative = Path(group.lstrip("/"))
        for folder in (relative, *relative.parents):
            limit = _read_text(root / folder / limit_file).strip()
            if limit.isdigit():
                # The cache of files on a disk is given up on demand. Files on tmpfs ("shmem") have nowhere to go.
                usage = _read_fields(root / folder / "memory.stat")
                yield int(limit) - sum(usage.get(field, 0) for field in used_fields)


def is_in_memory(folder: str | os.PathLike[str]) -> bool:
    """Whether files in this folder would take memory and not a disk's room. The folder need not exist yet."""
    path, status = Path(os.path.realpath(folder)), (ctypes.c_ulong * 512)()  # starts with the file system's type
    for existing in (path, *path.parents) if sys.platform == "linux" else ():
        if ctypes.CDLL(None).statfs(os.fsencode(existing), status) == 0:
            return status[0] in (_TMPFS, _RAMFS)
    return False


def reserve_room(descriptor: int, size: int) -> None:
    """Claims the first `size` bytes of a file on its disk, if the file system can. Raises OSError if they do not fit.

    Where it cannot, as on ZFS and older Lustre, os.posix_fallocate would write to every block instead.
    """
    while size and (number := _fallocate(descriptor, size)) not in (0, errno.EOPNOTSUPP, errno.ENOSYS, errno.EINVAL):
        if number != errno.EINTR:
            raise OSError(number, os.strerror(number))


def _fallocate(descriptor: int, size: int) -> int:
    """Calls Linux's fallocate(2), and returns its error number or 0."""
    call = getattr(ctypes.CDLL(None, use_errno=True), "fallocate", None)
    if call is None:
        return errno.ENOSYS
    return ctypes.get_errno() if call(descriptor, 0, ctypes.c_int64(0), ctypes.c_int64(size)) else 0


def _read_text(path: Path) -> str:
    try:
        return path.read_text()
    except OSError:
        return ""


def _read_fields(path: Path) -> dict[str, int]:
    rows = (line.split() for line in _read_text(path).splitlines())
    return {row[0]: int(row[1]) for row in rows if len(row) > 1 and row[1].isdigit()}


def require_free(needed: float, purpose: str) -> None:
    """Refuses work that needs more bytes than this node has free."""
    if needed > (free := free_bytes()):
        raise InputError(f"{purpose} needs about {format_bytes(needed)} of memory, and {format_bytes(free)} is free")
