"""The suites for unitaries, whole spectra and assembly. The runs stay in this process, to save its start-up."""

import json

import numpy as np
import pytest
from click.testing import CliRunner
from floquet_reference import kicked_ising_matrix, phases_of

import polfed_mpi as pm
from polfed_mpi.bench import benchmark, measurement
from polfed_mpi.bench.models import quspin_matrix
from polfed_mpi.bench.peers import free_fermion_levels, is_free, luitz
from polfed_mpi.cli.bench import bench


@pytest.fixture
def run_bench(monkeypatch, tmp_path):
    def measure(task, caps, *_):
        return {"status": "ok"} | measurement._measure(json.loads(json.dumps(task)) | {"memory_cap": caps.memory_bytes})

    def run(line):
        CliRunner().invoke(bench, [*line.split(), "-o", str(tmp_path)], catch_exceptions=False)
        return json.loads((tmp_path / "bench.json").read_text()), (tmp_path / "bench.md").read_text()

    monkeypatch.setattr(benchmark, "measure_in_child", measure)
    monkeypatch.setattr(benchmark.bench_report, "plot", lambda _, path: path.touch())
    return run


def test_luitz_finds_the_nearest_phases():
    model = pm.models.kicked_ising(8, 2.0, 1)
    exact = phases_of(kicked_ising_matrix(8, 0.5, 0.5, model.fields))
    phases, residuals, facts = luitz(model.evolution(), 256, 20, 0.3, 1e-10)
    np.testing.assert_allclose(np.sort(phases), np.sort(exact[np.argsort(np.abs(exact - 0.3))[:20]]), atol=1e-12)
    assert residuals.max() < 1e-10 and 256 < facts["matvecs"] < 4 * 256


def test_the_solvers_of_a_unitary_agree(run_bench):
    names = ["band", "band:time_reversal=off", "luitz-kernel:ncv=50", "luitz-numpy", "dense"]
    results, table = run_bench(f"solve --model kicked-ising -L 9 --nev 20 --contenders {','.join(names)}")
    assert [(row["contender"], row["status"]) for row in results["solves"]] == [(name, "ok") for name in names]
    halved, whole, peer = results["solves"][:3]
    assert halved["matvecs"] < 0.75 * whole["matvecs"] and peer["lanczos_vectors"] == 50 and "products ÷ N" in table


def test_the_gate_kernel_against_numpy(run_bench, monkeypatch):
    monkeypatch.setattr("polfed_mpi.bench.timings._ENTRIES_PER_REPEAT", 1)
    results, table = run_bench("kernel --model brickwork -L 8 --set depth=3")
    assert len(results["kernel"][0]["nanoseconds"]) == 2 and "brickwork depth=3" in table and "numpy" in table


@pytest.mark.parametrize("more", [{}, {"nup": 3}, {"nup": 0}, {"boundary": "open"}])
def test_free_fermions_are_the_xx_chain(more):
    model = pm.models.xxz(8, 2.0, 1, delta=0, **more)
    assert is_free(model) and not is_free(pm.models.xxz(8, 2.0, 1, **more))
    exact = np.linalg.eigvalsh(model.to_scipy().toarray())
    np.testing.assert_allclose(np.sort(free_fermion_levels(model)), exact, rtol=0, atol=1e-12)


def test_whole_spectra_agree(run_bench):
    results, table = run_bench("spectrum -L 10 --set delta=0")
    rows = [(row["contender"], row["status"]) for row in results["spectra"]]
    assert rows == [("moments", "ok"), ("lapack", "ok"), ("free-fermions", "ok")]
    assert all(row["deviation"] < 1e-9 for row in results["spectra"][1:]) and "products ÷ ρ̃" in table


def test_assembly_reports_the_finished_matrix(run_bench):
    results, table = run_bench("assembly -L 16 -W 0 --set momentum=0 --set parity=1 --set spin_flip=1")
    ours, theirs = results["assemblies"]
    assert ours["size"] == 257 and ours["matrix_bytes"] >= 12 * ours["nonzeros"] > 0 and "peak ÷ matrix" in table
    assert theirs["status"] == "not available" or theirs["deviation"] < 1e-12


@pytest.mark.parametrize(
    "model",
    [
        pm.models.j1j2(7, 2.0, 1, boundary="open"),
        pm.models.xxz(6, spin=1, momentum=1, spin_flip=-1),
        pm.models.bose_hubbard(5, 1.0, 1, U=2.0, t=0.7, nmax=2, particles=4),
        pm.models.bose_hubbard(5, momentum=0, parity=-1),
    ],
)
def test_quspin_builds_the_same_models(model):
    pytest.importorskip("quspin")
    levels = [np.linalg.eigvalsh(matrix.toarray()) for matrix in (model.to_scipy(), quspin_matrix(model))]
    np.testing.assert_allclose(*levels, rtol=0, atol=1e-11)


def test_phases_are_compared_on_the_circle():
    case, reference = {"is_unitary": True}, np.array([-1.0, 2.0, np.pi])
    assert benchmark._deviation(case, np.array([-np.pi + 1e-12, -1.0, 2.0]), reference) < 2e-12
    assert benchmark._deviation(case, np.array([-1.0, 2.1, np.pi]), reference) == pytest.approx(0.1)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("spectrum --nev 5", "--nev would have no effect"),
        ("spectrum --contenders band", "a contender in the suite spectrum cannot be 'band'"),
        ("assembly --contenders quspin:threads=2", "a setting of quspin cannot be 'threads'"),
        ("assembly --model kicked-ising", "needs a stored matrix"),
        ("sweep --set delta=0", "--set would have no effect"),
        ("kernel --set L=4", "give L with -L"),
        ("kernel --model random-sparse -L 6 --set delta=0", "no parameter delta"),
        ("solve --model brickwork -W 2", "no parameter W"),
        ("solve --model brickwork --contenders band:time_reversal=off", "brickwork has no time reversal"),
        ("solve --contenders band:time_reversal=off", "a setting of band cannot be 'time_reversal'"),
        ("solve --model kicked-ising --contenders band:precision=single", "a setting of band"),
        ("solve --model kicked-ising --contenders pardiso", "for a unitary model cannot be 'pardiso'"),
        ("solve --model kicked-ising --nev 50 --contenders luitz-numpy:ncv=40", "ncv .with nev = 50. must be"),
    ],
)
def test_what_would_be_ignored_is_refused(run_bench, tmp_path, line, message):
    with pytest.raises(pm.InputError, match=message):
        run_bench(line)
    assert not list(tmp_path.iterdir())
