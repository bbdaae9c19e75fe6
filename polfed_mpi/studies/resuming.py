"""Makes sure that a sweep adds to a folder only realizations of the Hamiltonians that it holds."""

import json
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError
from ..models.matrix_model import as_model
from ..models.registry import build_model
from ..parallel.collective import on_root
from ..parallel.runtime import Comm
from ..solvers.monitor import Monitor
from ..storage.shards import Record, point_key, read_shards
from .model_files import checksum, is_file
from .realization import Point
from .study_file import Study

_CHECKING_SECONDS = 60.0  # of predicted work, to solve stored realizations again
_ENDS = ("spectrum_min", "spectrum_max")
_LEVELS_AGREE = 10  # tolerances of the solve


def _another_study(folder: Path, difference: str) -> InputError:
    return InputError(f"{folder} holds another study: {difference}; choose another folder")


def _edited(folder: Path, name: str) -> InputError:
    return InputError(f"{folder} holds another study: {name} has changed since; restore it, or choose another folder")


def require_same_study(earlier: dict[str, Any], study: Study, folder: Path) -> None:
    identity = study.identity()
    files, files_before = identity.pop("file checksums"), earlier["identity"].get("file checksums")
    changes = [(name, earlier["identity"].get(name), value) for name, value in identity.items()]
    changes = [change for change in changes if change[1] != change[2]]
    # L and W may change freely. Other parameters may only gain values, or an edit would pass for an addition.
    for name, values in earlier["grid"].items():
        there, here = ({point_key({name: value}) for value in listed} for listed in (values, study.grid.get(name, [])))
        if name not in ("L", "W") and not there <= here:
            changes.append((name, values, study.grid.get(name)))
    for name, before, now in changes:
        raise _another_study(folder, f"{name} is {before!r} there and {now!r} here")
    if not isinstance(files_before, dict):
        raise _another_study(folder, "it has no checksums of files")
    for name in files:
        if files_before.get(name, files[name]) != files[name]:
            raise _edited(folder, name)


def require_same_files(earlier: dict[str, Any], study: Study, folder: Path) -> None:
    recorded, checksums = earlier.get("files read", {}), study.checksums
    for name, before in recorded.items():
        if is_file(study.folder / name):
            now = [checksum(study.folder / name)]
        else:  # the study may have moved
            now = [checksums[new] for new in checksums.keys() - recorded if Path(new).name == Path(name).name]
        if now and before not in now:
            raise _edited(folder, name)


def values_begun_with(earlier: dict[str, Any], study: Study, folder: Path, monitor: Monitor) -> dict[str, Any]:
    """1 and 1.0 name the same point, but may give different matrices: a point keeps the one that it began with."""
    kept = {}
    for key in filter(earlier["points"].__contains__, study.points() if study.is_users_model else ()):
        point, facts = json.loads(key), earlier["points"][key]
        # Release 0.1.0 gave the model the values in the key.
        before, typed = facts.get("arguments", point), study.values(point)
        retyped = [name for name in typed if repr(typed[name]) != repr(before.get(name))]
        if not retyped:
            continue
        matrix_before, matrix = (_matrix_mark(replace(study, begun_with={key: each}), key) for each in (before, typed))
        kept[key] = before
        if matrix not in (matrix_before, None) and _matrix_mark(study, key) == matrix:  # and is not merely unseeded
            name = retyped[0]
            difference = f"{name} is {before.get(name)!r} there and {typed[name]!r} here, which gives another matrix"
            if "arguments" in facts:
                raise _another_study(folder, difference)
            monitor.warn(
                f"in {folder}, {difference}. The sweep keeps {before[name]!r} so as not to mix the two; "
                f"for {typed[name]!r}, choose another folder"
            )
    return kept


def _matrix_mark(study: Study, key: str) -> str | None:
    arguments = study.arguments(json.loads(key)) | {"seed": study.realization_seed(key, 0)}
    try:
        return as_model(build_model(study.model_name(), arguments)).checksum()
    except InputError:
        return None


def require_same_levels(
    points: dict[str, Point], checksums: dict[str, str], folder: Path, monitor: Monitor, comm: Comm
) -> None:
    """Solves a stored realization of each cheap point again.

    Release 0.1.0 did not record what a model reads, and it took no notice of the header of a table.
    """
    firsts = on_root(comm, partial(_first_realizations, folder))
    begun = sorted((point for key, point in points.items() if key in firsts), key=lambda point: point.cost)
    affordable = int(np.searchsorted(np.cumsum([point.cost for point in begun]), _CHECKING_SECONDS))
    files = ", ".join(checksums)
    for point in begun[:affordable]:
        if not comm.bcast(_gives_levels(point, firsts[point.key], comm)):
            index = firsts[point.key]["index"]
            cause = f"one of {files} has changed, or has a header that was ignored then"
            raise _another_study(folder, f"realization {index} at {point.key} now has other levels, so {cause}")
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
    """Collective."""
    index = int(stored["index"])
    if len({point.problem_for(index, comm).checksum for _ in range(2)}) > 1:
        return True  # the model does not draw from its seed, so nothing can be repeated
    solve = partial(point.run, index, comm, None)
    record = (on_root(comm, solve) if point.runs_alone else solve())[0]
    before, levels = stored["eigenvalues"], record["eigenvalues"]
    slack = _LEVELS_AGREE * point.options.tolerance * max(abs(record[end]) for end in _ENDS)
    # The two windows may end differently among levels that are equally near the target.
    shared = before[(before >= levels[0] - slack) & (before <= levels[-1] + slack)]
    overlap = 2 * len(shared) > len(before) or all(abs(record[end] - stored[end]) <= slack for end in _ENDS)
    return overlap and all(np.abs(levels - level).min() <= slack for level in shared)
