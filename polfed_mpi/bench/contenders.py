"""The solvers that the benchmark compares. Each gets the same matrix, target and tolerance."""

import secrets
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, eigsh, splu

from ..arrays import Array
from ..errors import SolverError
from ..filtering.bounds import find_bounds
from ..models.model import Model
from ..models.problem import as_problem
from ..parallel.runtime import PETSc, SLEPc, users_petsc_options, versions
from ..parallel.stop import StopRequest
from ..solvers.baselines.eps import create_eps
from ..solvers.options import DEFAULT_TOLERANCES, Options
from ..solvers.result import Eigenpairs
from ..solvers.ritz import measure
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
    "phase_seconds",
)


def why_unavailable(name: str) -> str | None:
    if name == "stfilter-chebyshev" and not hasattr(SLEPc.ST, "FilterType"):
        return f"SLEPc {versions()['slepc']} has no Chebyshev filter"
    if name == "shift-invert" and not PETSc.Sys.hasExternalPackage("mumps"):
        return "this PETSc has no MUMPS"
    return None


def _ours(name: str, model: Model, task: dict[str, Any]) -> Eigenpairs:
    settings = _OURS[name] | task["settings"]
    parent = settings.pop("checkpoint", None)
    problem, options = as_problem(model), Options(task["nev"], task["target"], **settings)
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
    """SLEPc's own polynomial filter. It needs an interval, so it is told the true window for free."""
    if task["radius"] is None:
        raise SolverError("it needs the window from a contender that ran before it")
    hamiltonian = as_problem(model).build()
    bounds = find_bounds(hamiltonian)
    eps = create_eps(hamiltonian.mat, _TOLERANCE)
    radius = 1.02 * task["radius"]
    eps.setWhichEigenpairs(SLEPc.EPS.Which.ALL)
    eps.setInterval(task["target"] - radius, task["target"] + radius)
    eps.setDimensions(task["nev"] + 10, min(model.size, 2 * task["nev"] + 30))
    st = eps.getST()
    st.setType(SLEPc.ST.Type.FILTER)
    st.setFilterRange(bounds.middle - bounds.scale, bounds.middle + bounds.scale)
    if chebyshev:
        st.setFilterType(SLEPc.ST.FilterType.CHEBYSHEV)
    degree = max(10, int((0.8 if chebyshev else 3) * bounds.scale / radius))  # the fastest at L = 14
    st.setFilterDegree(task["settings"].get("order") or degree)
    with users_petsc_options(task["settings"].get("petsc_options", "")):
        eps.setFromOptions()
        eps.solve()
    vector = hamiltonian.mat.createVecRight()
    pairs: list[Array] = [np.empty((2, 0))]
    for index in range(eps.getConverged()):
        eps.getEigenvector(index, vector)
        pairs.append(measure(hamiltonian, vector.array_r[:, None]))
    values, residuals = np.hstack(pairs)
    return values, residuals
