"""Any rows of an operator's matrix in a basis: the one assembly of all many-body models and observables."""

import functools
import math
from collections.abc import Iterator
from decimal import Decimal, localcontext
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse

from ...arrays import Array
from ..spaces.automaton import count_paths, single_steps
from ..spaces.basis import Basis
from ..spaces.orbits import odd_bits
from ..spaces.site import STATE_BITS, Site
from .checks import change_of, terms_in, tolerance_in
from .formula import Operator
from .precise import DIGITS, Precise, parts_of
from .terms import Factor, Terms, Word, adjoint_of, group_mean, in_order

# A word without its powers of z. Terms that make the same move fill the same entries.
Move: TypeAlias = Word
_ROWS_AT_ONCE = 1 << 14  # keeps the temporaries in cache
_SECTOR_ROWS_AT_ONCE = 1 << 12  # and small beside a sector's matrix
_SAMPLED_ROWS = 1 << 12
_GROWTH = 1.125
_TOLERATED_CANCELLATION = 32  # the terms' sizes over that of their sum, in floats


class Assembly:
    """The terms must conserve the basis's numbers and have its symmetries. Constraints cut them off."""

    def __init__(self, terms: Terms, basis: Basis, is_hermitian: bool = False) -> None:
        self._basis, self._site, self._is_hermitian = basis, basis.site, is_hermitian
        has_phases = any(value.imag for value in terms.values())
        self.is_complex = has_phases or basis.is_complex
        self._coefficient, self._scalar = complex if has_phases else float, complex if self.is_complex else float
        moves: dict[Move, list[tuple[Word, complex]]] = {(): []}  # the diagonal is always stored
        for word, value in in_order(terms):
            move = tuple((mode, shift, 0) for mode, shift, _ in word if shift)
            if all(abs(shift) < basis.levels for _, shift, _ in move):
                powers = tuple(factor for factor in word if factor[2])
                moves.setdefault(move, []).append((powers, value))
        # In this order the columns of a plain basis ascend, and need no sorting.
        self._moves = sorted(moves.items(), key=lambda each: -_state_increment(each[0], self._site))
        plain = basis.plain
        if plain.conserved or plain.at_most:
            in_plain = _sample_entries(plain, tuple(moves))
        else:
            in_plain = sum(_count_reached(plain, _typical_move(move, plain.site)) for move in moves)
        self.entries = max(basis.size, in_plain * basis.size // plain.size)  # with symmetries or rules, an estimate

    def rows(self, start: int, stop: int) -> sparse.csr_array:
        """Built in pieces, straight into the arrays of the result."""
        size, count = self._basis.size, stop - start
        height = _SECTOR_ROWS_AT_ONCE if self._basis.symmetries else _ROWS_AT_ONCE
        if count <= height:
            return self.rows_at(np.arange(start, stop))
        index = _index_type(max(size, count * len(self._moves)))
        scratch = self._scratch(height)
        ends: Array = np.zeros(count + 1, index)
        result = _GrowingArrays(self.entries * count // size, self._scalar, index)
        for first in range(0, count, height):
            piece = self._piece(np.arange(start + first, min(start + first + height, stop)), scratch)
            ends[first + 1 : first + len(piece.indptr)] = piece.indptr[1:].astype(index) + result.filled
            result.append(piece.data, piece.indices)
        result.resize(result.filled)
        return sparse.csr_array((*result.arrays, ends), shape=(count, size))

    def rows_at(self, rows: Array) -> sparse.csr_array:
        """The rows with these indices."""
        return self._piece(rows, self._scratch(len(rows)))

    def _scratch(self, height: int) -> "_GrowingArrays":
        index = _index_type(self._basis.size)
        return _GrowingArrays(self.entries * height // self._basis.size, index, index, self._scalar)

    def _piece(self, rows: Array, scratch: "_GrowingArrays") -> sparse.csr_array:
        """These rows, with their entries gathered in `scratch`."""
        scratch.filled = 0
        for entries in self._entries(rows):
            scratch.append(*entries)
        own, columns, values = (array[: scratch.filled] for array in scratch.arrays)
        if self._basis.symmetries and self._is_hermitian and self.is_complex:
            # Hops within an orbit add phases to the diagonal, which would cancel only up to rounding.
            values.imag[columns == rows.take(own)] = 0
        return sparse.csr_array((values, (own, columns)), shape=(len(rows), self._basis.size))

    def _entries(self, rows: Array) -> Iterator[tuple[Array, Array, Array]]:
        """For each move: places in `rows`, columns and values. A row's state is the result of the move."""
        basis, states = self._basis, _States(self._basis.states_at(rows), self._site)
        own_amplitudes = basis.own_amplitudes(rows)
        for move, terms in self._moves:
            if not move:
                yield np.arange(len(rows)), rows, states.polynomial(terms, self._coefficient)
                continue
            own = states.reached_by(move)
            reached = _States(states.words.take(own), self._site)
            values = reached.times_ladders(move, reached.polynomial(terms, self._coefficient))
            sources = _sources(move, reached.words, self._site)
            if basis.symmetries or basis.at_most:
                columns, amplitudes = basis.locate(sources)
                values = values * (amplitudes / own_amplitudes.take(own))
            else:
                columns = basis.indices(sources)
            if not values.all():
                kept = np.flatnonzero(values)
                own, columns, values = own[kept], columns[kept], values[kept]
            yield own, columns, values


class _GrowingArrays:
    """Arrays that are filled together. Reusing them spares the page faults that would dominate the assembly."""

    def __init__(self, room: int, *types: type) -> None:
        self.arrays: list[Array] = [np.empty(room, each) for each in types]
        self.filled = 0

    def append(self, *parts: Array) -> None:
        end = self.filled + len(parts[0])
        if end > len(self.arrays[0]):
            self.resize(int(_GROWTH * end))
        for array, part in zip(self.arrays, parts, strict=True):
            array[self.filled : end] = part
        self.filled = end

    def resize(self, room: int) -> None:
        """In place, so no view of the arrays may be alive."""
        for array in self.arrays:
            array.resize(room, refcheck=False)


def _index_type(largest: int) -> type:
    return np.int32 if largest < 2**31 else np.int64


class _States:
    """Some states, with the factors of a word evaluated on them."""

    def __init__(self, words: Array, site: Site) -> None:
        self.words, self._site = words, site
        self._levels: dict[int, Array] = {}

    def levels(self, mode: int) -> Array:
        """Each state's level on this mode."""
        if mode not in self._levels:
            bits = self._site.bits
            self._levels[mode] = (self.words >> np.uint64(mode * bits)).astype(np.int16) & (2**bits - 1)
        return self._levels[mode]

    def reached_by(self, move: Move) -> Array:
        """The places of the states that the move can lead to."""
        if self._site.levels == 2:
            moved, raised = sum(1 << mode for mode, _, _ in move), sum(1 << mode for mode, up, _ in move if up > 0)
            return np.flatnonzero(self.words & np.uint64(moved) == np.uint64(raised))
        possible = (
            self.levels(mode) >= shift if shift > 0 else self.levels(mode) < self._site.levels + shift
            for mode, shift, _ in move
        )
        return np.flatnonzero(functools.reduce(np.logical_and, possible))

    def polynomial(self, terms: list[tuple[Word, complex]], scalar: type) -> Array:
        """The sum of the terms' powers of z, for each state."""
        rounded = [(powers, complex(value) if scalar is complex else value.real) for powers, value in terms]
        if len(terms) == 1 and not terms[0][0]:
            return np.full(len(self.words), rounded[0][1], scalar)
        factors = {factor for powers, _ in terms for factor in powers}
        z = {each: (self.levels(each[0]).astype(float) - (each[1] / 2 + self._site.offset)) for each in factors}
        total: Array = _sum_of_products(rounded, z, np.zeros(len(self.words), scalar))
        if any(isinstance(value, Precise) for _, value in terms):
            sizes = [(powers, abs(value)) for powers, value in terms]
            bound = _sum_of_products(sizes, {each: abs(value) for each, value in z.items()}, np.zeros(len(total)))
            lost = np.flatnonzero(bound > _TOLERATED_CANCELLATION * np.abs(total))
            total[lost] = _precise_sums(terms, {each: value[lost] for each, value in z.items()}, len(lost), scalar)
        return total

    def times_ladders(self, move: Move, values: Array) -> Array:
        """The values times the amplitudes of the move's ladder operators, or its fermionic sign."""
        if self._site.is_fermionic:
            # Each c or c† passes the fermions on lower modes, as they were before the move.
            below = functools.reduce(int.__xor__, ((1 << mode) - 1 for mode, _, _ in move))
            before = self.words ^ np.uint64(sum(1 << mode for mode, _, _ in move))
            values *= 1 - 2 * odd_bits(before & np.uint64(below))
        elif self._site.levels > 2:
            # One root of the whole product, so that equal entries are equal to the last digit.
            squares = (_ladder_squares(self._site, shift).take(self.levels(mode)) for mode, shift, _ in move)
            values *= np.sqrt(functools.reduce(np.multiply, squares))
        return values


def _sum_of_products(terms: list[tuple[Word, Any]], z: dict[Factor, Array], total: Array) -> Array:
    """Adds each coefficient times its powers of z to `total`, in the arithmetic of the arrays."""
    raised = {factor: value ** factor[2] if factor[2] > 1 else value for factor, value in z.items()}
    for powers, value in terms:
        total += math.prod((raised[factor] for factor in powers), start=value)
    return total


def _precise_sums(terms: list[tuple[Word, complex]], z: dict[Factor, Array], count: int, scalar: type) -> Array:
    """As `_sum_of_products`, but rounded only at the end."""
    decimals = {factor: np.frompyfunc(Decimal, 1, 1)(value) for factor, value in z.items()}

    def part(which: int) -> Array:
        listed = [(powers, parts_of(value)[which]) for powers, value in terms]
        with localcontext(DIGITS):
            return _sum_of_products(listed, decimals, np.zeros(count, object)).astype(float)

    return part(0) + 1j * part(1) if scalar is complex else part(0)


@functools.cache
def _ladder_squares(site: Site, shift: int) -> Array:
    """The squared amplitude of a shift, by the level that it reaches."""
    lowest = np.arange(site.levels, dtype=float) - max(shift, 0)
    return np.prod([site.step_squared(lowest + rung) for rung in range(abs(shift))], axis=0)


def _state_increment(move: Move, site: Site) -> int:
    """What the move adds to a state."""
    return sum(shift << mode * site.bits for mode, shift, _ in move)


def _sources(move: Move, states: Array, site: Site) -> Array:
    """The states that the move turns into these."""
    return states - np.uint64(_state_increment(move, site) % 2**STATE_BITS)


def _typical_move(move: Move, site: Site) -> Move:
    """A move that reaches as many states, if all sites are alike. It stands for many others."""
    each = site.modes
    shifts = sorted((mode % each, shift) for mode, shift, _ in move)
    return tuple(
        (each * place + species, shift, 0)
        for species in range(each)
        for place, shift in enumerate(shift for kind, shift in shifts if kind == species)
    )


@functools.lru_cache(maxsize=4096)
def _count_reached(plain: Basis, move: Move) -> int:
    """How many states of the basis the move can lead to."""
    allowed = [range(plain.levels)] * plain.modes
    for mode, shift, _ in move:
        allowed[mode] = range(max(shift, 0), plain.levels + min(shift, 0))
    return count_paths(plain.rules(), single_steps(allowed))


@functools.lru_cache(maxsize=64)
def _sample_entries(plain: Basis, moves: tuple[Move, ...]) -> int:
    """Where sites differ, each move would need a count of its own. This is exact only for a small basis."""
    fractions = np.random.default_rng(0).random(_SAMPLED_ROWS)
    rows = np.arange(plain.size) if plain.size <= _SAMPLED_ROWS else fractions * plain.size
    states, found = _States(plain.states_at(rows), plain.site), 0
    for move in moves:
        reached = states.words[states.reached_by(move)] if move else states.words
        found += int(np.count_nonzero(plain.indices(_sources(move, reached, plain.site)) >= 0))
    return found * plain.size // len(rows)


def operator_rows(operator: Operator, basis: Basis, start: int, stop: int) -> sparse.csr_array:
    """⟨row|operator|column⟩ for any operator. What leads out of the basis has no entries."""
    rules = basis.numbers().values()
    terms = terms_in(operator, basis, "an observable")
    kept = {word: value for word, value in terms.items() if not any(change_of(rule, word) for rule in rules)}
    return Assembly(group_mean(kept, basis.group, basis.site), basis).rows(start, stop)


def is_hermitian(operator: Operator, basis: Basis) -> bool:
    """Whether the operator equals its adjoint, but for rounding."""
    terms = terms_in(operator, basis, "an observable")
    adjoint, tolerance_of = adjoint_of(terms, basis.site), tolerance_in(terms, basis.site)
    return all(abs(terms.get(word, 0) - value) <= tolerance_of(word) for word, value in adjoint.items())
