"""The scaling collapse y = f((W − W_c) L^(1/ν)) near a crossing."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.polynomial.chebyshev import chebvander
from numpy.typing import ArrayLike
from scipy.optimize import least_squares

from ...arrays import Array, finite_list
from ...errors import InputError
from .crossings import Crossing, find_crossing
from .estimates import Curve, Estimate, from_draws, spread, unsupported
from .polynomials import COST_OF_A_TERM, SIGNIFICANT, Quality, as_curve, as_sizes, errors_of, fill_gaps, known_points

_FEWEST_SIZES = 3  # two curves can always be made to agree near their crossing
_HIGHEST_DEGREE = 7
_POINTS_A_TERM = 2
_LARGEST_INVERSE_EXPONENT = 10.0


@dataclass(frozen=True, eq=False)
class Collapse:
    critical: Estimate
    exponent: Estimate
    points: dict[float, Curve] = field(default_factory=dict)  # by size, against the scaling variable
    master: Curve | None = None  # f
    quality: Quality | None = None


def scaling_collapse(L: ArrayLike, W: ArrayLike, values: Sequence[Estimate]) -> tuple[Estimate, Estimate]:
    """Finds the critical point W_c and the exponent ν at which the curves of all sizes fall on one.

    The law `y = f((W − W_c) L^(1/ν))` is fitted to a quantity y, near where the smallest size crosses the largest.
    The smooth function f is fitted too. The law assumes that the crossing does not drift with L. In disordered
    chains it does, so there ν describes only the sizes at hand.

    Args:
        L: The size at each point. There must be three sizes or more.
        W: The swept parameter at each point.
        values: y at each point, as an `Estimate`.

    Returns:
        W_c and ν, as two `Estimate` objects whose notes give the quality of the fit. They have no values if the
        curves do not cross, or if fewer than eight points lie near the crossing.
    """
    L = as_sizes(L)
    found = find_collapse(L, finite_list(W, "W"), as_curve(values, len(L)))
    return found.critical, found.exponent


def find_collapse(L: ArrayLike, W: ArrayLike, values: Sequence[Estimate]) -> Collapse:
    """As `scaling_collapse`, with what a figure needs."""
    sizes, L, W = known_points(L, values)[0], np.asarray(L, float), np.asarray(W, float)
    if W.shape != L.shape or (L <= 0).any():
        raise InputError("a collapse needs a size above 0, a W and a value for each point")
    if len(set(sizes)) < _FEWEST_SIZES:
        return _no_collapse("a collapse needs three sizes")
    start = _widest_crossing(L, W, values)
    if start is None or start.fit is None:
        return _no_collapse("the curves have no crossing to collapse around")
    near = (start.fit.x[0] <= W) & (start.fit.x[-1] >= W) & [value.error is not None for value in values]
    if len(set(L[near])) < _FEWEST_SIZES or near.sum() < 4 * _POINTS_A_TERM:
        return _no_collapse("too few points near the crossing")
    draws = np.array([value.draws for value, kept in zip(values, near, strict=True) if kept])
    return _fitted(L[near], W[near], fill_gaps(draws), errors_of(draws), start.position.draws[0])


def _no_collapse(reason: str) -> Collapse:
    return Collapse(unsupported(reason), unsupported(reason))


def _widest_crossing(L: Array, W: Array, values: Sequence[Estimate]) -> Crossing | None:
    """The crossing of the smallest size with the largest one that gives any."""
    smallest, *others = ({W[i]: values[i] for i in np.flatnonzero(size == L)} for size in np.unique(L))
    for larger in reversed(others):
        shared = [at for at in smallest if at in larger]
        for rising in (False, True):
            found = find_crossing(shared, [smallest[at] for at in shared], [larger[at] for at in shared], rising)
            if found.fit is not None:
                return found
    return None


def _terms(x: Array, scale: float, degree: int) -> Array:
    """Polynomials in arctan x level off on both sides, as f does."""
    return chebvander(np.arctan(x / scale) / (np.pi / 2), degree)


def _fitted(L: Array, W: Array, draws: Array, errors: Array, guess: float) -> Collapse:
    """Fits W_c, ν and f, starting from a guess of W_c."""
    weighted = draws / errors[:, None]

    def variable(parameters: Array) -> Array:
        return (W - parameters[0]) * L ** parameters[1]

    def project(parameters: Array, degree: int, data: Array) -> tuple[Array, Array]:
        """The coefficients of the best f, and what it leaves."""
        x = variable(parameters)
        design = _terms(x, 2 * x.std(), degree) / errors[:, None]
        coefficients = np.linalg.lstsq(design, data, rcond=None)[0]
        return coefficients, data - design @ coefficients

    def misfit(degree: int) -> Callable[[Array], Array]:
        return lambda parameters: project(parameters, degree, weighted[:, 0])[1]

    bounds = [W.min(), 0], [W.max(), _LARGEST_INVERSE_EXPONENT]
    degrees = range(1, min(_HIGHEST_DEGREE, len(W) // _POINTS_A_TERM - 2) + 1)
    fits: dict[int, Any] = {
        degree: least_squares(misfit(degree), [guess, 1], bounds=bounds, x_scale=[np.ptp(W), 1]) for degree in degrees
    }
    degree = min(fits, key=lambda degree: 2 * fits[degree].cost + COST_OF_A_TERM * degree)
    best = fits[degree]
    quality = Quality(len(W), degree + 3, 2 * best.cost)
    # One Gauss–Newton step takes each resample to its own best parameters.
    coefficients, left = project(best.x, degree, weighted)
    critical, inverse = quality.widened(best.x[:, None] - np.linalg.pinv(best.jac) @ (left - left[:, :1]))
    if best.active_mask.any() or inverse[0] < SIGNIFICANT * spread(inverse):
        return _no_collapse("the data do not fix W_c and ν")
    x, note = variable(best.x), f"{W.min():g} to {W.max():g}, {quality}"
    grid = np.linspace(x.min(), x.max(), 200)
    return Collapse(
        from_draws(critical, "", note),
        from_draws(1 / np.where(inverse > 0, inverse, np.nan), "ν is not positive", note),
        {size: Curve(x, draws.T).where(size == L) for size in np.unique(L)},
        Curve(grid, (_terms(grid, 2 * x.std(), degree) @ quality.widened(coefficients)).T),
        quality,
    )
