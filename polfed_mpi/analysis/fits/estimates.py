"""Numbers with bootstrap errors over realizations."""

import zlib
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from ...arrays import Array, real_array
from ...errors import InputError
from ...validation import random_seed

RESAMPLES = 200
_LEAST_SUPPORT = 0.84  # of the resamples must give a number, or one side of the error bar is open
_ALONE = "one realization has no error"


@dataclass(frozen=True, eq=False)
class Estimate:
    """A number with its error, or the reason why the data support none.

    The error is a bootstrap estimate: the calculation is repeated on 200 resamples, each drawn at random from the
    realizations. Fits repeat themselves on the same resamples, so correlations between their inputs carry through.
    To make one from your own data, use `mean_estimate`.

    Attributes:
        value: The number, or None if the data support none.
        error: Its standard deviation over the resamples. None if there is no value, or only one realization.
        note: Why there is no value, or else a remark such as the quality of a fit.
        draws: The value from all data, and then from each resample. NaN marks a draw that gave no number.
    """

    value: float | None
    error: float | None = None
    note: str = ""
    draws: Array = field(default_factory=lambda: np.full(1 + RESAMPLES, np.nan), repr=False)

    def __str__(self) -> str:
        if self.value is None:
            return f"no number: {self.note}"
        return (
            f"{self.value:.4g}"
            + ("" if self.error is None else f" ± {self.error:.2g}")
            + (f" ({self.note})" if self.note else "")
        )


@dataclass(frozen=True, eq=False)
class Curve:
    """Means `y` at each `x`, and their errors. Both are NaN where there is none."""

    x: Array
    draws: Array = field(repr=False)  # a row of means from all data, then one from each resample

    @property
    def y(self) -> Array:
        return self.draws[0]

    @property
    def error(self) -> Array:
        return spread(self.draws)

    def where(self, kept: Array) -> "Curve":
        return Curve(self.x[kept], self.draws[:, kept])


def spread(draws: Array) -> Array:
    """The standard deviation of the resamples, along the first axis; NaN where too few give a number."""
    known = np.isfinite(draws[1:])
    count = np.maximum(known.sum(axis=0), 2)
    mean = np.where(known, draws[1:], 0).sum(axis=0) / count
    variance = (np.where(known, draws[1:] - mean, 0) ** 2).sum(axis=0) / (count - 1)
    return np.where(count >= _LEAST_SUPPORT * RESAMPLES, np.sqrt(variance), np.nan)


def unsupported(reason: str) -> Estimate:
    return Estimate(None, note=reason)


def from_draws(draws: Array, otherwise: str, note: str = "") -> Estimate:
    """An `Estimate` from its draws, among which NaN marks no number. `otherwise` says why there may be none."""
    if not np.isfinite(draws[0]):
        return unsupported(otherwise)
    if np.isnan(error := spread(draws)):
        return unsupported(f"too noisy: {otherwise} in {1 - np.isfinite(draws[1:]).mean():.0%} of the resamples")
    return Estimate(float(draws[0]), float(error), note, draws)


def seed_from(values: Array) -> int:
    return zlib.crc32(np.ascontiguousarray(values).tobytes())


def resampled_means(rows: Array, seed: int | None = None) -> Array:
    """The mean over realizations (the first axis), then the means of the resamples; NaN from a single realization.

    Without a `seed` the data give one, so results repeat, and different ensembles are resampled independently.
    """
    count = len(rows)
    means = np.full((1 + RESAMPLES, *rows.shape[1:]), np.nan)
    means[0] = rows.mean(axis=0)
    source = np.random.default_rng(seed_from(rows[:8]) if seed is None else random_seed(seed))
    # Resamples of all `count` would understate the variance by 1 / count, which tells where there are few.
    for resample in range(1, len(means)) if count > 1 else ():
        means[resample] = np.bincount(source.integers(count, size=count - 1), minlength=count) @ rows / (count - 1)
    return means


def pooled_means(sums: Array, counts: Array, seed: int | None = None) -> Array:
    """The draws of Σ sums / Σ counts, for realizations that contribute unequal numbers of values."""
    seed = seed_from(sums[:8]) if seed is None else seed
    total = resampled_means(counts, seed)
    return resampled_means(sums, seed) / np.where(total > 0, total, np.nan)


def binned_sums(bins: Sequence[Array], values: Sequence[Array] | None, count: int) -> Array:
    """For each realization, the sum of its values in each bin, or else their number. Other bins are left out."""
    owners = np.repeat(np.arange(len(bins)), [len(row) for row in bins])
    places = np.concatenate(bins).astype(int)
    inside = (places >= 0) & (places < count)
    weights = None if values is None else np.concatenate(values)[inside]
    return np.bincount((owners * count + places)[inside], weights, len(bins) * count).reshape(-1, count).astype(float)


def as_estimate(draws: Array, realizations: int) -> Estimate:
    if realizations == 1 and np.isfinite(draws[0]):
        return Estimate(float(draws[0]), note=_ALONE)
    return from_draws(draws, "the values are not finite")


def mean_estimate(values: ArrayLike, seed: int | None = None) -> Estimate:
    """The mean of one number from each realization, with its error.

    A list of these, one for each W, is a curve for `crossing` and the other fits.

    Args:
        values: One number for each realization.
        seed: Chooses the resamples. Give means over the same realizations the same seed, so that later fits know
            them to be correlated. By default the values themselves give one.

    Returns:
        The mean as an `Estimate`. It has no value if there are no numbers, or if one is not finite.

    Example:
        >>> mean = pm.analysis.mean_estimate([1.0, 2.0, 3.0, 4.0])
        >>> mean.value, 0.5 < mean.error < 0.8
        (2.5, True)
    """
    values = real_array(values, "the values")
    if not values.ndim or values.size != len(values):
        raise InputError(f"expected one number for each realization, and got an array of shape {values.shape}")
    if not len(values):
        return unsupported("no realizations")
    if not np.isfinite(values).all():
        return unsupported("the values are not finite")
    return as_estimate(resampled_means(values.ravel(), seed), len(values))
