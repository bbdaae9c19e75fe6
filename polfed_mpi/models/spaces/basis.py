"""The one basis of all many-body models: sites of one kind, rules on their levels, and a symmetry sector.

Its tables are cached outside the class, so that a basis is small to pickle and quick to make again.
"""

import functools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from fractions import Fraction
from numbers import Integral
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from ...arrays import Array
from ...errors import InputError
from ...parallel.node import require_free
from ...validation import shown
from .automaton import Ranking, Rule, count_paths, single_steps
from .group import Element, Symmetry, generate, sector_size
from .orbits import GroupAction, Orbits
from .site import STATE_BITS, Site

CheckedPairs: TypeAlias = tuple[tuple[tuple[int, ...], int], ...]
MAX_SITES = STATE_BITS
_STATES_AT_ONCE = 1 << 15
_BYTES_PER_STATE, _BYTES_PER_SITE = 48, 24  # at the peak, while states or occupations are listed


@dataclass(frozen=True, repr=False)
class Basis:
    """The states that the rows of a many-body model stand for, as `model.basis` and `pairs.basis` give them.

    A state is an integer with a digit of `bits_per_site` bits for each site, and site 0 is the lowest. The rows are in
    ascending order of their states. For spins ½, site i is thus bit i, and 1 is up. In general the digit is the
    occupation n_i: Sz_i + S for a spin of length S, or the number of particles. For fermions with spin it is
    n_i↑ + 2 n_i↓. A state of fermions is the product of c† over its set bits, with the lowest bit leftmost.

    In a symmetry sector, a row stands for all the states that the symmetries make of one, and the smallest of them is
    the row's state. The row's vector is that state's projection on the sector, normalized.

    Members that are not described here are internal.

    Attributes:
        L: The number of sites.
        size: The number of rows. It is counted without listing the states, so it is known at once for any L.
        bits_per_site: The number of bits that a site takes in a state.
        plain: The basis of the same space without symmetries, in which each row is a single state.

    Example:
        >>> basis = pm.models.xxz(L=3, nup=1).basis
        >>> basis
        <Basis of 3 states: 3 spins 1/2, nup = 1>
        >>> basis.states().tolist()
        [1, 2, 4]
        >>> basis.occupations().tolist()
        [[1, 0, 0], [0, 1, 0], [0, 0, 1]]
    """

    L: int
    nup: int | None = None
    kind: str = "spin"
    levels: int = 2  # of a mode
    ndown: int | None = None
    particles: int | None = None
    conserved: CheckedPairs = ()  # (a weight for each site, the total)
    at_most: CheckedPairs = ()  # (sites, the most that their occupations may add up to)
    symmetries: tuple[Symmetry, ...] = ()

    @property
    def site(self) -> Site:
        return Site(self.kind, self.levels)

    @property
    def modes(self) -> int:
        return self.L * self.site.modes

    @property
    def local_dimension(self) -> int:
        return int(self.levels**self.site.modes)

    @property
    def bits_per_site(self) -> int:
        """The number of bits that a site takes in a state."""
        return self.site.bits * self.site.modes

    @property
    def spin(self) -> float:
        return self.site.offset

    @property
    def is_fermionic(self) -> bool:
        return self.site.is_fermionic

    @property
    def is_complex(self) -> bool:
        return any(symmetry.turns.denominator > 2 for symmetry in self.symmetries)

    @property
    def plain(self) -> "Basis":
        """The same states, not combined by any symmetry."""
        return replace(self, symmetries=()) if self.symmetries else self

    @property
    def size(self) -> int:
        """The number of rows."""
        return _size(self)

    @property
    def group(self) -> dict[Element, Fraction]:
        """Each product of the symmetries, with its eigenvalue in turns."""
        return _group(self.symmetries, self.L)

    def numbers(self) -> dict[str, Rule]:
        """What an operator must conserve, by the name that the user gave it."""
        each, rules = self.site.modes, {}
        for name, weights in {"nup": (1, 0)[:each], "ndown": (0, 1), "particles": (1,) * each}.items():
            if (total := getattr(self, name)) is not None:
                rules[name] = Rule(weights * self.L, total, total)
        for index, (by_site, total) in enumerate(self.conserved):
            rules[f"conserved[{index}]"] = Rule(tuple(weight for weight in by_site for _ in range(each)), total, total)
        return rules

    def rules(self) -> list[Rule]:
        """All rules on the states: the conserved numbers, and then the constraints."""
        sites = [mode // self.site.modes for mode in range(self.modes)]
        limits = [Rule(tuple(int(site in tied) for site in sites), 0, count) for tied, count in self.at_most]
        return [*self.numbers().values(), *limits]

    def states(self, start: int = 0, stop: int | None = None) -> Array:
        """The state of each row, as an integer.

        Args:
            start: The first row.
            stop: The row after the last; by default `size`.

        Returns:
            An ascending array of `uint64`, with an entry for each of these rows.
        """
        return self.states_at(self._rows(start, stop, _BYTES_PER_STATE))

    def _rows(self, start: int, stop: int | None, bytes_per_row: int) -> Array:
        """The indices from start to stop, checked. All of them are given only if their states fit in memory."""
        end = self.size if stop is None else stop
        if not (all(isinstance(row, Integral) for row in (start, end)) and 0 <= start <= end <= self.size):
            raise InputError(
                f"the rows from {shown(start)} up to {shown(end)} are not among the {self.size} of the basis"
            )
        if stop is None:
            require_free(bytes_per_row * (end - start), f"listing the {self.size} states of the basis")
        return np.arange(start, end)

    def states_at(self, rows: Array) -> Array:
        """The states of the rows with these indices."""
        if self.symmetries:
            return _orbits(self).states[rows]
        ranking = _ranking(self)
        return ranking.states(rows) if ranking else rows.astype(np.uint64)

    def indices(self, states: Array) -> Array:
        """The inverse of `states_at`. Without symmetries, it is negative for a state that breaks a rule."""
        if self.symmetries:
            return _orbits(self).states.searchsorted(states)
        ranking = _ranking(self)
        return ranking.indices(np.asarray(states, np.uint64)) if ranking else states.astype(np.int64)

    def locate(self, states: Array) -> tuple[Array, Array]:
        """The row whose vector holds each state, and ⟨state|row⟩. Both are 0 for a state that none holds."""
        if self.symmetries:
            return _orbits(self).locate(np.ascontiguousarray(states, np.uint64))
        rows = self.indices(states)
        return rows.clip(0), (rows >= 0).astype(float)

    def own_amplitudes(self, rows: Array) -> Array:
        """⟨state|row⟩ for the rows' own states."""
        return _orbits(self).amplitudes(rows) if self.symmetries else np.ones(len(rows))

    def expand(self, vectors: ArrayLike) -> Array:
        """Writes vectors of a symmetry sector out in the basis without symmetries, which is `plain`.

        Args:
            vectors: One vector of `size` entries, or an array with such vectors as its columns.

        Returns:
            The same vectors, with `plain.size` rows.
        """
        vectors = np.asarray(vectors)
        if vectors.shape[:1] != (self.size,):
            raise InputError(f"expand takes a whole vector of {self.size} entries, or columns, not {vectors.shape}")
        if not self.symmetries:
            return vectors
        scalar = np.result_type(vectors, complex if self.is_complex else float)
        expanded, first = np.empty((self.plain.size, *vectors.shape[1:]), scalar), 0
        for states in _in_pieces(self.plain):
            rows, amplitudes = self.locate(states)
            expanded[first : first + len(rows)] = (vectors[rows].T * amplitudes).T
            first += len(rows)
        return expanded

    def occupations(self, start: int = 0, stop: int | None = None) -> Array:
        """The state of each row, as the occupation of each site: Sz + S, or the number of particles.

        Args:
            start: The first row.
            stop: The row after the last; by default `size`.

        Returns:
            An array of integers, of shape (stop − start, L).
        """
        shifts = np.arange(self.L, dtype=np.uint64) * np.uint64(self.bits_per_site)
        states = self.states_at(self._rows(start, stop, _BYTES_PER_STATE + _BYTES_PER_SITE * self.L))
        digits = (states[:, None] >> shifts).view(np.int64) & (2**self.bits_per_site - 1)
        return digits if self.site.modes == 1 else (digits & 1) + (digits >> 1)

    def site_values(self, start: int, stop: int) -> Array:
        """What a field couples to, by row and site: Sz, or the number of particles."""
        return self.occupations(start, stop) - self.site.offset

    def site_maps(self) -> tuple[Array, Array]:
        """For each element of the group: where it takes each site, and whether it turns the spins over."""
        return np.array([each.images for each in self.group]), np.array([each.flip for each in self.group])

    def __repr__(self) -> str:
        return f"<Basis of {self.size} states: {self}>"

    def __str__(self) -> str:
        sites = {
            "spin": f"{self.L} spins {Fraction(self.levels - 1, 2)}",
            "boson": f"bosons on {self.L} sites, at most {self.levels - 1} on each",
            "fermion": f"spinless fermions on {self.L} sites",
            "spinful-fermion": f"fermions with spin on {self.L} sites",
        }[self.kind]
        numbers = [f"{name} = {rule.low}" for name, rule in self.numbers().items()]
        constraints = [f"{len(self.at_most)} constraint(s)"] if self.at_most else []
        return ", ".join([sites, *numbers, *constraints, *(symmetry.name for symmetry in self.symmetries)])


def count_states(basis: Basis, rules: list[Rule]) -> int:
    """Those of the basis's sites that obey these rules, in place of its own."""
    return count_paths(rules, single_steps([range(basis.levels)] * basis.modes))


def _in_pieces(plain: Basis) -> Iterator[Array]:
    """All states in ascending order, a few at a time."""
    size = plain.size
    return (plain.states(first, min(first + _STATES_AT_ONCE, size)) for first in range(0, size, _STATES_AT_ONCE))


_group = functools.lru_cache(maxsize=16)(generate)


@functools.lru_cache(maxsize=1024)
def _size(basis: Basis) -> int:
    rules = basis.rules()
    return sector_size(basis.group, basis.site, rules) if basis.symmetries else count_states(basis, rules)


@functools.lru_cache(maxsize=64)
def _ranking(plain: Basis) -> Ranking | None:
    """The tables between states and rows; None if every integer is a state."""
    is_full = plain.size == 2 ** (plain.L * plain.bits_per_site)
    return None if is_full else Ranking(plain.rules(), plain.modes, plain.levels)


@functools.lru_cache(maxsize=2)
def _orbits(basis: Basis) -> Orbits:
    return Orbits(GroupAction(basis.group, basis.site), basis.size, _in_pieces(basis.plain))
