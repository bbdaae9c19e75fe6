"""Coefficients with hundreds of digits, for long products on one site.

Multiplied out, such a product is a polynomial whose terms are far larger than its values: that of Bdag**30 * B**30
would cancel away all the digits of a float.
"""

import decimal
from decimal import Decimal
from typing import Any

DIGITS = decimal.Context(prec=400, Emin=decimal.MIN_EMIN, Emax=decimal.MAX_EMAX)


class Precise(complex):
    """A complex number that also holds its parts as decimals, and does its arithmetic on those."""

    parts: tuple[Decimal, Decimal]

    def __new__(cls, real: Decimal | float, imag: Decimal | float = 0) -> "Precise":
        number = super().__new__(cls, float(real), float(imag))
        number.parts = Decimal(real), Decimal(imag)
        return number

    def __add__(self, other: Any) -> "Precise":
        return Precise(*map(DIGITS.add, self.parts, parts_of(other)))

    def __mul__(self, other: Any) -> "Precise":
        (a, b), (c, d), times = self.parts, parts_of(other), DIGITS.multiply
        return Precise(DIGITS.subtract(times(a, c), times(b, d)), DIGITS.add(times(a, d), times(b, c)))

    __radd__ = __add__
    __rmul__ = __mul__

    def __truediv__(self, count: Any) -> "Precise":
        return Precise(*(DIGITS.divide(part, count) for part in self.parts))

    def __bool__(self) -> bool:
        return any(self.parts)

    def conjugate(self) -> "Precise":
        return Precise(self.parts[0], self.parts[1].copy_negate())


def parts_of(number: complex) -> tuple[Decimal, Decimal]:
    """The real and the imaginary part, with all their digits."""
    return number.parts if isinstance(number, Precise) else (Decimal(number.real), Decimal(number.imag))
