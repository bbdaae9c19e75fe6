"""Whether an operator is a Hamiltonian on a basis. A refusal names the term at fault."""

import math
from collections.abc import Callable
from typing import Any

from ...errors import InputError
from ..spaces.automaton import Rule
from ..spaces.basis import Basis
from ..spaces.site import Site
from .formula import Operator, terms_on
from .terms import Terms, Word, adjoint_word, describe_term, in_order, moved_word

_ROUNDING = 1e-14  # relative to the largest term: what inexact cancellation leaves behind
_LARGEST_COEFFICIENT = 1e120


def terms_in(operator: Any, basis: Basis, taker: str) -> Terms:
    """The terms of any operator on the basis's sites."""
    if not isinstance(operator, Operator):
        raise InputError(f"{taker} takes a sum of operators such as Sz(0) or N(0), not {type(operator).__name__}")
    terms = terms_on(operator, basis.site)
    sizes = ((abs(value.real) + abs(value.imag)) * _largest_entry(word, basis.site) for word, value in terms.items())
    if not all(size < _LARGEST_COEFFICIENT for size in sizes):
        raise InputError("a coefficient or a power of the operator is so large that its square overflows")
    modes = basis.modes
    for word, value in in_order({word: value for word, value in terms.items() if word and word[-1][0] >= modes}):
        term = describe_term(word, value, basis.site)
        raise InputError(f"the term {term} lies outside the L = {basis.L} sites, which count from 0")
    return terms


def _largest_entry(word: Word, site: Site) -> float:
    """Roughly, and at least 1."""
    if site.levels == 2:
        return 1.0
    z, step = (site.levels - 1, math.sqrt(site.levels - 1)) if site.kind == "boson" else (site.offset, site.offset)
    return float(math.prod(size for _, shift, power in word for size in [step] * abs(shift) + [float(z)] * power))


def noise_in(terms: Terms, site: Site) -> Callable[[Word], float]:
    """For each word, the coefficient that counts as rounding. A high power of a long spin matters with a small one."""
    of_coefficients = max(map(abs, terms.values()), default=0.0)
    of_entries = max((abs(value) * _largest_entry(word, site) for word, value in terms.items()), default=0.0)
    return lambda word: _ROUNDING * min(of_coefficients, of_entries / _largest_entry(word, site))


def change_of(rule: Rule, word: Word) -> int:
    return sum(rule.weights[mode] * shift for mode, shift, _ in word)


def hamiltonian_terms(terms: Terms, basis: Basis) -> Terms:
    """Without what rounding has left: exactly Hermitian, and conserving the basis's numbers."""
    site, noise_of, numbers = basis.site, noise_in(terms, basis.site), basis.numbers()
    checked: Terms = {}
    for word, value in in_order(terms):
        adjoint, sign = adjoint_word(word, site)
        partner, noise = terms.get(adjoint, 0j), noise_of(word)
        if abs(value - sign * partner.conjugate()) > noise:
            raise InputError(
                f"the operator is not Hermitian: {_lacks(word, adjoint, sign * value.conjugate(), terms, basis)}"
            )
        if changed := next((name for name, rule in numbers.items() if change_of(rule, word)), None):
            if abs(value) <= noise:
                continue
            quantity = "the magnetization" if (changed, basis.kind) == ("nup", "spin") else "a conserved number"
            raise InputError(
                f"the term {describe_term(word, value, site)} changes {quantity}, so it leaves the sector "
                f"{changed} = {numbers[changed].low}; omit {changed} to allow that"
            )
        value = (value + sign * partner.conjugate()) / 2
        value = value if abs(value.imag) > noise else complex(value.real)
        checked |= {word: value, adjoint: sign * value.conjugate()}
    _require_symmetric(checked, basis, noise_of)
    return checked


def _require_symmetric(terms: Terms, basis: Basis, noise_of: Callable[[Word], float]) -> None:
    for symmetry in basis.symmetries:
        on_modes = symmetry.element.on_modes(basis.site)
        for word, value in terms.items():
            image, sign = moved_word(word, on_modes, basis.site)
            if abs(terms.get(image, 0) - sign * value) > noise_of(word):
                raise InputError(
                    f"the Hamiltonian lacks the symmetry for {symmetry.name}: "
                    f"{_lacks(word, image, sign * value, terms, basis)}"
                )


def _lacks(word: Word, partner: Word, needed: complex, terms: Terms, basis: Basis) -> str:
    site = basis.site
    found = describe_term(partner, terms[partner], site) if partner in terms else "no such term"
    return (
        f"the term {describe_term(word, terms[word], site)} needs {describe_term(partner, needed, site)}, "
        f"and the sum has {found}"
    )
