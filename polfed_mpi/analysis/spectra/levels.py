"""Gap ratios and unfolding. Levels run along the last axis, and realizations along the first."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.polynomial import Chebyshev
from numpy.typing import ArrayLike

from ...arrays import Array, as_sequence, real_array
from ...errors import InputError
from ...validation import is_list, one_of, whole_number
from ..fits.estimates import Curve, Estimate, as_estimate, binned_sums, mean_estimate, pooled_means, unsupported

Spectra = ArrayLike | Sequence[Array]  # the realizations may differ in length
ENERGY_DENSITY_STEP = 0.05
_OF_A_SOLVE = "; for the result of a solve, pass its levels, pairs.values"
DEGENERATE = 1e-13  # of the largest level
_VANISHING_RATIO, _MANY = 1e-6, 0.01  # uncorrelated levels have 2e-6 of their ratios below that
_FEWEST_RATIOS_A_BIN = 50
_RATIOS_A_BIN_OF_P = 300
_LONG_WAVES, _STRONG_WAVE = (1, 2, 3, 4), 0.05  # the density then varies by ±10%
_BEYOND_CHANCE = 3.5  # uncorrelated phases pass it in one spectrum of 50,000


def as_rows(spectra: Spectra) -> list[Array]:
    """Each realization's levels, ascending."""
    rows = as_sequence(spectra, "spectra", any_order=True)
    if not (is_list(rows) and len(rows) and np.iterable(rows[0])):
        rows = [rows]
    rows = [real_array(row, "spectra", any_order=True, advice=_OF_A_SOLVE) for row in rows]
    if not all(row.ndim == 1 and np.isfinite(row).all() for row in rows):
        raise InputError("spectra must be finite real numbers, with one realization a row")
    return [np.sort(row) for row in rows]


def checked_phases(phases: str | None) -> str | None:
    return None if phases is None else one_of("phases", phases, ("all", "window"))


def cut_circle(phases: Array) -> Array:
    """A window of ascending phases as levels on a line: the circle is cut in the widest gap, which lies outside it."""
    if not phases.size:
        return phases
    widest = np.diff(phases, append=phases[..., :1] + 2 * np.pi).argmax(axis=-1)
    return np.sort(phases - 2 * np.pi * (np.arange(phases.shape[-1]) > widest[..., None]))


def are_uneven(spectra: Sequence[Array]) -> bool:
    """Whether the density of all phases has, in most realizations, a long wave that is both strong and no accident."""
    waves = [max(abs(np.exp(1j * turns * phases).mean()) for turns in _LONG_WAVES) for phases in spectra]
    return bool(np.median(waves) > max(_STRONG_WAVE, _BEYOND_CHANCE / np.sqrt(len(spectra[0]))))


def gap_ratios(levels: ArrayLike, phases: str | None = None) -> Array:
    """The gap ratios of a spectrum: the smaller of each two consecutive gaps between levels, over the larger.

    Their mean is 0.386 for uncorrelated levels, 0.531 for the GOE and 0.600 for the GUE. They need no unfolding,
    but the levels must come from one symmetry sector.

    Args:
        levels: The levels, such as `pairs.values`, in any order; or an array with one realization a row.
        phases: For the phases of a unitary, `"all"` if these are all of them, or `"window"` if they are a part,
            which may reach across ±π. None for energies.

    Returns:
        The ratios along the last axis, from 0 to 1. Of n levels there are n − 2, or n with `phases="all"`. A ratio is
        NaN where both gaps vanish.

    Example:
        >>> pm.analysis.gap_ratios([0.0, 1.0, 3.0, 3.5]).tolist()
        [0.5, 0.25]
    """
    levels = np.sort(np.atleast_1d(real_array(levels, "levels", any_order=True, advice=_OF_A_SOLVE)))
    if checked_phases(phases) == "window":
        levels = cut_circle(levels)
    elif phases == "all" and levels.shape[-1] > 2:
        levels = np.concatenate([levels[..., -1:] - 2 * np.pi, levels, levels[..., :1] + 2 * np.pi], axis=-1)
    gaps = np.diff(levels)
    smaller, larger = np.minimum(gaps[..., 1:], gaps[..., :-1]), np.maximum(gaps[..., 1:], gaps[..., :-1])
    return smaller / np.where(larger > DEGENERATE * np.abs(levels).max(initial=0), larger, np.nan)


def mean_gap_ratio(spectra: Spectra, phases: str | None = None, seed: int | None = None) -> Estimate:
    """The mean r of the gap ratios of many realizations, with its error.

    r tells chaotic spectra (0.531 for the GOE, 0.600 for the GUE) from uncorrelated ones (0.386); see `gap_ratios`.
    The error comes from the spread between realizations, since the ratios of one are correlated.

    Args:
        spectra: The levels, with one realization a row. The rows may differ in length.
        phases: For the phases of a unitary, `"all"` if these are all of them, or `"window"` if they are a part,
            which may reach across ±π. None for energies.
        seed: Chooses the resamples, as in `mean_estimate`.

    Returns:
        r as an `Estimate`. It has no error from one realization, and no value if three levels coincide.

    Example:
        >>> uncorrelated = np.random.default_rng(1).uniform(size=(100, 500))
        >>> round(pm.analysis.mean_gap_ratio(uncorrelated).value, 2)
        0.39
    """
    return mean_of_ratios([gap_ratios(levels, phases) for levels in as_rows(spectra)], seed)


def mean_of_ratios(ratios: list[Array], seed: int | None) -> Estimate:
    """The mean of each realization's gap ratios, pooled."""
    sums, counts = np.array([(row.sum(), len(row)) for row in ratios]).T
    if not counts.any():
        return unsupported("a gap ratio needs three levels")
    if np.isnan(sums).any():
        return unsupported("degenerate levels leave gap ratios undefined")
    estimate = as_estimate(pooled_means(sums, counts, seed), len(ratios))
    if (np.concatenate(ratios) < _VANISHING_RATIO).mean() > _MANY:
        return replace(estimate, note="many levels are degenerate, which lowers r")
    return estimate


def ratio_distribution(ratios: list[Array], seed: int | None) -> Curve:
    """P(r), in 5 to 25 equal bins, as the number of ratios allows."""
    count = int(np.clip(sum(map(len, ratios)) // _RATIOS_A_BIN_OF_P, 5, 25))
    found = binned_sums([np.minimum(row * count, count - 1) for row in ratios], None, count)
    return Curve((np.arange(count) + 0.5) / count, count * pooled_means(found, found.sum(1, keepdims=True), seed))


def ratio_by_energy_density(spectra: list[Array], ratios: list[Array], seed: int | None) -> Curve:
    """From whole spectra: the mean r around each ε = (E − E_min) / (E_max − E_min) that has enough levels."""
    count = round(1 / ENERGY_DENSITY_STEP) + 1
    bins = [np.rint((row[1:-1] - row[0]) / np.ptp(row) / ENERGY_DENSITY_STEP) for row in spectra]
    sums, found = binned_sums(bins, ratios, count), binned_sums(bins, None, count)
    curve = Curve(np.round(np.arange(count) * ENERGY_DENSITY_STEP, 6), pooled_means(sums, found, seed))
    return curve.where(found.sum(axis=0) >= _FEWEST_RATIOS_A_BIN)


def staircases(rows: list[Array], degree: int) -> list[Chebyshev]:
    """For each realization, the smooth number of levels below an energy."""
    if (fewest := min(map(len, rows))) <= 2 * whole_number("the degree", degree, 1):
        raise InputError(f"unfolding with degree {degree} needs more than {2 * degree} levels, not {fewest}")
    if any(levels[0] == levels[-1] for levels in rows):
        raise InputError("levels that are all equal cannot be unfolded")
    return [Chebyshev.fit(levels, np.arange(len(levels)) + 0.5, degree) for levels in rows]


def unfold(spectra: ArrayLike, degree: int) -> Array:
    """Rescales levels so that their mean spacing is 1 everywhere.

    That removes the smooth density of states, and leaves the correlations that `form_factor` and `number_variance`
    measure. For each realization a polynomial is fitted to the number of levels below an energy, and each level is
    replaced by the polynomial's value there.

    Args:
        spectra: The levels of one realization, or an array with one realization a row.
        degree: That of the polynomial. 10 suits a whole spectrum, and 3 a window in its middle.

    Returns:
        The unfolded levels, in an array of the same shape.

    Raises:
        InputError: If the rows differ in length, or have no more than twice `degree` levels.

    Example:
        >>> levels = np.sqrt(np.arange(1, 101))
        >>> np.allclose(np.diff(pm.analysis.unfold(levels, degree=2)), 1)
        True
    """
    spectra = as_sequence(spectra, "spectra", any_order=True)
    rows = as_rows(spectra)
    if len(set(map(len, rows))) > 1:
        raise InputError("these spectra differ in length; unfold each by itself")
    unfolded = np.array([fit(row) for row, fit in zip(rows, staircases(rows, degree), strict=True)])
    return unfolded if np.iterable(spectra[0]) else unfolded[0]  # type: ignore[index]


def heisenberg_time(spectra: Spectra, degree: int) -> Estimate:
    """The Heisenberg time t_H: 2π times the number of levels per unit of energy, with ħ = 1.

    It is the time that resolves single levels, and the unit of τ in `form_factor`. The density is taken at the
    median level, around which the form factor is measured.

    Args:
        spectra: The levels, with one realization a row. The rows may differ in length.
        degree: That of the polynomial which gives the density, as in `unfold`.

    Returns:
        The mean over the realizations, as an `Estimate`.
    """
    rows = as_rows(spectra)
    return heisenberg_time_from(rows, staircases(rows, degree), None)


def heisenberg_time_from(rows: list[Array], fits: list[Chebyshev], seed: int | None) -> Estimate:
    slopes = [fit.deriv()(row[len(row) // 2]) for row, fit in zip(rows, fits, strict=True)]
    return mean_estimate(2 * np.pi * np.array(slopes), seed)
