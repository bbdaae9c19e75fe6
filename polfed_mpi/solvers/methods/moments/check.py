"""Whether a list of levels is the whole spectrum. docs/explanation/moments.md says what that proves."""

import math
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ....arrays import Array
from ....filtering.bounds import Bounds
from ....models.hamiltonian import Hamiltonian
from ....parallel.collective import summed
from .measure import BLUR, Measure
from .settled import Levels

MISFIT = 1e-4  # allowed in a residue's entries, which are about 1
_CROWD_WIDTH = 1e-3  # of the nodes' spacing: by chance, one level in 1e9 has three others this near
_LEVELS_AT_ONCE = 1 << 14
_WEIGHT_DEVIATIONS = 8.0
_NUMBERS_AT_ONCE = 1 << 18
_TRACE_ROUNDING = 1e-14  # for each level


class Crowd(NamedTuple):
    """A place with as many levels as the block has columns, so that more could hide behind them."""

    members: slice
    angle: float
    spread: float
    weight: float  # about the true number of levels

    def hidden_error(self, total: float) -> float:
        """How far a hidden one of `total` copies may lie: it would part the visible ones by 1 / total of that."""
        return 3 * total * self.spread

    def is_within(self, tolerance: float) -> bool:
        return self.hidden_error(self.weight) <= tolerance


def crowds_in(levels: Levels, spacing: float) -> list[Crowd]:
    """The crowds among these ascending levels."""
    angles, size, weights = levels.angles, levels.amplitudes.shape[1], levels.weights
    firsts = np.flatnonzero(angles[size - 1 :] - angles[: max(len(angles) - size + 1, 0)] < _CROWD_WIDTH * spacing)
    runs = np.split(firsts, np.flatnonzero(np.diff(firsts) >= size) + 1) if len(firsts) else []
    members = [slice(run[0], run[-1] + size) for run in runs]
    return [Crowd(m, float(angles[m].mean()), float(np.ptp(angles[m])), weights[m].sum() / size) for m in members]


def misfit(measure: Measure, levels: Levels) -> Array:
    """At each node, by how much the levels with their residues fail to give the blurred measure."""
    reach = math.ceil(BLUR * measure.blur / measure.spacing)
    chunks = [slice(first, first + _LEVELS_AT_ONCE) for first in range(0, len(levels.angles), _LEVELS_AT_ONCE)]
    bells = [_bells(measure, levels.angles[chunk], reach) for chunk in chunks]
    worst: Array = np.zeros(measure.stored_nodes)
    residues = measure.coordinates.of_residues(levels.amplitudes)
    for left, residue in zip(measure.blurred_coordinates(), residues, strict=True):
        for chunk, (nodes, bell) in zip(chunks, bells, strict=True):
            left[nodes] -= bell @ residue[chunk]
        np.maximum(worst, np.abs(left), out=worst)
    return worst


def _bells(measure: Measure, angles: Array, reach: int) -> tuple[Array, sparse.csc_array]:
    """The nodes that these levels' Gaussians reach, and a column of heights for each level."""
    nodes = np.rint(angles / measure.spacing).astype(int)[:, None] + np.arange(-reach, reach + 1)
    heights = np.exp(-0.5 * ((nodes * measure.spacing - angles[:, None]) / measure.blur) ** 2)
    if measure.is_mirrored:  # the twin's bell is the part that folds back, and at the folds they coincide
        heights *= 1 + (nodes % (measure.node_count // 2) == 0)
    reached, rows = np.unique(measure.stored_as(nodes).ravel(), return_inverse=True)
    starts = np.arange(len(angles) + 1, dtype=np.int32) * nodes.shape[1]
    return reached, sparse.csc_array((heights.ravel(), rows.astype(np.int32), starts), (len(reached), len(angles)))


def is_faint(levels: Levels) -> Array:
    """Which levels have so little weight that the misfit could not tell them from none."""
    return np.abs(levels.amplitudes).max(axis=1, initial=0.0) ** 2 < 2 * MISFIT


def _powers(angles: Array, count: int) -> Array:
    return np.cos(angles) ** np.arange(count)[:, None]


def sums_agree(levels: Levels, traces: Array) -> bool:
    """Whether the levels give these traces: that of H̃⁰, which is the count, and perhaps of H̃ and H̃²."""
    allowed = np.arange(len(traces)) * (levels.errors.sum() + _TRACE_ROUNDING * traces[0])
    return bool((np.abs(_powers(levels.angles, len(traces)).sum(axis=1) - traces) <= allowed).all())


def more_traces(hamiltonian: Hamiltonian, bounds: Bounds, first: int) -> tuple[int, Array]:
    """A number of columns from `first` on, and their share of the traces of H̃⁰, H̃ and H̃².

    A stored matrix gives all at once. A matrix-free one needs a product for each. Collective.
    """
    layout = hamiltonian.layout
    if hamiltonian.is_stored:
        rows, count = hamiltonian.local_rows(), layout.size
        diagonal = rows.diagonal(layout.start).real
        own_column = np.repeat(np.arange(layout.start, layout.stop, dtype=rows.indices.dtype), np.diff(rows.indptr))
        others = rows.data[rows.indices != own_column]
    else:
        count = min(max(1, _NUMBERS_AT_ONCE // layout.size) * layout.comm.size, layout.size - first)
        units = np.eye(layout.local_size, count, layout.start - first)
        images = hamiltonian.apply(units)
        diagonal, others = images[units == 1].real, images[units == 0]
    diagonal = (diagonal - bounds.middle) / bounds.scale
    squares = np.sum(diagonal**2) + np.sum(np.abs(others / bounds.scale) ** 2)
    return count, summed(layout.comm, np.array([len(diagonal), diagonal.sum(), squares]))


def most_crowds(trace_count: int) -> int:
    """How many crowds the traces can count: each takes one, and another is kept for a check if it can be."""
    return max(1, trace_count - 1)


def with_hidden_copies(levels: Levels, crowds: list[Crowd], traces: Array) -> Levels | None:
    """The levels, with the copies that the traces show to lie behind the crowds. None if they do not fit."""
    missing = traces[: len(crowds)] - _powers(levels.angles, len(crowds)).sum(axis=1)
    hidden = np.rint(np.linalg.lstsq(_powers(np.array([c.angle for c in crowds]), len(crowds)), missing, rcond=None)[0])
    copies, errors, size = np.ones(len(levels.angles), int), levels.errors.copy(), levels.amplitudes.shape[1]
    for crowd, count in zip(crowds, hidden, strict=True):
        total = count + crowd.members.stop - crowd.members.start
        if count < 0 or abs(total - crowd.weight) > _WEIGHT_DEVIATIONS * math.sqrt(2 * total / size):
            return None
        if count:
            errors[crowd.members] += crowd.hidden_error(total)
        copies[(crowd.members.start + crowd.members.stop) // 2] += int(count)
    return levels._replace(errors=errors).only(np.repeat(np.arange(len(copies)), copies))
