"""Weighted least squares on every draw at once, and what a poor fit does to its errors."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.polynomial.polynomial import polyfit, polyval, polyvander
from numpy.typing import ArrayLike
from scipy.special import chdtrc

from ...arrays import LARGEST_DATUM, Array, as_sequence, finite_list
from ...errors import InputError
from ...validation import is_list
from .estimates import RESAMPLES, Curve, Estimate, spread

SIGNIFICANT = 2.0  # errors
COST_OF_A_TERM = 2.0  # in χ², by Akaike's criterion
_POOR = 0.05  # the chance of so large a χ², if the fitted law held
_SMALLEST_ERROR = 1e-12


def as_curve(curve: Sequence[Estimate], points: int) -> list[Estimate]:
    """A user's curve, checked to have an `Estimate` for each point."""
    listed = as_sequence(curve, "a curve")
    if not is_list(listed) or len(listed) != points or not all(isinstance(point, Estimate) for point in listed):
        raise InputError(f"a curve must be a list of Estimates, one for each of the {points} points")
    if not all(point.error is None or abs(point.draws[0]) + point.error < LARGEST_DATUM for point in listed):
        raise InputError(
            f"a fit needs Estimates below {LARGEST_DATUM:g} that hold their resamples; make them with mean_estimate"
        )
    return list(listed)


def as_sizes(L: ArrayLike) -> Array:
    """A user's list of sizes, checked."""
    if ((sizes := finite_list(L, "the sizes")) <= 0).any():
        raise InputError("each point needs a size above 0")
    return sizes


def known_points(x: ArrayLike, *given: Sequence[Estimate]) -> tuple[Array, ...]:
    """The x at which every curve has a value and an error, ascending, and each curve's draws there, a row for each."""
    x = finite_list(x, "W")
    curves = [as_curve(curve, len(x)) for curve in given]
    kept = [i for i in np.argsort(x, kind="stable") if all(curve[i].error is not None for curve in curves)]
    return x[kept], *(np.reshape([curve[i].draws for i in kept], (len(kept), 1 + RESAMPLES)) for curve in curves)


def errors_of(draws: Array) -> Array:
    return np.maximum(spread(draws.T), _SMALLEST_ERROR)


def fill_gaps(draws: Array) -> Array:
    """Gives a draw that lacks a point the one from all data."""
    return np.where(np.isfinite(draws), draws, draws[:, :1])


@dataclass(frozen=True)
class Quality:
    """How well a fit agrees with its data."""

    points: int
    parameters: int
    chi_squared: float

    @property
    def freedom(self) -> int:
        return self.points - self.parameters

    @property
    def reduced(self) -> float:
        return self.chi_squared / self.freedom

    @property
    def is_poor(self) -> bool:
        return bool(chdtrc(self.freedom, self.chi_squared) < _POOR)

    def widened(self, draws: Array) -> Array:
        """After a poor fit, the resamples (along the last axis) spread as if the data's errors gave χ² = dof."""
        factor = np.sqrt(self.reduced) if self.is_poor else 1.0
        return draws[..., :1] + factor * (draws - draws[..., :1])

    def __str__(self) -> str:
        verdict = "; a poor fit, so the error is widened" * self.is_poor
        return f"{self.points} points, χ²/dof = {self.reduced:.3g}{verdict}"


@dataclass(frozen=True, eq=False)
class Fit:
    """A fitted polynomial for each draw."""

    x: Array  # of the fitted points
    coefficients: Array  # of the powers of x − origin, a column for each draw
    quality: Quality
    origin: float = 0.0

    @property
    def degree(self) -> int:
        return self.quality.parameters - 1

    def at(self, x: Array) -> Curve:
        return Curve(x, polyval(x - self.origin, self.coefficients))


def _least_squares(x: Array, draws: Array, degree: int) -> tuple[Array, Array]:
    """The coefficients, and χ², for each draw."""
    errors, values = errors_of(draws), fill_gaps(draws)
    coefficients = polyfit(x, values, degree, w=1 / errors)
    return coefficients, (((polyvander(x, degree) @ coefficients - values) / errors[:, None]) ** 2).sum(axis=0)


def fit_line(x: Array, draws: Array) -> Fit | None:
    if len(x) < 3 or np.ptp(x) == 0:
        return None
    coefficients, misfit = _least_squares(x, draws, 1)
    quality = Quality(len(x), 2, misfit[0])
    return Fit(x, quality.widened(coefficients), quality)


def fit_simplest(x: Array, draws: Array, highest: int) -> Fit:
    """The polynomial whose terms the data ask for, with at least one point to spare to test it.

    Each resample chooses its own degree, so that the errors include the doubt about it.
    """
    highest, origin = min(highest, len(np.unique(x)) - 2), float(x.mean())
    candidates, misfits = np.zeros((highest, highest + 1, draws.shape[1])), np.zeros((highest, draws.shape[1]))
    for index in range(highest):
        candidates[index, : index + 2], misfits[index] = _least_squares(x - origin, draws, index + 1)
    best = (misfits + COST_OF_A_TERM * np.arange(highest)[:, None]).argmin(axis=0)
    quality = Quality(len(x), int(best[0]) + 2, misfits[best[0], 0])
    return Fit(x, quality.widened(candidates[best, :, np.arange(len(best))].T), quality, origin)
