"""Mid-spectrum eigenpairs of large sparse Hamiltonians by polynomial filtering, under MPI."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from .errors import InputError, PolfedError, SolverError, Stopped

if TYPE_CHECKING:
    from . import analysis, models, observables
    from .api import density_of_states, solve, spectrum
    from .solvers.eigsh import eigsh
    from .solvers.result import Eigenpairs
    from .storage.loading import load
    from .studies.table import load_study

__version__ = "0.2.0"
__all__ = [
    "Eigenpairs",
    "InputError",
    "PolfedError",
    "SolverError",
    "Stopped",
    "analysis",
    "density_of_states",
    "eigsh",
    "load",
    "load_study",
    "models",
    "observables",
    "solve",
    "spectrum",
]

# Imported on first use, so that importing the package starts neither MPI nor PETSc.
_HOMES = {
    "Eigenpairs": ".solvers.result",
    "density_of_states": ".api",
    "eigsh": ".solvers.eigsh",
    "load": ".storage.loading",
    "load_study": ".studies.table",
    "solve": ".api",
    "spectrum": ".api",
}


def __getattr__(name: str) -> Any:
    if name in ("analysis", "models", "observables"):
        return import_module(f".{name}", __name__)
    if name in _HOMES:
        return getattr(import_module(_HOMES[name], __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
