"""Whether an operator is a Hamiltonian on a basis. A refusal names the term at fault."""

import math
from collections import defaultdict
from collections.abc import Callable
from typing import Any

from ...errors import InputError
from ..spaces.automaton import Rule
from ..spaces.basis import Basis
from ..spaces.site import Site
from .formula import Operator, terms_on
from .precise import Precise
from .terms import Terms, Word, adjoint_word, describe_term, group_mean, in_order, moved_word

_ROUNDING = 1e-14  # relative to the largest term: what inexact cancellation leaves behind
_INHERITED_ROUNDING = 1e-12  # relative to nearby terms: what 1 / r**6 inherits from rounded coordinates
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
    """The size of the word's largest matrix entry: roughly, and at least 1."""
    if site.levels == 2:
        return 1.0
    z, step = (site.levels - 1, math.sqrt(site.levels - 1)) if site.kind == "boson" else (site.offset, site.offset)
    return float(math.prod(size for _, shift, power in word for size in [step] * abs(shift) + [float(z)] * power))


def _noise_in(terms: Terms, site: Site) -> Callable[[Word], float]:
    """For each word, the coefficient that counts as rounding. A high power of a long spin matters with a small one."""
    # The terms of a long product are far larger than the operator, and tell nothing of its scale.
    terms = {word: value for word, value in terms.items() if not isinstance(value, Precise)}
    of_coefficients = max(map(abs, terms.values()), default=0.0)
    of_entries = max((abs(value) * _largest_entry(word, site) for word, value in terms.items()), default=0.0)
    return lambda word: _ROUNDING * min(of_coefficients, of_entries / _largest_entry(word, site))


def tolerance_in(terms: Terms, site: Site) -> Callable[[Word], float]:
    """For each word, by how much its coefficient may miss the one that a symmetry or Hermiticity asks for."""
    noise_of, largest = _noise_in(terms, site), defaultdict[int, float](float)
    for word, value in terms.items():
        for mode, _, _ in () if isinstance(value, Precise) else word:
            largest[mode] = max(largest[mode], abs(value))

    def tolerance(word: Word) -> float:
        nearby = min((largest[mode] for mode, _, _ in word), default=0.0) / _largest_entry(word, site)
        return noise_of(word) + _INHERITED_ROUNDING * max(nearby, abs(terms.get(word, 0)))

    return tolerance


def change_of(rule: Rule, word: Word) -> int:
    """By how much the word changes the sum that the rule bounds."""
    return sum(rule.weights[mode] * shift for mode, shift, _ in word)


def hamiltonian_terms(terms: Terms, basis: Basis) -> Terms:
    """Without what rounding has left: Hermitian, with the basis's symmetries, and conserving its numbers."""
    site, noise_of, numbers = basis.site, _noise_in(terms, basis.site), basis.numbers()
    tolerance_of = tolerance_in(terms, site)
    checked: Terms = {}
    for word, value in in_order(terms):
        adjoint, sign = adjoint_word(word, site)
        partner, tolerance = terms.get(adjoint, 0j), tolerance_of(word)
        if abs(value - sign * partner.conjugate()) > tolerance:
            fault = _missing_partner(word, adjoint, sign * value.conjugate(), terms, basis)
            raise InputError(f"the operator is not Hermitian: {fault}")
        if changed := next((name for name, rule in numbers.items() if change_of(rule, word)), None):
            if abs(value) <= tolerance:
                continue
            quantity = "the magnetization" if (changed, basis.kind) == ("nup", "spin") else "a conserved number"
            raise InputError(
                f"the term {describe_term(word, value, site)} changes {quantity}, so it leaves the sector "
                f"{changed} = {numbers[changed].low}; omit {changed} to allow that"
            )
        value = (value + sign * partner.conjugate()) / 2
        if abs(value.imag) <= noise_of(word) and not isinstance(value, Precise):
            value = complex(value.real)
        checked |= {word: value, adjoint: sign * value.conjugate()}
    if not _broken_symmetry(checked, basis, noise_of):
        return checked
    if broken := _broken_symmetry(checked, basis, tolerance_of):
        raise InputError(f"the Hamiltonian lacks the symmetry for {broken}")
    return group_mean(checked, basis.group, site)


def _broken_symmetry(terms: Terms, basis: Basis, tolerance_of: Callable[[Word], float]) -> str | None:
    """The first symmetry that changes a coefficient by more than its tolerance, and that term, in words."""
    for symmetry in basis.symmetries:
        on_modes = symmetry.element.on_modes(basis.site)
        for word, value in terms.items():
            image, sign = moved_word(word, on_modes, basis.site)
            if abs(terms.get(image, 0) - sign * value) > tolerance_of(word):
                return f"{symmetry.name}: {_missing_partner(word, image, sign * value, terms, basis)}"
    return None


def _missing_partner(word: Word, partner: Word, needed: complex, terms: Terms, basis: Basis) -> str:
    """Says which term the word needs beside it, and what the sum has in its place."""
    site = basis.site
    found = describe_term(partner, terms[partner], site) if partner in terms else "no such term"
    return (
        f"the term {describe_term(word, terms[word], site)} needs {describe_term(partner, needed, site)}, "
        f"and the sum has {found}"
    )
