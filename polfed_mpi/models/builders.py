"""From a formula and a space to a model: the functions for spins, bosons and fermions."""

from dataclasses import replace

from numpy.typing import ArrayLike

from ..arrays import real_array
from ..errors import InputError
from ..validation import whole_number
from .algebra.checks import hamiltonian_terms, terms_in
from .algebra.formula import Operator, mentions_spin
from .model import Model
from .operator_model import OperatorModel
from .spaces.arguments import (
    Pairs,
    Sector,
    checked_at_most,
    checked_basis,
    checked_conserved,
    chosen_symmetries,
    spin_levels,
)
from .spaces.basis import MAX_SITES, Basis
from .spaces.site import MOST_LEVELS


def spin_model(
    operator: Operator,
    L: int,
    nup: int | None = None,
    *,
    spin: float = 0.5,
    fields: ArrayLike | None = None,
    conserved: Pairs = None,
    at_most: Pairs = None,
    momentum: int | None = None,
    parity: int | None = None,
    spin_flip: int | None = None,
    symmetries: Pairs = None,
) -> Model:
    """Your own Hamiltonian on L spins, as a model.

    The formula says what H does, and the other arguments say on which states. Without them, these are all the states
    of the spins. Below, n_i = Sz_i + S counts the steps up from the lowest state of a spin of length S, so for spin ½
    it is 1 for up and 0 for down.

    Args:
        operator: The Hamiltonian H, written with `Sx`, `Sy`, `Sz`, `Sp`, `Sm` and `N`.
        L: The number of sites, which count from 0.
        nup: Keeps the states with Σ n_i = nup, which H must conserve. Zero magnetization is nup = L S.
        spin: The length S of each spin: 0.5, 1, 1.5 and so on.
        fields: Numbers to store with the results, such as the disorder that you drew. They do not enter H.
        conserved: A list of (weights, total), in whole numbers. Each keeps the states with Σ weights[i] n_i = total,
            which H must conserve.
        at_most: A list of (sites, count). Each keeps the states with Σ n_i ≤ count over those sites. H need not respect
            it: the model is P H P, where P projects on the states that are kept.
        momentum: Keeps the vectors that a move of each site i to i + 1, around the ring, multiplies by exp(−ik), with
            k = 2π × momentum / L.
        parity: 1 or −1, for the sector that is even or odd under the reflection i → L − 1 − i.
        spin_flip: 1 or −1, for the sector that is even or odd when all spins are turned over.
        symmetries: A list of (permutation, q). Each keeps the vectors that a move of each site i to permutation[i]
            multiplies by exp(−2πi q/m). Here m such moves restore the sites, and 0 ≤ q < m; so for a reflection, 0 is
            even and 1 is odd.

    Returns:
        The model, for `solve` or `spectrum`.

    Raises:
        InputError: If H is not Hermitian, changes a conserved number or lacks a symmetry, with the term at fault; or if
            no state is left.

    Example:
        >>> from polfed_mpi.models import Sx, Sy, Sz, spin_model
        >>> H = sum(S(i) * S(i + 1) for i in range(7) for S in (Sx, Sy, Sz))
        >>> spin_model(H, L=8, nup=4)
        <custom model of 70 rows: 8 spins 1/2, nup = 4>
        >>> spin_model(H, L=8, nup=8, spin=1, parity=1).size
        563
    """
    basis = Basis(L, nup, "spin", spin_levels(spin))
    basis = _restricted_basis(basis, conserved, at_most, Sector(momentum, parity, spin_flip, symmetries))
    return _checked_model("spin_model", operator, basis, fields)


def boson_model(
    operator: Operator,
    L: int,
    particles: int | None = None,
    *,
    nmax: int | None = None,
    fields: ArrayLike | None = None,
    conserved: Pairs = None,
    at_most: Pairs = None,
    momentum: int | None = None,
    parity: int | None = None,
    symmetries: Pairs = None,
) -> Model:
    """Your own Hamiltonian for bosons on L sites, as a model.

    Give `particles`, `nmax` or both, so that the number of states is finite.

    Args:
        operator: The Hamiltonian H, written with `B`, `Bdag` and `N`.
        L: The number of sites, which count from 0.
        particles: Keeps the states with this many bosons, which H must conserve.
        nmax: The most bosons that a site may hold. The cap cuts off each term as a whole, so `B(i) * Bdag(i)` is
            n_i + 1 even on a full site.
        fields: Numbers to store with the results, such as the disorder that you drew. They do not enter H.
        conserved: Further conserved numbers, as a list of (weights, total); see `spin_model`.
        at_most: Constraints, as a list of (sites, count); see `spin_model`.
        momentum: Keeps the symmetry sector with the wave number 2π × momentum / L.
        parity: 1 or −1, for the sector that is even or odd under the reflection i → L − 1 − i.
        symmetries: Further symmetries, as a list of (permutation, q); see `spin_model`.

    Returns:
        The model, for `solve` or `spectrum`.

    Raises:
        InputError: If H is not Hermitian, changes a conserved number or lacks a symmetry, with the term at fault; or if
            no state is left.

    Example:
        >>> from polfed_mpi.models import B, Bdag, N, boson_model
        >>> boson_model(Bdag(0) * B(1) + Bdag(1) * B(0) + N(0) ** 2, L=2, particles=10).size
        11
    """
    if particles is None and nmax is None:
        raise InputError("bosons need particles or nmax, or their space has no end")
    caps = [] if nmax is None else [whole_number("nmax", nmax, 1)]
    caps += [] if particles is None else [max(1, whole_number("particles", particles, 0))]
    if min(caps) >= MOST_LEVELS:
        raise InputError(f"a site holds at most {MOST_LEVELS - 1} bosons; set nmax to that or less")
    basis = Basis(L, None, "boson", min(caps) + 1, particles=particles)
    basis = _restricted_basis(basis, conserved, at_most, Sector(momentum, parity, None, symmetries))
    return _checked_model("boson_model", operator, basis, fields)


def fermion_model(
    operator: Operator,
    L: int,
    particles: int | None = None,
    *,
    nup: int | None = None,
    ndown: int | None = None,
    fields: ArrayLike | None = None,
    conserved: Pairs = None,
    at_most: Pairs = None,
    momentum: int | None = None,
    parity: int | None = None,
    spin_flip: int | None = None,
    symmetries: Pairs = None,
) -> Model:
    """Your own Hamiltonian for fermions on L sites, as a model.

    The fermions have a spin if the operator speaks of one, as in `C(0, "up")` or `Sz(0)`, or if you give `nup` or
    `ndown`. Their operators anticommute, on any graph, so you write no signs or strings yourself.

    Args:
        operator: The Hamiltonian H, written with `C`, `Cdag` and `N`, and for fermions with spin also with the spin
            operators.
        L: The number of sites, which count from 0.
        particles: Keeps the states with this many fermions, which H must conserve.
        nup: The same for the fermions with spin ↑.
        ndown: The same for those with spin ↓.
        fields: Numbers to store with the results, such as the disorder that you drew. They do not enter H.
        conserved: Further conserved numbers, as a list of (weights, total); see `spin_model`.
        at_most: Constraints, as a list of (sites, count); see `spin_model`.
        momentum: Keeps the symmetry sector with the wave number 2π × momentum / L.
        parity: 1 or −1, for the sector that is even or odd under the reflection i → L − 1 − i.
        spin_flip: 1 or −1, for the sector that is even or odd when c†↑ and c†↓ are exchanged on all sites.
        symmetries: Further symmetries, as a list of (permutation, q); see `spin_model`.

    Returns:
        The model, for `solve` or `spectrum`.

    Raises:
        InputError: If H is not Hermitian, changes a conserved number or lacks a symmetry, with the term at fault; or if
            no state is left.

    Example:
        >>> from polfed_mpi.models import C, Cdag, N, fermion_model
        >>> hop = sum(Cdag(0, s) * C(1, s) for s in ("up", "down"))
        >>> H = -hop - hop.adjoint() + 3 * sum(N(i, "up") * N(i, "down") for i in range(2))
        >>> levels = pm.spectrum(fermion_model(H, L=2, nup=1, ndown=1)).values
        >>> print(levels.min().round(6), levels.max().round(6))
        -1.0 4.0
    """
    has_spin = nup is not None or ndown is not None or (isinstance(operator, Operator) and mentions_spin(operator))
    basis = Basis(L, nup, "spinful-fermion" if has_spin else "fermion", ndown=ndown, particles=particles)
    basis = _restricted_basis(basis, conserved, at_most, Sector(momentum, parity, spin_flip, symmetries))
    return _checked_model("fermion_model", operator, basis, fields)


def _restricted_basis(basis: Basis, conserved: Pairs, at_most: Pairs, sector: Sector) -> Basis:
    """The basis with the user's conserved numbers, constraints and symmetries, all checked."""
    L = whole_number("L", basis.L, 1, MAX_SITES)
    basis = replace(basis, conserved=checked_conserved(conserved, L), at_most=checked_at_most(at_most, L))
    return checked_basis(replace(basis, symmetries=chosen_symmetries(L, sector)))


def _checked_model(taker: str, operator: Operator, basis: Basis, fields: ArrayLike | None) -> Model:
    """The model of an operator that is a Hamiltonian on the basis. `taker` is the public function, for messages."""
    terms = hamiltonian_terms(terms_in(operator, basis, taker), basis)
    recorded = None if fields is None else real_array(fields, f"the fields that {taker} records").copy()
    return OperatorModel(terms, basis, recorded)
