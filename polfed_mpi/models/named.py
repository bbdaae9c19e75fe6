"""The named spin models. docs/models.md gives each formula; S = σ/2 throughout."""

import itertools
import math

import numpy as np

from ..arrays import Array
from ..validation import one_of, real_number, whole_number
from .basis import MAX_SITES
from .bonds import Bond, Bonds, checked_bonds
from .disorder import Fields, random_source, site_fields
from .model import Model
from .operators import Sm, Sp, SpinOperator, Sx, Sz
from .registry import named_model
from .spin_model import spin_model

_ZERO = SpinOperator({})


def _sites(L: int) -> int:
    return whole_number("L", L, 1, MAX_SITES)


def is_periodic(boundary: str) -> bool:
    return one_of("boundary", boundary, ("periodic", "open")) == "periodic"


def _chain(L: int, distance: int, coupling: float, boundary: str) -> list[Bond]:
    return [(i, (i + distance) % L, coupling) for i in range(L if is_periodic(boundary) else L - distance)]


def _zeeman(fields: Array, first_site: int = 0) -> SpinOperator:
    return sum((h * Sz(site) for site, h in enumerate(fields, first_site)), _ZERO)


def _xxz_on(bonds: list[Bond], delta: float, fields: Array, nup: int | str | None) -> Model:
    delta, L = real_number("delta", delta), len(fields)
    exchange = sum((J * ((Sp(i) * Sm(j) + Sm(i) * Sp(j)) / 2 + delta * Sz(i) * Sz(j)) for i, j, J in bonds), _ZERO)
    sector = None if nup == "all" else L // 2 if nup is None else whole_number(f"nup (with L = {L})", nup, 0, L)
    return spin_model(exchange + _zeeman(fields), L, sector, fields=fields)


@named_model
def xxz(
    L: int,
    W: float = 0.0,
    seed: int = 0,
    *,
    fields: Fields = None,
    delta: float = 1.0,
    j2: float = 0.0,
    boundary: str = "periodic",
    nup: int | str | None = None,
) -> Model:
    """The XXZ chain in fields uniform in [−W, W]. `nup` defaults to L // 2; "all" is the full space."""
    h = site_fields(_sites(L), W, seed, fields)
    return _xxz_on(_chain(L, 1, 1.0, boundary) + _chain(L, 2, real_number("j2", j2), boundary), delta, h, nup)


@named_model
def j1j2(
    L: int,
    W: float = 0.0,
    seed: int = 0,
    *,
    fields: Fields = None,
    delta: float = 0.55,
    j2: float = 1.0,
    boundary: str = "periodic",
    nup: int | str | None = None,
) -> Model:
    """The XXZ chain with next-nearest neighbours coupled too."""
    return xxz(L, W, seed, fields=fields, delta=delta, j2=j2, boundary=boundary, nup=nup)


@named_model
def quasiperiodic(
    L: int,
    W: float = 0.0,
    seed: int = 0,
    *,
    beta: float = (math.sqrt(5) - 1) / 2,
    phase: float | None = None,
    delta: float = 1.0,
    j2: float = 0.0,
    boundary: str = "periodic",
    nup: int | str | None = None,
) -> Model:
    """The XXZ chain in fields W cos(2π beta i + phase). The seed draws the phase, unless it is given."""
    phase = random_source(seed).uniform(0, 2 * math.pi) if phase is None else real_number("phase", phase)
    h = real_number("W", W, 0) * np.cos(2 * math.pi * real_number("beta", beta) * np.arange(_sites(L)) + phase)
    return xxz(L, fields=h, delta=delta, j2=j2, boundary=boundary, nup=nup)


@named_model
def power_law(
    L: int,
    W: float = 0.0,
    seed: int = 0,
    *,
    alpha: float = 3.0,
    fields: Fields = None,
    delta: float = 1.0,
    boundary: str = "periodic",
    nup: int | str | None = None,
) -> Model:
    """XXZ couplings 1 / distance^alpha between all pairs; on a ring, the shorter way round."""
    h, alpha, ring = (site_fields(_sites(L), W, seed, fields), real_number("alpha", alpha, 0), is_periodic(boundary))
    pairs = itertools.combinations(range(L), 2)
    return _xxz_on([(i, j, (min(j - i, L + i - j) if ring else j - i) ** -alpha) for i, j in pairs], delta, h, nup)


@named_model
def bond_xxz(
    L: int,
    W: float = 0.0,
    seed: int = 0,
    *,
    bonds: Bonds,
    fields: Fields = None,
    delta: float = 1.0,
    nup: int | str | None = None,
) -> Model:
    """XXZ on any graph. `bonds` holds (i, j) or (i, j, J), or names a file of them."""
    h = site_fields(_sites(L), W, seed, fields)
    return _xxz_on(checked_bonds(bonds, L), delta, h, nup)


@named_model
def ising(
    L: int,
    W: float = 0.0,
    seed: int = 0,
    *,
    hx: float = 1.0,
    hz: float = 0.0,
    J: float = 1.0,
    fields: Fields = None,
    boundary: str = "periodic",
) -> Model:
    """The Ising chain in a transverse field hx and longitudinal fields hz + h_i."""
    h, hx, hz = site_fields(_sites(L), W, seed, fields), real_number("hx", hx), real_number("hz", hz)
    coupling = sum(Jij * Sz(i) * Sz(j) for i, j, Jij in _chain(L, 1, real_number("J", J), boundary))
    return spin_model(coupling + _zeeman(hz + h) + hx * sum(Sx(i) for i in range(L)), L, fields=h)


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
    """A random-matrix dot on the first `dot` of the L spins, with each other spin coupled to it."""
    dot = whole_number("dot", dot, 1, min(5, _sites(L)))
    alpha, g0, zeta = (real_number("alpha", alpha, 1e-100, 10), real_number("g0", g0), real_number("zeta", zeta, 0, 1))
    W, outside, source = real_number("W", W, 0, 1e100), L - dot, random_source(seed)
    h = real_number("hz", hz) + source.uniform(-W, W, outside)
    distances = np.arange(outside) + source.uniform(-zeta, zeta, outside) * (np.arange(outside) > 0)
    partners = source.integers(dot, size=outside)
    gaussian = source.standard_normal((2**dot, 2**dot))
    goe = real_number("gamma", gamma) * (gaussian + gaussian.T) / math.sqrt(2 * (2**dot + 1))
    rays = sum(g0 * alpha ** distances[j] * Sx(partners[j]) * Sx(dot + j) for j in range(outside))
    return spin_model(_on_first_sites(goe, dot) + rays + _zeeman(h, dot), L, fields=np.r_[np.zeros(dot), h])


def _on_first_sites(matrix: Array, count: int) -> SpinOperator:
    """The operator that acts as `matrix` on the first `count` spins."""
    if count == 0:
        return _ZERO + matrix[0, 0]
    site, half = count - 1, len(matrix) // 2
    down, up = slice(half), slice(half, None)
    quarters = ((down, down, 0.5 - Sz(site)), (down, up, Sm(site)), (up, down, Sp(site)), (up, up, 0.5 + Sz(site)))
    return sum((factor * _on_first_sites(matrix[rows, columns], site) for rows, columns, factor in quarters), _ZERO)
