"""The rows of a symmetry sector: one for each orbit of states that has a vector in it.

The orbit's smallest state r represents it. With χ(g) the sector's eigenvalue under the element g, the row's vector is
Σ_g conj χ(g) g|r⟩, normalized. Its amplitude on r is then √(elements that fix r / all elements).
"""

from collections.abc import Callable, Iterable, Iterator
from fractions import Fraction

import numpy as np

from ...arrays import Array
from ...parallel.node import require_free
from .group import Element, eigenvalue
from .site import Site

_RUN_BITS = 8
_IMAGES_AT_ONCE = 1 << 16
BYTES_PER_ROW = 10  # on every rank


def odd_bits(words: Array) -> Array:
    """1 where the number of set bits is odd, and otherwise 0."""
    words = words.astype(np.uint64)
    for shift in (32, 16, 8, 4, 2, 1):
        words ^= words >> np.uint64(shift)
    return words.view(np.int64) & 1


class GroupAction:
    """What a group's elements make of states, by tables for a few modes at a time."""

    def __init__(self, group: dict[Element, Fraction], site: Site) -> None:
        on_modes = [element.on_modes(site) for element in group]
        images, flips = np.array([each.images for each in on_modes]), np.array([each.flip for each in on_modes])
        modes, self.order = images.shape[1], len(group)
        self._word = np.uint32 if modes * site.bits <= 32 else np.uint64
        self._bits, self._run = site.bits, max(1, _RUN_BITS // site.bits)
        values = np.array([eigenvalue(turns) for turns in group.values()], complex)
        self.eigenvalues = values if values.imag.any() else values.real.copy()
        digits = np.arange(2**site.bits)[:, None]
        moved = np.where(flips, site.levels - 1 - digits, digits).clip(0).astype(np.uint64)
        self._images = self._tables(moved << (site.bits * image).astype(np.uint64) for image in images.T)
        self._passed = None
        if site.is_fermionic:
            # For a filled mode, the higher modes that end up below it. Each of them that is filled gives a sign.
            bits = np.uint64(1) << np.arange(modes, dtype=np.uint64)
            passed = [((images[:, m:] < images[:, m, None]) * bits[m:]).sum(1) for m in range(modes)]
            self._passed = self._tables(digits.astype(np.uint64) * mask for mask in passed)

    def _tables(self, by_mode: Iterable[Array]) -> list[Array]:
        """From a table by (digit, element) for each mode, one by (pattern, element) for each run of modes."""
        tables: list[Array] = []
        for mode, table in enumerate(by_mode):
            table = table.astype(self._word)
            tables.append((table[:, None] ^ tables.pop()).reshape(-1, self.order) if mode % self._run else table)
        return tables

    def _combined(self, tables: list[Array], states: Array, look_up: Callable[[Array, Array], Array]) -> Array:
        """Looks up each run of the states' modes, and joins the results by exclusive or."""
        words = states.view(np.int64)
        total = look_up(tables[0], words & (len(tables[0]) - 1))
        for run, table in enumerate(tables[1:], 1):
            total ^= look_up(table, words >> (run * self._run * self._bits) & (len(table) - 1))
        return total

    def _images_of(self, states: Array, elements: slice) -> Array:
        """By (state, element)."""
        return self._combined(self._images, states, lambda table, patterns: table[:, elements].take(patterns, axis=0))

    def _pieces(self, states: Array, elements: int) -> Iterator[slice]:
        height = max(1, _IMAGES_AT_ONCE // elements)
        return (slice(first, first + height) for first in range(0, len(states), height))

    def _factors(self, states: Array, elements: Array) -> Array:
        """χ(g) times the sign of g|state⟩, for an element g of each state."""
        factors = self.eigenvalues.take(elements)
        if self._passed is not None:
            passed = self._combined(self._passed, states, lambda table, patterns: table[patterns, elements])
            factors *= 1 - 2 * odd_bits(passed & states)
        return factors

    def smallest(self, states: Array) -> tuple[Array, Array]:
        """Each state's representative, and the ratio of their amplitudes."""
        smallest, elements = np.empty_like(states), np.empty(len(states), np.intp)
        for piece in self._pieces(states, self.order):
            images = self._images_of(states[piece], slice(None))
            elements[piece] = chosen = images.argmin(1)
            smallest[piece] = images[np.arange(len(images)), chosen]
        return smallest, self._factors(states, elements)

    def sieve(self, states: Array) -> tuple[Array, Array]:
        """The representatives of rows among these states, and how many elements fix each."""
        # About one state in k is the smallest of k images, so most are gone after a few elements.
        first = 1
        while first < self.order and len(states):
            elements = slice(first, 2 * first)
            parts = [states[piece] for piece in self._pieces(states, first)]
            # numpy reduces along a short last axis slowly.
            least = (self._images_of(part, elements).T.copy().min(0) for part in parts)
            states = np.concatenate([part[image >= part] for part, image in zip(parts, least, strict=True)])
            first *= 2
        fixing = np.zeros(len(states), np.uint16)
        for piece in self._pieces(states, self.order):
            part = states[piece]
            which, elements_fixing = np.nonzero(self._images_of(part, slice(None)) == part[:, None])
            # These sum to their number, or else cancel and leave the orbit without a vector.
            fixing[piece] = np.bincount(which, self._factors(part[which], elements_fixing).real).round()
        return states[fixing > 0], fixing[fixing > 0]


class Orbits:
    """The representative of each row of a sector, and the way from any state to its row."""

    def __init__(self, action: GroupAction, size: int, plain_states: Iterable[Array]) -> None:
        """`plain_states` gives all states in ascending pieces. The largest ones are seldom needed."""
        require_free(BYTES_PER_ROW * size, f"listing the {size} states of the sector")
        self._action, self.states, self._fixing = action, np.empty(size, np.uint64), np.empty(size, np.uint16)
        self._amplitudes = np.sqrt(np.arange(action.order + 1) / action.order)
        found, pieces = 0, iter(plain_states)
        while found < size:
            states, fixing = action.sieve(next(pieces))
            self.states[found : found + len(states)], self._fixing[found : found + len(states)] = states, fixing
            found += len(states)

    def amplitudes(self, rows: Array) -> Array:
        """The amplitudes of the rows' representatives."""
        return self._amplitudes.take(self._fixing.take(rows))

    def locate(self, states: Array) -> tuple[Array, Array]:
        """The row whose vector holds each state, and the amplitude there. Both are 0 if none does."""
        smallest, factors = self._action.smallest(states)
        rows = self.states.searchsorted(smallest)
        inside = self.states.take(rows, mode="clip") == smallest
        rows *= inside
        return rows, factors * self.amplitudes(rows) * inside
