"""The solvers that the benchmark compares. Each gets the same matrix, target and tolerance."""

import secrets
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, eigsh, splu

from ..arrays import Array
from ..backends.choice import choose_backend, petsc_or_reason
from ..models.model import Model
from ..models.problem import as_problem
from ..parallel.stop import StopRequest
from ..solvers.options import DEFAULT_TOLERANCES, Options
from ..solvers.result import Eigenpairs
from ..solvers.solve import solve_problem
from ..storage.checkpoint import open_checkpoint

_TOLERANCE = DEFAULT_TOLERANCES["double"]
_OURS: dict[str, dict[str, Any]] = {
    "polfed": {"method": "polfed"},
    "shift-invert": {"method": "shift-invert"},
    "petsc-shell": {"method": "krylov-schur", "kernel": "petsc"},
    "dense": {"method": "dense"},
}
_KEPT = (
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
    "phase_seconds",
)


def why_unavailable(name: str) -> str | None:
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
    problem, options = as_problem(model), Options(nev=task["nev"], target=task["target"], **settings)
    if parent is None:
        return solve_problem(problem, options)
    folder, stop = Path(str(parent), problem.comm.bcast(secrets.token_hex(8))), StopRequest()
    with open_checkpoint(folder, problem, options, stop) as checkpoint:
        try:
            return solve_problem(problem, options, stop=stop, checkpoint=checkpoint)
        finally:
            checkpoint.discard()


def run_contender(name: str, model: Model, task: dict[str, Any]) -> dict[str, Any]:
    """Collective."""
    if name in _OURS:
        pairs = _ours(name, model, task)
        values, residuals = pairs.values, pairs.residuals
        facts = {key: pairs.info[key] for key in _KEPT if key in pairs.info}
    else:
        values, residuals = (
            _scipy(model, task) if name == "scipy" else _stfilter(model, task, name == "stfilter-chebyshev")
        )
        nearest = np.argsort(np.abs(values - task["target"]))[: task["nev"]]
        values, residuals, facts = values[nearest], residuals[nearest], {}
    return {"values": np.sort(values).tolist(), "worst_residual": float(residuals.max(initial=0)), **facts}


def _scipy(model: Model, task: dict[str, Any]) -> tuple[Array, Array]:
    """eigsh with sigma. SuperLU's symmetric mode fills in far less than the default that eigsh would use."""
    matrix = model.to_scipy()
    shifted = sparse.csc_array(matrix - task["target"] * sparse.identity(model.size))
    factors = splu(shifted, "MMD_AT_PLUS_A", diag_pivot_thresh=0.01, options={"SymmetricMode": True})
    inverse = LinearOperator(matrix.shape, factors.solve, dtype=matrix.dtype)
    values, vectors = eigsh(matrix, task["nev"], sigma=task["target"], OPinv=inverse, tol=_TOLERANCE / 20)
    return values, np.array([np.linalg.norm(matrix @ u - E * u) for E, u in zip(values, vectors.T, strict=True)])


def _stfilter(model: Model, task: dict[str, Any], chebyshev: bool) -> tuple[Array, Array]:
    from .slepc_filter import stfilter

    return stfilter(model, task, chebyshev)
