"""The XXZ chain and its relatives, which conserve the magnetization."""

import itertools
import math
from typing import Any

import numpy as np

from ...arrays import Array
from ...validation import real_number
from ..builders import spin_model
from ..model import Model
from ..operators import ZERO, Sm, Sp, Sz
from ..registry import named_model
from ..spaces.arguments import Pairs, number_or_all, spin_levels
from .bonds import Bond, Bonds, checked_bonds
from .disorder import Fields, random_source, site_fields, zeeman
from .lattices import chain, is_periodic, site_count


def _xxz_on(bonds: list[Bond], delta: float, fields: Array, nup: int | str | None, spin: float, **sector: Any) -> Model:
    delta, L = real_number("delta", delta), len(fields)
    exchange = sum((J * ((Sp(i) * Sm(j) + Sm(i) * Sp(j)) / 2 + delta * Sz(i) * Sz(j)) for i, j, J in bonds), ZERO)
    count = number_or_all(nup, L * (spin_levels(spin) - 1) // 2)
    return spin_model(exchange + zeeman(fields), L, count, spin=spin, fields=fields, **sector)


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
