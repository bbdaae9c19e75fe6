"""The Thouless time, at which the form factor joins the ramp of random matrices."""

import numpy as np

from ...arrays import Array
from ..fits.estimates import Curve, Estimate, from_draws, spread, unsupported
from .ensembles import GOE, Ensemble
from .form_factor import SMOOTHING, smoothed_form_factor
from .levels import Spectra, as_rows

THRESHOLD = 0.1  # K has reached the ramp when ln(K / K_ramp) is below this
_EXCESS = np.expm1(THRESHOLD)  # the same for K / K_ramp − 1
_HIDDEN = 8  # below τ ≈ 5 / levels the weight's own transform hides K, and it still lifts K up to here
_NO_RAMP = 0.8  # Poisson levels, with K = 1, come within the threshold near τ = 1
_LATEST = 1.5
_FEWEST_REALIZATIONS = 5
_FEWEST_TIMES = 15
_WIDTHS = (0.4, 0.2, 0.1)  # in ln τ, of the local fits
_POWERS = np.geomspace(0.6, 8.5, 24)[:, None]


def thouless_tau(unfolded: Spectra) -> Estimate:
    """The Thouless time t_Th, after which a spectrum behaves like a random matrix's, in units of the Heisenberg time.

    It is the first τ at which the form factor K, with its noise smoothed away, has come down to the ramp of the GOE:
    ln(K / K_GOE) < 0.1. Multiply it by `heisenberg_time` for t_Th itself.

    Args:
        unfolded: Levels with a mean spacing of 1, as from `unfold`, with one realization a row.

    Returns:
        The time as an `Estimate`. It has no value from fewer than five realizations, if it lies below 8 over the
        number of levels or above 0.8, or if K is too noisy.
    """
    rows = as_rows(unfolded)
    return thouless_tau_from(smoothed_form_factor(rows), len(rows), min(map(len, rows)), GOE, on_circle=False)


def thouless_tau_from(K: Curve, realizations: int, levels: int, ensemble: Ensemble, on_circle: bool) -> Estimate:
    """As `thouless_tau`, from a smoothed form factor and for any ensemble."""
    earliest = (1 if on_circle else _HIDDEN) / levels
    K = K.where((K.x >= earliest) & (K.x <= _LATEST))
    if realizations < _FEWEST_REALIZATIONS or len(K.x) < _FEWEST_TIMES:
        return unsupported("too few realizations or levels for a Thouless time")
    tau = K.x if on_circle else K.x * np.cosh(SMOOTHING)  # the centres of the stretches that K is averaged over
    excess = K.draws / ensemble.form_factor(tau) - 1
    times = arrival_times(tau, excess)
    too_early = f"the Thouless time is below the τ = {earliest:.2g} that {levels} levels resolve"
    if np.isfinite(times[0]) and not _starts_above_ramp(tau, excess, times[0]):
        return unsupported(too_early)
    early, late = times <= tau[0], ~(times < _NO_RAMP)
    no_ramp = f"K has no {ensemble.label(on_circle)} ramp before the Heisenberg time"
    mostly_early = early[0] or early.sum() > late.sum()
    found = from_draws(np.where(early | late, np.nan, times), too_early if mostly_early else no_ramp)
    return unsupported("too noisy: the error exceeds the time") if (found.error or 0) > (found.value or 0) else found


def arrival_times(tau: Array, excess: Array) -> Array:
    """When each draw of K / K_ramp − 1 falls below the threshold. Wide fits serve unless narrower ones disagree."""
    times = _first_below_threshold(tau, _locally_fitted(tau, excess, _WIDTHS[0]))
    for width in _WIDTHS[1:]:
        narrower = _first_below_threshold(tau, _locally_fitted(tau, excess, width))
        shift = np.log(narrower / times)
        if not abs(shift[0]) > 2 * spread(shift):
            break
        times = narrower
    return times


def _locally_fitted(tau: Array, excess: Array, width: float) -> Array:
    """At each τ, the value of the power of τ that best fits the excess around it.

    The first dip of the raw K below the threshold would come too early, by more the noisier K is.
    """
    fitted, draws = np.empty_like(excess), np.arange(len(excess))
    for column, centre in enumerate(tau):
        distance = np.log(tau / centre)
        # K averages independent values in proportion to Δτ, and its error is in proportion to K.
        weights = np.gradient(tau) / (1 + _EXCESS * np.exp(-2 * distance)) ** 2
        weights *= np.exp(-((distance / width) ** 2) / 2) * (np.abs(distance) < 3 * width)
        shapes = np.exp(-_POWERS * distance)
        norms, overlaps = shapes**2 @ weights, excess @ (shapes * weights).T
        best = (overlaps / np.sqrt(norms)).argmax(axis=1)
        fitted[:, column] = overlaps[draws, best] / norms[best]
    return fitted


def _first_below_threshold(tau: Array, excess: Array) -> Array:
    """τ[0] for a draw that starts below it, and NaN for one that never gets there."""
    below, draws = excess < _EXCESS, np.arange(len(excess))
    after = below.argmax(axis=1)
    before = np.maximum(after - 1, 0)
    fall = np.where(after > 0, excess[draws, before] - excess[draws, after], np.inf)
    times = tau[before] * (tau[after] / tau[before]) ** ((excess[draws, before] - _EXCESS) / fall)
    return np.where(below.any(axis=1), times, np.nan)


def _starts_above_ramp(tau: Array, excess: Array, arrival: float) -> bool:
    """Whether K lies significantly above the ramp before `arrival`, and is not just lifted by noise."""
    lift = np.log1p(excess[:, : max(3, int(np.searchsorted(tau, arrival)))].mean(axis=1))
    return bool(lift[0] - 3 * spread(lift) > THRESHOLD)
