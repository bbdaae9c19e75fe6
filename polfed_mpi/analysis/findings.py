"""The whole analysis of a study's folder, before it is written as tables and figures."""

import json
import math
import re
from collections import defaultdict
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from ..arrays import Array
from ..errors import InputError, SolverError
from ..storage.shards import PointData, read_plan, read_shards
from . import levels, scaling
from .axes import Axes, choose_axes
from .estimates import Estimate, from_draws, mean_estimate, unsupported
from .form_factor import FormFactor
from .random_states import random_matrix_entropy

ERGODIC_LIMITS = {"s_E": 0.8, "r": 0.52}  # W_T is where a curve falls through its limit
_FEWEST_LEVELS_FOR_FORM_FACTOR = 100


@dataclass
class PointFindings:
    parameters: dict[str, Any]
    axes: Axes
    extent: int  # its spins, or else its rows
    nev: int
    method: str
    realizations: int
    failed: int
    pending: int
    means: dict[str, Estimate]  # r, s_E, and each observable that is one number for a state
    convergence: Array | None
    form_factor: FormFactor | None = None
    heisenberg_time: Estimate = field(default_factory=lambda: unsupported("too few levels"))

    @property
    def L(self) -> Any:
        return self.parameters[self.axes.size] if self.axes.size else self.extent

    @property
    def W(self) -> Any:
        return self.parameters[self.axes.disorder] if self.axes.disorder else None

    def parameters_but(self, *names: str | None) -> dict[str, Any]:
        return {name: value for name, value in self.parameters.items() if name not in names}

    @property
    def thouless_time(self) -> Estimate:
        tau = unsupported("too few levels") if self.form_factor is None else self.form_factor.thouless
        return tau if tau.value is None else from_draws(tau.draws * self.heisenberg_time.draws, "", tau.note)


class Family:
    """The points that differ only in L and W, and the finite-size scaling among them."""

    def __init__(self, parameters: dict[str, Any], points: list[PointFindings]) -> None:
        self.parameters, self.points, self.axes = parameters, points, points[0].axes
        self.sizes = sorted({point.L for point in points})
        self.quantities = [name for name in ERGODIC_LIMITS if any(name in point.means for point in points)]
        self.crossings = {name: self._crossings(name) for name in self.quantities}
        self.thresholds = {
            name: {L: scaling.threshold_disorder(*self.curve(name, L), ERGODIC_LIMITS[name]) for L in self.sizes}
            for name in self.quantities
        }
        self.fits: dict[str, Estimate] = {}
        for name in self.quantities:
            self.fits[f"W_C from {name}"] = scaling.critical_disorder(*unzipped(self.crossings[name]))
            self.fits[f"L_0 from {name}"] = scaling.meeting_size(
                *unzipped(self.crossings[name]), *unzipped(self.thresholds[name])
            )
        if any(point.form_factor for point in points):
            self.fits["t_0"], self.fits["Omega"] = scaling.thouless_scaling(
                [point.L for point in points], [point.W for point in points], [point.thouless_time for point in points]
            )

    def curve(self, name: str, L: int) -> tuple[list[float], list[Estimate]]:
        return unzipped({point.W: point.means[name] for point in self.points if point.L == L and name in point.means})

    def size_pairs(self) -> dict[int, tuple[int, int]]:
        """W*(L) compares L ∓ 1 for odd L, and L ∓ 2 for even L."""
        pairs = {L: (L - 2 + L % 2, L + 2 - L % 2) for L in range(self.sizes[0], self.sizes[-1])}
        return {L: pair for L, pair in pairs.items() if set(pair) <= set(self.sizes)}

    def _crossings(self, name: str) -> dict[int, Estimate]:
        found = {}
        for L, pair in self.size_pairs().items():
            smaller, larger = (dict(zip(*self.curve(name, size), strict=True)) for size in pair)
            shared = [W for W in smaller if W in larger]
            found[L] = scaling.crossing(shared, [smaller[W] for W in shared], [larger[W] for W in shared])
        return found


def unzipped(curve: dict[Any, Estimate]) -> tuple[list[Any], list[Estimate]]:
    return list(curve), list(curve.values())


@dataclass
class Findings:
    model: str
    points: list[PointFindings]
    families: list[Family]

    def remarks(self) -> list[str]:
        total = sum(point.realizations for point in self.points)
        lines = [f"{self.model}: {total} realization(s) at {len(self.points)} point(s)"]
        for kind in ("failed", "pending"):
            if count := sum(getattr(point, kind) for point in self.points):
                lines.append(f"warning: {count} {kind} realization(s) are not in the averages; see the column '{kind}'")
        lines += self.points[0].axes.remarks
        for family in self.families:
            label = f" at {json.dumps(family.parameters)}" if len(self.families) > 1 else ""
            lines += [f"{name}{label}: {estimate}" for name, estimate in family.fits.items()]
        return lines


def analyze_folder(folder: Path, allow_failed: bool, against: str | None = None) -> Findings:
    plan = read_plan(folder)
    if plan is None:
        raise InputError(f"{folder} holds no study.json: give the folder that `polfed-mpi sweep -o` wrote")
    scalars = [name for name in plan["identity"]["observables"] if name not in ("sz", "szsz")]
    stored = read_shards(folder, ["eigenvalues", *(f"observables/{name}" for name in scalars)])
    failures = [(key, *failure) for key in plan["points"] for failure in stored[key].failures.items()]
    if failures and not allow_failed:
        key, index, reason = failures[0]
        raise SolverError(
            f"{len(failures)} realization(s) failed, and leaving them out could bias the averages. "
            f"Run the sweep again, or add --allow-failed. The first is realization {index} at {key}: {reason}"
        )
    if not any(len(point.datasets["index"]) for point in stored.values()):
        raise InputError(f"{folder} holds no finished realization yet")
    axes = choose_axes([(json.loads(key), facts["size"]) for key, facts in plan["points"].items()], against)
    # Studies of release 0.1.0 do not record whether H is complex, but its named models are all real.
    assumed = {} if ":" in plan["identity"]["model"] else {"complex": False}
    points = [
        _point_findings(json.loads(key), axes, assumed | facts, stored[key], scalars)
        for key, facts in plan["points"].items()
    ]
    points.sort(key=_table_order)
    by_family = defaultdict(list)
    for point in points if axes.disorder else ():
        by_family[json.dumps(point.parameters_but(axes.size, axes.disorder))].append(point)
    return Findings(
        plan["identity"]["model"], points, [Family(json.loads(key), members) for key, members in by_family.items()]
    )


def _table_order(point: PointFindings) -> list[tuple[bool, Any]]:
    values = (*point.parameters_but(point.axes.size, point.axes.disorder).values(), point.L, point.W or 0)
    return [(False, value) if isinstance(value, int | float) else (True, str(value)) for value in values]


def _point_findings(
    parameters: dict[str, Any], axes: Axes, facts: dict[str, Any], data: PointData, scalars: list[str]
) -> PointFindings:
    done, failed = len(data.datasets["index"]), len(data.failures)
    pending = max(0, facts["realizations"] - done - failed)
    point = PointFindings(
        parameters,
        axes,
        facts["spins"] or facts["size"],
        facts["nev"],
        facts["method"],
        done,
        failed,
        pending,
        {},
        data.convergence,
    )
    if not done:
        return point
    spectra = data.datasets["eigenvalues"]
    point.means["r"] = levels.mean_gap_ratio(spectra)
    state_means = {name: data.datasets[f"observables/{name}"].mean(axis=1) for name in scalars}
    if entropies := sorted(name for name in scalars if re.fullmatch(r"entropy(_cut\d+)?", name)):
        point.means["s_E"] = _scaled_entropy(state_means[entropies[0]], entropies[0], facts)
    point.means |= {name: mean_estimate(values) for name, values in state_means.items()}
    if facts["nev"] >= _FEWEST_LEVELS_FOR_FORM_FACTOR and point.means["r"].value is not None:
        degree = 10 if facts["nev"] > facts["size"] / 4 else 3
        point.form_factor = FormFactor(levels.unfold(spectra, degree))
        point.heisenberg_time = levels.heisenberg_time(spectra, degree)
    return point


def _scaled_entropy(entropies: Array, name: str, facts: dict[str, Any]) -> Estimate:
    L, is_complex = facts["spins"], bool(facts.get("complex"))
    # The size tells the sector, up to a flip of all spins.
    sectors: dict[int, int | str] = {math.comb(L, nup): nup for nup in range(L // 2 + 1)} | {2**L: "all"} if L else {}
    if (nup := sectors.get(facts["size"])) is None:
        return unsupported("the entropy of random states is not known for this space")
    as_in_the_paper = L > 2 and nup == L / 2
    scale = random_matrix_entropy(L, None if as_in_the_paper else nup, is_complex=is_complex)
    if not scale:
        return unsupported("no state of this space is entangled")
    estimate = mean_estimate(entropies / scale)
    notes = [estimate.note, f"from {name}" * (name != "entropy"), "H is taken to be real" * ("complex" not in facts)]
    return replace(estimate, note=", ".join(filter(None, notes)))
