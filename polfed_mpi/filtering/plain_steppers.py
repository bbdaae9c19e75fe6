"""Three-term recurrences in H̃ without the kernel: the reference, and matrix-free operators."""

import numpy as np

from ..arrays import Array
from ..models.hamiltonian import FunctionHamiltonian, Hamiltonian
from .bounds import Bounds


def _unscaled(steps: Array, bounds: Bounds) -> Array:
    """The coefficients of the same steps in terms of H."""
    a = steps[:, 0] / bounds.scale
    return np.column_stack([a, steps[:, 1] - a * bounds.middle, steps[:, 2]])


def _overlaps(current: Array, previous: Array) -> tuple[float, float]:
    return float(np.vdot(current, current).real), float(np.vdot(current, previous).real)


class PetscStepper:
    """One MatMult and two vector updates a step, a vector at a time."""

    columns = 1

    def __init__(self, hamiltonian: Hamiltonian, bounds: Bounds) -> None:
        self._mat, self._bounds = hamiltonian.mat, bounds
        self._current, self._previous, self._image = (self._mat.createVecRight() for _ in range(3))

    def load(self, pieces: list[Array]) -> None:
        self._current.array[:] = pieces[0][:, 0]
        self._previous.set(0)

    def advance(self, steps: Array) -> None:
        for a, b, c in _unscaled(steps, self._bounds):
            self._mat.mult(self._current, self._image)
            self._previous.axpby(a, c, self._image)
            self._previous.axpy(b, self._current)
            self._current, self._previous = self._previous, self._current

    def overlaps(self) -> tuple[float, float]:
        return _overlaps(self._current.array_r, self._previous.array_r)

    def unload(self) -> list[Array]:
        return [self._current.array_r[:, None].copy()]

    def destroy(self) -> None:
        for vector in (self._current, self._previous, self._image):
            vector.destroy()


class FunctionStepper:
    """Calls the user's function on this rank's share of the columns."""

    columns = 8

    def __init__(self, hamiltonian: FunctionHamiltonian, bounds: Bounds) -> None:
        self._function, self._bounds = hamiltonian.function, bounds
        self._cuts = hamiltonian.layout.offsets[1:-1]
        self._current: Array = np.empty((0, 0))
        self._previous: Array = np.empty((0, 0))

    def load(self, pieces: list[Array]) -> None:
        self._current = np.ascontiguousarray(np.vstack(pieces))
        self._previous = np.zeros_like(self._current)

    def advance(self, steps: Array) -> None:
        for a, b, c in _unscaled(steps, self._bounds):
            following = a * self._function(self._current) + b * self._current + c * self._previous
            self._current, self._previous = following, self._current

    def overlaps(self) -> tuple[float, float]:
        return _overlaps(self._current, self._previous)

    def unload(self) -> list[Array]:
        return np.split(self._current, self._cuts)

    def destroy(self) -> None:
        """Nothing here outlives its Python object."""
