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
from .disorder import Fields, site_fields
from .lattices import Bond, Bonds, bonds_or_chain, site_count


def _hopping(remove: Callable[[int], Operator], bonds: list[Bond], t: float) -> Operator:
    """−t Σ J (a†_i a_j + h.c.), where `remove` gives the operators a."""
    forward = sum((J * remove(i).adjoint() * remove(j) for i, j, J in bonds), ZERO)
    return -real_number("t", t) * (forward + forward.adjoint())


def _potential(fields: Array) -> Operator:
    """Σ h_i n_i."""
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
    """The Bose–Hubbard model in a random potential.

    b†_i adds a boson to site i, and n_i = b†_i b_i counts them. The Hamiltonian is::

        H = −t Σ_⟨ij⟩ J_ij (b†_i b_j + h.c.) + U Σ_i n_i (n_i − 1)/2 + Σ_i h_i n_i

    ⟨ij⟩ runs over the bonds, h.c. is the Hermitian conjugate, and J_ij is 1 unless `bonds` gives it.

    Args:
        L: The number of sites, which count from 0.
        W: The strength of the disorder: the fields h_i are uniform in [−W, W].
        seed: Chooses the realization of the disorder.
        particles: The number of bosons, by default L. "all" leaves it free, and needs `nmax`.
        U: The interaction on a site. A positive one repels.
        t: The hopping amplitude.
        nmax: The most bosons that a site may hold. By default there is no cap.
        fields: The h_i themselves, in place of `W`: L numbers, or the name of a file of them.
        boundary: "periodic" for a ring, or "open".
        bonds: A graph in place of the chain: a list of (i, j) or (i, j, J_ij), a dict {(i, j): J_ij}, or a file.
        momentum: Keeps the symmetry sector with the wave number 2π × momentum / L.
        parity: 1 or −1, for the sector that is even or odd under the reflection i → L − 1 − i.
        symmetries: Further symmetries, as a list of (permutation, q); see `spin_model`.

    Returns:
        The model, for `solve` or `spectrum`.

    Example:
        >>> print(pm.models.bose_hubbard(L=6, U=2.0, nmax=3).basis)
        bosons on 6 sites, at most 3 on each, particles = 6
    """
    h, U = site_fields(site_count(L), W, seed, fields), real_number("U", U)
    graph = bonds_or_chain(bonds, L, boundary)
    H = _hopping(B, graph, t) + sum(U / 2 * N(i) * (N(i) - 1) for i in range(L)) + _potential(h)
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
    """The Fermi–Hubbard model in a random potential.

    c†_is adds a fermion of spin s = ↑ or ↓ to site i, n_is = c†_is c_is, and n_i = n_i↑ + n_i↓. The Hamiltonian is::

        H = −t Σ_⟨ij⟩ Σ_s J_ij (c†_is c_js + h.c.) + U Σ_i n_i↑ n_i↓ + Σ_i h_i n_i

    ⟨ij⟩ runs over the bonds, h.c. is the Hermitian conjugate, and J_ij is 1 unless `bonds` gives it.

    Args:
        L: The number of sites, which count from 0.
        W: The strength of the disorder: the fields h_i are uniform in [−W, W].
        seed: Chooses the realization of the disorder.
        nup: The number of fermions with spin ↑, by default L // 2. "all" leaves it free.
        ndown: The same for spin ↓.
        U: The interaction on a site. A positive one repels.
        t: The hopping amplitude.
        fields: The h_i themselves, in place of `W`: L numbers, or the name of a file of them.
        boundary: "periodic" for a ring, or "open".
        bonds: A graph in place of the chain: a list of (i, j) or (i, j, J_ij), a dict {(i, j): J_ij}, or a file.
        momentum: Keeps the symmetry sector with the wave number 2π × momentum / L.
        parity: 1 or −1, for the sector that is even or odd under the reflection i → L − 1 − i.
        spin_flip: 1 or −1, for the sector that is even or odd when c†↑ and c†↓ are exchanged on all sites.
        symmetries: Further symmetries, as a list of (permutation, q); see `spin_model`.

    Returns:
        The model, for `solve` or `spectrum`.

    Example:
        >>> pm.models.hubbard(L=6, U=4.0, nup=2, ndown=1).size  # 15 × 6
        90
    """
    h, U, graph = site_fields(site_count(L), W, seed, fields), real_number("U", U), bonds_or_chain(bonds, L, boundary)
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
    """The t–V model: spinless fermions with an interaction between neighbours, in a random potential.

    c†_i adds a fermion to site i, and n_i = c†_i c_i is 0 or 1. The Hamiltonian is::

        H = Σ_⟨ij⟩ J_ij (−t (c†_i c_j + h.c.) + V n_i n_j) + Σ_i h_i n_i

    ⟨ij⟩ runs over the bonds, h.c. is the Hermitian conjugate, and J_ij is 1 unless `bonds` gives it.

    Args:
        L: The number of sites, which count from 0.
        W: The strength of the disorder: the fields h_i are uniform in [−W, W].
        seed: Chooses the realization of the disorder.
        particles: The number of fermions, by default L // 2. "all" leaves it free.
        V: The interaction between neighbours. A positive one repels.
        t: The hopping amplitude.
        fields: The h_i themselves, in place of `W`: L numbers, or the name of a file of them.
        boundary: "periodic" for a ring, or "open".
        bonds: A graph in place of the chain: a list of (i, j) or (i, j, J_ij), a dict {(i, j): J_ij}, or a file.
        momentum: Keeps the symmetry sector with the wave number 2π × momentum / L.
        parity: 1 or −1, for the sector that is even or odd under the reflection i → L − 1 − i.
        symmetries: Further symmetries, as a list of (permutation, q); see `spin_model`.

    Returns:
        The model, for `solve` or `spectrum`.
    """
    h, V, graph = site_fields(site_count(L), W, seed, fields), real_number("V", V), bonds_or_chain(bonds, L, boundary)
    H = _hopping(C, graph, t) + sum(J * V * N(i) * N(j) for i, j, J in graph) + _potential(h)
    count = number_or_all(particles, L // 2)
    return fermion_model(H, L, count, fields=h, momentum=momentum, parity=parity, symmetries=symmetries)
