"""The quantum sun: a chaotic dot, and spins that are coupled to it ever more weakly."""

import math

import numpy as np

from ...arrays import Array
from ...validation import real_number, whole_number
from ..builders import spin_model
from ..model import Model
from ..operators import ZERO, Operator, Sm, Sp, Sx, Sz
from ..registry import named_model
from .disorder import random_source, zeeman
from .lattices import site_count


@named_model
def quantum_sun(
    L: int,
    W: float = 0.5,
    seed: int = 0,
    *,
    alpha: float = 0.75,
    dot: int = 3,
    g0: float = 1.0,
    gamma: float = 1.0,
    hz: float = 1.0,
    zeta: float = 0.2,
) -> Model:
    """The quantum sun, a model of how a small chaotic region thermalizes the spins around it.

    The first D of the L spins ½ form the dot, and j counts the L − D others from 0. With Sz = ±½::

        H = γ R / √(2^D + 1) + g₀ Σ_j α^(u_j) Sx_{n(j)} Sx_{D+j} + Σ_j h_j Sz_{D+j}

    The seed draws, in this order: the fields h_j, uniform in [hz − W, hz + W]; the distances u_j, uniform in
    [j − ζ, j + ζ], after which u_0 is set to 0; the spin n(j) of the dot to which spin j is coupled; and a standard
    normal matrix A, which gives the random matrix R = (A + Aᵀ)/√2 on the dot. The rows are all 2^L states.

    Args:
        L: The number of spins, those of the dot included.
        W: The half-width of the range of the fields.
        seed: Chooses the realization of the disorder.
        alpha: The factor α by which the coupling falls from one spin to the next.
        dot: The number D of spins in the dot, at most 5.
        g0: The coupling g₀ of the nearest spin.
        gamma: The energy scale γ of the dot.
        hz: The mean of the fields.
        zeta: The scatter ζ of the distances.

    Returns:
        The model, for `solve` or `spectrum`.
    """
    dot = whole_number("dot", dot, 1, min(5, site_count(L)))
    alpha, g0, zeta = (real_number("alpha", alpha, 1e-100, 10), real_number("g0", g0), real_number("zeta", zeta, 0, 1))
    W, outside, source = real_number("W", W, 0, 1e100), L - dot, random_source(seed)
    h = real_number("hz", hz) + source.uniform(-W, W, outside)
    distances = np.arange(outside) + source.uniform(-zeta, zeta, outside) * (np.arange(outside) > 0)
    partners = source.integers(dot, size=outside)
    gaussian = source.standard_normal((2**dot, 2**dot))
    goe = real_number("gamma", gamma) * (gaussian + gaussian.T) / math.sqrt(2 * (2**dot + 1))
    rays = sum(g0 * alpha ** distances[j] * Sx(partners[j]) * Sx(dot + j) for j in range(outside))
    return spin_model(_on_first_sites(goe, dot) + rays + zeeman(h, dot), L, fields=np.r_[np.zeros(dot), h])


def _on_first_sites(matrix: Array, count: int) -> Operator:
    """The operator that acts as `matrix` on the first `count` spins."""
    if count == 0:
        return ZERO + matrix[0, 0]
    site, half = count - 1, len(matrix) // 2
    down, up = slice(half), slice(half, None)
    quarters = ((down, down, 0.5 - Sz(site)), (down, up, Sm(site)), (up, down, Sp(site)), (up, up, 0.5 + Sz(site)))
    return sum((factor * _on_first_sites(matrix[rows, columns], site) for rows, columns, factor in quarters), ZERO)
