"""What a folder still lacks: whole realizations, or observables of those that it holds."""

from collections import defaultdict
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..arrays import Array
from ..solvers.circle.phases import wrapped
from ..solvers.circle.request import target_phase
from ..solvers.request.options import Options
from ..storage.shards import PointData, read_shards


class Marks(NamedTuple):
    """Enough of a realization's levels to aim at them again, and to recognize them."""

    levels: int
    lowest: float = 0.0
    highest: float = 0.0
    mean: float = 0.0
    centre: float = 0.0  # of the window, so that no other level is nearer to it than its ends

    @classmethod
    def of(cls, levels: Array, options: Options, are_phases: bool) -> "Marks":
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
    stored: Marks | None = None  # if its levels are there already
    observables: tuple[str, ...] = ()  # those that it then lacks


Missing = dict[str, dict[int, tuple[Need, ...]]]  # by the model's parameters, and the index of the realization


def count_needs(missing: Missing) -> int:
    return sum(len(needs) for realizations in missing.values() for needs in realizations.values())


def find_missing(
    folder: Path, stored: dict[str, PointData], share: dict[str, range], windows: dict[str, dict[str, Options]],
    observables: list[str], unitary: set[str],
) -> Missing:  # fmt: skip
    """Of this job's share. `stored` must have looked for the observables; `unitary` names the points with phases."""
    datasets = [f"observables/{name}" for name in observables]
    if not all(point.has[name].all() for point in stored.values() if point.has for name in datasets):
        stored = read_shards(folder, ["eigenvalues"], datasets)
    missing: Missing = {}
    for model_key, indices in share.items():
        needs: dict[int, tuple[Need, ...]] = defaultdict(tuple)
        for key, options in windows[model_key].items():
            point, whole = stored[key], (Need(key),)
            for index in set(indices).difference(point.datasets["index"].tolist()):
                needs[index] += whole
            for row, lacking in _unmeasured(point, observables).items():
                if (index := int(point.datasets["index"][row])) in indices:
                    marks = Marks.of(point.datasets["eigenvalues"][row], options, model_key in unitary)
                    needs[index] += (Need(key, marks, lacking),)
        if needs:
            missing[model_key] = dict(sorted(needs.items()))
    return missing


def _unmeasured(point: PointData, observables: list[str]) -> dict[int, tuple[str, ...]]:
    """By row, the observables that it lacks."""
    lacking: dict[int, tuple[str, ...]] = defaultdict(tuple)
    for name in observables if point.has else ():
        for row in np.flatnonzero(~point.has[f"observables/{name}"]).tolist():
            lacking[row] += (name,)
    return lacking
