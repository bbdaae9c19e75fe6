"""Spins ½ in a transverse field: the Ising chain and the PXP model."""

from ...validation import real_number
from ..builders import spin_model
from ..model import Model
from ..operators import Sx, Sz
from ..registry import named_model
from ..spaces.arguments import Pairs
from .disorder import Fields, site_fields, zeeman
from .lattices import Bonds, bonds_or_chain, chain, site_count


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
    """The Ising chain in a transverse field and in random longitudinal fields.

    S_i is half the Pauli matrices on site i, so Sz_i = ±½, and the Hamiltonian is::

        H = J Σ_i Sz_i Sz_{i+1} + hx Σ_i Sx_i + Σ_i (hz + h_i) Sz_i

    It does not conserve the magnetization, so its rows are all 2^L states unless you choose a symmetry sector.

    Args:
        L: The number of sites, which count from 0.
        W: The strength of the disorder: the fields h_i are uniform in [−W, W].
        seed: Chooses the realization of the disorder.
        hx: The transverse field.
        hz: The uniform part of the longitudinal field.
        J: The coupling of neighbours. A positive one is antiferromagnetic.
        fields: The h_i themselves, in place of `W`: L numbers, or the name of a file of them.
        boundary: "periodic" for a ring, or "open".
        momentum: Keeps the symmetry sector with the wave number 2π × momentum / L.
        parity: 1 or −1, for the sector that is even or odd under the reflection i → L − 1 − i.
        spin_flip: 1 or −1, for the sector that is even or odd when all spins are turned over.

    Returns:
        The model, for `solve` or `spectrum`.
    """
    h, hx, hz = site_fields(site_count(L), W, seed, fields), real_number("hx", hx), real_number("hz", hz)
    coupling = sum(Jij * Sz(i) * Sz(j) for i, j, Jij in chain(L, 1, real_number("J", J), boundary))
    H = coupling + zeeman(hz + h) + hx * sum(Sx(i) for i in range(L))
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
    """The PXP model of Rydberg atoms, in which no two neighbours may both be up.

    With σx_i the Pauli matrix on site i and Sz_i = ±½, its Hamiltonian is::

        H = P (Σ_i σx_i + Σ_i h_i Sz_i) P

    P projects on the states in which no two neighbours are up, and only those states are rows.

    Args:
        L: The number of sites, which count from 0.
        W: The strength of the disorder: the fields h_i are uniform in [−W, W].
        seed: Chooses the realization of the disorder.
        fields: The h_i themselves, in place of `W`: L numbers, or the name of a file of them.
        boundary: "periodic" for a ring, or "open".
        bonds: The neighbours, in place of those of the chain: a list of (i, j), or the name of a file of them.
            Their couplings, if they have any, play no part.
        momentum: Keeps the symmetry sector with the wave number 2π × momentum / L.
        parity: 1 or −1, for the sector that is even or odd under the reflection i → L − 1 − i.
        symmetries: Further symmetries, as a list of (permutation, q); see `spin_model`.

    Returns:
        The model, for `solve` or `spectrum`.

    Example:
        >>> pm.models.pxp(L=10).size  # of 1024 states
        123
    """
    h = site_fields(site_count(L), W, seed, fields)
    blockade = [((i, j), 1) for i, j, _ in bonds_or_chain(bonds, L, boundary)]
    H = sum(2 * Sx(i) for i in range(L)) + zeeman(h)
    return spin_model(H, L, fields=h, at_most=blockade, momentum=momentum, parity=parity, symmetries=symmetries)
