"""The block moments X† T_k(H̃) X of a few vectors X, two from each step of the Chebyshev recurrence."""

import numpy as np

from ..arrays import Array
from ..models.hamiltonian import Hamiltonian
from ..parallel.collective import summed
from .bounds import SpectrumEscaped
from .engine import Engine
from .kernel_stepper import KernelStepper
from .plain_steppers import Term

_FIRST_STEP, _LATER_STEP = (1.0, 0.0, 0.0), (2.0, 0.0, -1.0)
_MOST_NUMBERS_AT_ONCE = 1 << 19  # in the overlaps of one stretch


class ChebyshevMoments:
    """With Xₙ = T_n(H̃) X, moment 2n is 2 Xₙ†Xₙ − moment 0, and moment 2n − 1 is 2 Xₙ†Xₙ₋₁ − moment 1.

    All methods are collective.
    """

    def __init__(self, hamiltonian: Hamiltonian, engine: Engine, start: Array) -> None:
        self._hamiltonian, self._engine, self._width = hamiltonian, engine, start.shape[1]
        self.steps = 0
        self.steps_at_once = max(
            1, min(4 * engine.steps_at_once // self._width, _MOST_NUMBERS_AT_ONCE // self._width**2)
        )
        self._scalar = complex if hamiltonian.is_complex else float
        self._first_two = np.zeros((2, self._width, self._width), self._scalar)
        self._first_two[0] = engine.layout.inner(start, start)
        self._load(start)

    @property
    def zeroth(self) -> Array:
        return self._first_two[0]

    def _load(self, *terms: Array) -> None:
        """This rank's columns go to as many steppers as they fill."""
        stepper = self._engine.stepper
        shares = [self._engine.grid.to_filter(np.asfortranarray(term, self._scalar)) for term in terms]
        firsts = range(0, shares[0][0].shape[1], stepper.columns)
        self._steppers = [stepper.twin() if first else stepper for first in firsts]
        for first, each in zip(firsts, self._steppers, strict=True):
            each.load(*([piece[:, first : first + stepper.columns] for piece in pieces] for pieces in shares))

    def restore(self, steps: int, terms: Array, first_two: Array) -> None:
        """Go on from an earlier run's `terms`, and its moments 0 and 1."""
        self.steps, self._first_two = steps, first_two.astype(self._scalar)
        self._load(*np.hsplit(terms if self._hamiltonian.is_complex else terms.real, 2))

    def terms(self) -> Array:
        """This rank's rows of the current term, and beside them the previous."""
        return np.hstack([self._term("current"), self._term("previous")])

    def _term(self, which: Term) -> Array:
        grid = self._engine.grid
        empty = [np.empty((rows, 0), self._scalar) for rows in grid.piece_sizes]
        pieces = zip(empty, *(each.unload(which) for each in self._steppers), strict=True)
        return grid.from_filter([np.hstack(columns) for columns in pieces], self._width)

    def advance(self, count: int) -> Array:
        """The next 2 × count moments."""
        steps = np.tile(_LATER_STEP, (count, 1))
        if self.steps == 0:
            steps[0] = _FIRST_STEP
        with np.errstate(over="ignore", invalid="ignore"):
            overlaps = summed(self._engine.layout.comm, self._overlaps(steps))[:, ::-1]
            if self.steps == 0:
                self._first_two[1] = (overlaps[0, 0] + overlaps[0, 0].conj().T) / 2
            moments = (2 * overlaps - self._first_two[::-1]).reshape(-1, self._width, self._width)
            self.steps += count
            self._hamiltonian.products += count * self._width
            if not np.abs(moments).max() <= 1.01 * np.abs(self.zeroth).max():
                raise SpectrumEscaped
        return moments

    def _overlaps(self, steps: Array) -> Array:
        stepper = self._engine.stepper
        if (
            isinstance(stepper, KernelStepper)
            and self._width <= stepper.columns
            and self._engine.grid.column_groups == 1
        ):
            return stepper.advance_with_overlaps(steps)
        # Every column must meet every other, so column groups trade their columns for rows after each step.
        overlaps = np.empty((len(steps), 2, self._width, self._width), self._scalar)
        current = self._term("current")
        for step, overlap in zip(steps[:, None], overlaps, strict=True):
            for each in self._steppers:
                each.advance(step)
            current, previous = self._term("current"), current
            adjoint = current.conj().T
            overlap[0], overlap[1] = adjoint @ current, adjoint @ previous
        return overlaps
