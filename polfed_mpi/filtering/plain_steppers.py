"""Three-term recurrences in H̃ without the kernel: the reference, and matrix-free operators."""

from collections.abc import Callable
from functools import partial

import numpy as np

from ..arrays import Array
from ..backends.interface import recur
from ..models.hamiltonian import FunctionHamiltonian, Hamiltonian
from .bounds import Bounds


def _unscaled(steps: Array, bounds: Bounds) -> Array:
    """The coefficients of the same steps in terms of H."""
    a = steps[:, 0] / bounds.scale
    return np.column_stack([a, steps[:, 1] - a * bounds.middle, steps[:, 2]])


class PlainStepper:
    """The back end's own product, a vector at a time."""

    columns = 1

    def __init__(self, hamiltonian: Hamiltonian, bounds: Bounds) -> None:
        self._recur: Callable[[Array, Array, Array], tuple[Array, Array]] = hamiltonian.operator.recur
        self._bounds, self._is_complex = bounds, hamiltonian.is_complex
        self._cuts: Array = np.empty(0, int)
        self._current: Array = np.empty((0, 0))
        self._previous: Array = np.empty((0, 0))

    def load(self, pieces: list[Array]) -> None:
        self._current = np.ascontiguousarray(np.vstack(pieces), complex if self._is_complex else float)
        self._previous = np.zeros_like(self._current)

    def advance(self, steps: Array) -> None:
        terms = self._recur(self._current, self._previous, _unscaled(steps, self._bounds))
        self._current, self._previous = (term if self._is_complex else term.real for term in terms)

    def overlaps(self) -> tuple[float, float]:
        return float(np.vdot(self._current, self._current).real), float(np.vdot(self._current, self._previous).real)

    def unload(self) -> list[Array]:
        return np.split(self._current, self._cuts)


class FunctionStepper(PlainStepper):
    """Calls the user's function on this rank's share of the columns."""

    columns = 8

    def __init__(self, hamiltonian: FunctionHamiltonian, bounds: Bounds) -> None:
        super().__init__(hamiltonian, bounds)
        self._recur, self._cuts = partial(recur, hamiltonian.function), hamiltonian.layout.offsets[1:-1]
