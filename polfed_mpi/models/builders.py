"""From a formula and a space to a model: the functions for spins, bosons and fermions."""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError
from ..validation import whole_number
from .algebra.checks import hamiltonian_terms, terms_in
from .basis import MAX_SITES, Basis
from .model import Model
from .operator_model import OperatorModel
from .operators import Operator, mentions_spin
from .spaces.arguments import Pairs, checked_at_most, checked_conserved, chosen_symmetries, spin_levels
from .spaces.checks import checked_basis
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
    """The Hamiltonian `operator` on L spins, with Σ (Sz + spin) = `nup`, or in the full space.

    With n_i = Sz_i + spin, `conserved` lists (weights, total) for Σ weights[i] n_i = total, and `at_most` lists
    (sites, count) for Σ n_i ≤ count over those sites. `momentum` is in units of 2π/L, `parity` and `spin_flip` are
    ±1, and `symmetries` lists (permutation, q) for the eigenvalue exp(−2πi q/order). `fields` is only recorded.

    >>> ring = sum(Sx(i) * Sx((i + 1) % 8) + Sz(i) ** 2 for i in range(8))
    >>> spin_model(ring, 8, spin=1, momentum=0)
    """
    basis = Basis(L, nup, "spin", spin_levels(spin))
    return _model("spin_model", operator, basis, fields, conserved, at_most, momentum, parity, spin_flip, symmetries)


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
    """The Hamiltonian `operator` for bosons on L sites, at most `nmax` on each. The rest is as in `spin_model`.

    >>> boson_model(Bdag(0) * B(1) + Bdag(1) * B(0) + N(0) ** 2, 2, particles=10)
    """
    if particles is None and nmax is None:
        raise InputError("bosons need particles or nmax, or their space has no end")
    caps = [] if nmax is None else [whole_number("nmax", nmax, 1)]
    caps += [] if particles is None else [max(1, whole_number("particles", particles, 0))]
    if min(caps) >= MOST_LEVELS:
        raise InputError(f"a site holds at most {MOST_LEVELS - 1} bosons; set nmax to that or less")
    basis = Basis(L, None, "boson", min(caps) + 1, particles=particles)
    return _model("boson_model", operator, basis, fields, conserved, at_most, momentum, parity, None, symmetries)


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
    """The Hamiltonian `operator` for fermions on L sites. The rest is as in `spin_model`.

    They have spin if the operator speaks of it, or if `nup` or `ndown` fixes the number of one kind.

    >>> hop = Cdag(0, "up") * C(1, "up") + Cdag(0, "down") * C(1, "down")
    >>> fermion_model(hop + hop.adjoint() + N(0, "up") * N(0, "down"), 2, nup=1, ndown=1)
    """
    has_spin = nup is not None or ndown is not None or (isinstance(operator, Operator) and mentions_spin(operator))
    basis = Basis(L, nup, "spinful-fermion" if has_spin else "fermion", ndown=ndown, particles=particles)
    return _model("fermion_model", operator, basis, fields, conserved, at_most, momentum, parity, spin_flip, symmetries)


def _model(
    taker: str, operator: Operator, basis: Basis, fields: ArrayLike | None, conserved: Pairs, at_most: Pairs,
    momentum: int | None, parity: int | None, spin_flip: int | None, symmetries: Pairs,
) -> Model:  # fmt: skip
    L = whole_number("L", basis.L, 1, MAX_SITES)
    basis = replace(
        basis,
        conserved=checked_conserved(conserved, L),
        at_most=checked_at_most(at_most, L),
        symmetries=chosen_symmetries(L, momentum, parity, spin_flip, symmetries),
    )
    basis = checked_basis(basis)
    terms = hamiltonian_terms(terms_in(operator, basis, taker), basis)
    try:
        recorded = None if fields is None else np.array(fields, float)
    except (TypeError, ValueError):
        raise InputError(f"the fields that {taker} records must be real numbers") from None
    return OperatorModel(terms, basis, recorded)
