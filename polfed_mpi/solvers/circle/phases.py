"""Arithmetic on the circle."""

import numpy as np
from numpy.typing import ArrayLike

from ...arrays import Array
from ...models.circuits.propagator import Propagator

_ROUNDING = 1e-12  # a phase this near −π is π, so that the copies of a level there stay together


def near(target: float, eigenvalues: Array) -> Array:
    """The phases of these complex numbers, within π of the target."""
    return target + np.angle(eigenvalues * np.exp(-1j * target))


def wrapped(phases: Array) -> Array:
    """In (−π, π]."""
    phases = phases - 2 * np.pi * np.round(phases / (2 * np.pi))
    return np.where(phases < _ROUNDING - np.pi, np.pi, np.minimum(phases, np.pi))


def turns(target: float, steps: ArrayLike) -> Array:
    """exp(−i target steps). The product of the two would lose digits in double precision."""
    return np.exp(-1j * (np.longdouble(target) * np.asarray(steps))).astype(complex)


def cosine_series(operator: Propagator, target: float, coefficients: Array, block: Array) -> Array:
    """Σ Re(coefficients[m] exp(im(φ − target))) times the block. For a symmetric U that is real. Collective."""
    weights = coefficients[1:] * turns(target, np.arange(1, len(coefficients)))
    total = operator.series(block, weights)[1]
    if operator.is_symmetric:
        return np.asfortranarray(coefficients[0].real * block + total.real)
    return np.asfortranarray(
        coefficients[0].real * block + (total + operator.series(block, weights.conj(), True)[1]) / 2
    )
