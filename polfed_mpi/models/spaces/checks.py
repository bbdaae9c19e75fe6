"""Refuses a basis that makes no sense or is empty, and names the cause."""

from dataclasses import replace
from typing import Any

from ...errors import InputError
from ...validation import one_of, whole_number
from ..basis import MAX_SITES, Basis, count_states
from .arguments import checked_at_most, checked_conserved
from .group import Symmetry, moved_rule
from .site import KINDS, MOST_LEVELS, STATE_BITS

_NUMBERS = {
    "spin": ("nup",),
    "boson": ("particles",),
    "fermion": ("particles",),
    "spinful-fermion": ("nup", "ndown", "particles"),
}


def checked_basis(given: Basis) -> Basis:
    """The same basis, with its numbers as plain integers."""
    basis = _with_checked_rules(_with_checked_sites(given))
    if not basis.plain.size:
        raise InputError(f"the space is empty: there is no state of {basis.plain}")
    for symmetry in basis.symmetries:
        _require_invariant(basis.plain, symmetry)
    if not basis.size:
        raise InputError(f"the sector is empty: there is no state of {basis}")
    return basis


def _with_checked_sites(basis: Basis) -> Basis:
    one_of("the kind of site", basis.kind, KINDS)
    levels = whole_number("a mode's levels", basis.levels, 2, 2 if basis.is_fermionic else MOST_LEVELS)
    basis = replace(basis, L=whole_number("L", basis.L, 1, MAX_SITES), levels=levels)
    if (longest := STATE_BITS // basis.bits_per_site) < basis.L:
        raise InputError(
            f"L is at most {longest} for sites of {basis.local_dimension} states, as a state must fit in "
            f"{STATE_BITS} bits" + "; a lower nmax allows more" * (basis.kind == "boson")
        )
    return basis


def _with_checked_rules(basis: Basis) -> Basis:
    L = basis.L
    totals: dict[str, Any] = {}
    for name in ("nup", "ndown", "particles"):
        if (total := getattr(basis, name)) is not None:
            if name not in _NUMBERS[basis.kind]:
                raise InputError(f"{name} does not apply to sites of the kind {basis.kind}")
            most = (basis.modes if name == "particles" else L) * (basis.levels - 1)
            totals[name] = whole_number(f"{name} (with L = {L})", total, 0, most)
    conserved, at_most = checked_conserved(basis.conserved, L), checked_at_most(basis.at_most, L)
    return replace(basis, conserved=conserved, at_most=at_most, **totals)


def _require_invariant(plain: Basis, symmetry: Symmetry) -> None:
    if symmetry.element.flip and plain.kind in ("boson", "fermion"):
        raise InputError("spin_flip needs spins, or fermions with spin")
    rules = plain.rules()
    names = [f"{name} = {rule.low}" for name, rule in plain.numbers().items()]
    names += [f"the limit of {count} on the sites {list(sites)}" for sites, count in plain.at_most]
    for name, rule in zip(names, rules, strict=True):
        moved = moved_rule(rule, symmetry.element, plain.site)
        if moved not in rules and count_states(plain, [*rules, moved]) != plain.size:
            raise InputError(f"there is no sector with {symmetry.name}: that symmetry does not keep {name}")
