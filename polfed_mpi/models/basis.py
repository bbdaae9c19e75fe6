"""The one basis of all many-body models: sites of one kind, rules on their levels, and a symmetry sector."""

import functools
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Array
from ..errors import InputError
from ..validation import one_of, whole_number
from .spaces.arguments import CheckedPairs, checked_at_most, checked_conserved, checked_element
from .spaces.automaton import Ranking, Rule, count_paths, single_steps
from .spaces.group import Element, Symmetry, generate, moved_rule, sector_size
from .spaces.orbits import Action, Orbits
from .spaces.site import KINDS, MOST_LEVELS, STATE_BITS, Site
from .spaces.wording import row_meaning, summary

MAX_SITES = STATE_BITS
_STATES_AT_ONCE = 1 << 15
_NUMBERS = {
    "spin": ("nup",),
    "boson": ("particles",),
    "fermion": ("particles",),
    "spinful-fermion": ("nup", "ndown", "particles"),
}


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

    def checked(self) -> "Basis":
        """With its numbers as plain integers. Refuses a basis that makes no sense or is empty."""
        one_of("the kind of site", self.kind, KINDS)
        levels = whole_number("a mode's levels", self.levels, 2, 2 if self.is_fermionic else MOST_LEVELS)
        L = whole_number("L", self.L, 1, MAX_SITES)
        basis = replace(self, L=L, levels=levels)
        if (longest := STATE_BITS // basis.bits_per_site) < L:
            raise InputError(
                f"L is at most {longest} for sites of {basis.local_dimension} states, as a state must fit in "
                f"{STATE_BITS} bits" + "; a lower nmax allows more" * (self.kind == "boson")
            )
        totals: dict[str, Any] = {}
        for name in ("nup", "ndown", "particles"):
            if (total := getattr(self, name)) is not None:
                if name not in _NUMBERS[self.kind]:
                    raise InputError(f"{name} does not apply to sites of the kind {self.kind}")
                most = (basis.modes if name == "particles" else L) * (levels - 1)
                totals[name] = whole_number(f"{name} (with L = {L})", total, 0, most)
        conserved, at_most = checked_conserved(self.conserved, L), checked_at_most(self.at_most, L)
        basis = replace(basis, conserved=conserved, at_most=at_most, **totals)
        if not basis.plain.size:
            raise InputError(f"the space is empty: there is no state of {basis.plain}")
        for symmetry in basis.symmetries:
            _require_invariant(basis.plain, symmetry)
        if not basis.size:
            raise InputError(f"the sector is empty: there is no state of {basis}")
        return basis

    def describe(self) -> dict[str, Any]:
        """For JSON. `from_description` is its inverse."""
        symmetries = [
            {"name": name, "images": list(images), "flip": flip, "turns": [turns.numerator, turns.denominator]}
            for name, (images, flip), turns in self.symmetries
        ]
        described = {name: getattr(self, name) for name in ("kind", "L", "levels", "nup", "ndown", "particles")}
        for name in ("conserved", "at_most"):
            described[name] = [[list(many), one] for many, one in getattr(self, name)]
        return {
            name: value for name, value in (described | {"symmetries": symmetries}).items() if value not in (None, [])
        }

    @classmethod
    def from_description(cls, description: Mapping[str, Any]) -> "Basis":
        try:
            fields = dict(description)
            L, symmetries = whole_number("L", fields["L"], 1, MAX_SITES), []
            for each in fields.pop("symmetries", ()):
                element = checked_element(each["name"], each["images"], bool(each["flip"]), L)
                symmetries.append(Symmetry(str(each["name"]), element, Fraction(*each["turns"]) % 1))
            fields |= {"conserved": checked_conserved(fields.get("conserved"), L), "symmetries": tuple(symmetries)}
            return cls(**fields).checked()
        except (InputError, KeyError, TypeError, ValueError, ZeroDivisionError) as error:
            cause = f"it lacks {error}" if isinstance(error, KeyError) else error
            raise InputError(f"the description of the basis is damaged, or from a later release: {cause}") from None

    @property
    def row_meaning(self) -> str:
        return row_meaning(self.site, [symmetry.name for symmetry in self.symmetries])

    def __str__(self) -> str:
        numbers = [f"{name} = {rule.low}" for name, rule in self.numbers().items()]
        return summary(self.L, self.site, numbers, len(self.at_most), [symmetry.name for symmetry in self.symmetries])


SpinBasis = Basis  # the name in results that release 0.1.0 pickled


def _count(basis: Basis, rules: list[Rule]) -> int:
    return count_paths(rules, single_steps([range(basis.levels)] * basis.modes))


def _require_invariant(plain: Basis, symmetry: Symmetry) -> None:
    if symmetry.element.flip and plain.kind in ("boson", "fermion"):
        raise InputError("spin_flip needs spins, or fermions with spin")
    rules = plain.rules()
    names = [f"{name} = {rule.low}" for name, rule in plain.numbers().items()]
    names += [f"the limit of {count} on the sites {list(sites)}" for sites, count in plain.at_most]
    for name, rule in zip(names, rules, strict=True):
        moved = moved_rule(rule, symmetry.element, plain.site)
        if moved not in rules and _count(plain, [*rules, moved]) != plain.size:
            raise InputError(f"there is no sector with {symmetry.name}: that symmetry does not keep {name}")


def _in_pieces(plain: Basis) -> Iterator[Array]:
    size = plain.size
    return (plain.states(first, min(first + _STATES_AT_ONCE, size)) for first in range(0, size, _STATES_AT_ONCE))


_group = functools.lru_cache(maxsize=16)(generate)


@functools.lru_cache(maxsize=1024)
def _size(basis: Basis) -> int:
    return sector_size(basis.group, basis.site, basis.rules()) if basis.symmetries else _count(basis, basis.rules())


@functools.lru_cache(maxsize=64)
def _ranking(plain: Basis) -> Ranking | None:
    """None if every integer is a state."""
    is_full = plain.size == 2 ** (plain.L * plain.bits_per_site)
    return None if is_full else Ranking(plain.rules(), plain.modes, plain.levels)


@functools.lru_cache(maxsize=2)
def _orbits(basis: Basis) -> Orbits:
    return Orbits(Action(basis.group, basis.site), basis.size, _in_pieces(basis.plain))
