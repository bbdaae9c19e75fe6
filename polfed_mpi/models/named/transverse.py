"""Spins ½ in a transverse field: the Ising chain and the PXP model."""

from ...validation import real_number
from ..builders import spin_model
from ..model import Model
from ..operators import Sx, Sz
from ..registry import named_model
from ..spaces.arguments import Pairs
from .bonds import Bonds
from .disorder import Fields, site_fields, zeeman
from .lattices import chain, chain_or, site_count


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
    """Σ σx_i + Σ h_i Sz_i among the states in which no two neighbours are up: the Rydberg blockade."""
    h = site_fields(site_count(L), W, seed, fields)
    blockade = [((i, j), 1) for i, j, _ in chain_or(bonds, L, boundary)]
    H = sum(2 * Sx(i) for i in range(L)) + zeeman(h)
    return spin_model(H, L, fields=h, at_most=blockade, momentum=momentum, parity=parity, symmetries=symmetries)
