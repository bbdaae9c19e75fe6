"""That the benchmark runs, compares and reports. What it measures is not judged here."""

import json
from importlib.util import find_spec

import pytest
from launch import MPIRUN, assert_refused, polfed
from reference import needs_mumps, needs_real

import polfed_mpi as pm
from polfed_mpi.bench import benchmark
from polfed_mpi.bench.child_process import Caps, measure_in_child
from polfed_mpi.bench.roster import ROSTERS

pytestmark = needs_real


@needs_mumps
@pytest.mark.slow
def test_all_contenders_agree(tmp_path):
    SLEPc = pytest.importorskip("slepc4py.SLEPc")
    contenders = [*ROSTERS["solve", False], f"polfed:ranks=2:precision=single:checkpoint={tmp_path}"]
    if not hasattr(SLEPc.ST, "FilterType"):
        contenders.remove("stfilter-chebyshev")
    if not find_spec("pypardiso"):
        contenders.remove("pardiso")
    line = f"bench -L 11 --nev 20 --contenders {','.join(contenders)}"
    finished = polfed(line, "-o", tmp_path, "--mpirun", " ".join(MPIRUN), timeout=300)
    assert finished.returncode == 0, finished.stderr
    results = json.loads((tmp_path / "bench.json").read_text())
    assert [(row["contender"], row["status"]) for row in results["solves"]] == [(name, "ok") for name in contenders]
    for row in results["solves"][1:]:
        assert row["deviation"] < 1e-9
        assert row["cpu_seconds"] > 0 and row["peak_memory_bytes"] > row["startup_memory_bytes"]
    assert set(results["kernel"][0]["nanoseconds"]) == {"petsc", "double", "single"}
    assert [(row["kind"], row["status"]) for row in results["studies"]] == [("entropy", "ok"), ("sweep", "ok")]
    assert results["solves"][-1]["phase_seconds"]["checkpoint"] > 0
    assert sorted(path.name for path in tmp_path.iterdir()) == ["bench.json", "bench.md", "bench.png"]
    assert (tmp_path / "bench.md").read_text() in finished.stdout
    assert (tmp_path / "bench.png").read_bytes().startswith(b"\x89PNG")
    assert_refused(polfed(line, "-o", tmp_path), "exists already")


@pytest.mark.parametrize(("caps", "status"), [(Caps(0.1, 2**40), "time cap"), (Caps(60, 2**20), "memory cap")])
def test_caps_end_the_child(caps, status, tmp_path):
    task = {"kind": "kernel", "model": "xxz", "L": 20, "W": 3.0, "seed": 1}
    assert measure_in_child(task, caps, ["mpirun"], tmp_path) == {"status": status}


def test_wrong_eigenvalues_and_caps_are_reported(monkeypatch, tmp_path):
    outcomes = {
        "polfed": {"values": [0.0, 1.0]},
        "dense": {"values": [0.0, 1.0 + 1e-8]},
        "scipy": {"status": "time cap"},
    }

    costs = dict.fromkeys(
        ["wall_seconds", "cpu_seconds", "peak_memory_bytes", "startup_memory_bytes", "worst_residual"], 1
    )

    def pretend(task, *_):
        return {"status": "ok"} | (
            {"target": 0.0, "half_width": 1.0} if task["kind"] == "bounds" else costs | outcomes[task["name"]]
        )

    monkeypatch.setattr(benchmark, "measure_in_child", pretend)
    bench = benchmark.Benchmark(tmp_path, False, Caps(5, 2**30), ["mpirun"], print)
    with pytest.raises(pm.SolverError, match="eigenvalues of dense differ"):
        bench.run([], benchmark.comparisons_for(benchmark.cases_for("solve", ["xxz"], [6, 8], {}), [2], [*outcomes]))
    table = (tmp_path / "bench.md").read_text()
    assert "disagrees" in table and "not run: met the time cap at L = 6" in table


def test_a_run_that_would_pass_its_contenders_cap_is_left_out(monkeypatch, tmp_path):
    def pretend(task, caps, *_):
        costs = dict.fromkeys(["cpu_seconds", "peak_memory_bytes", "startup_memory_bytes", "worst_residual"], 1)
        assert caps.seconds == (50 if task.get("name") == "scipy" else 1000)
        timed = {"values": [0.0], "wall_seconds": task["size"] ** 2 / 1000} | costs
        return {"status": "ok"} | ({"target": 0.0, "half_width": 1.0} if task["kind"] == "bounds" else timed)

    monkeypatch.setattr(benchmark, "measure_in_child", pretend)
    cases = benchmark.cases_for("solve", ["xxz"], [6, 8, 10], {})
    bench = benchmark.Benchmark(tmp_path, False, Caps(1000, 2**30), ["mpirun"], print)
    bench.run([], benchmark.comparisons_for(cases, [1], ["auto", "scipy:time_cap=50"]))
    rows = json.loads((tmp_path / "bench.json").read_text())["solves"]
    assert [row["status"] for row in rows] == ["ok"] * 5 + ["not run"]
    assert rows[-1]["reason"] == "predicted to take 63.5 s"  # 252² ms


@pytest.mark.parametrize(
    "label",
    [
        "scipy:precision=single",
        "scipy:ranks=2",
        "stfilter:block_size=8",
        "dense:order=5",
        "dense:petsc_options=-x",
        "band:cutoff=0.3",
        "polfed:scratch=s",
    ],
)
def test_a_setting_that_a_contender_would_ignore_is_refused(label):
    with pytest.raises(pm.InputError, match="a setting of"):
        benchmark.Contender.parse(label)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("kernel --nev 5", "--nev would have no effect"),
        ("sweep --contenders dense", "--contenders would have no effect"),
        ("solve --mpirun srun", "needs a contender with ranks=N"),
        ("solve --contenders band:threads=1:threads=2", "threads needs exactly one value"),
        ("solve --contenders shift-invert:backend=embedded:petsc_options=-eps_view", "PETSc options need"),
    ],
)
def test_an_option_that_would_be_ignored_is_refused(tmp_path, line, message):
    assert_refused(polfed(f"bench {line}", cwd=tmp_path), message)
