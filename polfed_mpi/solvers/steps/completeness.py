"""The check that no level is missing. docs/explanation/completeness.md says what it proves."""

from collections.abc import Callable, Sequence

import numpy as np
from scipy.special import gammaincinv

from ...arrays import Array
from ...models.circuits.propagator import Propagator
from ...models.hamiltonian import Hamiltonian
from ..circle.phases import cosine_series
from .vectors import Vectors

MISS_PROBABILITY = 1e-9
_MOST_STEPS = 150
_NEGLIGIBLE = 1e-300  # keeps a probe that has vanished from dividing by zero


def least_weight(probe_count: int) -> float:
    """What Gaussian probes have of any one eigenvector, but for MISS_PROBABILITY."""
    return float(2 * gammaincinv(probe_count / 2, MISS_PROBABILITY))


def nothing_beyond(basis: Vectors, apply: Callable[[Array], Array], limits: Sequence[float], probes: Array) -> bool:
    """Whether the operator, off the basis, has no eigenvalue beyond the limits. Collective.

    `limits` is (lower, upper), and either may be infinite. `probes` has independent standard normal
    entries, so a missing eigenvector takes a χ²-distributed weight of them. Lanczos on each probe
    bounds the weight beyond a limit x by ‖probe‖² / Σ p_k(x)², with p_k the Lanczos polynomials.
    The answer is yes once that is too small for a χ² variable, but for MISS_PROBABILITY.
    """
    layout = basis.layout
    if basis.size == layout.size:
        return True
    too_small = least_weight(probes.shape[1])
    finite = np.isfinite(limits)
    x, outward = np.array(limits)[finite, None], np.array([-1.0, 1.0])[finite, None]

    current = basis.project_out(basis.project_out(probes))
    weights = layout.norms(current) ** 2 + _NEGLIGIBLE
    if weights.sum() < too_small or limits[0] >= limits[1]:
        return bool(weights.sum() < too_small)
    current, previous, beta = current / np.sqrt(weights), np.zeros_like(current), np.zeros(len(weights))
    p: Array = np.ones((len(x), len(weights)))
    previous_p: Array = np.zeros_like(p)
    sums = p**2
    for _ in range(_MOST_STEPS):
        image = apply(current) - beta * previous
        alpha = layout.column_dots(current, image)
        image = basis.project_out(image - alpha * current)
        next_beta = np.maximum(layout.norms(image), 1e-16 * np.abs(x).max())
        # The sign makes every p_k positive as long as no Ritz value lies beyond x.
        p, previous_p = (outward * (x - alpha) * p - beta * previous_p) / next_beta, p
        unsettled = weights / sums > 1e-6 * too_small
        if (unsettled & ~(p > 0)).any():
            return False
        p = np.where(unsettled, p, 0.0)
        sums = sums + p**2
        if (weights / sums).sum() < too_small:
            return True
        current, previous, beta = image / next_beta, current, next_beta
    return False


def without_levels(hamiltonian: Hamiltonian, probes: Array, levels: list[float], window: tuple[float, float]) -> Array:
    """The probes times Π (H − level), for levels outside the window. Collective.

    The product is scaled to be at least 1 throughout the window, so a level missing there keeps its χ² weight.
    """
    if isinstance(hamiltonian, Propagator):
        return _without_phases(hamiltonian, probes, levels, window)
    for level in levels:
        probes = hamiltonian.apply(probes) - level * probes
    # Between two of its roots, the product's magnitude is log-concave, so it is least at an end.
    return probes / np.abs(np.subtract.outer(window, levels)).prod(axis=1).min()


def _without_phases(operator: Propagator, probes: Array, phases: list[float], window: tuple[float, float]) -> Array:
    """Likewise with sin(φ − phase), which keeps real probes real, unless its other root lies in the window."""
    for phase in phases:
        at_ends = np.sin(np.subtract(window, phase))
        if at_ends.prod() > 0 and window[1] - window[0] < np.pi:
            probes = cosine_series(operator, phase, np.array([0, -1j]), probes) / np.abs(at_ends).min()
    return probes
