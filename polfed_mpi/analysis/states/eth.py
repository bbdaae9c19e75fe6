"""The eigenstate thermalization hypothesis (ETH): how the elements ⟨m|O|n⟩ depend on energy and frequency."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ...arrays import Array, as_numbers, as_sequence, finite_list
from ...errors import InputError
from ..fits.estimates import Curve, pooled_means
from ..spectra.levels import DEGENERATE, checked_phases

_BINS_A_DECADE = 6
_DECADES = (-30, 30)
_FEWEST_PAIRS_A_BIN = 10


@dataclass(frozen=True, eq=False)
class Elements:
    """One operator's matrix elements. The diagonal is the first realization's: a mean would wash it out."""

    levels: Array
    ends: Array  # of that realization's whole spectrum
    diagonal: Array
    variance: Curve | None  # of the others, against the frequency, from all realizations


def off_diagonal_variance(levels: ArrayLike, elements: ArrayLike, phases: str | None = None) -> tuple[Array, Array]:
    """How the size of an operator's matrix elements between eigenstates depends on their difference in energy.

    The pairs of states m and n are sorted by their frequency `ω = |E_m − E_n|` into bins, six for each factor of
    ten. Under the eigenstate thermalization hypothesis, the mean of `|⟨m|O|n⟩|²` in a bin is a smooth function of
    ω, divided by the number of states. Degenerate pairs, and bins with fewer than ten pairs, are left out.

    Args:
        levels: The levels of one realization.
        elements: The matrix `⟨m|O|n⟩` in the same order, as from `pm.observables.matrix_elements`.
        phases: `"all"` or `"window"` for the phases of a unitary, as in `gap_ratios`. With either, ω is the distance
            along the circle.

    Returns:
        Two arrays: the mean frequency of each bin, and its mean squared element.

    Example:
        >>> pairs = pm.solve(pm.models.xxz(8, W=1.0, seed=1), nev=40)
        >>> elements = pm.observables.matrix_elements(pairs, pm.models.Sz(0))
        >>> omega, variance = pm.analysis.off_diagonal_variance(pairs.values, elements)
    """
    levels, elements = finite_list(levels, "levels"), as_numbers(as_sequence(elements, "the elements"), "the elements")
    if elements.shape != levels.shape * 2:
        raise InputError(
            f"the elements must be a matrix with a row and a column for each of the {levels.size} levels, "
            f"and have the shape {elements.shape}"
        )
    curve = variance_curve([levels], [elements], checked_phases(phases) is not None, 0)
    return curve.x, curve.y


def variance_curve(spectra: Sequence[Array], matrices: Sequence[Array], on_circle: bool, seed: int) -> Curve:
    binned = [_binned(levels, matrix, on_circle) for levels, matrix in zip(spectra, matrices, strict=True)]
    pairs, frequencies, squares = np.swapaxes(binned, 0, 1)
    kept = pairs.sum(axis=0) >= _FEWEST_PAIRS_A_BIN
    mean_frequencies = frequencies.sum(axis=0)[kept] / pairs.sum(axis=0)[kept]
    return Curve(mean_frequencies, pooled_means(squares[:, kept], pairs[:, kept], seed))


def _binned(levels: Array, matrix: Array, on_circle: bool) -> Array:
    """For each bin: the number of pairs, the sum of their frequencies, and that of their squared elements."""
    m, n = np.triu_indices(len(levels), 1)
    omega = np.abs(levels[m] - levels[n])
    omega = np.minimum(omega, 2 * np.pi - omega) if on_circle else omega
    # Between degenerate states the elements depend on an arbitrary choice of basis.
    apart = omega > DEGENERATE * np.abs(levels).max(initial=0)
    m, n, omega = m[apart], n[apart], omega[apart]
    squares = (np.abs(matrix[m, n]) ** 2 + np.abs(matrix[n, m]) ** 2) / 2
    bins = ((np.log10(omega).clip(*_DECADES) - _DECADES[0]) * _BINS_A_DECADE).astype(int)
    count = (_DECADES[1] - _DECADES[0]) * _BINS_A_DECADE + 1
    return np.array([np.bincount(bins, weights, count) for weights in (None, omega, squares)])
