"""The states that obey some rules, as the paths through an automaton: counting, ranking and unranking them.

A rule bounds a weighted sum of the modes' levels. The automaton reads a state a mode at a time, and a node is the
sums so far. So one mechanism serves conserved numbers and constraints alike.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ...arrays import Array
from ...errors import InputError
from .site import STATE_BITS

_MOST_SUMS = 1 << 22  # in one step, over its nodes, choices and rules
_RUN_BITS, _RUN_ENTRIES = 12, 1 << 18  # keep a run's tables in cache
_OUTSIDE = -(1 << 62)  # added to the index of a state that breaks a rule
_DEAD = -1


class Rule(NamedTuple):
    """low ≤ Σ weights[mode] × level[mode] ≤ high"""

    weights: tuple[int, ...]
    low: int
    high: int


class ModeStep(NamedTuple):
    """Some modes that are read at once, and the levels that they may have, a choice a row."""

    modes: list[int]
    choices: Array
    signs: Sequence[int] | None = None  # what each choice counts for, if not 1


def _transitions(rules: Sequence[Rule], steps: Sequence[ModeStep]) -> Iterator[tuple[Array, int]]:
    """For each step: the next node by (node, choice), and the number of next nodes."""
    weights = np.array([rule.weights for rule in rules], np.int64).reshape(len(rules), -1 if rules else STATE_BITS).T
    low, high = np.array([rule[1:] for rule in rules], np.int64).reshape(-1, 2).T
    gains = [step.choices @ weights[step.modes] for step in steps]
    least, most = np.array([gain.min(0) for gain in gains]), np.array([gain.max(0) for gain in gains])
    least_left, most_left = least.sum(0) - least.cumsum(0), most.sum(0) - most.cumsum(0)
    nodes = np.zeros((1, len(rules)), np.int64)
    for gain, at_least, at_most in zip(gains, least_left, most_left, strict=True):
        if len(nodes) * gain.size > _MOST_SUMS:
            raise InputError("the constraints tie too many distant sites together; number tied sites near each other")
        sums = nodes[:, None] + gain
        alive = ((sums + at_least <= high) & (sums + at_most >= low)).all(-1)
        # A rule that is decided need not be remembered, which lets nodes merge.
        sums = np.where(at_least == at_most, low - at_least, sums[alive])
        numbers: dict[bytes, int] = {}
        table = np.full(alive.shape, _DEAD)
        table[alive] = [numbers.setdefault(node.tobytes(), len(numbers)) for node in sums]
        nodes = np.frombuffer(b"".join(numbers), np.int64).reshape(len(numbers), len(rules))
        yield table, len(nodes)


def count_paths(rules: Sequence[Rule], steps: Sequence[ModeStep]) -> int:
    """The number of states that obey the rules, each with its sign. It is exact, however large."""
    if not all(len(step.choices) for step in steps):
        return 0
    counts = [1]
    for step, (table, width) in zip(steps, _transitions(rules, steps), strict=True):
        signs, reached = step.signs or [1] * len(step.choices), [0] * (width + 1)
        for count, targets in zip(counts, table.tolist(), strict=True):
            for sign, target in zip(signs, targets, strict=True):
                reached[target] += sign * count
        counts = reached[:_DEAD]
    return sum(counts)


def single_steps(allowed: Sequence[range]) -> list[ModeStep]:
    """A step for each mode, with the levels that it may have. The highest mode comes first, as in a number."""
    return [ModeStep([mode], np.array(levels, int)[:, None]) for mode, levels in enumerate(allowed)][::-1]


class _LookUp(NamedTuple):
    """Several steps in one look-up."""

    shift: int
    mask: int
    shares: Array  # by node and pattern of bits: the states that come before
    patterns: Array  # by key: one for each (node, pattern) that leads to a state
    # The last run needs none of these.
    after: Array = np.empty(0)  # by node and pattern: where the next node's part of the next run's tables starts
    keys: Array = np.empty(0)  # ascending
    jumps: Array = np.empty(0)  # by key: what turns it into a key of the next run


class Ranking:
    """Between the states that obey the rules and their indices in ascending order."""

    def __init__(self, rules: Sequence[Rule], modes: int, levels: int) -> None:
        steps, bits = single_steps([range(levels)] * modes), (levels - 1).bit_length()
        if (size := count_paths(rules, steps)) >= -_OUTSIDE:
            raise InputError(f"a basis of {size} states is too large to list")
        # The last row is the dead node's, and the last columns are for digits that are no level.
        padding = (0, 1), (0, 2**bits - levels)
        tables = [np.pad(table, padding, constant_values=_DEAD) for table, _ in _transitions(rules, steps)]
        endings = [np.array([1, 0])]  # the ways on from each node
        for table in reversed(tables):
            endings.insert(0, endings[0][table].sum(1))
        self._runs: list[_LookUp] = []
        edges = _run_edges([len(table) for table in tables], bits)
        for first, last, following in zip(edges, edges[1:], [*edges[2:], modes], strict=False):
            shift, next_bits = bits * (modes - last), bits * (following - last)
            self._runs.append(_look_up_table(tables[first:last], endings[first : last + 1], shift, next_bits))

    def indices(self, states: Array) -> Array:
        """The index of each state; negative for one that breaks a rule."""
        words, indices, place = states.view(np.int64), np.zeros(len(states), np.int64), None
        for run in self._runs:
            pattern = (words >> run.shift if run.shift else words) & run.mask
            if place is not None:
                pattern += place
            indices += run.shares.take(pattern)
            place = run.after.take(pattern) if run.shift else None
        return indices

    def states(self, indices: Array) -> Array:
        """The states with these indices."""
        keys, states = indices.astype(np.int64), np.zeros(len(indices), np.uint64)
        for run in self._runs[:-1]:
            found = run.keys.searchsorted(keys, "right") - 1
            states |= run.patterns.take(found)
            keys += run.jumps.take(found)
        return states | self._runs[-1].patterns.take(keys)


def _run_edges(nodes: list[int], bits: int) -> list[int]:
    """Divides the steps into runs whose tables fit in the cache."""
    edges = [0]
    while (first := edges[-1]) < len(nodes):
        run_bits = min(_RUN_BITS, (_RUN_ENTRIES // nodes[first]).bit_length() - 1)
        edges.append(min(len(nodes), first + max(1, run_bits // bits)))
    return edges


def _look_up_table(tables: list[Array], endings: list[Array], shift: int, next_bits: int) -> _LookUp:
    """Merges the transitions of a run of steps into one look-up."""
    after = np.arange(len(tables[0]))[:, None]
    for table in tables:
        after = table[after].reshape(len(after), -1)
    ways = endings[-1][after]
    shares = ways.cumsum(1) - ways
    live = ways > 0
    shares[:-1][~live[:-1]] = _OUTSIDE
    patterns = np.broadcast_to(np.arange(live.shape[1], dtype=np.uint64) << np.uint64(shift), live.shape)[live]
    run = _LookUp(shift, live.shape[1] - 1, shares.ravel(), patterns)
    if not shift:
        return run
    first_keys, next_first_keys = (each.cumsum() - each for each in (endings[0], endings[-1]))
    keys = (shares + first_keys[:, None])[live]
    jumps = next_first_keys[after[live]] - keys
    after[~live] = len(endings[-1]) - 1
    return run._replace(after=after.ravel() << next_bits, keys=keys, jumps=jumps)
