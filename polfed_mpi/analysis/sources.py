"""What is analyzed: a study's folder, or one result file as a study of one realization."""

import json
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from ..arrays import Array
from ..errors import InputError, SolverError
from ..models.spaces.description import describe_basis
from ..storage.loading import load
from ..storage.shards import PointData, Reduction, read_shards
from ..storage.study_plan import read_plan
from .fits.estimates import seed_from

_OWN_DATASETS = ("eigenvalues", "seed", "method", "spectrum_min", "spectrum_max")
Stored = tuple[Array, Array]  # the rows of an observable, and which of the realizations they belong to


@dataclass
class Sample:
    """The realizations at one point."""

    parameters: dict[str, Any]
    facts: dict[str, Any]  # as in study.json
    spectra: list[Array]
    ends: Array  # of each whole spectrum
    method: str
    seed: int  # of the resampling; points that share their disorder share it too
    failed: int = 0
    convergence: Array | None = None

    @property
    def are_phases(self) -> bool:
        return bool(self.facts["values_are"] == "phases")

    @property
    def is_whole(self) -> bool:
        return bool(self.facts["nev"] == self.facts["size"])


@dataclass
class Source:
    model: str
    samples: list[Sample]
    observables: list[str]
    # For each sample. One observable is read at a time, and can be reduced on the way, as all may not fit in memory.
    read: Callable[[str, Reduction], list[Stored]] = field(repr=False)


def read_folder(folder: Path, allow_failed: bool) -> Source:
    """A study's realizations. Failed ones are refused unless `allow_failed`."""
    if (plan := read_plan(folder)) is None:
        raise InputError(
            f"{folder} holds no study.json: give the folder that `polfed-mpi sweep -o` wrote, or a result file"
        )
    stored = read_shards(folder, _OWN_DATASETS)
    failures = [(key, *failure) for key in plan["points"] for failure in stored[key].failures.items()]
    if failures and not allow_failed:
        key, index, reason = failures[0]
        raise SolverError(
            f"{len(failures)} realization(s) failed, and leaving them out could bias the averages. "
            f"Run the sweep again, or add --allow-failed. The first is realization {index} at {key}: {reason}"
        )
    if not any(len(stored[key].datasets["index"]) for key in plan["points"]):
        raise InputError(f"{folder} holds no finished realization yet")

    def read(name: str, reduce: Reduction) -> list[Stored]:
        dataset = f"observables/{name}"
        found = read_shards(folder, [dataset], reduce=reduce)
        return [_rows_of(found[key], dataset, stored[key].datasets["index"]) for key in plan["points"]]

    # Studies of release 0.1.0 do not record whether H is complex, but its named models are all real.
    assumed = {} if ":" in plan["identity"]["model"] else {"complex": False}
    samples = [_sample(json.loads(key), assumed | facts, stored[key]) for key, facts in plan["points"].items()]
    return Source(plan["identity"]["model"], samples, plan["identity"]["observables"], read)


def _rows_of(data: PointData, dataset: str, indices: Array) -> Stored:
    """A dataset's rows for `indices`. A sweep that is still running may have stored more by now."""
    if dataset not in data.has:
        return np.empty(0), np.empty(0, int)
    kept = data.has[dataset] & np.isin(data.datasets["index"], indices)
    rows = data.datasets[dataset]
    return rows if kept.all() else rows[kept], np.searchsorted(indices, data.datasets["index"][kept])


def _sample(parameters: dict[str, Any], facts: dict[str, Any], data: PointData) -> Sample:
    stored = data.datasets
    if not len(stored["index"]):
        return Sample(parameters, facts, [], np.empty((0, 2)), facts["method"], 0, len(data.failures))
    spectra = list(stored["eigenvalues"])
    return Sample(
        parameters,
        facts,
        spectra,
        np.column_stack([stored["spectrum_min"], stored["spectrum_max"]]),
        "+".join(sorted(set(stored["method"]) - {""})) or facts["method"],
        seed_from(stored["seed"][:8] if data.has["seed"].all() else np.concatenate(spectra[:8])),
        len(data.failures),
        data.convergence,
    )


def read_result(path: Path) -> Source:
    """A result file, as a study of one realization."""
    pairs = load(path)
    info, basis = pairs.info, pairs.basis
    facts = {
        "realizations": 1,
        "size": info["size"],
        "nev": len(pairs.values),
        "spins": basis and basis.L,
        "basis": basis and describe_basis(basis),
        "values_are": info.get("values_are", "energies"),
    }
    if pairs.vectors.size:
        facts["complex"] = np.iscomplexobj(pairs.vectors)
    given = info.get("model_parameters")
    parameters = {name: given[name] for name in "LW" if isinstance(given, dict) and name in given}
    ends = np.array([[info.get("spectrum_min", np.nan), info.get("spectrum_max", np.nan)]], float)

    def read(name: str, reduce: Reduction) -> list[Stored]:
        return [(reduce(pairs.observables[name][None]), np.zeros(1, int))]

    sample = Sample(parameters, facts, [pairs.values], ends, info["method"], 0)
    return Source(str(info.get("model", path.name)), [sample], list(pairs.observables), read)
