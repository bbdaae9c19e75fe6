"""A basis as files hold it: in JSON, and in words."""

from collections.abc import Mapping
from fractions import Fraction
from typing import Any

from ...errors import InputError
from ...validation import whole_number
from .arguments import checked_basis, checked_conserved, checked_element
from .basis import MAX_SITES, Basis
from .group import Symmetry

_DIGITS = {
    "spin": "Sz + S",
    "boson": "the number of bosons",
    "fermion": "the number of fermions",
    "spinful-fermion": "n_up + 2 n_down",
}


def describe_basis(basis: Basis) -> dict[str, Any]:
    """The basis as a dict for JSON. Checksums rest on it."""
    described = {name: getattr(basis, name) for name in ("kind", "L", "levels", "nup", "ndown", "particles")}
    for name in ("conserved", "at_most"):
        described[name] = [[list(many), one] for many, one in getattr(basis, name)]
    described["symmetries"] = [
        {"name": name, "images": list(images), "flip": flip, "turns": [turns.numerator, turns.denominator]}
        for name, (images, flip), turns in basis.symmetries
    ]
    return {name: value for name, value in described.items() if value not in (None, [])}


def described_basis(description: Mapping[str, Any]) -> Basis:
    """The basis that `describe_basis` has described, checked."""
    try:
        fields = dict(description)
        L, symmetries = whole_number("L", fields["L"], 1, MAX_SITES), []
        for each in fields.pop("symmetries", ()):
            element = checked_element(each["name"], each["images"], bool(each["flip"]), L)
            symmetries.append(Symmetry(str(each["name"]), element, Fraction(*each["turns"]) % 1))
        fields |= {"conserved": checked_conserved(fields.get("conserved"), L), "symmetries": tuple(symmetries)}
        return checked_basis(Basis(**fields))
    except (InputError, KeyError, TypeError, ValueError, ZeroDivisionError) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise InputError(f"the description of the basis is damaged, or from a later release: {cause}") from None


def row_meaning(basis: Basis) -> str:
    """Says what a row stands for, to whoever opens a result file without this package."""
    bits = basis.bits_per_site
    text = (
        f"Row r belongs to the integer s = basis_states[r]. (s >> {bits} * i) & {2**bits - 1} is "
        f"{_DIGITS[basis.kind]} on site i."
    )
    if basis.is_fermionic:
        text += " The state is the product of the creation operators of the set bits of s, with the lowest leftmost."
    if basis.symmetries:
        sector = ", ".join(symmetry.name for symmetry in basis.symmetries)
        text += (
            f" The row's vector is that state's projection on the sector with {sector}, normalized."
            " s is the smallest state in it, and has a positive amplitude."
        )
    return text
