"""What the environment says of the MPI launcher, without starting MPI."""

import os
import sys
from pathlib import Path
from typing import NamedTuple

_LAUNCHER_PREFIXES = ("OMPI_", "PMIX_", "PMI_", "PRTE_", "ORTE_", "HYDRA_", "SLURM_STEP")
_USER_SETTINGS = ("OMPI_ALLOW_RUN_AS_ROOT", "OMPI_MCA_rmaps_base_oversubscribe", "PRTE_MCA_rmaps")


class Launch(NamedTuple):
    """Which launcher started this process, as which rank of how many."""

    launcher: str
    rank: int
    size: int | None  # PMIx tells it only to an MPI library

    @property
    def summary(self) -> str:
        return f"{self.launcher} started {self.size or 'one or more'} processes"


# The innermost launcher comes first: mpirun may itself run inside srun. A batch script has
# SLURM_NTASKS too, but only srun sets the step's count.
_LAUNCHERS = (
    ("Open MPI's mpirun", "OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_SIZE"),
    ("an MPICH-style launcher (mpiexec, or srun --mpi=pmi2)", "PMI_RANK", "PMI_SIZE"),
    ("srun", "SLURM_PROCID", "SLURM_STEP_NUM_TASKS"),
)


def launch() -> Launch | None:
    """How this process was started, or None if without a launcher."""
    for launcher, *names in _LAUNCHERS:
        rank, size = (os.environ.get(name, "") for name in names)
        if rank.isdecimal() and size.isdecimal():
            # A shell that srun started for the user, as with --pty, runs one program and not one for each task.
            interactive = launcher == "srun" and "SLURM_PTY_PORT" in os.environ
            return None if interactive else Launch(launcher, int(rank), int(size))
    rank = os.environ.get("PMIX_RANK", "")
    return Launch("a PMIx launcher", int(rank), None) if rank.isdecimal() else None


def launched_rank() -> int | None:
    """This process's rank, or None if no launcher started it."""
    started = launch()
    return None if started is None else started.rank


def reports_mismatch() -> bool:
    """Whether this is the one to speak, of processes that each believe they are rank 0."""
    started = launch()
    # Where the size is unknown, the second process is the first that can know of a mismatch.
    return started is None or started.rank == 0 or (started.size is None and started.rank == 1)


def mismatch(world_size: int, library: str) -> str | None:
    """The error message, if the launcher started several processes and MPI sees only one."""
    started = launch()
    if started is None or world_size > 1 or ((started.size or 1) == 1 and started.rank == 0):
        return None
    return (
        f"{started.summary}, but each believes it is rank 0 of 1: the launcher "
        f"does not match the MPI library, {library}. Use the mpirun that came with that library, or under srun "
        "its plugin, such as --mpi=pmix (`srun --mpi=list` shows them)."
    )


def unconnected(reason: str) -> str | None:
    """The error message, if several processes were started without MPI. All would solve, and write one file."""
    started = launch()
    if started is None or started.size == 1:
        return None
    return (
        f"{started.summary}, which cannot talk to each other without mpi4py "
        f"({reason}). Install an mpi4py that is built for this launcher's MPI (see docs/how-to/install.md), "
        "or start one process and use --threads."
    )


def environment_for_new_job() -> dict[str, str]:
    """This process's environment, less whatever would tie a child to a running MPI job."""
    if launched_rank() is None:
        return dict(os.environ)
    return {
        name: value
        for name, value in os.environ.items()
        if not name.startswith(_LAUNCHER_PREFIXES) or name.startswith(_USER_SETTINGS)
    }


def stderr_reaches_terminal() -> bool:
    """Whether standard error is shown on a terminal. mpirun gives its ranks pipes, so its own stream decides."""
    if launched_rank() is None:
        return sys.stderr.isatty()
    try:  # macOS has no /proc, and gets plain lines of progress
        return str(Path(f"/proc/{os.getppid()}/fd/2").readlink()).startswith(("/dev/pts/", "/dev/tty"))
    except OSError:
        return False
