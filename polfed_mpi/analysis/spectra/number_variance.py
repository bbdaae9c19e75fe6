"""The number variance Σ²(ℓ): how much the number of levels in a stretch of ℓ mean spacings varies."""

import numpy as np
from numpy.typing import ArrayLike

from ...arrays import Array, finite_list
from ...errors import InputError
from ..fits.estimates import Curve, resampled_means
from .levels import Spectra, as_rows

_SHORTEST = 0.25
_LENGTHS_A_DECADE = 8
_MOST_STRETCHES = 2000  # for each realization and length


def number_variance(unfolded: Spectra, lengths: ArrayLike) -> Array:
    """The number variance Σ²(ℓ): how much the number of levels in a stretch of ℓ mean spacings varies.

    It is the mean of (n − ℓ)², where n counts the levels in a stretch, over all realizations and over stretches
    that are centred in the middle half of the levels. It equals ℓ for uncorrelated levels, and grows only like ln ℓ
    for chaotic ones. Unfolding makes it too small once ℓ nears the number of levels over the polynomial's degree.

    Args:
        unfolded: Levels with a mean spacing of 1, as from `unfold`, with one realization a row.
        lengths: The lengths ℓ, above 0 and up to a quarter of the number of levels.

    Returns:
        Σ² for each length.

    Example:
        >>> uncorrelated = np.random.default_rng(1).uniform(0, 1000, size=(50, 1000))
        >>> pm.analysis.number_variance(uncorrelated, [1, 2]).round(1).tolist()
        [1.0, 2.0]
    """
    rows, lengths = as_rows(unfolded), finite_list(lengths, "lengths")
    longest = min(map(len, rows)) / 4
    if not ((lengths > 0) & (lengths <= longest)).all():
        raise InputError(f"lengths must be above 0 and at most {longest:g}, a quarter of the number of levels")
    return np.mean([_variances(row, lengths, on_circle=False) for row in rows], axis=0)


def number_variance_curve(unfolded: list[Array], longest: float, on_circle: bool, seed: int | None) -> Curve:
    """Σ² up to the length `longest`. On the circle, the N unfolded phases have the period N, and all count."""
    lengths = _SHORTEST * 10 ** np.arange(0, np.log10(longest / _SHORTEST), 1 / _LENGTHS_A_DECADE)
    return Curve(lengths, resampled_means(np.array([_variances(row, lengths, on_circle) for row in unfolded]), seed))


def _variances(levels: Array, lengths: Array, on_circle: bool) -> Array:
    """Σ² of one realization at each length."""
    count = len(levels)
    # Stretches must not be placed by the levels themselves, as a level repels its neighbours.
    reach = count / 2 if on_circle else count / 4
    centres = levels.mean() + np.linspace(-reach, reach, min(count, _MOST_STRETCHES), endpoint=False)
    if on_circle:
        levels = np.r_[levels - count, levels, levels + count]
    low, high = (np.searchsorted(levels, centres + sign * lengths[:, None] / 2) for sign in (-1, 1))
    return ((high - low - lengths[:, None]) ** 2).mean(axis=1)
