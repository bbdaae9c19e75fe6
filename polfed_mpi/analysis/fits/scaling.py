"""Extrapolations in the size, and the law of the Thouless times."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from .estimates import Estimate, from_draws, spread, unsupported
from .polynomials import SIGNIFICANT, Fit, as_curve, as_sizes, fit_line, known_points


def line_in_inverse_size(L: ArrayLike, crossings: Sequence[Estimate]) -> Fit | None:
    L, draws = known_points(L, crossings)
    return fit_line(1 / L, draws)


def line_in_size(L: ArrayLike, thresholds: Sequence[Estimate]) -> Fit | None:
    return fit_line(*known_points(L, thresholds))


def critical_disorder(L: ArrayLike, crossings: Sequence[Estimate]) -> Estimate:
    """The critical disorder W_C of an infinite system, from the crossings of finite ones.

    The line `W*(L) = W_C + a / L` is fitted to them. The error does not include the doubt about that law.

    Args:
        L: For each crossing, the mean of its two sizes.
        crossings: The results of `crossing`.

    Returns:
        W_C as an `Estimate`, with the quality of the fit in its note. It needs three crossings that have values.
    """
    if (line := line_in_inverse_size(as_sizes(L), crossings)) is None:
        return unsupported("fewer than three crossings")
    return from_draws(line.coefficients[0], "", str(line.quality))


def meeting_size(
    crossing_sizes: ArrayLike, crossings: Sequence[Estimate], sizes: ArrayLike, thresholds: Sequence[Estimate]
) -> Estimate:
    """The size L_0 at which the end of the ergodic regime would catch up with the crossings.

    A line in L is fitted to the thresholds W_T, and a line in 1/L to the crossings `W*`. Both trends cannot go on
    beyond the size L_0 at which these meet, so it tells how large a system must be to decide between them.

    Args:
        crossing_sizes: For each crossing, the mean of its two sizes.
        crossings: The results of `crossing`.
        sizes: The size L of each threshold.
        thresholds: The results of `threshold_disorder`.

    Returns:
        L_0 as an `Estimate`. It needs three values of each kind, and lines that meet beyond the largest of `sizes`.
    """
    sizes = as_sizes(sizes)
    upper, lower = line_in_inverse_size(as_sizes(crossing_sizes), crossings), line_in_size(sizes, thresholds)
    if upper is None or lower is None:
        return unsupported("fewer than three values of W* or of W_T")
    (limit, drift), (start, slope) = upper.coefficients, lower.coefficients
    # Where the ergodic side is at large values of the parameter, all three change sign.
    gap, drift, slope = np.sign(slope[0]) * np.array([limit - start, drift, slope])
    with np.errstate(invalid="ignore", divide="ignore"):
        size = (gap + np.sqrt(gap**2 + 4 * slope * drift)) / (2 * slope)
    beyond = (slope > 0) & (size > sizes.max())
    return from_draws(
        np.where(beyond, size, np.nan), "the two lines do not meet beyond the sizes studied", f"W_T has {lower.quality}"
    )


def thouless_line(L: ArrayLike, W: ArrayLike, times: Sequence[Estimate]) -> Fit | None:
    """ln(t_Th / L²) against W."""
    scaled = [
        replace(time, draws=np.log(time.draws / size**2)) for size, time in zip(np.asarray(L), times, strict=True)
    ]
    return fit_line(*known_points(W, scaled))


def thouless_scaling(L: ArrayLike, W: ArrayLike, times: Sequence[Estimate]) -> tuple[Estimate, Estimate]:
    """Fits the law `t_Th = t_0 L² exp(W/Ω)` to Thouless times.

    The law is for times far below the Heisenberg time, so leave the others out. `polfed-mpi analyze` keeps those
    below a tenth of it.

    Args:
        L: The size at each point.
        W: The disorder at each point.
        times: The Thouless time t_Th at each point, as an `Estimate`. It is `thouless_tau` times `heisenberg_time`.

    Returns:
        t_0 and Ω, as two `Estimate` objects whose notes give the quality of the fit. They have no values from fewer
        than three times, or if the slope 1/Ω is below two of its errors.
    """
    L = as_sizes(L)
    if (line := thouless_line(L, W, as_curve(times, len(L)))) is None:
        return (unsupported("fewer than three Thouless times far below t_H, or only one W"),) * 2
    (intercept, slope), note = line.coefficients, str(line.quality)
    if slope[0] < SIGNIFICANT * spread(slope):
        return (unsupported("t_Th does not grow significantly with W"),) * 2
    omega = 1 / np.where(slope > 0, slope, np.nan)
    return from_draws(np.exp(intercept), "", note), from_draws(omega, "t_Th does not grow with W", note)
