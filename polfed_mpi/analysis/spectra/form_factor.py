"""The spectral form factor K(τ), with τ in Heisenberg times."""

import functools
import math

import numpy as np
from numpy.typing import ArrayLike
from scipy.fft import next_fast_len, rfft
from scipy.optimize import least_squares

from ...arrays import Array, finite_list, real_array
from ...errors import InputError
from ...parallel.node import require_free
from ...validation import real_number, whole_number
from ..fits.estimates import Curve, pooled_means, resampled_means
from .ensembles import goe_form_factor
from .levels import Spectra, as_rows

SMOOTHING = 0.1  # tables and figures hold the mean of K from τ e^−SMOOTHING to τ e^SMOOTHING
_ETA = 0.3  # the Gaussian weight's width, in standard deviations of the levels
_LATEST = 3.0
_BYTES_PER_STEP = 48  # the complex traces and their update, the squares and their sum
_PHASES_AT_ONCE = 2048


def form_factor(unfolded: ArrayLike, tau: ArrayLike, smoothing: float = 0.0) -> Array:
    """The spectral form factor K(τ), the squared Fourier transform of the levels.

    It is `K = ⟨|Σ g(x) exp(−2πi x τ)|²⟩ / ⟨Σ g(x)²⟩`. The sums run over the unfolded levels x, and ⟨⟩ is the mean
    over realizations. The weight g hides the ends of the spectrum: it is a Gaussian around the mean of x, whose width
    is 0.3 standard deviations of x. K is 1 for uncorrelated levels. For chaotic ones it dips, and then climbs back
    to 1 along the ramp of `goe_form_factor`.

    Args:
        unfolded: Levels with a mean spacing of 1, as from `unfold`, with one realization a row.
        tau: The times τ, in units of the Heisenberg time.
        smoothing: If above 0, each K is the mean from `τ exp(−smoothing)` to `τ exp(smoothing)`, which has far less
            noise. The tables of `polfed-mpi analyze` use 0.1.

    Returns:
        K at each τ.

    Example:
        >>> uncorrelated = np.random.default_rng(1).uniform(0, 500, size=(100, 500))
        >>> pm.analysis.form_factor(uncorrelated, [0.5, 1.0], smoothing=0.2).round(1).tolist()
        [1.0, 1.0]
    """
    tau = finite_list(real_array(tau, "tau").ravel(), "tau")
    means = _powers(as_rows(unfolded), tau, real_number("smoothing", smoothing, 0, 100)).mean(axis=0)
    return means[1:] / means[0]


def smoothed_form_factor(unfolded: list[Array], seed: int | None = None) -> Curve:
    tau = _logarithmic_times(2 / max(min(map(len, unfolded)), 1))
    powers = _powers(unfolded, tau, SMOOTHING)
    return Curve(tau, pooled_means(powers[:, 1:], powers[:, :1], seed))


def _logarithmic_times(earliest: float) -> Array:
    return np.exp(np.arange(np.log(_LATEST), np.log(earliest), -SMOOTHING))[::-1]


def _powers(unfolded: list[Array], tau: Array, smoothing: float) -> Array:
    """For each realization: Σ g², then the squared sum at each τ."""
    if not all(len(levels) and levels[0] < levels[-1] for levels in unfolded):
        raise InputError("a form factor needs two different levels or more in each realization")
    if smoothing:
        entries = 48 * float(tau.max(initial=1.0)) * max(float(levels[-1]) - float(levels[0]) for levels in unfolded)
    else:
        entries = len(tau) * max(map(len, unfolded))
    require_free(min(_BYTES_PER_STEP * entries, 1e30), "the form factor of these levels at these times")
    rows = []
    for levels in unfolded:
        weights = np.exp(-(((levels - levels.mean()) / (_ETA * levels.std())) ** 2) / 2)
        if smoothing:
            power = _smoothed_power(levels - levels.min(), weights, tau, smoothing)
        else:
            power = np.abs(np.exp(-2j * np.pi * np.outer(tau, levels)) @ weights) ** 2
        rows.append(np.r_[weights @ weights, power])
    return np.array(rows)


def _smoothed_power(levels: Array, weights: Array, tau: Array, smoothing: float) -> Array:
    """An FFT of the levels spread on a fine grid gives every τ at once, so the mean uses all independent values."""
    spacing = 1 / (8 * tau.max(initial=1.0))
    length = next_fast_len(int(6 * levels.max() / spacing) + 2, real=True)
    cell, fraction = np.divmod(levels / spacing, 1)
    grid = np.bincount(np.r_[cell, cell + 1].astype(int), np.r_[weights * (1 - fraction), weights * fraction], length)
    power = np.abs(rfft(grid)[: length // 4]) ** 2 / _loss_by_spreading(length)
    # Summed from the far end, where values are small, so that the peak at τ = 0 does not swamp them.
    above = np.r_[np.cumsum(power[::-1])[::-1], 0]
    low, high = (tau * np.exp(sign * smoothing) * spacing * length for sign in (-1, 1))
    edges = np.arange(len(above)) - 0.5
    return (np.interp(low, edges, above) - np.interp(high, edges, above)) / (high - low)


@functools.lru_cache(maxsize=2)
def _loss_by_spreading(length: int) -> Array:
    return np.sinc(np.arange(length // 4) / length) ** 4


def circular_form_factor(phases: Spectra, steps: int) -> Array:
    """The spectral form factor of a unitary U with N phases φ, after each number t of periods.

    It is `K(t) = ⟨|Tr U^t|²⟩ / N`, where `Tr U^t = Σ exp(iφt)` and ⟨⟩ is the mean over realizations. Phases need no
    unfolding, and their Heisenberg time is N, so K(t) compares with `goe_form_factor` at τ = t / N.

    Args:
        phases: All N phases of each realization, with one realization a row.
        steps: The last t.

    Returns:
        K for t = 0, 1, …, `steps`.

    Example:
        >>> evenly_spaced = 2 * np.pi * np.arange(4) / 4
        >>> pm.analysis.circular_form_factor(evenly_spaced, steps=4).round(6).tolist()
        [4.0, 0.0, 0.0, 0.0, 4.0]
    """
    steps = whole_number("steps", steps, 0, 10**9)
    rows = as_rows(phases)
    require_free(_BYTES_PER_STEP * steps, f"the form factor at {steps} steps")
    return np.asarray(sum(_squared_traces(row, steps) / max(len(row), 1) for row in rows)) / len(rows)


def _squared_traces(phases: Array, steps: int) -> Array:
    """With t = a·side + b, the sums over phases for all t are one matrix product."""
    side = math.isqrt(steps) + 1
    traces = np.zeros((side, side), complex)
    for start in range(0, len(phases), _PHASES_AT_ONCE):
        angles = np.outer(np.arange(side), phases[start : start + _PHASES_AT_ONCE])
        traces += np.exp(1j * side * angles) @ np.exp(1j * angles).T
    return np.abs(traces.ravel()[: steps + 1]) ** 2


def smoothed_circular_form_factor(phases: list[Array], seed: int | None = None) -> Curve:
    """At τ = t / N. The early times, which are too few to average, stand each by itself."""
    count = len(phases[0])
    times = np.unique(np.rint(count * _logarithmic_times(1 / count)).astype(int))
    reach = (times * SMOOTHING).astype(int)
    rows = []
    for row in phases:
        below = np.cumsum(np.r_[0, _squared_traces(row, times[-1] + reach[-1])[1:]])
        rows.append((below[times + reach] - below[times - reach - 1]) / (2 * reach + 1) / count)
    return Curve(times / count, resampled_means(np.array(rows), seed))


def fit_form_factor(tau: ArrayLike, K: ArrayLike, start: ArrayLike | None = None) -> Array:
    """Fits `K_GOE(τ) + c1 exp(−c2 τ^c3)` to a form factor, as the POLFED paper does.

    K_GOE is `goe_form_factor`, and the second term is the excess over it at early times. The fit is to ln K. Later
    times weigh more, as they average more independent values.

    Args:
        tau: The times τ in units of the Heisenberg time, ascending and above 0.
        K: The form factor at each.
        start: A first guess of c1, c2 and c3. By default the best fit from four guesses is taken.

    Returns:
        An array of c1, c2 and c3.
    """
    tau, K = finite_list(tau, "tau"), finite_list(K, "K")
    if len(tau) != len(K) or not len(K) or min(tau.min(), K.min()) <= 0:
        raise InputError("the fit needs a K for each tau, and both must be above 0")
    if start is not None and (len(start := finite_list(start, "start")) != 3 or start.min() < 0):
        raise InputError("start must be three numbers, none of them negative")

    def misfit(logs: Array) -> Array:
        c = np.exp(logs)
        return np.sqrt(tau / tau.max()) * np.log((goe_form_factor(tau) + c[0] * np.exp(-c[1] * tau ** c[2])) / K)

    guesses = [start] if start is not None else [(K[0] * 2, scale**-0.5, 0.5) for scale in np.geomspace(tau[0], 1, 4)]
    bounds = np.log([[1e-8, 1e-4, 0.1], [1e8, 1e12, 4.0]])
    fits = [
        least_squares(misfit, np.clip(np.log(guess), *bounds), bounds=bounds, ftol=1e-5, max_nfev=60)
        for guess in guesses
    ]
    return np.exp(min(fits, key=lambda fit: fit.cost).x)
