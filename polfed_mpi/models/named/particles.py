"""The named models of bosons and fermions: on a chain, or on the graph that `bonds` gives."""

from collections.abc import Callable
from functools import partial

from ...arrays import Array
from ...validation import real_number
from ..builders import boson_model, fermion_model
from ..model import Model
from ..operators import ZERO, B, C, N, Operator
from ..registry import named_model
from ..spaces.arguments import Pairs, number_or_all
from .bonds import Bond, Bonds
from .disorder import Fields, site_fields
from .lattices import chain_or, site_count


def _hopping(remove: Callable[[int], Operator], bonds: list[Bond], t: float) -> Operator:
    forward = sum((J * remove(i).adjoint() * remove(j) for i, j, J in bonds), ZERO)
    return -real_number("t", t) * (forward + forward.adjoint())


def _potential(fields: Array) -> Operator:
    return sum((h * N(site) for site, h in enumerate(fields)), ZERO)


@named_model
def bose_hubbard(
    L: int,
    W: float = 0.0,
    seed: int = 0,
    *,
    particles: int | str | None = None,
    U: float = 1.0,
    t: float = 1.0,
    nmax: int | None = None,
    fields: Fields = None,
    boundary: str = "periodic",
    bonds: "Bonds | None" = None,
    momentum: int | None = None,
    parity: int | None = None,
    symmetries: Pairs = None,
) -> Model:
    """−t Σ (b†_i b_j + h.c.) + U Σ n_i (n_i − 1) / 2 + Σ h_i n_i. `particles` defaults to L."""
    h, U = site_fields(site_count(L), W, seed, fields), real_number("U", U)
    H = _hopping(B, chain_or(bonds, L, boundary), t) + sum(U / 2 * N(i) * (N(i) - 1) for i in range(L)) + _potential(h)
    count = number_or_all(particles, L)
    return boson_model(H, L, count, nmax=nmax, fields=h, momentum=momentum, parity=parity, symmetries=symmetries)


@named_model
def hubbard(
    L: int,
    W: float = 0.0,
    seed: int = 0,
    *,
    nup: int | str | None = None,
    ndown: int | str | None = None,
    U: float = 1.0,
    t: float = 1.0,
    fields: Fields = None,
    boundary: str = "periodic",
    bonds: "Bonds | None" = None,
    momentum: int | None = None,
    parity: int | None = None,
    spin_flip: int | None = None,
    symmetries: Pairs = None,
) -> Model:
    """−t Σ (c†_is c_js + h.c.) + U Σ n_i↑ n_i↓ + Σ h_i n_i. `nup` and `ndown` default to L // 2."""
    h, U, graph = site_fields(site_count(L), W, seed, fields), real_number("U", U), chain_or(bonds, L, boundary)
    H = _hopping(partial(C, spin="up"), graph, t) + _hopping(partial(C, spin="down"), graph, t)
    H += sum(U * N(i, "up") * N(i, "down") for i in range(L)) + _potential(h)
    return fermion_model(
        H, L, nup=number_or_all(nup, L // 2), ndown=number_or_all(ndown, L // 2), fields=h,
        momentum=momentum, parity=parity, spin_flip=spin_flip, symmetries=symmetries,
    )  # fmt: skip


@named_model
def t_v(
    L: int,
    W: float = 0.0,
    seed: int = 0,
    *,
    particles: int | str | None = None,
    V: float = 1.0,
    t: float = 1.0,
    fields: Fields = None,
    boundary: str = "periodic",
    bonds: "Bonds | None" = None,
    momentum: int | None = None,
    parity: int | None = None,
    symmetries: Pairs = None,
) -> Model:
    """Spinless fermions: −t Σ (c†_i c_j + h.c.) + V Σ n_i n_j + Σ h_i n_i. `particles` defaults to L // 2."""
    h, V, graph = site_fields(site_count(L), W, seed, fields), real_number("V", V), chain_or(bonds, L, boundary)
    H = _hopping(C, graph, t) + sum(J * V * N(i) * N(j) for i, j, J in graph) + _potential(h)
    count = number_or_all(particles, L // 2)
    return fermion_model(H, L, count, fields=h, momentum=momentum, parity=parity, symmetries=symmetries)
