"""What the environment says of the MPI launcher, without starting MPI."""

import os
import sys
from pathlib import Path

_RANK_VARIABLES = ("OMPI_COMM_WORLD_RANK", "PMIX_RANK", "PMI_RANK")
_LAUNCHER_PREFIXES = ("OMPI_", "PMIX_", "PMI_", "PRTE_", "ORTE_", "HYDRA_")
_USER_SETTINGS = ("OMPI_ALLOW_RUN_AS_ROOT", "OMPI_MCA_rmaps_base_oversubscribe", "PRTE_MCA_rmaps")


def launched_rank() -> int | None:
    """This process's rank, or None if no launcher started it."""
    return next((int(os.environ[name]) for name in _RANK_VARIABLES if name in os.environ), None)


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
    """mpirun gives its ranks pipes, so under it the launcher's own stream decides."""
    if launched_rank() is None:
        return sys.stderr.isatty()
    try:
        return str(Path(f"/proc/{os.getppid()}/fd/2").readlink()).startswith(("/dev/pts/", "/dev/tty"))
    except OSError:
        return False
