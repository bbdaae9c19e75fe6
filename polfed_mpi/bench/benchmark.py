"""Runs the benchmark's measurements one after another, and checks that the solvers agree."""

import json
import platform
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from .. import __version__
from ..errors import InputError, SolverError
from ..parallel import node
from ..solvers.options import Options
from ..storage.atomic import check_writable, make_folder, write_atomically
from ..validation import number_or_text, one_of, whole_number
from . import report as bench_report
from .child_process import Caps, measure_in_child
from .models import bench_model

_SOLVE = ("ranks", "threads", "max_memory", "petsc_options", "backend")
_FILTER = (*_SOLVE, "order", "cutoff", "grid")
_SETTINGS = {
    "band": ("ranks", "threads", "max_memory", "backend", "grid", "precision", "block_size", "checkpoint", "scratch"),
    "polfed": (*_FILTER, "precision", "block_size", "checkpoint"),
    "shift-invert": _SOLVE,
    "stfilter": ("ranks", "threads", "order", "petsc_options"),
    "stfilter-chebyshev": ("ranks", "threads", "order", "petsc_options"),
    "petsc-shell": tuple(setting for setting in _FILTER if setting != "backend"),
    "scipy": ("threads",),
    "pardiso": ("threads",),
    "dense": ("ranks", "threads", "max_memory", "backend"),
}
_TEXTS = ("checkpoint", "scratch", "petsc_options")
_AGREEMENT = 1e-9
Task = dict[str, Any]


@dataclass(frozen=True)
class Contender:
    label: str
    name: str
    ranks: int
    settings: dict[str, Any]

    @classmethod
    def parse(cls, label: str) -> "Contender":
        name, *parts = label.split(":")
        one_of("a contender", name, _SETTINGS)
        settings: dict[str, Any] = {}
        for part in parts:
            key, _, value = part.partition("=")
            key = one_of(f"a setting of {name}", key.replace("-", "_"), _SETTINGS[name])
            if key in settings or not value:
                raise InputError(f"in the contender {label}, {key} needs exactly one value")
            settings[key] = value if key in _TEXTS else number_or_text(value)
        ranks = whole_number("ranks", settings.pop("ranks", 1), 1, 10**6)
        Options(**{key: value for key, value in settings.items() if key != "checkpoint"})
        if settings.get("backend") == "embedded" and "petsc_options" in settings:
            raise InputError(f"in the contender {label}, PETSc options need the PETSc back end")
        return cls(label, name, ranks, settings)


class Benchmark:
    def __init__(
        self,
        folder: Path,
        overwrite: bool,
        W: float,
        seed: int,
        caps: Caps,
        mpirun: list[str],
        say: Callable[[str], None],
    ):
        self._folder, self._overwrite, self._caps, self._mpirun, self._say = (folder, overwrite, caps, mpirun, say)
        self._disorder: dict[str, Any] = {"W": W, "seed": seed}
        self._results: dict[str, Any] = {
            "format_version": 1,
            "polfed_mpi": __version__,
            "processor": _processor(),
            "cores": len(node.usable_cores()),
            "time_cap_seconds": caps.seconds,
            "memory_cap_bytes": caps.memory_bytes,
            "kernel": [],
            "solves": [],
            "studies": [],
        }

    def cases(self, models: list[str], sizes: list[int]) -> list[Task]:
        return [
            {"model": model, "L": L, "size": bench_model(model, L, **self._disorder).size, **self._disorder}
            for model, L in product(models, sorted(sizes))
        ]

    def solve_cases(self, models: list[str], sizes: list[int], counts: list[int]) -> list[Task]:
        return [
            case | {"nev": whole_number(f"nev (with L = {case['L']})", nev, 1, case["size"] - 1)}
            for case, nev in product(self.cases(models, sizes), counts)
        ]

    def run(self, timings: dict[str, list[Task]], solves: list[Task], contenders: list[Contender]) -> None:
        """`timings` holds the cases of "kernel", "entropy" and "sweep"."""
        make_folder(self._folder)
        for name in ("bench.json", "bench.md", "bench.png"):
            check_writable(self._folder / name, self._overwrite)
        for kind, cases in timings.items():
            for case in cases:
                task = case | {"kind": kind}
                self._record("kernel" if kind == "kernel" else "studies", task | self._measure(task))
        for case in solves:
            self._compare(case, contenders)
        written = "bench.md and bench.json"
        if self._results["kernel"] or self._results["solves"]:
            write_atomically(self._folder / "bench.png", lambda path: bench_report.plot(self._results, path), True)
            written = "bench.md, bench.json and bench.png"
        self._say(f"\n{bench_report.tables(self._results)}\nwrote {written} in {self._folder}")
        wrong = {row["contender"] for row in self._results["solves"] if row["status"] == "disagrees"}
        if wrong:
            raise SolverError(f"the eigenvalues of {', '.join(sorted(wrong))} differ from the first contender's")

    def _measure(self, task: Task) -> dict[str, Any]:
        return measure_in_child(task, self._caps, self._mpirun, self._folder)

    def _compare(self, case: Task, contenders: list[Contender]) -> None:
        spectrum = self._measure(case | {"kind": "bounds"})
        reference = None
        for contender in contenders:
            outcome = spectrum if spectrum["status"] != "ok" else self._capped_when_smaller(case, contender)
            if outcome is None:
                radius = None if reference is None else float(np.abs(reference - spectrum["target"]).max())
                task = {"kind": "solve", "target": spectrum["target"], "radius": radius, **vars(contender)}
                outcome = spectrum | self._measure(case | task)
            if outcome["status"] == "ok":
                values = np.array(outcome.pop("values"))
                if reference is None:
                    reference = values
                else:
                    outcome["deviation"] = (
                        float(np.abs(values - reference).max()) if len(values) == len(reference) else None
                    )
                    if outcome["deviation"] is None or outcome["deviation"] > _AGREEMENT:
                        outcome["status"] = "disagrees"
            cores = contender.ranks * contender.settings.get("threads", 1)
            self._record("solves", case | {"contender": contender.label, "cores": cores} | outcome)

    def _capped_when_smaller(self, case: Task, contender: Contender) -> dict[str, Any] | None:
        """A contender that met a cap at a smaller L is not run again."""
        for row in self._results["solves"]:
            same = (row["model"], row["nev"], row["contender"]) == (case["model"], case["nev"], contender.label)
            if same and row["status"].endswith("cap") and row["L"] < case["L"]:
                return {"status": "not run", "reason": f"met the {row['status']} at L = {row['L']}"}
        return None

    def _record(self, kind: str, row: dict[str, Any]) -> None:
        """Saves after every run, so that an interrupted benchmark keeps what it has."""
        self._results[kind].append(row)
        self._say(bench_report.one_line(row))
        for name, text in (
            ("bench.json", json.dumps(self._results, indent=1)),
            ("bench.md", bench_report.tables(self._results)),
        ):
            write_atomically(self._folder / name, partial(Path.write_text, data=text, encoding="utf-8"), True)


def _processor() -> str:
    with suppress(OSError, StopIteration):
        lines = Path("/proc/cpuinfo").read_text().splitlines()
        return next(line.partition(":")[2].strip() for line in lines if line.startswith("model name"))
    return platform.machine()
