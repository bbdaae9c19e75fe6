"""Symmetries, the group that they generate, and the size of a sector."""

import cmath
import itertools
import math
from collections.abc import Iterator, Sequence
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from ...errors import InputError
from .automaton import ModeStep, Rule, count_paths
from .site import Site

MOST_ELEMENTS = 4096


class Element(NamedTuple):
    """Moves what is on site i to images[i], and may turn every spin over."""

    images: tuple[int, ...]
    flip: bool

    def after(self, other: "Element") -> "Element":
        """The element that applies the other and then this one."""
        return Element(tuple(self.images[image] for image in other.images), self.flip != other.flip)

    def on_modes(self, site: Site) -> "Element":
        """The same, of modes. Here `flip` reverses each ladder; fermions exchange their two modes instead."""
        if site.modes == 1:
            return self
        return Element(tuple(2 * image + (mode ^ self.flip) for image in self.images for mode in (0, 1)), False)


class Symmetry(NamedTuple):
    """An element, and the eigenvalue exp(−2πi turns) that a sector's vectors have under it."""

    name: str
    element: Element
    turns: Fraction


def cycles(images: Sequence[int]) -> Iterator[list[int]]:
    """The cycles of a permutation."""
    seen: set[int] = set()
    for first in range(len(images)):
        if first not in seen:
            cycle = [first]
            while (image := images[cycle[-1]]) != first:
                cycle.append(image)
            seen.update(cycle)
            yield cycle


def generate(symmetries: Sequence[Symmetry], L: int) -> dict[Element, Fraction]:
    """Every product of the symmetries, with its eigenvalue in turns. The identity comes first."""
    elements = [Element(tuple(range(L)), False)]
    turns = {elements[0]: Fraction(0)}
    for element in elements:
        for symmetry in symmetries:
            product, value = symmetry.element.after(element), (turns[element] + symmetry.turns) % 1
            if product not in turns:
                elements.append(product)
            if turns.setdefault(product, value) != value:
                raise InputError(_contradiction(symmetries))
        if len(elements) > MOST_ELEMENTS:
            raise InputError(f"the symmetries have more than {MOST_ELEMENTS} different products; use fewer")
    return turns


def _contradiction(symmetries: Sequence[Symmetry]) -> str:
    """Says why no state has all these quantum numbers."""
    for one, other in itertools.combinations(symmetries, 2):
        if one.element.after(other.element) != other.element.after(one.element):
            hint = "; a reflection keeps only the momenta 0 and L/2" * one.name.startswith("momentum")
            return f"{one.name} and {other.name} do not commute, and no state has all these quantum numbers{hint}"
    return f"the sector is empty: no state has {' and '.join(symmetry.name for symmetry in symmetries)}"


def eigenvalue(turns: Fraction) -> complex:
    """exp(−2πi turns), exact at quarter turns so that real sectors are real."""
    quarters = 4 * turns
    return (1, -1j, -1, 1j)[int(quarters)] if quarters.denominator == 1 else cmath.exp(-2j * math.pi * turns)


def sector_size(group: dict[Element, Fraction], site: Site, rules: Sequence[Rule]) -> int:
    """The trace of the projector on the sector. Exact: Galois conjugates have equal traces, so their mean serves."""
    total = sum(_mean_of_conjugates(turns.denominator) * _trace(each, site, rules) for each, turns in group.items())
    return int(total / len(group))


def _mean_of_conjugates(order: int) -> Fraction:
    """The mean of the primitive roots of unity of this order."""
    coprime = [k for k in range(order) if math.gcd(k, order) == 1]
    return Fraction(round(sum(math.cos(2 * math.pi * k / order) for k in coprime)), len(coprime))


def _trace(element: Element, site: Site, rules: Sequence[Rule]) -> int:
    """The states that the element leaves as they are, each with its sign. One level decides a whole cycle."""
    (images, flip), levels, steps = element.on_modes(site), np.arange(site.levels), []
    other = levels[::-1] if flip else levels
    for cycle in cycles(images):
        choices = np.column_stack([other if place % 2 else levels for place in range(len(cycle))])
        if len(cycle) % 2:
            choices = choices[other == levels]
        steps.append(ModeStep(cycle, choices, [1, -1] if site.is_fermionic and len(cycle) % 2 == 0 else None))
    return count_paths(rules, steps)


def moved_rule(rule: Rule, element: Element, site: Site) -> Rule:
    """The rule that a state obeys if its image obeys `rule`."""
    images, flip = element.on_modes(site)
    weights = tuple(rule.weights[image] for image in images)
    full = sum(weights) * (site.levels - 1)
    return Rule(weights, full - rule.high, full - rule.low) if flip else Rule(weights, rule.low, rule.high)
