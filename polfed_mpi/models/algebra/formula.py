"""Operators written like a formula. What Sz(0) ** 2 is depends on the spin, so they are expanded only in a model."""

import cmath
import numbers
from collections import Counter
from collections.abc import Callable, Iterator
from typing import Any

from ...errors import InputError
from ...validation import shown, whole_number
from ..spaces.site import Site
from .precise import Precise
from .terms import Terms, add_to, adjoint_of, describe_terms, letter_terms, product_of, summarize_terms

_FACTORS_IN_FLOATS = 6  # on one site; the terms of a longer product may cancel to far below their own size
_MOST_FACTORS = 1000
_FEW_PRODUCTS, _MOST_PRODUCTS = 64, 10**7  # of two terms, in one formula: they take minutes and gigabytes


class Operator:
    """A formula in site operators, such as a Hamiltonian or an observable.

    Start from `Sx`, `Sy`, `Sz`, `Sp`, `Sm`, `B`, `Bdag`, `C`, `Cdag` and `N`, and combine them with each other and with
    numbers by `+`, `-`, `*`, `/`, `**` and `sum`. In a product the factor on the right acts first. An operator knows no
    space of states, until `spin_model`, `boson_model` or `fermion_model` makes a model of it.

    Printing one multiplies it out, with Sx and Sy written as Sp and Sm, and with all spins taken as ½. A notebook shows
    only its first terms.

    Example:
        >>> from polfed_mpi.models import Sx, Sy, Sz
        >>> Sx(0) * Sx(1) + Sy(0) * Sy(1) + 2 * Sz(0)
        2*Sz(0) + 0.5*Sp(0)*Sm(1) + 0.5*Sm(0)*Sp(1)
    """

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

    def __pos__(self) -> "Operator":
        return self

    def __neg__(self) -> "Operator":
        return self * -1

    def __sub__(self, other: Any) -> "Operator":
        return self + -other

    def __rsub__(self, other: Any) -> "Operator":
        return -self + other

    def __truediv__(self, divisor: complex) -> "Operator":
        if not isinstance(divisor, numbers.Complex):
            return NotImplemented
        if not _finite(divisor):
            raise InputError("an operator cannot be divided by zero")
        return self * (1 / divisor)

    def __pow__(self, exponent: int) -> "Operator":
        power = constant(1)
        for _ in range(whole_number("an operator's power", exponent, 0, _MOST_FACTORS)):
            power *= self
        return power

    def adjoint(self) -> "Operator":
        """The Hermitian conjugate, which saves writing out the "+ h.c." of a formula.

        Returns:
            A new operator.
        """
        return Operator("adjoint", (self,))

    def __repr__(self) -> str:
        return self._written_by(describe_terms)

    def _repr_pretty_(self, printer: Any, _: bool) -> None:
        """What a notebook shows: a Hamiltonian's every digit would fill the screen."""
        printer.text(self._written_by(summarize_terms))

    def _written_by(self, write: Callable[[Terms, Site], str]) -> str:
        site = _likely_site(self)
        try:
            return write(terms_on(self, site), site)
        except InputError:
            return "<an operator that mixes kinds of sites, or is too long to multiply out>"

    def __reduce__(self) -> tuple[Any, ...]:
        """As a flat list: a long sum is nested too deeply for pickle."""
        parts = list(_parts(self))
        places = {id(part): place for place, part in enumerate(parts)}
        return _rebuilt, ([(p._operation, [places[id(each)] for each in p._operands], p._arguments) for p in parts],)


def _rebuilt(listed: list[tuple[str, list[int], tuple[Any, ...]]]) -> Operator:
    """The operator that `Operator.__reduce__` has flattened."""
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
    """The (name, site, spin) of each site operator in the formula."""
    return (part._arguments for part in _parts(operator) if part._operation == "letter")


def _likely_site(operator: Operator) -> Site:
    """The kind of site that the letters suggest, with spins taken as ½."""
    if any(spin for _, _, spin in _letters(operator)):
        return Site("spinful-fermion", 2)
    initials = {name[0] for name, _, _ in _letters(operator)}
    return Site("spin" if "S" in initials else "fermion" if "C" in initials else "boson", 2)


def mentions_spin(operator: Operator) -> bool:
    """Whether the formula holds a spin operator, or a fermion with a spin."""
    return any(spin or name.startswith("S") for name, _, spin in _letters(operator))


def terms_on(operator: Operator, site: Site) -> Terms:
    """The expansion on this kind of site. Checksums rest on the order of its arithmetic, which is the formula's."""
    parts = list(_parts(operator))
    uses = dict.fromkeys(parts, 0)
    for part in parts:
        for operand in part._operands:
            uses[operand] += 1
    known: dict[Operator, Terms] = {}
    precise, products = _in_long_products(parts, site), 0

    def take(operand: Operator) -> Terms:
        uses[operand] -= 1
        return dict(known[operand]) if uses[operand] else known.pop(operand)

    for part in parts:
        operation, operands = part._operation, part._operands
        if operation == "*":
            left, right = take(operands[0]), take(operands[1])
            if len(left) * len(right) > _FEW_PRODUCTS:  # a long sum of short products is as long as it was written
                products += len(left) * len(right) * (_precise_cost(left, right) if part in precise else 1)
            if products > _MOST_PRODUCTS:
                raise InputError("the operator has too many terms to multiply out; use lower powers of long sums")
            known[part] = product_of(left, right, site)
        elif operation == "+":
            known[part] = add_to(take(operands[0]), take(operands[1]))
        elif operation == "letter":
            known[part] = letter_terms(site, *part._arguments)
        elif operation == "adjoint":
            known[part] = adjoint_of(take(operands[0]), site)
        else:
            known[part] = {(): part._arguments[0]} if part._arguments[0] else {}
        if part in precise and not operands:
            known[part] = {word: Precise(value.real, value.imag) for word, value in known[part].items()}
    return known[operator]


def _precise_cost(left: Terms, right: Terms) -> int:
    """How many times longer than usual a product of two of these terms takes, roughly."""
    return 5 * (1 + max((power for word in (*left, *right) for _, _, power in word), default=0))


def _in_long_products(parts: list[Operator], site: Site) -> set[Operator]:
    """The products with many factors on one site, and all that they are made of."""
    # Near its lowest levels, the terms of a long spin cancel after fewer factors.
    in_floats = _FACTORS_IN_FLOATS if site.offset < 2 else 4 if site.offset < 5 else 2
    lengths: dict[Operator, int] = {}
    for part in parts:
        inner = [lengths[operand] for operand in part._operands] or [part._operation == "letter"]
        lengths[part] = sum(inner) if part._operation == "*" else max(inner)
    if lengths[parts[-1]] <= in_floats:  # as nearly always; counting by site is slower
        return set()
    factors: dict[Operator, Counter[int]] = {}
    for part in parts:
        own: Counter[int] = Counter()
        if part._operation == "letter":
            name, place, _ = part._arguments
            own[place] = 1 if name.startswith("B") else 2  # in halves: it takes two of a boson's to make one N
        for operand in part._operands:
            own = own + factors[operand] if part._operation == "*" else own | factors[operand]
        factors[part] = own
    if max(factors[parts[-1]].values()) > 2 * _MOST_FACTORS:
        raise InputError(f"a product in the operator has more than {_MOST_FACTORS} factors on one site")
    long: set[Operator] = set()
    for part in reversed(parts):
        if part in long or (part._operation == "*" and max(factors[part].values(), default=0) > 2 * in_floats):
            long.update((part, *part._operands))
    return long


def constant(number: Any) -> Operator:
    """This multiple of the identity."""
    return Operator("number", (), (_finite(number),))


def _finite(number: Any) -> complex:
    """The number as a complex one, unless no float can hold it."""
    try:
        if cmath.isfinite(number):
            return complex(number)
    except OverflowError:
        raise InputError(f"a coefficient of an operator is too large for a float: {shown(number)}") from None
    raise InputError(f"a coefficient of an operator is {number}")
