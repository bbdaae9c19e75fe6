"""The one basis of all many-body models: sites of one kind, rules on their levels, and a symmetry sector."""

import functools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from fractions import Fraction

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Array
from ..errors import InputError
from .spaces.arguments import CheckedPairs
from .spaces.automaton import Ranking, Rule, count_paths, single_steps
from .spaces.group import Element, Symmetry, generate, sector_size
from .spaces.orbits import Action, Orbits
from .spaces.site import STATE_BITS, Site

MAX_SITES = STATE_BITS
_STATES_AT_ONCE = 1 << 15


@dataclass(frozen=True)
class Basis:
    """States are integers in ascending order, with a digit of `bits_per_site` bits for each site, site 0 lowest.

    A digit is Sz + S, an occupation, or n↑ + 2 n↓. A fermions' state is the product of c† over its set bits, with the
    lowest leftmost. Tables are cached outside, so that a basis is small to pickle and quick to make again.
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
        return _size(self)

    @property
    def group(self) -> dict[Element, Fraction]:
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
        sites = [mode // self.site.modes for mode in range(self.modes)]
        limits = [Rule(tuple(int(site in tied) for site in sites), 0, count) for tied, count in self.at_most]
        return [*self.numbers().values(), *limits]

    def states(self, start: int, stop: int) -> Array:
        """The states of these rows. In a sector, the smallest state of each row's orbit."""
        if not 0 <= start <= stop <= self.size:
            raise InputError(f"the rows from {start} up to {stop} are not among the {self.size} of the basis")
        return self.states_at(np.arange(start, stop))

    def states_at(self, rows: Array) -> Array:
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
        """A whole vector, or columns of them, in the plain basis."""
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

    def occupations(self, start: int, stop: int) -> Array:
        """Sz + S, or the number of particles, by row and site."""
        shifts = np.arange(self.L, dtype=np.uint64) * np.uint64(self.bits_per_site)
        digits = (self.states(start, stop)[:, None] >> shifts).view(np.int64) & (2**self.bits_per_site - 1)
        return digits if self.site.modes == 1 else (digits & 1) + (digits >> 1)

    def site_values(self, start: int, stop: int) -> Array:
        """What a field couples to, by row and site: Sz, or the number of particles."""
        return self.occupations(start, stop) - self.site.offset

    def site_maps(self) -> tuple[Array, Array]:
        """For each element of the group: where it takes each site, and whether it turns the spins over."""
        return np.array([each.images for each in self.group]), np.array([each.flip for each in self.group])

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


SpinBasis = Basis  # the name in results that release 0.1.0 pickled


def count_states(basis: Basis, rules: list[Rule]) -> int:
    return count_paths(rules, single_steps([range(basis.levels)] * basis.modes))


def _in_pieces(plain: Basis) -> Iterator[Array]:
    size = plain.size
    return (plain.states(first, min(first + _STATES_AT_ONCE, size)) for first in range(0, size, _STATES_AT_ONCE))


_group = functools.lru_cache(maxsize=16)(generate)


@functools.lru_cache(maxsize=1024)
def _size(basis: Basis) -> int:
    return (
        sector_size(basis.group, basis.site, basis.rules()) if basis.symmetries else count_states(basis, basis.rules())
    )


@functools.lru_cache(maxsize=64)
def _ranking(plain: Basis) -> Ranking | None:
    """None if every integer is a state."""
    is_full = plain.size == 2 ** (plain.L * plain.bits_per_site)
    return None if is_full else Ranking(plain.rules(), plain.modes, plain.levels)


@functools.lru_cache(maxsize=2)
def _orbits(basis: Basis) -> Orbits:
    return Orbits(Action(basis.group, basis.site), basis.size, _in_pieces(basis.plain))
