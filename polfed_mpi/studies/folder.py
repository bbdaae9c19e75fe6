"""Records in a folder what a sweep is about to do, and finds what of it is missing."""

import json
from pathlib import Path
from typing import Any

from ..files.atomic import check_writable
from ..models.spaces.description import describe_basis
from ..storage.shards import read_shards
from ..storage.study_plan import FORMAT_VERSION, key_value, read_plan, write_plan
from .missing import Missing, find_missing
from .realization import Point
from .resuming import facts_by_model, plan_with_axis, require_same_files, require_same_observables, require_same_study
from .study import Study


def open_folder(folder: Path, study: Study, points: dict[str, Point], share: dict[str, range]) -> Missing:
    """Records the plan, and returns what is missing of this job's share."""
    on_disk = read_plan(folder)  # again, as another job may have begun the folder meanwhile
    earlier = on_disk and plan_with_axis(on_disk, study)
    plan = _plan(study, points, earlier or {})
    observables = [*plan["identity"]["observables"], *(earlier["identity"]["observables"] if earlier else ())]
    if earlier is not None:
        require_same_study(earlier, study, folder)
        require_same_files(earlier.get("files read", {}), study.checksums, study, folder)
    looked_for = [f"observables/{name}" for name in observables]
    stored = read_shards(folder, looked_for=looked_for)
    if earlier is not None:
        require_same_observables(earlier, study, folder, stored)
    if on_disk != {"format_version": FORMAT_VERSION} | plan:
        write_plan(folder, plan)
        if on_disk is not None and on_disk.get("implied") != plan.get("implied"):  # the points have new names
            stored = read_shards(folder, looked_for=looked_for)
    check_writable(folder / "shards" / "trial", overwrite=True)
    return find_missing(
        folder, stored, share, {key: point.windows for key, point in points.items()}, plan["identity"]["observables"],
        {key for key, point in points.items() if point.problem.is_unitary},
    )  # fmt: skip


def _plan(study: Study, points: dict[str, Point], earlier: dict[str, Any]) -> dict[str, Any]:
    """The contents of study.json. Earlier points that the study no longer lists stay in it."""
    plan = {
        "identity": study.identity(),
        "grid": {name: key_value(values) for name, values in (study.grid | study.axis).items()},
        "files read": earlier.get("files read", {}) | study.checksums,
        "own observables": study.own_observables,
        "implied": earlier.get("implied", {}),
        "points": dict(earlier.get("points", {})),
    }
    begun = facts_by_model(earlier) if earlier else {}
    for model_key, count in study.points.items():
        point = points[model_key]
        basis = point.problem.basis
        facts: dict[str, Any] = {
            "size": point.problem.size,
            "spins": basis and basis.L,
            "basis": basis and describe_basis(basis),
            "complex": point.problem.is_complex,
            "values_are": "phases" if point.problem.is_unitary else "energies",
            "nev": 0 if point.options.interval else point.options.nev,
            "method": point.method,
        }
        if model_key not in begun or "arguments" in begun[model_key]:
            facts["arguments"] = study.values(json.loads(model_key))
        for key in point.windows:
            plan["points"][key] = {
                "realizations": max(count, plan["points"].get(key, {}).get("realizations", 0))
            } | facts
    return plan
