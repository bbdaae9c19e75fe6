"""Statistics of single spectra. Levels run along the last axis, and realizations along the first."""

import math

import numpy as np
from numpy.polynomial import Chebyshev
from numpy.typing import ArrayLike

from ..arrays import Array
from ..errors import InputError
from .estimates import Estimate, mean_estimate, unsupported

GOE_GAP_RATIO = 0.5307  # Atas et al., arXiv:1212.5611
POISSON_GAP_RATIO = 2 * math.log(2) - 1
_DEGENERATE = 1e-13  # of the largest level


def gap_ratios(levels: ArrayLike) -> Array:
    """The smaller over the larger of each two consecutive gaps; NaN where both vanish."""
    levels = np.sort(np.asarray(levels, float))
    gaps = np.diff(levels)
    smaller, larger = np.minimum(gaps[..., 1:], gaps[..., :-1]), np.maximum(gaps[..., 1:], gaps[..., :-1])
    return smaller / np.where(larger > _DEGENERATE * np.abs(levels).max(initial=0), larger, np.nan)


def mean_gap_ratio(spectra: ArrayLike) -> Estimate:
    """The error comes from the spread between realizations, since levels of one are correlated."""
    ratios = gap_ratios(np.atleast_2d(np.asarray(spectra)))
    if not ratios.shape[1]:
        return unsupported("a gap ratio needs three levels")
    if np.isnan(ratios).any():
        return unsupported("degenerate levels leave gap ratios undefined")
    return mean_estimate(ratios.mean(axis=1))


def _staircases(spectra: ArrayLike, degree: int) -> list[tuple[Array, Chebyshev]]:
    rows = np.sort(np.atleast_2d(np.asarray(spectra, float)))
    if rows.shape[1] <= 2 * degree:
        raise InputError(f"unfolding with degree {degree} needs more than {2 * degree} levels, not {rows.shape[1]}")
    return [(levels, Chebyshev.fit(levels, np.arange(len(levels)) + 0.5, degree)) for levels in rows]


def unfold(spectra: ArrayLike, degree: int) -> Array:
    """Levels with unit mean spacing, by a polynomial fit to each staircase: degree 10 if full, 3 for a window."""
    return np.reshape([staircase(levels) for levels, staircase in _staircases(spectra, degree)], np.shape(spectra))


def heisenberg_time(spectra: ArrayLike, degree: int) -> Estimate:
    """2π times the density of states midway between the lowest and the highest level."""
    slopes = [staircase.deriv()((levels[0] + levels[-1]) / 2) for levels, staircase in _staircases(spectra, degree)]
    return mean_estimate(2 * np.pi * np.array(slopes))
