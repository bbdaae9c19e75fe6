"""What every method is given, and what it returns."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from ...arrays import Array
from ...filtering.bounds import Bounds
from ...models.circuits.propagator import Propagator
from ...models.hamiltonian import Hamiltonian
from ...parallel.resources import MemoryBudget
from ..monitor import Monitor
from ..request.costs import Budget
from ..request.options import Options
from ..request.scales import Walls
from ..resumable import Checkpoint, State

OTHER_METHOD = "Use --method shift-invert, or --method auto, which turns to it."
_COLUMNS_AT_ONCE = 16


@dataclass
class Job:
    """One solve, once the matrix is assembled and the target is an energy."""

    hamiltonian: Hamiltonian
    options: Options
    bounds: Bounds
    target: float
    monitor: Monitor
    memory: MemoryBudget
    details: dict[str, Any] = field(default_factory=dict)  # what the method chose, for the report
    checkpoint: Checkpoint | None = None
    fingerprint: Array = field(default_factory=lambda: np.empty(0))  # with a checkpoint
    resume_from: State | None = None  # until the method has taken it up
    known: "KnownPairs | None" = None  # likewise
    end: int = 0  # −1 or 1: the lowest or highest levels are wanted, and the target is the padded end beyond them
    walls: Walls | None = None
    budget: Budget = field(default_factory=Budget)  # for a filter

    @property
    def is_unitary(self) -> bool:
        return isinstance(self.hamiltonian, Propagator)

    @property
    def unitary(self) -> Propagator:
        assert isinstance(self.hamiltonian, Propagator)
        return self.hamiltonian

    @property
    def residual_limit(self) -> float:
        return self.options.tolerance * self.bounds.half_width

    def state_fields(self) -> dict[str, Any]:
        """The fields that every method's saved state has."""
        return {
            "fingerprint": self.fingerprint,
            "bounds": self.bounds,
            "details": self.details,
            "matvecs": self.hamiltonian.products,
            "phase_seconds": self.monitor.seconds_by_phase(),
        }

    def count(self, name: str, amount: int = 1) -> None:
        """Adds to a counter of the report."""
        self.details[name] = self.details.get(name, 0) + amount


class Pairs(NamedTuple):
    values: Array
    residuals: Array
    vectors: Array


class KnownPairs(NamedTuple):
    """Accurate and orthonormal, but perhaps not all that is wanted."""

    values: Array
    vectors: Array


def is_blurred(job: Job, pairs: Pairs) -> bool:
    """Whether hard walls so widen the spectrum that these pairs meet the tolerance and yet mean little. Collective."""
    if job.walls is None:
        return False
    for first in range(0, len(pairs.values), _COLUMNS_AT_ONCE):
        columns = slice(first, first + _COLUMNS_AT_ONCE)
        felt = job.walls.felt_by(job.hamiltonian, pairs.vectors[:, columns])
        # The error of a level is about the square of its residual.
        if (pairs.residuals[columns] > np.sqrt(job.options.tolerance) * felt).any():
            return True
    return False
