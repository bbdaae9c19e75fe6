"""The named spin models. For spin ½, S = σ/2."""

import itertools
import math
from typing import Any

import numpy as np

from ...arrays import Array
from ...validation import real_number, whole_number
from ..bonds import Bond, Bonds, checked_bonds
from ..disorder import Fields, random_source, site_fields
from ..model import Model
from ..operator_model import spin_model
from ..operators import ZERO, Operator, Sm, Sp, Sx, Sz
from ..registry import named_model
from ..spaces.arguments import Pairs, number_or_all, spin_levels
from .lattices import chain, chain_or, is_periodic, site_count


def _zeeman(fields: Array, first_site: int = 0) -> Operator:
    return sum((h * Sz(site) for site, h in enumerate(fields, first_site)), ZERO)


def _xxz_on(bonds: list[Bond], delta: float, fields: Array, nup: int | str | None, spin: float, **sector: Any) -> Model:
    delta, L = real_number("delta", delta), len(fields)
    exchange = sum((J * ((Sp(i) * Sm(j) + Sm(i) * Sp(j)) / 2 + delta * Sz(i) * Sz(j)) for i, j, J in bonds), ZERO)
    count = number_or_all(nup, L * (spin_levels(spin) - 1) // 2)
    return spin_model(exchange + _zeeman(fields), L, count, spin=spin, fields=fields, **sector)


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
    spin: float = 0.5,
    momentum: int | None = None,
    parity: int | None = None,
    spin_flip: int | None = None,
) -> Model:
    """The XXZ chain in fields uniform in [−W, W]. `nup` is Σ (Sz + spin), by default for Sz = 0 or −½, or "all".

    >>> xxz(16, W=3.0, seed=1)
    >>> xxz(16, momentum=0, parity=1, spin_flip=1)
    """
    h = site_fields(site_count(L), W, seed, fields)
    bonds = chain(L, 1, 1.0, boundary) + chain(L, 2, real_number("j2", j2), boundary)
    return _xxz_on(bonds, delta, h, nup, spin, momentum=momentum, parity=parity, spin_flip=spin_flip)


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
    spin: float = 0.5,
    momentum: int | None = None,
    parity: int | None = None,
    spin_flip: int | None = None,
) -> Model:
    """The XXZ chain with next-nearest neighbours coupled too."""
    sector: dict[str, Any] = {"nup": nup, "momentum": momentum, "parity": parity, "spin_flip": spin_flip}
    return xxz(L, W, seed, fields=fields, delta=delta, j2=j2, boundary=boundary, spin=spin, **sector)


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
    spin: float = 0.5,
) -> Model:
    """The XXZ chain in fields W cos(2π beta i + phase). The seed draws the phase, unless it is given."""
    phase = random_source(seed).uniform(0, 2 * math.pi) if phase is None else real_number("phase", phase)
    h = real_number("W", W, 0) * np.cos(2 * math.pi * real_number("beta", beta) * np.arange(site_count(L)) + phase)
    return xxz(L, fields=h, delta=delta, j2=j2, boundary=boundary, nup=nup, spin=spin)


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
    spin: float = 0.5,
    momentum: int | None = None,
    parity: int | None = None,
    spin_flip: int | None = None,
) -> Model:
    """XXZ couplings 1 / distance^alpha between all pairs; on a ring, the shorter way round."""
    h, alpha, ring = (
        site_fields(site_count(L), W, seed, fields),
        real_number("alpha", alpha, 0),
        is_periodic(boundary),
    )
    pairs = itertools.combinations(range(L), 2)
    bonds = [(i, j, (min(j - i, L + i - j) if ring else j - i) ** -alpha) for i, j in pairs]
    return _xxz_on(bonds, delta, h, nup, spin, momentum=momentum, parity=parity, spin_flip=spin_flip)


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
    spin: float = 0.5,
    momentum: int | None = None,
    parity: int | None = None,
    spin_flip: int | None = None,
    symmetries: Pairs = None,
) -> Model:
    """XXZ on any graph. `bonds` holds (i, j) or (i, j, J), or names a file of them."""
    h = site_fields(site_count(L), W, seed, fields)
    sector = {"momentum": momentum, "parity": parity, "spin_flip": spin_flip, "symmetries": symmetries}
    return _xxz_on(checked_bonds(bonds, L), delta, h, nup, spin, **sector)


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
    momentum: int | None = None,
    parity: int | None = None,
    spin_flip: int | None = None,
) -> Model:
    """The Ising chain in a transverse field hx and longitudinal fields hz + h_i."""
    h, hx, hz = site_fields(site_count(L), W, seed, fields), real_number("hx", hx), real_number("hz", hz)
    coupling = sum(Jij * Sz(i) * Sz(j) for i, j, Jij in chain(L, 1, real_number("J", J), boundary))
    H = coupling + _zeeman(hz + h) + hx * sum(Sx(i) for i in range(L))
    return spin_model(H, L, fields=h, momentum=momentum, parity=parity, spin_flip=spin_flip)


@named_model
def pxp(
    L: int,
    W: float = 0.0,
    seed: int = 0,
    *,
    fields: Fields = None,
    boundary: str = "periodic",
    bonds: "Bonds | None" = None,
    momentum: int | None = None,
    parity: int | None = None,
    symmetries: Pairs = None,
) -> Model:
    """Σ σx_i + Σ h_i Sz_i among the states in which no two neighbours are up: the Rydberg blockade."""
    h = site_fields(site_count(L), W, seed, fields)
    blockade = [((i, j), 1) for i, j, _ in chain_or(bonds, L, boundary)]
    H = sum(2 * Sx(i) for i in range(L)) + _zeeman(h)
    return spin_model(H, L, fields=h, at_most=blockade, momentum=momentum, parity=parity, symmetries=symmetries)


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
    dot = whole_number("dot", dot, 1, min(5, site_count(L)))
    alpha, g0, zeta = (real_number("alpha", alpha, 1e-100, 10), real_number("g0", g0), real_number("zeta", zeta, 0, 1))
    W, outside, source = real_number("W", W, 0, 1e100), L - dot, random_source(seed)
    h = real_number("hz", hz) + source.uniform(-W, W, outside)
    distances = np.arange(outside) + source.uniform(-zeta, zeta, outside) * (np.arange(outside) > 0)
    partners = source.integers(dot, size=outside)
    gaussian = source.standard_normal((2**dot, 2**dot))
    goe = real_number("gamma", gamma) * (gaussian + gaussian.T) / math.sqrt(2 * (2**dot + 1))
    rays = sum(g0 * alpha ** distances[j] * Sx(partners[j]) * Sx(dot + j) for j in range(outside))
    return spin_model(_on_first_sites(goe, dot) + rays + _zeeman(h, dot), L, fields=np.r_[np.zeros(dot), h])


def _on_first_sites(matrix: Array, count: int) -> Operator:
    """The operator that acts as `matrix` on the first `count` spins."""
    if count == 0:
        return ZERO + matrix[0, 0]
    site, half = count - 1, len(matrix) // 2
    down, up = slice(half), slice(half, None)
    quarters = ((down, down, 0.5 - Sz(site)), (down, up, Sm(site)), (up, down, Sp(site)), (up, up, 0.5 + Sz(site)))
    return sum((factor * _on_first_sites(matrix[rows, columns], site) for rows, columns, factor in quarters), ZERO)
