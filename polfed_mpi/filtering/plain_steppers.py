"""Three-term recurrences in H̃ without the kernel: the reference, and matrix-free operators."""

from collections.abc import Callable
from copy import copy
from functools import partial
from typing import Literal

import numpy as np

from ..arrays import Array
from ..backends.interface import recur
from ..models.hamiltonian import FunctionHamiltonian, Hamiltonian
from .bounds import Bounds

Term = Literal["current", "previous", "total"]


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
        self._total: Array | float = 0.0

    def twin(self) -> "PlainStepper":
        return copy(self)

    def load(self, current: list[Array], previous: list[Array] | None = None) -> None:
        scalar = complex if self._is_complex else float
        self._current, self._total = np.ascontiguousarray(np.vstack(current), scalar), 0.0
        self._previous = np.zeros_like(self._current) if previous is None else np.vstack(previous).astype(scalar)

    def advance(self, steps: Array) -> None:
        terms = self._recur(self._current, self._previous, _unscaled(steps, self._bounds))
        self._current, self._previous = (term if self._is_complex else term.real for term in terms)

    def overlaps(self) -> tuple[float, float]:
        return float(np.vdot(self._current, self._current).real), float(np.vdot(self._current, self._previous).real)

    def advance_and_sum(self, steps: Array, weights: Array) -> None:
        for step, weight in zip(steps[:, None], weights, strict=True):
            self.advance(step)
            self._total = self._total + weight * self._current

    def unload(self, term: Term = "current") -> list[Array]:
        return np.split(np.asarray(getattr(self, f"_{term}")), self._cuts)


class FunctionStepper(PlainStepper):
    """Calls the user's function on this rank's share of the columns."""

    columns = 8

    def __init__(self, hamiltonian: FunctionHamiltonian, bounds: Bounds) -> None:
        super().__init__(hamiltonian, bounds)
        self._recur, self._cuts = partial(recur, hamiltonian.function), hamiltonian.layout.offsets[1:-1]
