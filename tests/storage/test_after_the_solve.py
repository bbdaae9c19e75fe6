"""Stops, kills and memory limits during the observables and the writing."""

import tracemalloc
from pathlib import Path

import numpy as np
import pytest
from launch import assert_refused, polfed, signalled

import polfed_mpi as pm
from polfed_mpi.models.problem import as_problem
from polfed_mpi.observables import measuring, schmidt
from polfed_mpi.observables.by_name import observables_named
from polfed_mpi.observables.needs import Sizes, working_bytes
from polfed_mpi.observables.states import as_pairs
from polfed_mpi.parallel.stop import StopRequest
from polfed_mpi.solvers.driver import solve_problem
from polfed_mpi.solvers.request.options import Options
from polfed_mpi.storage.checkpoints.checkpoint import open_checkpoint
from polfed_mpi.storage.shards import read_shards

MODEL, LINE = pm.models.xxz(10, 3.0, 1), "solve -L 10 -W 3 --seed 1 --nev 12 -o out.h5"
MINE = """
import os, signal
from pathlib import Path

def counted(pairs):
    with open("calls", "a") as file:
        file.write("x")
    return pairs.values * {factor}

def slow(pairs):
    if Path("signal").exists():
        os.kill(os.getpid(), signal.Signals[Path("signal").read_text()])
    return pairs.whole_vector(0)[:3]
"""


@pytest.fixture(autouse=True)
def in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def measured(folder, name, stop_after=None, needs_vectors=True):
    """Returns the pairs, the values and the number of vectors that were measured."""
    problem, options, stop, counts = as_problem(MODEL), Options(nev=24).resumable(), StopRequest(), []
    observable = observables_named([name], MODEL.basis)[name]

    def counting(pairs):
        if len(counts) == stop_after and problem.comm.rank == problem.comm.size - 1:
            stop.ask()
        counts.append(len(pairs.values))
        return observable(pairs)

    with open_checkpoint(folder, problem, options, stop, None, needs_vectors) as checkpoint:
        pairs = solve_problem(problem, options, stop=stop, checkpoint=checkpoint)
        return pairs, measuring.Measurer(pairs, None, stop, checkpoint).measure(name, counting), sum(counts)


@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize("name", ["entropy", "szsz", "expectation_Sx0_Sx1", "matrix_elements_Sz0"])
def test_a_stop_within_an_observable_keeps_the_vectors_done(name, comm, shared_path, monkeypatch):
    monkeypatch.setattr(measuring, "_FEWEST_ENTRIES", 1)
    parts = 0 if name.startswith("matrix") else 2
    with pytest.raises(pm.Stopped, match="holds the finished solve" + f", and values of {name}" * bool(parts)):
        measured(shared_path, name, stop_after=parts)
    pairs, values, count = measured(shared_path, name)
    assert count == 24 - parts * 2 * comm.size
    np.testing.assert_allclose(values, observables_named([name], MODEL.basis)[name](pairs), rtol=0, atol=1e-13)
    _, again, count = measured(shared_path, name)
    assert count == 0 and np.array_equal(again, values)


def test_levels_alone_are_saved_without_vectors_and_those_can_still_be_had(tmp_path):
    problem, options = as_problem(MODEL), Options(nev=24).resumable()
    with open_checkpoint(tmp_path, problem, options, StopRequest(), needs_vectors=False) as checkpoint:
        first = solve_problem(problem, options, checkpoint=checkpoint)
    with open_checkpoint(tmp_path, problem, options, StopRequest(), needs_vectors=False) as checkpoint:
        assert solve_problem(problem, options, checkpoint=checkpoint).vectors.shape[1] == 0
    pairs = pm.solve(MODEL, 24, checkpoint=tmp_path)
    assert pairs.info["resumes"] == 1 and np.allclose(pm.observables.ipr(pairs), pm.observables.ipr(first))


@pytest.mark.slow
def test_a_stop_and_a_kill_repeat_only_what_was_unfinished_or_has_changed():
    Path("mine.py").write_text(MINE.format(factor=2))
    Path("signal").write_text("SIGUSR1")
    line = f"{LINE} --vectors --checkpoint saved --observables mine.py:counted,mine.py:slow"
    stopped = polfed(line)
    assert stopped.returncode == 75 and "holds the finished solve, and values of counted" in stopped.stderr
    Path("signal").unlink()
    assert signalled(line, "SIGKILL", "polfed_mpi.files.results:_Writer._put_vectors", 1).returncode == -9
    assert Path("calls").read_text() == "x" and len(list(Path().glob(".out.h5.*.partial"))) == 1
    Path("mine.py").write_text(MINE.format(factor=3))
    finished = polfed(line)
    assert finished.returncode == 0 and "holds the finished solve" in finished.stderr
    pairs = pm.load("out.h5")
    assert np.array_equal(pairs.observables["counted"], 3 * pairs.values)
    assert np.array_equal(pairs.observables["slow"], pairs.vectors[:3, 0])
    assert {path.name for path in Path().iterdir()} == {"mine.py", "calls", "out.h5"}


@pytest.mark.slow
def test_a_sweep_keeps_a_realization_that_is_stopped_in_its_observables():
    Path("mine.py").write_text(MINE.format(factor=2))
    Path("signal").write_text("SIGUSR1")
    solve = '[solve]\nnev = 12\nmethod = "polfed"\nobservables = ["mine.py:counted", "mine.py:slow"]\n'
    Path("study.toml").write_text(f'[model]\nname = "xxz"\nL = 10\nW = 3\n{solve}[ensemble]\nrealizations = 1\n')
    line = "sweep study.toml -o study --checkpoint saved --workers 1"
    stopped = polfed(line)
    assert stopped.returncode == 75, stopped.stderr
    Path("signal").unlink()
    assert polfed(line).returncode == 0 and Path("calls").read_text() == "x" and not any(Path("saved").iterdir())
    (point,) = read_shards(Path("study"), ["eigenvalues", "observables/counted"]).values()
    assert np.array_equal(point.datasets["observables/counted"], 2 * point.datasets["eigenvalues"])


def test_without_a_checkpoint_a_kill_leaves_the_levels_and_finished_observables():
    Path("mine.py").write_text(MINE.format(factor=2))
    Path("signal").write_text("SIGKILL")
    assert polfed(f"{LINE} --observables ipr,mine.py:slow").returncode == -9
    (spare,) = Path().glob("out*.h5")
    assert spare.name != "out.h5" and pm.load(spare).observables["ipr"].shape == (12,)


def test_an_observable_that_cannot_fit_is_refused_before_the_solve():
    """The sector has few rows, but entanglement needs all states."""
    refused = polfed("solve -L 26 --momentum 0 --parity 1 --nev 4 --max-memory 1200M --observables ipr,entropy -o a.h5")
    assert_refused(refused, "the observable entropy, with the eigenvectors, needs about", "--max-memory")
    assert "pairs by" not in refused.stderr


@pytest.mark.parametrize("sector", [{"W": 1.0}, {"momentum": 1}])
@pytest.mark.parametrize("name", ["entropy", "entropy_sites0_2_5", "szsz", "matrix_elements_Sx0_Sx1"])
def test_the_predicted_memory_is_about_what_is_taken(name, sector):
    model = pm.models.xxz(18, **sector)
    vectors = np.random.default_rng(0).standard_normal((2, model.size)).T.astype(complex if model.is_complex else float)
    pairs, observable = (
        as_pairs(vectors / np.linalg.norm(vectors, axis=0), model),
        observables_named([name], model.basis),
    )
    schmidt._kept_forms.cache_clear()
    tracemalloc.start()
    observable[name](pairs)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    predicted = working_bytes(name, Sizes(model.basis, model.size, 2, model.is_complex, 1))
    assert peak - (8 << 20) < predicted < 3 * peak, (peak, predicted)
