"""`polfed_mpi.load_study`. It starts neither MPI nor PETSc."""

import json
import os
import warnings
from typing import Any

import numpy as np

from ..arrays import Array
from ..errors import InputError
from ..files.encoding import as_path
from ..storage.shards import PointData, read_shards
from ..storage.study_plan import read_plan, sort_key

_DATASETS = ("index", "seed", "eigenvalues", "spectrum_min", "spectrum_max", "worst_residual", "method", "seconds")


def load_study(folder: str | os.PathLike[str]) -> dict[str, Array]:
    """Reads the results of `polfed-mpi sweep` as a table, with a row for each finished realization.

    It starts neither MPI nor PETSc, and can read a folder while its sweep runs. It warns if realizations have failed
    or are still to do, since an average without them may be biased.

    Args:
        folder: The folder that the sweep wrote.

    Returns:
        A dict of columns, which `pandas.DataFrame` takes as it is. Each column is an array of one dimension; where a
        realization has many numbers, its entry is an array of them. The columns are:

        - each parameter of the study, with `model_` in front if another column has its name;
        - `index` and `seed`: the realization's number at its point of the parameters, and its model's seed;
        - `eigenvalues`: its levels, ascending;
        - `spectrum_min` and `spectrum_max`: the ends of its whole spectrum, if that is one of energies;
        - `worst_residual`: its largest residual or error estimate, or NaN from LAPACK without eigenvectors;
        - `method` and `seconds`: the method that answered, and its time;
        - each observable, which is NaN where it has not been measured yet.

    Raises:
        InputError: If the folder holds no study, is damaged, or has the format of a later release.

    Example:
        After `polfed-mpi sweep study.toml -o quick`::

            table = pm.load_study("quick")
            chosen = (table["L"] == 8) & (table["W"] == 1)
            print(pm.analysis.mean_gap_ratio(table["eigenvalues"][chosen]))
    """
    folder = as_path(folder or "." if isinstance(folder, str) else folder, "folder")
    plan = read_plan(folder)
    if plan is None:
        raise InputError(f"{folder} holds no study.json: give the folder that `polfed-mpi sweep -o` wrote")
    columns = {name: name for name in _DATASETS}
    for name in plan["identity"]["observables"]:
        columns[f"observable_{name}" if name in columns else name] = f"observables/{name}"
    stored = read_shards(folder, columns.values())
    if gaps := _gaps(plan, stored):
        warnings.warn(f"in {folder}, {gaps}; run the sweep again", stacklevel=2)

    keys = sorted(plan["points"], key=lambda key: sort_key(json.loads(key).values()))
    parameters = [json.loads(key) for key in keys]
    counts = [len(stored[key].datasets["index"]) for key in keys]
    table = {
        f"model_{name}" if name in columns else name: np.repeat(_values([at.get(name) for at in parameters]), counts)
        for name in parameters[0]
    }
    begun = [stored[key].datasets for key, count in zip(keys, counts, strict=True) if count]
    return table | {name: _joined([datasets[dataset] for datasets in begun]) for name, dataset in columns.items()}


def _values(values: list[Any]) -> Array:
    """A parameter's values as an array. They keep their kinds, where numpy would turn numbers beside text into text."""
    kinds = set(map(type, values))
    return np.array(values) if kinds <= {int, float} or kinds in ({str}, {bool}) else np.fromiter(values, object)


def _joined(parts: list[Array]) -> Array:
    if all(part.ndim == 1 for part in parts):
        return np.concatenate(parts or [np.empty(0)])
    return np.fromiter((row for part in parts for row in part), object)


def _gaps(plan: dict[str, Any], stored: dict[str, PointData]) -> str:
    """Says how many realizations are failed, missing or unmeasured, since that can bias an average."""
    points = [(facts["realizations"], stored[key]) for key, facts in plan["points"].items()]
    failed = sum(len(point.failures) for _, point in points)
    absent = sum(max(0, planned - len(point.datasets["index"])) for planned, point in points)
    counts = {"have failed": failed, "are still to do": absent - failed}
    for name in plan["identity"]["observables"]:
        lacking = (~point.has[f"observables/{name}"] for _, point in points if point.has)
        counts[f"still lack {name}, which is NaN there"] = sum(map(np.count_nonzero, lacking))
    return ", and ".join(f"{count} realization(s) {state}" for state, count in counts.items() if count > 0)
