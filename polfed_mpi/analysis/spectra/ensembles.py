"""What large random matrices, and uncorrelated levels, give for each statistic."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import sici

from ...arrays import Array, real_array


@dataclass(frozen=True)
class Ensemble:
    name: str
    circular_name: str  # of its kin among unitary matrices, which has the same statistics
    gap_ratio: float
    gap_ratio_density: Callable[[Array], Array]  # on 0 ≤ r ≤ 1
    form_factor: Callable[[Array], Array]
    number_variance: Callable[[Array], Array]

    def label(self, on_circle: bool) -> str:
        return self.circular_name if on_circle else self.name


def goe_form_factor(tau: ArrayLike) -> Array:
    """The spectral form factor of large random matrices of the Gaussian orthogonal ensemble (GOE).

    It is `2τ − τ ln(1 + 2τ)` up to τ = 1, which is called the ramp, and `2 − τ ln((2τ + 1) / (2τ − 1))` after that.

    Args:
        tau: The times τ, in units of the Heisenberg time.

    Returns:
        K at each τ, to compare with `form_factor`.
    """
    tau = real_array(tau, "tau")
    late = np.maximum(tau, 1.0)
    return np.where(tau <= 1, 2 * tau - tau * np.log1p(2 * tau), 2 - late * np.log((2 * late + 1) / (2 * late - 1)))


def _gue_number_variance(length: Array) -> Array:
    turn = 2 * np.pi * length
    sine, cosine = sici(turn)
    return (np.log(turn) + np.euler_gamma + 1 - np.cos(turn) - cosine) / np.pi**2 + length * (1 - 2 * sine / np.pi)


def _goe_number_variance(length: Array) -> Array:
    sine = sici(np.pi * length)[0] / np.pi
    return 2 * _gue_number_variance(length) + sine**2 - sine


def _surmise(beta: int, norm: float) -> Callable[[Array], Array]:
    return lambda r: 2 * (r + r**2) ** beta / (1 + r + r**2) ** (1 + 1.5 * beta) / norm


# The gap ratios and their densities are from Atas et al., arXiv:1212.5611.
POISSON = Ensemble("Poisson", "Poisson", 2 * math.log(2) - 1, lambda r: 2 / (1 + r) ** 2, np.ones_like, np.asarray)
GOE = Ensemble("GOE", "COE", 0.5307, _surmise(1, 8 / 27), goe_form_factor, _goe_number_variance)
GUE = Ensemble(
    "GUE", "CUE", 0.5996, _surmise(2, 4 * math.pi / (81 * 3**0.5)), lambda tau: np.minimum(tau, 1), _gue_number_variance
)
