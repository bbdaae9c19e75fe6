"""What a few random vectors tell of an operator that is said to be unitary."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..arrays import Array

PROBE_BYTES_PER_ROW = 256  # four complex probes, their images, and copies
UNITARY_ROUNDING = 1e-11
NEARLY_UNITARY = 1e-4  # as from an ODE solver, or in single precision
_ASYMMETRY = 1e-13  # any more would spoil the residuals
USE_UNITARY = (
    "; it seems unitary, so pass polfed_mpi.models.unitary(U) to find its eigenphases, "
    "or return that from a --model FILE.py:FUNCTION"
)
USE_POLAR = (
    "; it must be unitary to 11 digits. If the error comes from an ODE solver, single precision or rounded entries, "
    "pass the nearest unitary matrix: scipy.linalg.polar(A.astype(complex))[0], for its dense array A"
)


class ProbeResult(NamedTuple):
    overlaps: Array  # xᵀ U y
    distortion: float  # the largest change that U makes to an inner product of unit vectors
    is_symmetric: bool


def probe(product: Callable[[Array], Array], size: int) -> ProbeResult:
    """Applies the operator to four random vectors, to see whether it is unitary and symmetric."""
    probes = np.random.Generator(np.random.PCG64(0)).standard_normal((size, 8)).view(complex)
    probes /= np.linalg.norm(probes, axis=0)
    with np.errstate(over="ignore", invalid="ignore"):
        images = product(probes)
        overlaps = probes.T @ images
        distortion = np.abs(images.conj().T @ images - probes.conj().T @ probes).max()
        # Two random unit vectors show an error of U only as 1 / √size of it.
        is_symmetric = np.abs(overlaps - overlaps.T).max() * np.sqrt(size) <= _ASYMMETRY
    return ProbeResult(overlaps, float(distortion), bool(is_symmetric))


def round_trip_errors(product: Callable[[Array], Array], adjoint: Callable[[Array], Array], size: int) -> Array:
    """|U†U x − x| in each row, for a vector x of random phases."""
    vector = np.exp(2j * np.pi * np.random.Generator(np.random.PCG64(0)).random(size))
    return np.abs(adjoint(product(vector.copy())) - vector)


def unitary_hint(product: Callable[[Array], Array], size: int) -> str:
    """An ending for the message that an operator is not Hermitian."""
    return USE_UNITARY * (probe(product, size).distortion <= NEARLY_UNITARY)
