"""Step 5: Rayleigh–Ritz on H itself, which parts the levels at σ ± δ that the filter cannot tell apart."""

from functools import partial
from itertools import pairwise

import numpy as np
from scipy.linalg import eigh

from ..arrays import Array
from ..models.hamiltonian import Hamiltonian
from ..parallel.collective import on_root
from .vectors import Vectors

_COLUMNS_AT_ONCE = 16


def rayleigh_ritz(hamiltonian: Hamiltonian, basis: Vectors, groups: list[int], target: float) -> list[Array]:
    """Diagonalize H within each group of columns, in place. Returns the rotations. Collective."""
    rotations = []
    for start, stop in pairwise(groups):
        shifted, gram = np.zeros((2, stop - start, stop - start), basis.scalar)
        for first in range(start, stop, _COLUMNS_AT_ONCE):
            end = min(first + _COLUMNS_AT_ONCE, stop)
            block = basis.columns(first, end)
            upper = slice(end - start), slice(first - start, end - start)
            gram[upper] = basis.inner(start, end, block)
            image = hamiltonian.apply(block)
            image -= target * block
            shifted[upper] = basis.inner(start, end, image if basis.scalar.kind == "c" else image.real)
        rotations.append(on_root(basis.layout.comm, partial(_eigenvectors, shifted, gram)))
        basis.rotate(start, rotations[-1])
    return rotations


def _eigenvectors(shifted: Array, gram: Array) -> Array:
    if not (shifted.imag.any() or gram.imag.any()):
        shifted, gram = shifted.real, gram.real
    return eigh(shifted, gram, lower=False, overwrite_a=True, overwrite_b=True)[1]


def undo_rayleigh_ritz(basis: Vectors, groups: list[int], rotations: list[Array]) -> None:
    for start, rotation in zip(groups, rotations, strict=False):
        basis.rotate(start, np.linalg.inv(rotation))


def measure(hamiltonian: Hamiltonian, block: Array) -> Array:
    """Two rows: the energies E of unit vectors u, and their residuals ‖Hu − Eu‖. Collective."""
    image = hamiltonian.apply(block)
    energies = hamiltonian.layout.column_dots(block, image) / hamiltonian.layout.column_dots(block, block)
    for column, energy in enumerate(energies):
        image[:, column] -= energy * block[:, column]
    return np.array([energies, hamiltonian.layout.norms(image)])


def measure_basis(hamiltonian: Hamiltonian, basis: Vectors, stop: int, start: int = 0) -> Array:
    cuts = [*range(start, stop, _COLUMNS_AT_ONCE), stop]
    return np.hstack([measure(hamiltonian, basis.columns(*span)) for span in pairwise(cuts)])
