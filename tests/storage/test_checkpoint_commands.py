"""Signals, time limits and kills, through the command line."""

import resource
import signal
from pathlib import Path

import numpy as np
import pytest
from kills import kill, kill_and_resume, result, start, wait_for
from launch import assert_refused, polfed, signalled
from reference import chain

import polfed_mpi as pm
from polfed_mpi.storage.checkpoints.files import STATE_NAME, read_state

# One application of this filter takes minutes, so a stop that waited for it would time out.
ENDLESS = "solve -L 18 -W 3 --order 1000000 --checkpoint saved -o out.h5"
STUDY = '[model]\nname = "xxz"\nL = {L}\nW = 3\n[solve]\nnev = 60\n{more}\n[ensemble]\nrealizations = {count}\n'


@pytest.fixture(autouse=True)
def in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def finish(process):
    try:
        errors = process.communicate(timeout=60)[1]
    finally:
        kill(process)
    assert "Traceback" not in errors and "PETSC ERROR" not in errors
    return process.returncode, errors


@pytest.mark.parametrize(("name", "ranks"), [("SIGTERM", 1), ("SIGUSR1", 2)])
@pytest.mark.slow
def test_a_signal_stops_a_long_filter_application_with_75(name, ranks):
    process = start(ENDLESS, ranks, ".")
    wait_for(Path("saved", STATE_NAME).exists, process)
    if ranks == 1:
        assert_refused(polfed(ENDLESS), "in use by a running job", str(process.pid))
    process.send_signal(signal.Signals[name])
    status, errors = finish(process)
    assert status == 75 and errors.count(f"stopped by {name}; saved holds the solve") == 1
    assert not Path("out.h5").exists()


@pytest.mark.slow
def test_the_time_limit_stops_it_too():
    finished = polfed(ENDLESS, "--time-limit", "0:04")
    assert finished.returncode == 75 and "stopped by the time limit" in finished.stderr


@pytest.mark.slow
def test_kills_at_random_moments_lose_only_unsaved_work(tmp_path):
    for was_saved, attributes, distance in kill_and_resume(tmp_path, "-L 14 -W 3 --nev 150", kills=3, seed=1):
        assert distance < 1e-12
        assert attributes["resumes"] == was_saved


@pytest.mark.slow
def test_a_file_size_limit_costs_the_checkpoint_but_not_the_solve():
    limit = lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (5 << 20, 5 << 20))  # noqa: E731
    line = "solve -L 14 -W 3 --nev 150 --checkpoint saved --save-every 1000 -q -o out.h5"
    finished = polfed(line, preexec_fn=limit)
    assert finished.returncode == 0 and "cannot write saved: File too large" in finished.stderr
    assert len(result("out.h5")[0]) == 150


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [1, pytest.param(2, marks=pytest.mark.slow)])
def test_a_sweep_stops_with_75_and_resumes_its_unfinished_solves(ranks):
    Path("study.toml").write_text(STUDY.format(L=10, more='method = "polfed"\nblock_size = 4', count=3))
    line = f"sweep study.toml -o study --checkpoint saved --group-size {ranks}"
    finished = signalled(line, "SIGUSR1", "polfed_mpi.solvers.steps.lanczos:BlockLanczos.step", 60, ranks=ranks)
    assert finished.returncode == 75 and finished.stderr.count("stopped by SIGUSR1 with") == 1, finished.stderr
    (unfinished,) = Path("saved").iterdir()
    assert 0 < read_state(unfinished).facts["steps"] < 60
    assert polfed(line, ranks=ranks).returncode == 0 and not any(Path("saved").iterdir())
    table = pm.load_study("study")
    assert table["index"].tolist() == [0, 1, 2]
    for seed, values in zip(table["seed"], table["eigenvalues"], strict=True):
        levels = np.linalg.eigvalsh(chain(pm.models.xxz(10, 3.0, int(seed)).fields))
        first = np.abs(levels - values[0]).argmin()
        np.testing.assert_allclose(values, levels[first : first + 60], rtol=0, atol=1e-12)


@pytest.mark.parametrize("method", ["polfed", "krylov-schur"])
@pytest.mark.slow
def test_a_sweep_without_a_checkpoint_abandons_its_solve_at_the_time_limit(method):
    Path("study.toml").write_text(STUDY.format(L=14, more=f'order = 10000000\nmethod = "{method}"', count=2))
    status, errors = finish(start("sweep study.toml -o study --time-limit 5s", 2, "."))
    assert status == 75 and "time limit with 2 realization(s) left" in errors
