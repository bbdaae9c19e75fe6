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
from .disorder import Fields, random_source, site_fields, zeeman
from .lattices import Bond, Bonds, chain, checked_bonds, is_periodic, site_count


def _xxz_on(bonds: list[Bond], delta: float, fields: Array, nup: int | str | None, spin: float, **sector: Any) -> Model:
    """The XXZ model on these bonds, in these fields."""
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
    """The XXZ chain in random fields, the standard model of many-body localization.

    Its Hamiltonian is::

        H = Σ_i B(i, i+1) + J₂ Σ_i B(i, i+2) + Σ_i h_i Sz_i
        B(i, j) = Sx_i Sx_j + Sy_i Sy_j + Δ Sz_i Sz_j

    S_i is the spin on site i; for spin ½ it is half the Pauli matrices, so Sz_i = ±½. With Δ = 1 this is the
    antiferromagnetic Heisenberg chain. On a ring the sums run over all L sites, so one that is short enough to meet a
    pair twice counts it twice.

    Args:
        L: The number of sites, which count from 0.
        W: The strength of the disorder: the fields h_i are uniform in [−W, W].
        seed: Chooses the realization: the fields are `numpy.random.Generator(PCG64(seed)).uniform(-W, W, L)`.
        fields: The h_i themselves, in place of `W`: L numbers, or the name of a file of them.
        delta: The anisotropy Δ.
        j2: The coupling J₂ of next-nearest neighbours.
        boundary: "periodic" for a ring, or "open".
        nup: The number of up spins, which H conserves; for longer spins, Σ (Sz_i + S). By default it is L S rounded
            down, so that the total Sz is 0 or −½. "all" leaves it free.
        spin: The length S of each spin: 0.5, 1, 1.5 and so on.
        momentum: Keeps the symmetry sector with the wave number 2π × momentum / L.
        parity: 1 or −1, for the sector that is even or odd under the reflection i → L − 1 − i.
        spin_flip: 1 or −1, for the sector that is even or odd when all spins are turned over.

    Returns:
        The model, for `solve` or `spectrum`.

    Raises:
        InputError: If a symmetry sector is empty or H lacks its symmetry, as it does with disorder.

    Example:
        >>> pm.models.xxz(L=12, W=3.0, seed=1)
        <xxz model of 924 rows: L=12, W=3.0, seed=1>
        >>> pm.models.xxz(L=16, momentum=0, parity=1, spin_flip=1).size
        257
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
    """The J1–J2 chain, which is `xxz` with defaults that make it chaotic even without disorder.

    With S_i the spin on site i (Sz_i = ±½ for spin ½), its Hamiltonian is::

        H = Σ_i B(i, i+1) + J₂ Σ_i B(i, i+2) + Σ_i h_i Sz_i
        B(i, j) = Sx_i Sx_j + Sy_i Sy_j + Δ Sz_i Sz_j

    Args:
        L: The number of sites, which count from 0.
        W: The strength of the disorder: the fields h_i are uniform in [−W, W].
        seed: Chooses the realization of the disorder.
        fields: The h_i themselves, in place of `W`: L numbers, or the name of a file of them.
        delta: The anisotropy Δ.
        j2: The coupling J₂ of next-nearest neighbours.
        boundary: "periodic" for a ring, or "open".
        nup: The number of up spins, as in `xxz`. By default half are up, and "all" leaves the number free.
        spin: The length S of each spin: 0.5, 1, 1.5 and so on.
        momentum: Keeps the symmetry sector with the wave number 2π × momentum / L.
        parity: 1 or −1, for the sector that is even or odd under the reflection i → L − 1 − i.
        spin_flip: 1 or −1, for the sector that is even or odd when all spins are turned over.

    Returns:
        The model, for `solve` or `spectrum`.
    """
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
    """The XXZ chain in quasiperiodic fields, which is the interacting Aubry–André model.

    With S_i the spin on site i (Sz_i = ±½ for spin ½), its Hamiltonian is::

        H = Σ_i B(i, i+1) + J₂ Σ_i B(i, i+2) + Σ_i W cos(2πβ i + φ) Sz_i
        B(i, j) = Sx_i Sx_j + Sy_i Sy_j + Δ Sz_i Sz_j

    Args:
        L: The number of sites, which count from 0.
        W: The amplitude of the fields.
        seed: Draws φ uniformly from [0, 2π), unless `phase` is given.
        beta: The wave number β, in turns for each site; by default (√5 − 1)/2.
        phase: The phase φ, in radians.
        delta: The anisotropy Δ.
        j2: The coupling J₂ of next-nearest neighbours.
        boundary: "periodic" for a ring, or "open".
        nup: The number of up spins, as in `xxz`. By default half are up, and "all" leaves the number free.
        spin: The length S of each spin: 0.5, 1, 1.5 and so on.

    Returns:
        The model, for `solve` or `spectrum`.
    """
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
    """XXZ spins in random fields, with a coupling between all pairs that falls as a power of their distance.

    With S_i the spin on site i (Sz_i = ±½ for spin ½), the Hamiltonian is::

        H = Σ_{i<j} (Sx_i Sx_j + Sy_i Sy_j + Δ Sz_i Sz_j) / d^α + Σ_i h_i Sz_i

    The distance d is j − i, or on a ring the shorter way round.

    Args:
        L: The number of sites, which count from 0.
        W: The strength of the disorder: the fields h_i are uniform in [−W, W].
        seed: Chooses the realization of the disorder.
        alpha: The exponent α. With 0, all pairs are coupled alike.
        fields: The h_i themselves, in place of `W`: L numbers, or the name of a file of them.
        delta: The anisotropy Δ.
        boundary: "periodic" for a ring, or "open".
        nup: The number of up spins, as in `xxz`. By default half are up, and "all" leaves the number free.
        spin: The length S of each spin: 0.5, 1, 1.5 and so on.
        momentum: Keeps the symmetry sector with the wave number 2π × momentum / L.
        parity: 1 or −1, for the sector that is even or odd under the reflection i → L − 1 − i.
        spin_flip: 1 or −1, for the sector that is even or odd when all spins are turned over.

    Returns:
        The model, for `solve` or `spectrum`.
    """
    h = site_fields(site_count(L), W, seed, fields)
    alpha, ring = real_number("alpha", alpha, 0), is_periodic(boundary)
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
    """XXZ spins in random fields on any graph, such as a ladder or a square lattice.

    With S_i the spin on site i (Sz_i = ±½ for spin ½), and ⟨ij⟩ running once over each bond, the Hamiltonian is::

        H = Σ_⟨ij⟩ J_ij (Sx_i Sx_j + Sy_i Sy_j + Δ Sz_i Sz_j) + Σ_i h_i Sz_i

    Args:
        L: The number of sites, which count from 0.
        W: The strength of the disorder: the fields h_i are uniform in [−W, W].
        seed: Chooses the realization of the disorder.
        bonds: A list of (i, j, J_ij), or of (i, j) for J_ij = 1; a dict {(i, j): J_ij}; or the name of a file.
        fields: The h_i themselves, in place of `W`: L numbers, or the name of a file of them.
        delta: The anisotropy Δ.
        nup: The number of up spins, as in `xxz`. By default half are up, and "all" leaves the number free.
        spin: The length S of each spin: 0.5, 1, 1.5 and so on.
        momentum: Keeps the symmetry sector with the wave number 2π × momentum / L.
        parity: 1 or −1, for the sector that is even or odd under the reflection i → L − 1 − i.
        spin_flip: 1 or −1, for the sector that is even or odd when all spins are turned over.
        symmetries: Further symmetries, as a list of (permutation, q); see `spin_model`.

    Returns:
        The model, for `solve` or `spectrum`.

    Example:
        >>> dimer = pm.models.bond_xxz(L=2, bonds=[(0, 1, 2.0)])
        >>> dimer.to_scipy().toarray().tolist()
        [[-0.5, 1.0], [1.0, -0.5]]
    """
    h = site_fields(site_count(L), W, seed, fields)
    sector = {"momentum": momentum, "parity": parity, "spin_flip": spin_flip, "symmetries": symmetries}
    return _xxz_on(checked_bonds(bonds, L), delta, h, nup, spin, **sector)
