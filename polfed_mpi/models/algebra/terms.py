"""Sums of words. The words on a kind of site are independent, so equal operators have equal terms.

A word has at most one factor on each mode, in ascending order of the modes. The factor (mode, shift, power) is the
raising or lowering operator applied |shift| times, times z ** power, where z is the mean of Sz (or the occupation)
before and after. With that mean, conjugating a word or turning its spins over gives a single word again.
"""

import functools
import itertools
import math
from collections.abc import Collection, Iterable
from decimal import Decimal, localcontext
from typing import TypeAlias

from numpy.polynomial import Polynomial

from ...errors import InputError
from ..spaces.group import Element
from ..spaces.site import Site
from .precise import DIGITS, Precise

Factor: TypeAlias = tuple[int, int, int]
Word: TypeAlias = tuple[Factor, ...]
Terms: TypeAlias = dict[Word, complex]

SPECIES = ("up", "down")
_TERMS_SHOWN = 6
# Lowering, diagonal and raising.
_LETTERS = {"spin": ("Sm", "Sz", "Sp"), "boson": ("B", "N", "Bdag")}
_LETTERS |= dict.fromkeys(("fermion", "spinful-fermion"), ("C", "N", "Cdag"))
_OFFERS = {
    "spin": "spins, which have Sx, Sy, Sz, Sp, Sm and N",
    "boson": "bosons, which have B, Bdag and N",
    "fermion": "spinless fermions, which have C, Cdag and N without a spin",
    "spinful-fermion": "fermions with spin, which have C and Cdag with 'up' or 'down', N, Sx, Sy, Sz, Sp and Sm",
}


def letter_terms(site: Site, name: str, place: int, spin: str | None) -> Terms:
    """The terms of one site operator, such as Sz(3) or C(0, 'up')."""
    letters = _LETTERS[site.kind]
    if name in letters and (spin is not None) == (site.modes == 2):
        shift = letters.index(name) - 1
        return {((place * site.modes + (spin == "down"), shift, int(not shift)),): 1 + 0j}
    if name == "N" and spin is None:
        counts: Terms = {((place * site.modes + mode, 0, 1),): 1 + 0j for mode in range(site.modes)}
        return add_to(counts, {(): complex(site.offset)})
    if site.modes == 2 and name in _LETTERS["spin"]:
        up, down = 2 * place, 2 * place + 1
        if name == "Sz":
            return {((up, 0, 1),): 0.5 + 0j, ((down, 0, 1),): -0.5 + 0j}
        raising: Terms = {((up, 1, 0), (down, -1, 0)): 1 + 0j}
        return raising if name == "Sp" else adjoint_of(raising, site)
    written = f"{name}({place}, {spin!r})" if spin else f"{name}({place})"
    raise InputError(f"{written} does not act on {_OFFERS[site.kind]}")


def add_to(total: Terms, addend: Terms) -> Terms:
    """Adds the terms to `total`, in place, and returns that."""
    for word, value in addend.items():
        total[word] = value = total.get(word, 0) + value
        if not value:
            del total[word]
    return total


def product_of(left: Terms, right: Terms, site: Site) -> Terms:
    """The terms of left × right, multiplied out."""
    product: Terms = {}
    one = Precise(1) if any(isinstance(value, Precise) for value in left.values()) else 1.0
    for left_word, left_value in left.items():
        for right_word, right_value in right.items():
            for word, weight in _word_product(left_word, right_word, site, one):
                product[word] = product.get(word, 0j) + weight * left_value * right_value
    return {word: value for word, value in product.items() if value}


def _word_product(left: Word, right: Word, site: Site, one: complex) -> list[tuple[Word, complex]]:
    """The words in a product of two, with their weights, which are of the type of `one`."""
    if not (left and right):
        return [(left or right, 1.0)]
    if len(left) == len(right) == 1 and left[0][0] < right[0][0]:  # the commonest case, by far
        return [(left + right, 1.0)]
    expansion: list[tuple[Word, complex]] = [((), one * _sorting_sign(left + right, site))]
    for mode, group in itertools.groupby(sorted(left + right, key=lambda factor: factor[0]), lambda factor: factor[0]):
        first, *second = group
        options = _on_one_mode(first[1:], second[0][1:], site) if second else [(first[1], first[2], 1.0)]
        expansion = [
            ((*word, (mode, shift, power)) if shift or power else word, weight * share)
            for word, weight in expansion
            for shift, power, share in options
        ]
    return expansion


def _sorting_sign(factors: Iterable[Factor], site: Site) -> float:
    """The fermionic sign of bringing these factors into the order of their modes."""
    if not site.is_fermionic:
        return 1.0
    odd = [mode for mode, shift, _ in factors if shift]
    return (-1.0) ** sum(first > second for first, second in itertools.combinations(odd, 2))


@functools.lru_cache(maxsize=1 << 14)
def _on_one_mode(left: tuple[int, int], right: tuple[int, int], site: Site) -> list[tuple[int, int, complex]]:
    """The product of two (shift, power), as a sum of (shift, power, weight)."""
    (second, left_power), (first, right_power) = left, right
    shift, half = first + second, Decimal("0.5")
    with localcontext(DIGITS):
        product = _binomial(-second * half, right_power) * _binomial(first * half, left_power)
        # The rungs that are climbed and then descended again, or the reverse, are no part of the net shift.
        start = _binomial(Decimal(site.offset) - shift * half, 1)
        for rung in range(min(abs(first), abs(second)) if first * second < 0 else 0):
            product *= site.step_squared(start + (first - 1 - rung if first > 0 else first + rung))
        if site.kind != "boson" and product.degree() >= (values := site.levels - abs(shift)):
            # z takes only so many values, and a polynomial that vanishes on all of them is zero.
            product %= _vanishing(abs(shift) * half - Decimal(site.offset), max(values, 0))
    # Most weights are exact as floats, which are far quicker.
    weights = (float(weight) if float(weight) == weight else Precise(weight) for weight in product.coef)
    return [(shift, power, weight) for power, weight in enumerate(weights) if weight]


def _binomial(constant: Decimal, power: int) -> Polynomial:
    """(z + constant) ** power."""
    return Polynomial([math.comb(power, k) * constant ** (power - k) for k in range(power)] + [Decimal(1)])


@functools.cache
def _vanishing(lowest: Decimal, count: int) -> Polynomial:
    """The polynomial whose roots are `count` values in steps of 1."""
    return math.prod((_binomial(-lowest - step, 1) for step in range(count)), start=_binomial(lowest, 0))


def adjoint_word(word: Word, site: Site) -> tuple[Word, float]:
    """The word's Hermitian conjugate, as a word and a sign."""
    return tuple((mode, -shift, power) for mode, shift, power in word), _sorting_sign(word[::-1], site)


def adjoint_of(terms: Terms, site: Site) -> Terms:
    """The terms of the Hermitian conjugate."""
    images = ((adjoint_word(word, site), value) for word, value in terms.items())
    return {word: sign * value.conjugate() for (word, sign), value in images}


def moved_word(word: Word, on_modes: Element, site: Site) -> tuple[Word, float]:
    """g word g⁻¹, as a word and a sign."""
    turn = -1 if on_modes.flip else 1
    factors = [(on_modes.images[mode], turn * shift, power) for mode, shift, power in word]
    return tuple(sorted(factors)), _sorting_sign(factors, site) * turn ** sum(power for _, _, power in word)


def group_mean(terms: Terms, group: Collection[Element], site: Site) -> Terms:
    """The mean of g terms g⁻¹ over the group. Within a symmetry sector, it acts as the terms do."""
    mean: Terms = {}
    for element in group:
        on_modes = element.on_modes(site)
        for word, value in terms.items():
            image, sign = moved_word(word, on_modes, site)
            add_to(mean, {image: sign * value / len(group)})
    return mean


def in_order(terms: Terms) -> list[tuple[Word, complex]]:
    """By what is raised, lowered and measured, each from the highest mode down. Checksums rest on this order."""

    def key(term: tuple[Word, complex]) -> tuple[list[tuple[int, int]], ...]:
        word = term[0][::-1]
        raised = [(mode, shift) for mode, shift, _ in word if shift > 0]
        lowered = [(mode, -shift) for mode, shift, _ in word if shift < 0]
        return raised, lowered, [(mode, power) for mode, _, power in word if power]

    return sorted(terms.items(), key=key)


def _describe_factor(factor: Factor, site: Site) -> str:
    mode, shift, power = factor
    lowering, diagonal, raising = _LETTERS[site.kind]
    where = f"({mode})" if site.modes == 1 else f"({mode // 2}, {SPECIES[mode % 2]!r})"
    z = f"({diagonal}{where}{shift / 2:+g})" if shift else diagonal + where
    parts = ((raising if shift > 0 else lowering) + where, abs(shift)), (z, power)
    return "*".join(text + f"**{times}" * (times > 1) for text, times in parts if times)


def describe_term(word: Word, coefficient: complex, site: Site) -> str:
    """Python source for the term, with every digit."""
    real, imaginary = (repr(part + 0.0).removesuffix(".0") for part in (coefficient.real, abs(coefficient.imag)))
    number = f"({real}{'-' if coefficient.imag < 0 else '+'}{imaginary}j)" if coefficient.imag else real
    return "*".join([number, *(_describe_factor(factor, site) for factor in word)])


def describe_terms(terms: Terms, site: Site) -> str:
    """Python source for the sum, with every digit."""
    return " + ".join(describe_term(*term, site) for term in in_order(terms)) or "0"


def summarize_terms(terms: Terms, site: Site) -> str:
    """For people: the first few terms, with rounded coefficients."""
    listed = [(word, value) for word, value in in_order(terms) if value]
    text = " + ".join(_summarize_term(*term, site) for term in listed[:_TERMS_SHOWN]).replace(" + -", " - ")
    return f"{text} + … ({len(listed)} terms)" if len(listed) > _TERMS_SHOWN else text or "0"


def _summarize_term(word: Word, coefficient: complex, site: Site) -> str:
    factors = "*".join(_describe_factor(factor, site) for factor in word)
    if factors and coefficient in (1, -1):
        return factors if coefficient == 1 else f"-{factors}"
    number = f"({coefficient + 0:.4g})" if coefficient.imag else f"{coefficient.real:.4g}"
    return f"{number}*{factors}" if factors else number
