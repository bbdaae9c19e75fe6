"""Where two curves cross, or one passes a level."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ...arrays import Array
from ...validation import flag, real_number
from .estimates import Curve, Estimate, from_draws, unsupported
from .polynomials import SIGNIFICANT, Fit, errors_of, fit_simplest, known_points

_POINTS_A_SIDE = 3
_FEWEST_FIT_POINTS = 5  # if the grid has so many
_HIGHEST_DEGREE = 4
_WIDEST_GAP = 2.0  # mean spacings of the fitted points; in a wider one the data do not hold the fit in place
_GRID = 1001


class Crossing(NamedTuple):
    position: Estimate
    difference: Curve
    fit: Fit | None = None  # of the difference, if there is a position


def crossing(W: ArrayLike, smaller: Sequence[Estimate], larger: Sequence[Estimate], rising: bool = False) -> Estimate:
    """The W at which the curves of two sizes cross, `W*`: a finite system's estimate of a transition.

    A polynomial is fitted to the difference of the curves, at three values of W on each side of the crossing. The
    data choose its degree, from 1 to 4, and `W*` is its root.

    Args:
        W: The values of the swept parameter.
        smaller: The smaller system's curve, such as its gap ratio: an `Estimate` for each W.
        larger: The same for the larger system.
        rising: False if the larger system's curve goes from above the other to below it as W grows, as it does
            with disorder. True for the opposite.

    Returns:
        `W*` as an `Estimate`. It has no value unless the curves differ by two errors on each side, and the fit
        crosses once.

    Example:
        >>> W, noise = np.linspace(2, 4, 9), np.random.default_rng(1).normal
        >>> def curve(L):
        ...     return [pm.analysis.mean_estimate(noise(-L * (at - 3), 1, size=100)) for at in W]
        >>> round(pm.analysis.crossing(W, curve(8), curve(12)).value, 1)
        3.0
    """
    return find_crossing(W, smaller, larger, rising).position


def find_crossing(W: ArrayLike, smaller: Sequence[Estimate], larger: Sequence[Estimate], rising: bool) -> Crossing:
    W, small, large = known_points(W, smaller, larger)
    return _root(W, large - small, rising, "no crossing: the curves do not change order by two errors on each side")


def threshold_disorder(W: ArrayLike, curve: Sequence[Estimate], level: float, rising: bool = False) -> Estimate:
    """The W at which a curve passes a given level, W_T: where a system of one size stops being ergodic.

    It is the root of a polynomial fit, as in `crossing`.

    Args:
        W: The values of the swept parameter.
        curve: An `Estimate` for each W.
        level: The value to pass. `polfed-mpi analyze` takes 0.8 for the scaled entropy, and 0.52 for the gap ratio.
        rising: False if the curve falls through the level as W grows, and True if it climbs.

    Returns:
        W_T as an `Estimate`. It has no value unless the curve lies two errors from the level on each side.
    """
    level, (W, draws) = real_number("level", level), known_points(W, curve)
    return _root(W, draws - level, rising, f"the curve is not significantly on both sides of {level:g}").position


def _root(W: Array, difference: Array, rising: bool, otherwise: str) -> Crossing:
    """Where a polynomial fit of the difference passes zero. `otherwise` says why it may not."""
    data, sign = Curve(W, difference.T), -1 if flag("rising", rising) else 1
    if len(np.unique(W)) < 3:
        return Crossing(unsupported("a fit needs three values of the swept parameter, with errors"), data)
    if (near := _fit_range(sign * difference)) is None:
        return Crossing(unsupported(otherwise), data)
    fit = fit_simplest(W[near], difference[near], _HIGHEST_DEGREE)
    grid = np.linspace(fit.x[0], fit.x[-1], _GRID)
    roots = _only_fall(grid, sign * fit.at(grid).draws)
    position = from_draws(roots, "the fit has no single crossing", f"degree {fit.degree}, {fit.quality}")
    if position.value is None:
        return Crossing(position, data)
    gaps = np.diff(fit.x)
    if gaps[max(np.searchsorted(fit.x, position.value) - 1, 0)] > _WIDEST_GAP * gaps.mean():
        return Crossing(unsupported("the fit crosses in a wide gap between the points"), data)
    return Crossing(position, data, fit)


def _fit_range(difference: Array) -> slice | None:
    """The points around the fall of `difference` through zero, if it is significant on both sides."""
    significance = difference[:, 0] / errors_of(difference)
    # The split that best separates positive values before it from negative ones after.
    split = 1 + int(np.cumsum(np.clip(significance, -3, 3))[:-1].argmax())
    if significance[:split].max() < SIGNIFICANT or significance[split:].min() > -SIGNIFICANT:
        return None
    # Near an end of the grid, more points from the far side would add more of its shape than of the crossing's.
    first = max(0, min(split - _POINTS_A_SIDE, len(difference) - _FEWEST_FIT_POINTS))
    return slice(first, max(split + _POINTS_A_SIDE, _FEWEST_FIT_POINTS))


def _only_fall(grid: Array, values: Array) -> Array:
    """Where each row falls through zero; NaN unless it does so once."""
    falls, rows = (values[:, :-1] > 0) & (values[:, 1:] <= 0), np.arange(len(values))
    cell = falls.argmax(axis=1)
    drop = np.where(falls.sum(axis=1) == 1, values[rows, cell] - values[rows, cell + 1], np.nan)
    return grid[cell] + (grid[1] - grid[0]) * values[rows, cell] / drop
