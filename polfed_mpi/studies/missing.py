"""What a folder still lacks: whole realizations, or observables of those that it holds."""

from collections import defaultdict
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..arrays import Array
from ..solvers.request.options import Options
from ..solvers.systems.unitary import target_phase, wrapped
from ..storage.shards import PointData, read_shards
from .schedule import Indices


class LevelSummary(NamedTuple):
    """Enough of a realization's levels to aim at them again, and to recognize them."""

    levels: int
    lowest: float = 0.0
    highest: float = 0.0
    mean: float = 0.0
    centre: float = 0.0  # of the window, so that no other level is nearer to it than its ends

    @classmethod
    def of(cls, levels: Array, options: Options, are_phases: bool) -> "LevelSummary":
        if not len(levels):
            return cls(0)
        centre = levels[0] / 2 + levels[-1] / 2
        if are_phases:
            offsets = wrapped(levels - target_phase(options))
            centre = target_phase(options) + (offsets.min() + offsets.max()) / 2
        return cls(len(levels), float(levels[0]), float(levels[-1]), float(levels.mean()), float(centre))


class Need(NamedTuple):
    """One window of a realization."""

    key: str  # its point in the folder
    stored: LevelSummary | None = None  # if its levels are there already
    observables: tuple[str, ...] = ()  # those that it then lacks


class Outstanding(NamedTuple):
    """The realizations of one point that lack anything."""

    indices: Indices
    all_windows: tuple[Need, ...]  # what one needs if nothing of it is stored
    begun: dict[int, tuple[Need, ...]]  # what the others need

    def needs(self, index: int) -> tuple[Need, ...]:
        return self.begun.get(index, self.all_windows)

    def count_needs(self) -> int:
        return (len(self.indices) - len(self.begun)) * len(self.all_windows) + sum(map(len, self.begun.values()))


Missing = dict[str, Outstanding]  # by the model's parameters


def count_needs(missing: Missing) -> int:
    return sum(point.count_needs() for point in missing.values())


def find_missing(
    folder: Path, stored: dict[str, PointData], share: dict[str, range], windows: dict[str, dict[str, Options]],
    observables: list[str], unitary: set[str],
) -> Missing:  # fmt: skip
    """What this job's share lacks. `stored` must have looked for the observables; `unitary` has the keys of phases."""
    datasets = [f"observables/{name}" for name in observables]
    if not all(point.has[name].all() for point in stored.values() if point.has for name in datasets):
        stored = read_shards(folder, ["eigenvalues"], datasets)
    missing: Missing = {}
    for model_key, indices in share.items():
        held = {
            key: set(filter(indices.__contains__, stored[key].datasets["index"].tolist())) for key in windows[model_key]
        }
        begun = set().union(*held.values())
        needs: dict[int, tuple[Need, ...]] = defaultdict(tuple)
        for key, options in windows[model_key].items():
            point, whole = stored[key], (Need(key),)
            for index in begun - held[key]:
                needs[index] += whole
            for row, lacking in _unmeasured(point, observables).items():
                if (index := int(point.datasets["index"][row])) in indices:
                    summary = LevelSummary.of(point.datasets["eigenvalues"][row], options, model_key in unitary)
                    needs[index] += (Need(key, summary, lacking),)
        left: Indices = indices  # a range takes no memory
        if finished := begun.difference(needs):
            places = [indices.index(index) for index in finished]
            left = np.delete(np.arange(indices.start, indices.stop, indices.step, dtype=np.int32), places)
        if len(left):
            missing[model_key] = Outstanding(left, tuple(map(Need, held)), dict(needs))
    return missing


def _unmeasured(point: PointData, observables: list[str]) -> dict[int, tuple[str, ...]]:
    """By row, the observables that it lacks."""
    lacking: dict[int, tuple[str, ...]] = defaultdict(tuple)
    for name in observables if point.has else ():
        for row in np.flatnonzero(~point.has[f"observables/{name}"]).tolist():
            lacking[row] += (name,)
    return lacking
