"""A basis in words, for summaries and result files."""

from fractions import Fraction

from .site import Site

_DIGITS = {
    "spin": "Sz + S",
    "boson": "the number of bosons",
    "fermion": "the number of fermions",
    "spinful-fermion": "n_up + 2 n_down",
}


def summary(L: int, site: Site, numbers: list[str], constraints: int, symmetries: list[str]) -> str:
    sites = {
        "spin": f"{L} spins {Fraction(site.levels - 1, 2)}",
        "boson": f"bosons on {L} sites, at most {site.levels - 1} on each",
        "fermion": f"spinless fermions on {L} sites",
        "spinful-fermion": f"fermions with spin on {L} sites",
    }[site.kind]
    return ", ".join([sites, *numbers, *[f"{constraints} constraint(s)"] * bool(constraints), *symmetries])


def row_meaning(site: Site, symmetries: list[str]) -> str:
    bits = site.bits * site.modes
    text = (
        f"Row r belongs to the integer s = basis_states[r]. (s >> {bits} * i) & {2**bits - 1} is {_DIGITS[site.kind]}"
    )
    text += " on site i."
    if site.is_fermionic:
        text += " The state is the product of the creation operators of the set bits of s, with the lowest leftmost."
    if symmetries:
        text += (
            f" The row's vector is that state's projection on the sector with {', '.join(symmetries)}, normalized."
            " s is the smallest state in it, and has a positive amplitude."
        )
    return text
