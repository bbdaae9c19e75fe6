"""Makes sure that a sweep adds to a folder only realizations of the Hamiltonians that it holds."""

import json
from collections.abc import Callable, Collection, Iterator
from copy import deepcopy
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError
from ..models.matrix_model import as_model
from ..models.registry import build_model
from ..parallel.collective import on_root
from ..parallel.monitor import Monitor
from ..parallel.runtime import Comm
from ..storage.shards import PointData, Record, read_shards
from ..storage.study_plan import point_key
from .dependencies import checksum, is_file
from .missing import Need
from .realization import Point
from .study import WINDOW_AXES, Study

_CHECKING_SECONDS = 60.0  # of predicted work, to solve stored realizations again
_ENDS = ("spectrum_min", "spectrum_max")
_LEVELS_AGREE = 10  # tolerances of the solve


def _another_study(folder: Path, difference: str) -> InputError:
    return InputError(f"{folder} holds another study: {difference}; choose another folder")


def _edited(folder: Path, name: str) -> InputError:
    return InputError(f"{folder} holds another study: {name} has changed since; restore it, or choose another folder")


def facts_by_model(plan: dict[str, Any]) -> dict[str, dict[str, Any]]:
    """The facts of each point, named by the model's parameters alone."""
    axis = plan["identity"].get("axis")
    return {
        point_key({name: value for name, value in json.loads(key).items() if name != axis}): facts
        for key, facts in plan["points"].items()
    }


def plan_with_axis(plan: dict[str, Any], study: Study) -> dict[str, Any]:
    """The plan, with its one window as the first value of the study's axis. Its shards then imply that value."""
    identity = plan["identity"]
    if not study.axis or identity.get("axis"):
        return plan
    (name,) = study.axis
    is_the_middle = name == "energy_density" and identity.get("target") == "middle"
    window = {name: 0.5 if is_the_middle else identity.get(name)}
    if window[name] is None:
        return plan
    return plan | {
        "identity": identity | dict.fromkeys(WINDOW_AXES) | {"axis": name},
        "implied": window,
        "points": {point_key(json.loads(key) | window): facts for key, facts in plan["points"].items()},
    }


def study_with_axis(study: Study, plan: dict[str, Any]) -> Study:
    """The study, with its one window as a value of the folder's axis."""
    name = plan["identity"].get("axis")
    if study.axis or name not in WINDOW_AXES or name not in study.settings:
        return study
    settings = dict(study.settings)
    return replace(study, axis={name: [settings.pop(name)]}, settings=settings)


def require_same_study(earlier: dict[str, Any], study: Study, folder: Path) -> None:
    """Refuses a study whose results could not be mixed with those of the `earlier` plan."""
    identity = study.identity()
    del identity["observables"]
    files, files_before = identity.pop("file checksums"), earlier["identity"].get("file checksums")
    changes = [(name, earlier["identity"].get(name), value) for name, value in identity.items()]
    changes = [change for change in changes if change[1] != change[2]]
    # L, W and the windows may change freely. The others may only gain values, or an edit would pass for an addition.
    for name, values in earlier["grid"].items():
        there, here = ({point_key({name: value}) for value in listed} for listed in (values, study.grid.get(name, [])))
        if name not in ("L", "W", *study.axis) and not there <= here:
            changes.append((name, values, study.grid.get(name)))
    for name, before, now in changes:
        raise _another_study(folder, f"{name} is {before!r} there and {now!r} here")
    if not isinstance(files_before, dict):
        raise _another_study(folder, "it has no checksums of files")
    for name in files:
        if files_before.get(name, files[name]) != files[name]:
            raise _edited(folder, name)


def require_same_observables(earlier: dict[str, Any], study: Study, folder: Path, stored: dict[str, PointData]) -> None:
    """Refuses a change to an observable with stored values. One that has never worked may be mended or dropped."""
    sources = study.observable_sources()
    before, now = earlier["identity"]["observables"], sorted(sources)
    for name in before:
        if not any(point.has[f"observables/{name}"].any() for point in stored.values() if point.has):
            continue
        if name not in now:
            raise InputError(
                f"{folder} holds another study: observables is {before!r} there and {now!r} here; "
                f"list {name} too, or choose another folder"
            )
        recorded, checksums = earlier.get("own observables", {}).get(name, {}), study.own_observables.get(name, {})
        require_same_files(recorded, checksums, study, folder)
        if recorded and checksum(Path(sources[name].rpartition(":")[0])) not in recorded.values():
            raise _another_study(folder, f"{name} comes from {', '.join(recorded)} there, and from other code here")


def require_same_files(recorded: dict[str, str], checksums: dict[str, str], study: Study, folder: Path) -> None:
    """Refuses a file whose checksum is no longer the recorded one."""
    for name, before in recorded.items():
        if is_file(study.folder / name):
            now = [checksum(study.folder / name)]
        else:  # the study may have moved
            now = [checksums[new] for new in checksums.keys() - recorded if Path(new).name == Path(name).name]
        if now and before not in now:
            raise _edited(folder, name)


def original_values(study: Study, key: str, facts: dict[str, Any], folder: Path, monitor: Monitor) -> dict[str, Any]:
    """The values with which a point was begun. 1 and 1.0 name the same point, but may give different matrices."""
    point = json.loads(key)
    # Release 0.1.0 gave the model the values in the key.
    before, typed = dict(facts.get("arguments", point)), study.values(point)
    retyped = [name for name in typed if repr(typed[name]) != repr(before.get(name))]
    if not retyped:
        return typed
    matrix_before, matrix = (_matrix_checksum(replace(study, begun_with={key: each}), key) for each in (before, typed))
    if matrix not in (matrix_before, None) and _matrix_checksum(study, key) == matrix:  # and is not merely unseeded
        name = retyped[0]
        difference = f"{name} is {before.get(name)!r} there and {typed[name]!r} here, which gives another matrix"
        if "arguments" in facts:
            raise _another_study(folder, difference)
        monitor.warn(
            f"in {folder}, {difference}. The sweep keeps {before[name]!r} so as not to mix the two; "
            f"for {typed[name]!r}, choose another folder"
        )
    return before


def _matrix_checksum(study: Study, key: str) -> str | None:
    arguments = deepcopy(study.arguments(json.loads(key))) | {"seed": study.realization_seed(key, 0)}
    try:
        return as_model(build_model(study.model_name(), arguments)).checksum()
    except InputError:
        return None


def require_same_levels(
    points: dict[str, Point], checksums: dict[str, str], folder: Path, monitor: Monitor, comm: Comm,
    each: Callable[[Collection[str], str], Iterator[str]],
) -> None:  # fmt: skip
    """Solves a stored realization of each cheap point again, and refuses other levels. `each` paces the loop.

    Release 0.1.0 did not record what a model reads, and it took no notice of the header of a table.
    """
    firsts = on_root(comm, partial(_first_realizations, folder))  # of a folder that has no axis of windows yet
    begun = sorted((point for key, point in points.items() if key in firsts), key=lambda point: point.cost)
    affordable = int(np.searchsorted(np.cumsum([point.cost for point in begun]), _CHECKING_SECONDS))
    files = ", ".join(checksums)
    for key in each([point.key for point in begun[:affordable]], "stored levels"):
        if not comm.bcast(_gives_levels(points[key], firsts[key], comm)):
            index = firsts[key]["index"]
            cause = f"one of {files} has changed, or has a header that was ignored then"
            raise _another_study(folder, f"realization {index} at {key} now has other levels, so {cause}")
    if begun and not affordable:
        monitor.warn(
            f"cannot check the results in {folder} against {files}; make sure that those are unchanged, "
            "and that any table has its columns in the usual order"
        )


def _first_realizations(folder: Path) -> dict[str, Record]:
    stored = read_shards(folder, ["eigenvalues", *_ENDS])
    begun = {key: point.datasets for key, point in stored.items() if len(point.datasets["index"])}
    return {key: {name: rows[0] for name, rows in datasets.items()} for key, datasets in begun.items()}


def _gives_levels(point: Point, stored: Record, comm: Comm) -> bool:
    """Whether solving the stored realization again gives its levels. Collective."""
    index = int(stored["index"])
    if len({point.problem_for(index, comm).checksum for _ in range(2)}) > 1:
        return True  # the model does not draw from its seed, so nothing can be repeated
    solve = partial(point.run, index, comm, Need(point.key))
    record = (on_root(comm, solve) if point.runs_alone else solve())[0]
    before, levels = stored["eigenvalues"], record["eigenvalues"]
    slack = _LEVELS_AGREE * point.options.tolerance * max(abs(record[end]) for end in _ENDS)
    # The two windows may end differently among levels that are equally near the target.
    shared = before[(before >= levels[0] - slack) & (before <= levels[-1] + slack)]
    overlap = 2 * len(shared) > len(before) or all(abs(record[end] - stored[end]) <= slack for end in _ENDS)
    return overlap and all(np.abs(levels - level).min() <= slack for level in shared)
