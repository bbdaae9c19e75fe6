"""Step 5: Rayleigh–Ritz on H itself, which parts the levels at σ ± δ that the filter cannot tell apart."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import pairwise

import numpy as np
from scipy.linalg import eigh

from ...arrays import Array
from ...models.circuits.propagator import Propagator
from ...models.hamiltonian import Hamiltonian
from ...parallel.collective import on_root, summed
from ..circle.cayley import ritz_rotation
from ..circle.phases import near
from .vectors import Vectors

_COLUMNS_AT_ONCE = 16


def rayleigh_ritz(hamiltonian: Hamiltonian, basis: Vectors, groups: list[int], target: float) -> list[Array]:
    """Diagonalize H within each group of columns, in place. Returns the rotations. Collective."""
    rotations = []
    for start, stop in pairwise(groups):
        project = _project_unitary if isinstance(hamiltonian, Propagator) else _project_hermitian
        rotations.append(on_root(basis.layout.comm, project(hamiltonian, basis, start, stop, target)))
        basis.rotate(start, rotations[-1])
    return rotations


def _blocks(basis: Vectors, start: int, stop: int) -> Iterator[tuple[Array, slice]]:
    """A few columns at a time, with their place among those from start on."""
    for first, end in pairwise([*range(start, stop, _COLUMNS_AT_ONCE), stop]):
        yield basis.columns(first, end), slice(first - start, end - start)


def _project_hermitian(
    hamiltonian: Hamiltonian, basis: Vectors, start: int, stop: int, target: float
) -> Callable[[], Array]:
    """The small eigenproblem, ready to be solved."""
    shifted, gram = np.zeros((2, stop - start, stop - start), basis.scalar)
    for block, place in _blocks(basis, start, stop):
        upper, end = (slice(place.stop), place), start + place.stop
        gram[upper] = basis.inner(start, end, block)
        image = hamiltonian.apply(block)
        image -= target * block
        shifted[upper] = basis.inner(start, end, image if basis.scalar.kind == "c" else image.real)
    return partial(_eigenvectors, shifted, gram)


def _project_unitary(
    operator: Hamiltonian, basis: Vectors, start: int, stop: int, target: float
) -> Callable[[], Array]:
    projected, gram = (np.zeros((stop - start,) * 2, scalar) for scalar in (complex, basis.scalar))
    for block, place in _blocks(basis, start, stop):
        gram[: place.stop, place] = basis.inner(start, start + place.stop, block)
        projected[:, place] = basis.inner(start, stop, operator.apply(block))
    return partial(ritz_rotation, projected, gram, target)


def _eigenvectors(shifted: Array, gram: Array) -> Array:
    if not (shifted.imag.any() or gram.imag.any()):
        shifted, gram = shifted.real, gram.real
    return eigh(shifted, gram, lower=False, overwrite_a=True, overwrite_b=True)[1]


def undo_rayleigh_ritz(basis: Vectors, groups: Sequence[int], rotations: Sequence[Array]) -> None:
    for start, rotation in zip(groups, rotations, strict=False):
        basis.rotate(start, np.linalg.inv(rotation))


def measure(hamiltonian: Hamiltonian, block: Array, target: float = 0.0) -> Array:
    """Two rows: the levels of unit vectors u, and their residuals. Collective.

    That is E and ‖Hu − Eu‖; or φ, taken within π of the target, and ‖Uu − exp(iφ)u‖.
    """
    layout, image = hamiltonian.layout, hamiltonian.apply(block)
    if isinstance(hamiltonian, Propagator):
        levels = near(target, summed(layout.comm, np.einsum("ij,ij->j", block.conj(), image)))
        eigenvalues = np.where(layout.norms(block) > 0, np.exp(1j * levels), np.nan)
    else:
        levels = eigenvalues = layout.column_dots(block, image) / layout.column_dots(block, block)
    for column, eigenvalue in enumerate(eigenvalues):
        image[:, column] -= eigenvalue * block[:, column]
    return np.array([levels, layout.norms(image)])


def measure_basis(hamiltonian: Hamiltonian, basis: Vectors, stop: int, start: int = 0, target: float = 0.0) -> Array:
    return np.hstack([measure(hamiltonian, block, target) for block, _ in _blocks(basis, start, stop)])
