"""Checks what a user says of a space, and brings it to the form that a basis holds."""

import math
import numbers
from collections.abc import Iterable, Sequence
from dataclasses import replace
from fractions import Fraction
from typing import Any, NamedTuple, TypeAlias

from ...arrays import as_sequence
from ...errors import InputError
from ...validation import is_list, one_of, real_number, shown, whole_number
from .basis import MAX_SITES, Basis, CheckedPairs, count_states
from .group import Element, Symmetry, cycles, moved_rule
from .site import KINDS, MOST_LEVELS, STATE_BITS

Pairs: TypeAlias = "Iterable[tuple[Sequence[int], int]] | None"
LARGEST_WEIGHT = 10**6
_NUMBERS = {
    "spin": ("nup",),
    "boson": ("particles",),
    "fermion": ("particles",),
    "spinful-fermion": ("nup", "ndown", "particles"),
}


class Sector(NamedTuple):
    """The symmetries as a user gives them, not yet checked."""

    momentum: int | None
    parity: int | None
    spin_flip: int | None
    symmetries: Pairs


def spin_levels(spin: float) -> int:
    """The number 2S + 1 of a spin's states."""
    twice = 2 * real_number("spin", spin, 0.5, (MOST_LEVELS - 1) / 2)
    if twice != round(twice):
        raise InputError(f"spin must be 0.5, 1, 1.5 and so on, not {spin!r}")
    return round(twice) + 1


def number_or_all(given: Any, default: int) -> Any:
    """A named model's conserved number. None stands for its default there, and for "all" in a basis."""
    return default if given is None else None if isinstance(given, str) and given == "all" else given


def whole_pairs(name: str, form: tuple[str, str], pairs: Any, any_order: bool = False) -> CheckedPairs:
    """A list of (list of whole numbers, whole number). `form` names the two. `any_order` lets the first be a set."""
    checked, listed = [], () if pairs is None else as_sequence(pairs, name, any_order=True)
    wrong_form = InputError(f"{name} must be a list of ({', '.join(form)}), all of whole numbers")
    for index, pair in enumerate(listed if is_list(listed) else [None]):
        pair = as_sequence(pair, f"{name}[{index}]")
        if not is_list(pair) or len(pair) != 2:
            raise wrong_form
        many, one = as_sequence(pair[0], f"the {form[0]} of {name}[{index}]", any_order), pair[1]
        if not is_list(many) or not all(isinstance(each, numbers.Integral) for each in (*many, one)):
            raise wrong_form
        checked.append((tuple(map(int, many)), int(one)))
    return tuple(checked)


def checked_conserved(conserved: Pairs, L: int) -> CheckedPairs:
    """The conserved numbers, as (a weight for each site, the total)."""
    pairs = whole_pairs("conserved", ("weights", "total"), conserved)
    for index, (weights, total) in enumerate(pairs):
        if len(weights) != L:
            raise InputError(f"conserved[{index}] needs {L} weights, one a site, and has {len(weights)}")
        for weight in weights:
            whole_number(f"a weight of conserved[{index}]", weight, -LARGEST_WEIGHT, LARGEST_WEIGHT)
        whole_number(f"the total of conserved[{index}]", total, -(LARGEST_WEIGHT**2), LARGEST_WEIGHT**2)
    return pairs


def checked_at_most(at_most: Pairs, L: int) -> CheckedPairs:
    """The constraints, as (sites, count), sorted and each once."""
    pairs = whole_pairs("at_most", ("sites", "count"), at_most, any_order=True)
    for index, (sites, count) in enumerate(pairs):
        for site in sites:
            whole_number(f"a site of at_most[{index}]", site, 0, L - 1)
        whole_number(f"the count of at_most[{index}]", count, 0, LARGEST_WEIGHT)
    return tuple(sorted({(tuple(sorted(set(sites))), count) for sites, count in pairs}))


def checked_element(name: str, images: Sequence[int], flip: bool, L: int) -> Element:
    """The element that moves each site i to images[i], which must be a permutation."""
    if sorted(images) != list(range(L)):
        raise InputError(f"{name} is no permutation: it must list each of the sites 0 to {L - 1} once")
    return Element(tuple(map(int, images)), flip)


def chosen_symmetries(L: int, sector: Sector) -> tuple[Symmetry, ...]:
    """The symmetries that the user's quantum numbers name, each with its eigenvalue."""
    momentum, parity, spin_flip, symmetries = sector
    sites, chosen = tuple(range(L)), []
    if momentum is not None:
        momentum = whole_number(f"momentum, in units of 2π/{L},", momentum, 1 - L, L - 1) % L
        chosen.append(Symmetry(f"momentum = {momentum}", Element((*sites[1:], 0), False), Fraction(momentum, L)))
    signs = ("parity", parity, Element(sites[::-1], False)), ("spin_flip", spin_flip, Element(sites, True))
    for name, sign, element in signs:
        if sign is not None:
            if isinstance(sign, bool) or not isinstance(sign, numbers.Real) or sign not in (1, -1):
                raise InputError(f"{name} must be 1 or -1, not {shown(sign)}")
            chosen.append(Symmetry(f"{name} = {1 if sign == 1 else -1}", element, Fraction(int(sign != 1), 2)))
    for index, (images, number) in enumerate(whole_pairs("symmetries", ("permutation", "q"), symmetries)):
        name = f"symmetries[{index}]"
        element = checked_element(name, images, False, L)
        order = math.lcm(*map(len, cycles(images)))
        # −1 is refused: for a reflection it would read as an eigenvalue, and then 1 would mislead.
        whole_number(f"q of {name}, whose eigenvalue is exp(−2πi q/{order}),", number, 0, order - 1)
        chosen.append(Symmetry(f"{name} with q = {number}", element, Fraction(number, order)))
    return tuple(chosen)


def checked_basis(given: Basis) -> Basis:
    """The same basis, with its numbers as plain integers. One that is empty or inconsistent is refused."""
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
    """Refuses a symmetry that leads out of the states that the rules keep."""
    if symmetry.element.flip and plain.kind in ("boson", "fermion"):
        raise InputError("spin_flip needs spins, or fermions with spin")
    rules = plain.rules()
    names = [f"{name} = {rule.low}" for name, rule in plain.numbers().items()]
    names += [f"the limit of {count} on the sites {list(sites)}" for sites, count in plain.at_most]
    for name, rule in zip(names, rules, strict=True):
        moved = moved_rule(rule, symmetry.element, plain.site)
        if moved not in rules and count_states(plain, [*rules, moved]) != plain.size:
            raise InputError(f"there is no sector with {symmetry.name}: that symmetry does not keep {name}")
