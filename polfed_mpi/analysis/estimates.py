"""Numbers with bootstrap errors over realizations."""

import zlib
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Array

RESAMPLES = 200
_LEAST_SUPPORT = 0.84  # of the resamples must give a number, or one side of the error bar is open


@dataclass(frozen=True, eq=False)
class Estimate:
    """A value and its error; or, when the data support none, None and a `note` that says why."""

    value: float | None
    error: float | None = None
    note: str = ""
    # The value from all data, then from each resample. Estimates that share data share their resamples.
    draws: Array = field(default_factory=lambda: np.full(1 + RESAMPLES, np.nan), repr=False)

    def __str__(self) -> str:
        if self.value is None:
            return f"no number: {self.note}"
        return (
            f"{self.value:.4g}"
            + ("" if self.error is None else f" ± {self.error:.2g}")
            + (f" ({self.note})" if self.note else "")
        )


def unsupported(reason: str) -> Estimate:
    return Estimate(None, note=reason)


def from_draws(draws: Array, otherwise: str, note: str = "") -> Estimate:
    """NaN marks a draw that gave no number."""
    if not np.isfinite(draws[0]):
        return unsupported(otherwise)
    resampled = draws[1:][np.isfinite(draws[1:])]
    if len(resampled) < _LEAST_SUPPORT * RESAMPLES:
        return unsupported(f"too noisy: {otherwise} in {1 - len(resampled) / RESAMPLES:.0%} of the resamples")
    return Estimate(float(draws[0]), float(resampled.std(ddof=1)), note, draws)


def resampled_means(rows: Array) -> Array:
    """The mean over realizations (the first axis), then the means of the resamples.

    The data seed the resampling, so results repeat, and different ensembles are resampled independently.
    """
    source = np.random.default_rng(zlib.crc32(np.ascontiguousarray(rows[:1]).tobytes()))
    count = len(rows)
    weights = (np.bincount(source.integers(count, size=count), minlength=count) for _ in range(RESAMPLES))
    return np.array([rows.mean(axis=0), *(weight @ rows / count for weight in weights)])


def mean_estimate(values: ArrayLike) -> Estimate:
    """The mean of one number from each realization."""
    values = np.asarray(values, float)
    if len(values) < 2:
        return (
            Estimate(float(values[0]), note="one realization has no error")
            if len(values)
            else unsupported("no realizations")
        )
    return from_draws(resampled_means(values), "the values are not finite")
