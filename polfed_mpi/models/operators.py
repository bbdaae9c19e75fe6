"""Operators written like a formula. What Sz(0) ** 2 is depends on the spin, so they are expanded only in a model."""

import cmath
import numbers
from collections.abc import Iterator
from typing import Any

from ..errors import InputError
from ..validation import one_of, whole_number
from .algebra.terms import SPECIES, Terms, add_to, adjoint_of, describe_terms, letter_terms, product_of
from .spaces.site import STATE_BITS, Site


class Operator:
    """Built from Sx, Sy, Sz, Sp, Sm, B, Bdag, C, Cdag and N with +, −, *, /, ** and sum()."""

    __array_ufunc__ = None  # makes numpy numbers leave the arithmetic to this class
    __slots__ = ("_arguments", "_operands", "_operation")

    def __init__(self, operation: str, operands: tuple["Operator", ...] = (), arguments: tuple[Any, ...] = ()) -> None:
        self._operation, self._operands, self._arguments = operation, operands, arguments

    def _combined(self, operation: str, other: Any) -> "Operator":
        if not isinstance(other, Operator):
            if not isinstance(other, numbers.Complex):
                return NotImplemented
            other = constant(other)
        return Operator(operation, (self, other))

    def __add__(self, other: Any) -> "Operator":
        return self._combined("+", other)

    def __mul__(self, other: Any) -> "Operator":
        return self._combined("*", other)

    __radd__ = __add__
    __rmul__ = __mul__  # only numbers arrive here, and they commute
    __matmul__ = __mul__

    def __neg__(self) -> "Operator":
        return self * -1

    def __sub__(self, other: Any) -> "Operator":
        return self + -other

    def __rsub__(self, other: Any) -> "Operator":
        return -self + other

    def __truediv__(self, divisor: complex) -> "Operator":
        return self * (1 / divisor)

    def __pow__(self, exponent: int) -> "Operator":
        power = constant(1)
        for _ in range(whole_number("an operator's power", exponent, 0)):
            power *= self
        return power

    def adjoint(self) -> "Operator":
        """The Hermitian conjugate."""
        return Operator("adjoint", (self,))

    def __repr__(self) -> str:
        """The expansion, with spins taken as ½."""
        initials = {name[0] for name, _, _ in _letters(self)}
        if any(spin for _, _, spin in _letters(self)):
            site = Site("spinful-fermion", 2)
        else:
            site = Site("spin" if "S" in initials else "fermion" if "C" in initials else "boson", 2)
        try:
            return describe_terms(terms_on(self, site), site)
        except InputError:
            return "<an operator that mixes kinds of sites>"

    def __reduce__(self) -> tuple[Any, ...]:
        """As a flat list: a long sum is nested too deeply for pickle."""
        parts = list(_parts(self))
        places = {id(part): place for place, part in enumerate(parts)}
        return _rebuilt, ([(p._operation, [places[id(each)] for each in p._operands], p._arguments) for p in parts],)


def _rebuilt(listed: list[tuple[str, list[int], tuple[Any, ...]]]) -> Operator:
    parts: list[Operator] = []
    for operation, places, arguments in listed:
        parts.append(Operator(operation, tuple(parts[place] for place in places), arguments))
    return parts[-1]


def _parts(operator: Operator) -> Iterator[Operator]:
    """Each part of the formula once, after its operands."""
    seen, stack = set(), [(operator, False)]
    while stack:
        part, is_ready = stack.pop()
        if is_ready:
            yield part
        elif id(part) not in seen:
            seen.add(id(part))
            stack.append((part, True))
            stack += [(operand, False) for operand in part._operands[::-1]]


def _letters(operator: Operator) -> Iterator[tuple[Any, ...]]:
    return (part._arguments for part in _parts(operator) if part._operation == "letter")


def mentions_spin(operator: Operator) -> bool:
    return any(spin or name.startswith("S") for name, _, spin in _letters(operator))


def terms_on(operator: Operator, site: Site) -> Terms:
    """The expansion on this kind of site. Checksums rest on the order of its arithmetic, which is the formula's."""
    parts = list(_parts(operator))
    uses = dict.fromkeys(parts, 0)
    for part in parts:
        for operand in part._operands:
            uses[operand] += 1
    known: dict[Operator, Terms] = {}

    def take(operand: Operator) -> Terms:
        uses[operand] -= 1
        return dict(known[operand]) if uses[operand] else known.pop(operand)

    for part in parts:
        operation, operands = part._operation, part._operands
        if operation == "*":
            known[part] = product_of(take(operands[0]), take(operands[1]), site)
        elif operation == "+":
            known[part] = add_to(take(operands[0]), take(operands[1]))
        elif operation == "letter":
            known[part] = letter_terms(site, *part._arguments)
        elif operation == "adjoint":
            known[part] = adjoint_of(take(operands[0]), site)
        else:
            known[part] = {(): part._arguments[0]} if part._arguments[0] else {}
    return known[operator]


def constant(number: Any) -> Operator:
    if not cmath.isfinite(number):
        raise InputError(f"a coefficient of an operator is {number}")
    return Operator("number", (), (complex(number),))


ZERO = constant(0)


def _letter(name: str, site: int, spin: str | None = None) -> Operator:
    spin = None if spin is None else one_of("a fermion's spin", spin, SPECIES)
    return Operator("letter", (), (name, whole_number("a site", site, 0, STATE_BITS - 1), spin))


def Sp(site: int) -> Operator:
    """S+, which raises Sz by 1."""
    return _letter("Sp", site)


def Sm(site: int) -> Operator:
    """S−, which lowers Sz by 1."""
    return _letter("Sm", site)


def Sz(site: int) -> Operator:
    """For spin ½, σz / 2."""
    return _letter("Sz", site)


def Sx(site: int) -> Operator:
    """For spin ½, σx / 2."""
    return (Sp(site) + Sm(site)) / 2


def Sy(site: int) -> Operator:
    """For spin ½, σy / 2."""
    return (Sp(site) - Sm(site)) / 2j


def B(site: int) -> Operator:
    """b, which removes a boson."""
    return _letter("B", site)


def Bdag(site: int) -> Operator:
    """b†, which adds a boson."""
    return _letter("Bdag", site)


def C(site: int, spin: str | None = None) -> Operator:
    """c, which removes a fermion. `spin` is "up" or "down" if the fermions have one."""
    return _letter("C", site, spin)


def Cdag(site: int, spin: str | None = None) -> Operator:
    """c†, which adds a fermion. `spin` is "up" or "down" if the fermions have one."""
    return _letter("Cdag", site, spin)


def N(site: int, spin: str | None = None) -> Operator:
    """The number of particles on the site, or of the fermions with this spin. On a spin S it is Sz + S."""
    return _letter("N", site, spin)
