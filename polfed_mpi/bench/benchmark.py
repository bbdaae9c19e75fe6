"""Runs the benchmark's measurements one after another, and checks that the solvers agree."""

import json
import math
import platform
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from .. import __version__
from ..arrays import Array
from ..errors import SolverError
from ..files.atomic import check_writable, make_folder, write_atomically
from ..models.circuits.unitary_model import UnitaryModel
from ..parallel import node
from ..units import format_seconds
from ..validation import whole_number
from . import report as bench_report
from .child_process import Caps, measure_in_child
from .models import DISORDER, bench_model, default_disorder
from .peers import is_free
from .roster import ROSTERS, Contender

_SECTIONS = {"kernel": "kernel", "entropy": "studies", "sweep": "studies"} | bench_report.COMPARISONS
_AGREEMENT = 1e-9
_STEEPEST_POWER = 3  # that of dense LAPACK; a steeper one is noise
_UNITARY_TARGET = 0.3  # far from 0, π / 2 and π, about which a spectrum may be symmetric
Task = dict[str, Any]
Comparison = tuple[Task, list[Contender]]


def cases_for(suite: str, models: list[str], sizes: list[int], parameters: Mapping[str, Any]) -> list[Task]:
    """W and seed may be among the parameters. Whatever a model refuses is refused here, before any run."""
    cases = []
    for name, L in product(models, sorted(sizes)):
        case = {"kind": suite, "model": name, "L": L, **default_disorder(name)}
        case |= {key: value for key, value in parameters.items() if key in DISORDER}
        case["parameters"] = {key: value for key, value in parameters.items() if key not in DISORDER}
        model = bench_model(case)
        case |= {"size": model.size, "is_unitary": isinstance(model, UnitaryModel), "is_free": is_free(model)}
        cases.append(case | {"has_time_reversal": isinstance(model, UnitaryModel) and model.has_time_reversal})
    return cases


def comparisons_for(cases: list[Task], counts: list[int], labels: list[str] | None) -> list[Comparison]:
    """The contenders that these labels name; without labels, all who can take part."""
    comparisons = []
    for case in cases:
        suite, is_unitary = case["kind"], case["is_unitary"]
        everyone = [name for name in ROSTERS[suite, is_unitary] if name != "free-fermions" or case["is_free"]]
        contenders = [Contender.parse(label, suite, is_unitary) for label in labels or everyone]
        name, most = f"nev (with L = {case['L']})", case["size"] - 1
        for more in [{"nev": whole_number(name, nev, 1, most)} for nev in counts] if suite == "solve" else [{}]:
            for contender in contenders:
                contender.require_suited(case | more)
            comparisons.append((case | more, contenders))
    return comparisons


class Benchmark:
    def __init__(self, folder: Path, overwrite: bool, caps: Caps, mpirun: list[str], say: Callable[[str], None]):
        self._folder, self._overwrite, self._caps, self._mpirun, self._say = (folder, overwrite, caps, mpirun, say)
        self._results: dict[str, Any] = {
            "format_version": 1,
            "polfed_mpi": __version__,
            "processor": _processor(),
            "cores": len(node.usable_cores()),
            "time_cap_seconds": caps.seconds,
            "memory_cap_bytes": caps.memory_bytes,
            **{section: [] for section in _SECTIONS.values()},
        }

    def run(self, timings: list[Task], comparisons: list[Comparison]) -> None:
        make_folder(self._folder)
        for name in ("bench.json", "bench.md", "bench.png"):
            check_writable(self._folder / name, self._overwrite)
        for case in timings:
            self._record(case | self._measure(case))
        for case, contenders in comparisons:
            self._compare(case, contenders)
        written = "bench.md and bench.json"
        if self._results["kernel"] or comparisons:
            write_atomically(self._folder / "bench.png", lambda path: bench_report.plot(self._results, path), True)
            written = "bench.md, bench.json and bench.png"
        self._say(f"\n{bench_report.tables(self._results)}\nwrote {written} in {self._folder}")
        wrong = {row["contender"] for row in bench_report.compared(self._results) if row["status"] == "disagrees"}
        if wrong:
            raise SolverError(f"the eigenvalues of {', '.join(sorted(wrong))} differ from the first contender's")

    def _measure(self, task: Task) -> dict[str, Any]:
        caps = self._caps._replace(seconds=task.get("time_cap") or self._caps.seconds)
        return measure_in_child(task, caps, self._mpirun, self._folder) | {"time_cap_seconds": caps.seconds}

    def _compare(self, case: Task, contenders: list[Contender]) -> None:
        setting: dict[str, Any] = {"status": "ok"}
        if case["kind"] == "solve" and case["is_unitary"]:
            setting |= {"target": _UNITARY_TARGET, "half_width": 1.0}
        elif case["kind"] == "solve":
            setting = self._measure(case | {"kind": "bounds"})
        reference, agreement = None, max(_AGREEMENT, *(each.settings.get("tol", 0) for each in contenders))
        for contender in contenders:
            outcome = setting if setting["status"] != "ok" else self._hopeless(case, contender)
            if outcome is None:
                task = setting | vars(contender)
                if "target" in setting:
                    task["radius"] = None if reference is None else float(np.abs(reference - setting["target"]).max())
                outcome = setting | self._measure(case | task)
            if outcome["status"] == "ok":
                values = np.array(outcome.pop("values"))
                if reference is None:
                    reference = values
                else:
                    outcome["deviation"] = _deviation(case, values, reference)
                    if outcome["deviation"] is None or outcome["deviation"] > agreement:
                        outcome["status"] = "disagrees"
            cores = contender.ranks * contender.settings.get("threads", 1)
            self._record(case | {"contender": contender.label, "cores": cores} | outcome)

    def _hopeless(self, case: Task, contender: Contender) -> dict[str, Any] | None:
        """A contender is not run if it met a cap at a smaller L, or if its times there lead beyond its cap."""
        smaller = [
            row
            for row in bench_report.compared(self._results)
            if (bench_report.series(row), row["contender"]) == (bench_report.series(case), contender.label)
            and row["L"] < case["L"]
        ]
        for row in smaller:
            if row["status"].endswith("cap"):
                return {"status": "not run", "reason": f"met the {row['status']} at L = {row['L']}"}
        seconds = _extrapolated_seconds([row for row in smaller if "wall_seconds" in row], case["size"])
        if seconds > (contender.time_cap or self._caps.seconds):
            return {"status": "not run", "reason": f"predicted to take {format_seconds(seconds)}"}
        return None

    def _record(self, row: dict[str, Any]) -> None:
        """Saves after every run, so that an interrupted benchmark keeps what it has."""
        self._results[_SECTIONS[row["kind"]]].append(row)
        self._say(bench_report.one_line(row))
        for name, text in (
            ("bench.json", json.dumps(self._results, indent=1)),
            ("bench.md", bench_report.tables(self._results)),
        ):
            write_atomically(self._folder / name, partial(Path.write_text, data=text, encoding="utf-8"), True)


def _extrapolated_seconds(runs: list[Task], size: int) -> float:
    """By the power of the size that joins the last two runs; 0 without two."""
    if len(runs) < 2 or runs[-2]["size"] >= runs[-1]["size"]:
        return 0.0
    before, last = runs[-2:]
    power = math.log(last["wall_seconds"] / before["wall_seconds"], last["size"] / before["size"])
    return float(last["wall_seconds"] * (size / last["size"]) ** min(power, _STEEPEST_POWER))


def _deviation(case: Task, values: Array, reference: Array) -> float | None:
    """How far two answers differ: phases in radians, spectra in half-widths, and a matrix's sums relatively."""
    if len(values) != len(reference) or not np.isfinite(values - reference).all():
        return None
    unit: Array | float = 1.0
    if case["is_unitary"]:  # cut the circle in its widest gap, so that no phase changes ends
        gaps = np.diff(reference, append=reference[0] + 2 * np.pi)
        cut = reference[gaps.argmax()] + gaps.max() / 2
        values, reference = (np.sort((phases - cut) % (2 * np.pi)) for phases in (values, reference))
    elif case["kind"] == "spectrum":
        unit = np.ptp(reference) / 2 or 1.0
    elif case["kind"] == "assembly":
        unit = np.maximum(np.abs(reference), 1.0)
    return float((np.abs(values - reference) / unit).max())


def _processor() -> str:
    with suppress(OSError, StopIteration):
        lines = Path("/proc/cpuinfo").read_text().splitlines()
        return next(line.partition(":")[2].strip() for line in lines if line.startswith("model name"))
    return platform.machine()
