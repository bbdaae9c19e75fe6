"""Sums and products of spin-1/2 operators."""

import cmath
import numbers
from collections import defaultdict
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from ..errors import InputError
from ..validation import whole_number
from .basis import MAX_SITES


class Word(NamedTuple):
    """A product with one of S+, S− or Sz on each of some sites, given as bit masks.

    With the identity these three span a site's operators, so a sum of words is unique.
    """

    plus: int = 0
    minus: int = 0
    z: int = 0

    @property
    def support(self) -> int:
        return self.plus | self.minus | self.z

    def adjoint(self) -> "Word":
        return Word(self.minus, self.plus, self.z)

    def factor(self, site: int) -> str:
        bit = 1 << site
        return "Sp" if self.plus & bit else "Sm" if self.minus & bit else "Sz" if self.z & bit else ""

    def __str__(self) -> str:
        return "*".join(f"{self.factor(site)}({site})" for site in sites_in(self.support))


def sites_in(mask: int) -> list[int]:
    return [site for site in range(mask.bit_length()) if mask >> site & 1]


# The product of two factors on one site; "" is the identity.
_ON_ONE_SITE: dict[tuple[str, str], dict[str, float]] = {
    ("Sz", "Sz"): {"": 0.25},
    ("Sz", "Sp"): {"Sp": 0.5},
    ("Sp", "Sz"): {"Sp": -0.5},
    ("Sz", "Sm"): {"Sm": -0.5},
    ("Sm", "Sz"): {"Sm": 0.5},
    ("Sp", "Sm"): {"": 0.5, "Sz": 1.0},
    ("Sm", "Sp"): {"": 0.5, "Sz": -1.0},
    ("Sp", "Sp"): {},
    ("Sm", "Sm"): {},
}


def _with_factor(word: Word, factor: str, site: int) -> Word:
    return Word(*(mask | (factor == name) << site for mask, name in zip(word, ("Sp", "Sm", "Sz"), strict=True)))


def _word_product(left: Word, right: Word) -> Iterator[tuple[Word, float]]:
    shared = left.support & right.support
    expansion = [(Word(*((a | b) & ~shared for a, b in zip(left, right, strict=True))), 1.0)]
    for site in sites_in(shared):
        expansion = [
            (_with_factor(word, factor, site), weight * share)
            for word, weight in expansion
            for factor, share in _ON_ONE_SITE[left.factor(site), right.factor(site)].items()
        ]
    return iter(expansion)


def describe_term(word: Word, coefficient: complex) -> str:
    """Python source for the term, with every digit."""
    real, imaginary = (repr(part + 0.0).removesuffix(".0") for part in (coefficient.real, abs(coefficient.imag)))
    number = f"({real}{'-' if coefficient.imag < 0 else '+'}{imaginary}j)" if coefficient.imag else real
    return f"{number}*{word}" if word.support else number


class SpinOperator:
    """An operator on spins, built from Sx, Sy, Sz, Sp and Sm with +, −, *, / and sum()."""

    __array_ufunc__ = None  # makes numpy numbers leave the arithmetic to this class

    def __init__(self, terms: Mapping[Word, complex]) -> None:
        self._terms = {word: complex(value) for word, value in terms.items() if value != 0}

    @staticmethod
    def _coerce(other: Any) -> "SpinOperator | None":
        if isinstance(other, numbers.Complex):
            if not cmath.isfinite(other):
                raise InputError(f"a coefficient of a spin operator is {other}")
            return SpinOperator({Word(): complex(other)})
        return other if isinstance(other, SpinOperator) else None

    def __add__(self, other: Any) -> "SpinOperator":
        if (addend := self._coerce(other)) is None:
            return NotImplemented
        changed = {word: self._terms.get(word, 0) + value for word, value in addend._terms.items()}
        return SpinOperator(self._terms | changed)

    __radd__ = __add__

    def __mul__(self, other: Any) -> "SpinOperator":
        if (factor := self._coerce(other)) is None:
            return NotImplemented
        product: dict[Word, complex] = defaultdict(complex)
        for left, left_value in self._terms.items():
            for right, right_value in factor._terms.items():
                for word, weight in _word_product(left, right):
                    product[word] += weight * left_value * right_value
        return SpinOperator(product)

    __rmul__ = __mul__  # only numbers arrive here, and they commute
    __matmul__ = __mul__

    def __neg__(self) -> "SpinOperator":
        return self * -1

    def __sub__(self, other: Any) -> "SpinOperator":
        return self + -other

    def __rsub__(self, other: Any) -> "SpinOperator":
        return -self + other

    def __truediv__(self, divisor: complex) -> "SpinOperator":
        return self * (1 / divisor)

    def __pow__(self, exponent: int) -> "SpinOperator":
        power = SpinOperator({Word(): 1})
        for _ in range(whole_number("an operator's power", exponent, 0)):
            power *= self
        return power

    def adjoint(self) -> "SpinOperator":
        """The Hermitian conjugate."""
        return SpinOperator({word.adjoint(): value.conjugate() for word, value in self._terms.items()})

    def __repr__(self) -> str:
        return " + ".join(describe_term(*term) for term in sorted(self._terms.items())) or "0"


def terms_of(operator: SpinOperator) -> dict[Word, complex]:
    return dict(operator._terms)


def _on_site(factor: str, site: int) -> SpinOperator:
    return SpinOperator({_with_factor(Word(), factor, whole_number("a site", site, 0, MAX_SITES - 1)): 1})


def Sp(site: int) -> SpinOperator:
    """S+, which turns a down spin up."""
    return _on_site("Sp", site)


def Sm(site: int) -> SpinOperator:
    """S−, which turns an up spin down."""
    return _on_site("Sm", site)


def Sz(site: int) -> SpinOperator:
    """σz / 2."""
    return _on_site("Sz", site)


def Sx(site: int) -> SpinOperator:
    """σx / 2."""
    return (Sp(site) + Sm(site)) / 2


def Sy(site: int) -> SpinOperator:
    """σy / 2."""
    return (Sp(site) - Sm(site)) / 2j
