"""POLFED's filters around a job's target. The methods that touch vectors are collective."""

from typing import Any, NamedTuple

import numpy as np

from ...arrays import Array
from ...filtering.engine import Engine
from ...filtering.polynomial import FilterPolynomial
from .job import Job


class Filters:
    """Polynomials of H̃, on an engine."""

    def __init__(self, job: Job, engine: Engine) -> None:
        self.job, self.engine = job, engine
        self.sigma = self.rescaled(job.target)

    def rescaled(self, levels: Any) -> Any:
        """The polynomials' argument."""
        return self.job.bounds.rescaled(levels)

    def rescaled_radius(self, radius: float) -> float:
        return radius / self.job.bounds.scale

    def apply(self, polynomial: FilterPolynomial, block: Array) -> Array:
        return self.engine.apply(polynomial.recurrence, block)


class Filter(NamedTuple):
    """One of them, as the check for missing levels uses it."""

    family: Filters
    polynomial: FilterPolynomial
    probe_count: int

    def apply(self, block: Array) -> Array:
        with self.family.job.monitor.phase("filter"):
            return self.family.apply(self.polynomial, block)

    def limits(self, radius: float) -> tuple[float, float]:
        return -np.inf, self.polynomial.lowest_within(self.family.rescaled_radius(radius))
