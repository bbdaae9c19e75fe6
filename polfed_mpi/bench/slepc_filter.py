"""SLEPc's own polynomial filters, as contenders. Importing this module starts PETSc."""

from typing import Any

import numpy as np

from ..arrays import Array
from ..backends.petsc.backend import PetscBackend
from ..backends.petsc.operators import AijMatrix
from ..backends.petsc.runtime import SLEPc, users_petsc_options
from ..backends.petsc.shell import create_eps
from ..errors import SolverError
from ..filtering.bounds import find_bounds
from ..models.model import Model
from ..models.problem import as_problem
from ..solvers.request.options import DEFAULT_TOLERANCES
from ..solvers.systems.hermitian import measure_energies

HAS_CHEBYSHEV = hasattr(SLEPc.ST, "FilterType")


def stfilter(model: Model, task: dict[str, Any], chebyshev: bool) -> tuple[Array, Array]:
    """Solve with SLEPc's filter. It needs an interval, so it is told the true window for free."""
    if task["radius"] is None:
        raise SolverError("it needs the window from a contender that ran before it")
    hamiltonian = as_problem(model).build(PetscBackend())
    assert isinstance(hamiltonian.matrix, AijMatrix)
    bounds = find_bounds(hamiltonian)
    eps = create_eps(hamiltonian.matrix.mat)
    eps.setTolerances(DEFAULT_TOLERANCES["double"])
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
    vector = hamiltonian.matrix.mat.createVecRight()
    pairs: list[Array] = [np.empty((2, 0))]
    for index in range(eps.getConverged()):
        eps.getEigenvector(index, vector)
        pairs.append(measure_energies(hamiltonian, vector.array_r[:, None]))
    values, residuals = np.hstack(pairs)
    return values, residuals
