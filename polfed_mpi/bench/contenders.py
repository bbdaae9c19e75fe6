"""The solvers that the benchmark compares. Each gets the same matrix, target and tolerance."""

import secrets
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from ..arrays import Array
from ..backends.choice import choose_backend, petsc_or_reason
from ..models.circuits.unitary_model import UnitaryModel
from ..models.model import Model
from ..models.problem import as_problem
from ..parallel.stop import StopRequest
from ..solvers.driver import solve_problem
from ..solvers.request.options import DEFAULT_TOLERANCES, Options, SpectrumOptions
from ..solvers.result import Eigenpairs
from ..storage.checkpoints.checkpoint import open_checkpoint
from .models import why_no_quspin
from .peers import arpack, free_fermion_levels, is_free, lapack_levels, luitz, pardiso, superlu

_TOLERANCE = DEFAULT_TOLERANCES["double"]
_OURS: dict[str, dict[str, Any]] = {
    "auto": {},
    "band": {"method": "band"},
    "polfed": {"method": "polfed"},
    "shift-invert": {"method": "shift-invert"},
    "petsc-shell": {"method": "krylov-schur", "kernel": "petsc"},
    "dense": {"method": "dense"},
    "moments": {"method": "moments"},
}
_FACTORIZERS = {"scipy": superlu, "pardiso": pardiso}
_WHOLE_SPECTRA = {"lapack": lapack_levels, "free-fermions": free_fermion_levels}
_KEPT = (
    "method",
    "recurrence",
    "kernel",
    "order",
    "cutoff",
    "block_size",
    "grid",
    "density",
    "matvecs",
    "lanczos_vectors",
    "restarts",
    "ordering",
    "backend",
    "snapshots",
    "continuations",
    "finished_by",
    "phase_seconds",
)


def why_unavailable(name: str, model: Model) -> str | None:
    if name == "quspin":
        return why_no_quspin(model)
    if name == "free-fermions" and not is_free(model):
        return "it needs xxz of spin ½ with delta = 0, j2 = 0, a fixed nup and no symmetry sector"
    if name == "pardiso" and find_spec("pypardiso") is None:
        return "pip install pypardiso brings it, on x86 processors"
    if name.startswith("stfilter") or name == "petsc-shell":
        if isinstance(petsc := petsc_or_reason(), str):
            return petsc
        from .slepc_filter import HAS_CHEBYSHEV

        if name == "stfilter-chebyshev" and not HAS_CHEBYSHEV:
            return f"SLEPc {petsc.versions()['slepc']} has no Chebyshev filter"
    return choose_backend("auto", False).lacks_factorization if name == "shift-invert" else None


def _ours(name: str, model: Model, task: dict[str, Any]) -> Eigenpairs:
    settings = _OURS[name] | task["settings"]
    parent = settings.pop("checkpoint", None)
    problem = as_problem(model)
    if settings.pop("time_reversal", None) == "off":
        problem.has_time_reversal = False
    is_whole = task["kind"] == "spectrum"
    options: Any = (
        SpectrumOptions(**settings) if is_whole else Options(nev=task["nev"], target=task["target"], **settings)
    )
    if parent is None:
        return solve_problem(problem, options)
    folder, stop = Path(str(parent), problem.comm.bcast(secrets.token_hex(8))), StopRequest()
    with open_checkpoint(folder, problem, options, stop) as checkpoint:
        try:
            return solve_problem(problem, options, stop=stop, checkpoint=checkpoint)
        finally:
            checkpoint.discard()


def run_contender(name: str, model: Model, task: dict[str, Any]) -> dict[str, Any]:
    """Solve the task with this contender, and return what the report needs. Collective."""
    if name in _OURS:
        pairs = _ours(name, model, task)
        values, residuals = pairs.values, pairs.residuals
        facts = {key: pairs.info[key] for key in _KEPT if key in pairs.info}
    elif name in _WHOLE_SPECTRA:
        values, residuals, facts = _WHOLE_SPECTRA[name](model), np.empty(0), {}
    elif isinstance(model, UnitaryModel):
        settings = dict(task["settings"])
        U = model.evolution(compiled=name == "luitz-kernel", threads=settings.pop("threads", 1))
        values, residuals, facts = luitz(U, model.size, task["nev"], task["target"], _TOLERANCE, **settings)
    else:
        if name in _FACTORIZERS:
            matrix, tolerance = model.to_scipy(), _TOLERANCE / 20
            values, residuals = arpack(matrix, _FACTORIZERS[name], task["nev"], task["target"], tolerance)
        else:
            values, residuals = _stfilter(model, task, name == "stfilter-chebyshev")
        nearest = np.argsort(np.abs(values - task["target"]))[: task["nev"]]
        values, residuals, facts = values[nearest], residuals[nearest], {}
    return {"values": np.sort(values).tolist(), "worst_residual": float(residuals.max(initial=0)), **facts}


def _stfilter(model: Model, task: dict[str, Any], chebyshev: bool) -> tuple[Array, Array]:
    from .slepc_filter import stfilter

    return stfilter(model, task, chebyshev)
