"""Eigenphases as other people find them: ARPACK on a geometric sum of U (Luitz, SciPost Phys. 11, 021)."""

from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator, eigs

from ...arrays import Array
from ...errors import SolverError
from ...models.circuits.evolution import Evolution, aligned_zeros

# The fastest found on the kicked Ising chain, where ARPACK then needs no restart.
_VECTORS_A_PAIR, _FEWEST_SPARE_VECTORS = 1.5, 20
_PRODUCTS_A_ROW = 1.8
_SHARPEST = 1.45  # order × nev ÷ N; at 1.6 the side lobes would reach the wanted levels


def luitz(
    U: Evolution, size: int, nev: int, target: float, tolerance: float, order: int | None = None, ncv: int | None = None
) -> tuple[Array, Array, dict[str, Any]]:
    """The phases, their residuals, and facts for the report. The filter is Σ exp(−i m target) U^m, for m ≤ order."""
    if nev > size - 2:
        raise SolverError(f"ARPACK finds at most {size - 2} of {size} levels")
    ncv = ncv or min(size, max(round(_VECTORS_A_PAIR * nev), nev + _FEWEST_SPARE_VECTORS))
    order = order or max(1, round(size * min(_PRODUCTS_A_ROW / ncv, _SHARPEST / nev)))
    weights, work = np.exp(-1j * target * np.arange(1, order + 1)), aligned_zeros(1, size)
    facts = {"order": order, "lanczos_vectors": ncv, "matvecs": nev}

    def filtered(vector: Array) -> Array:
        work[0] = vector
        facts["matvecs"] += order
        return U.series(work, weights)[0] + vector

    start = np.random.default_rng(0).standard_normal(2 * size).view(complex)
    vectors = eigs(LinearOperator((size, size), filtered, dtype=complex), nev, ncv=ncv, tol=tolerance, v0=start)[1]
    phases, residuals = np.empty((2, nev))
    for place, vector in enumerate(vectors.T):
        image = U.product(vector)
        phases[place] = np.angle(np.vdot(vector, image))
        residuals[place] = np.linalg.norm(image - np.exp(1j * phases[place]) * vector)
    return phases, residuals, facts
