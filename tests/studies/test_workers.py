"""Sweeps on worker processes, without MPI."""

import json
import signal

import numpy as np
import pytest
from launch import assert_refused, polfed
from reference import assert_nearest, chain

import polfed_mpi as pm
from polfed_mpi.parallel import node
from polfed_mpi.parallel.runtime import MPI
from polfed_mpi.storage.shards import read_shards
from polfed_mpi.studies import processes
from polfed_mpi.studies.schedule import Share
from polfed_mpi.studies.sweep import SweepSettings, run_sweep

STUDY = """
[model]
name = "{model}"
L = {L}
W = 2
[solve]
nev = 6
method = "{method}"
[ensemble]
realizations = {count}
"""
# In a worker, the event happens as its third realization is built. From then on it dawdles, so as not to finish.
MODEL = """
import os, signal, sys, time
import polfed_mpi as pm

def is_first():
    try:
        return not os.mkdir("happened")
    except FileExistsError:
        return False

def chain(L, W, seed):
    if seed and sys.argv[0] == "-c":
        os.environ["BUILT"] = os.environ.get("BUILT", "") + "."
        if len(os.environ["BUILT"]) == 3:
            {event}
        if len(os.environ["BUILT"]) >= 3:
            time.sleep({pause})
    return pm.models.xxz(L, W, seed)
"""


def write_study(folder, event=None, count=400, L=8, method="dense", pause=0.2):
    if event:
        (folder / "mine.py").write_text(MODEL.format(event=event, pause=pause))
    model = "mine.py:chain" if event else "xxz"
    (folder / "study.toml").write_text(STUDY.format(model=model, L=L, method=method, count=count))


def checked_indices(folder):
    """Of the stored realizations, once each is compared with LAPACK on an independent matrix."""
    indices = []
    for key, point in read_shards(folder / "out", ["seed", "eigenvalues"]).items():
        for seed, values in zip(point.datasets["seed"], point.datasets["eigenvalues"], strict=True):
            levels = np.linalg.eigvalsh(chain(pm.models.xxz(**json.loads(key), seed=seed).fields))
            assert_nearest(values, levels, (levels[0] + levels[-1]) / 2, 6)
        indices += point.datasets["index"].tolist()
    return indices


def sweep(folder, options="", **how):
    # A session of its own, as a terminal gives: the tests signal the whole group.
    return polfed(f"sweep study.toml -o out {options}", cwd=folder, start_new_session=True, **how)


@pytest.mark.slow
def test_workers_give_the_ensemble_of_ranks_and_take_shares(tmp_path):
    write_study(tmp_path, count=7, L=[8, 9], method="polfed")
    finished = sweep(tmp_path, "--workers 2 --share 1/2 --checkpoint saved")
    assert finished.stdout == "7 realization(s) done, 0 there already, 0 failed\n", finished.stderr
    assert len(list(tmp_path.glob("out/shards/*.h5"))) == 2 and not list(tmp_path.glob("saved/*"))
    finished = sweep(tmp_path, "--workers 2 --backend embedded")
    assert finished.stdout == "7 realization(s) done, 7 there already, 0 failed\n", finished.stderr
    assert checked_indices(tmp_path) == [*range(7)] * 2
    assert polfed("sweep study.toml -o ranks", cwd=tmp_path, ranks=2).returncode == 0
    ours, theirs = (read_shards(tmp_path / name, ["eigenvalues"]) for name in ("out", "ranks"))
    for key, point in theirs.items():
        np.testing.assert_allclose(ours[key].datasets["eigenvalues"], point.datasets["eigenvalues"], atol=1e-10, rtol=0)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("event", "status", "message"),
    [
        ("os.killpg(0, signal.SIGTERM)", 75, "stopped by SIGTERM with"),
        pytest.param("os.kill(os.getppid(), signal.SIGUSR1)", 75, "stopped by SIGUSR1 with", marks=pytest.mark.slow),
        pytest.param("os.kill(os.getpid(), signal.SIGUSR1)", 75, "stopped by SIGUSR1 with", marks=pytest.mark.slow),
        ("os.killpg(0, signal.SIGINT)", 130, "polfed-mpi: interrupted"),
    ],
    ids=["TERM to all", "USR1 to the parent", "USR1 to a worker", "Ctrl-C"],
)
def test_a_signal_stops_all_workers_and_loses_nothing(tmp_path, event, status, message):
    write_study(tmp_path, f"is_first() and {event}")
    # Tests that a script starts in the background inherit its deafness to Ctrl-C.
    finished = sweep(tmp_path, "--workers 2", preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL))
    assert finished.returncode == status and finished.stderr.count(message) == 1, finished.stderr
    assert "Traceback" not in finished.stderr
    stored = len(checked_indices(tmp_path))
    assert 3 <= stored < 200
    assert status != 75 or f"with {400 - stored} realization(s) left" in finished.stderr


@pytest.mark.slow
def test_the_time_limit_stops_workers_and_the_same_command_goes_on(tmp_path):
    write_study(tmp_path, count=4)
    finished = sweep(tmp_path, "--workers 2 --time-limit 0.01s")
    assert finished.returncode == 75 and "the time limit with 4 realization(s) left" in finished.stderr
    assert sweep(tmp_path, "--workers 2 --time-limit 1h").returncode == 0
    assert checked_indices(tmp_path) == [0, 1, 2, 3]


@pytest.mark.slow
def test_the_workers_of_a_killed_parent_save_and_end(tmp_path):
    write_study(tmp_path, "is_first() and os.kill(os.getppid(), signal.SIGKILL)")
    finished = sweep(tmp_path, "--workers 2 -q")  # returns once all have closed their output
    assert finished.returncode == -signal.SIGKILL and "Traceback" not in finished.stderr
    assert 3 <= len(checked_indices(tmp_path)) < 200


@pytest.mark.slow
def test_a_killed_worker_is_reported(tmp_path):
    write_study(tmp_path, "is_first() and os.kill(os.getpid(), signal.SIGKILL)")
    assert_refused(sweep(tmp_path, "--workers 2 --save-every 0"), "a worker process was killed", status=1)
    assert 2 <= len(checked_indices(tmp_path)) < 200


@pytest.mark.slow
def test_failures_of_all_workers_are_counted(tmp_path):
    write_study(tmp_path, "os.environ['BUILT'] = '..'; raise pm.SolverError('no luck')", count=6, pause=0)
    finished = sweep(tmp_path, "--workers 2")
    assert_refused(finished, "2 realization(s) failed twice", "no luck", status=1)
    assert finished.stdout.startswith("4 realization(s) done") and checked_indices(tmp_path) == [0, 1, 3, 4]


@pytest.mark.slow
def test_a_worker_that_cannot_save_ends_the_sweep_with_one_message(tmp_path):
    write_study(tmp_path, "is_first() and os.rename('out/shards', 'elsewhere')")
    assert_refused(sweep(tmp_path, "--workers 2 --save-every 0"), "out/shards", status=1)


@pytest.mark.slow
def test_workers_and_ranks_do_not_mix(tmp_path):
    write_study(tmp_path)
    assert_refused(sweep(tmp_path, "--workers 2", ranks=2), "the 2 ranks share the work")


@pytest.mark.parametrize(
    ("count", "asked", "memory_for", "expected"),
    [(50_000, None, None, [8]), (10, None, None, []), (5, 7, None, [5]), (50_000, None, 3, [3]), (10, 4, 1, [])],
)
def test_how_many_workers_start(tmp_path, monkeypatch, count, asked, memory_for, expected):
    started, each = [], 1 << 30

    def run(jobs, own):
        started.append(len(jobs))
        assert memory_for is None or each <= jobs[0].allowance <= (memory_for + 0.5) * each / len(jobs)

    monkeypatch.setattr(processes, "_run", run)
    monkeypatch.setattr(node, "core_allowance", lambda: 8)
    monkeypatch.setattr(node, "resident_bytes", lambda: each)
    monkeypatch.setattr(node, "free_bytes", lambda _=1: 100 * each)
    write_study(tmp_path, count=count)
    settings = SweepSettings(Share(), max_memory=memory_for and int((memory_for + 1.5) * each), workers=asked)
    tally = run_sweep(tmp_path / "study.toml", tmp_path / "out", settings, MPI.COMM_SELF)
    assert started == expected and tally.done == (0 if expected else count)


def test_slurm_and_containers_limit_the_cores(tmp_path, monkeypatch):
    monkeypatch.setattr(node, "usable_cores", lambda: set(range(16)))
    quota = tmp_path / "cpu.max"
    assert node.core_allowance({}, quota) == 16
    assert node.core_allowance({"SLURM_CPUS_ON_NODE": "4"}, quota) == 4
    for text, cores in (("max 100000\n", 16), ("250000 100000\n", 2), ("50000 100000\n", 1)):
        quota.write_text(text)
        assert node.core_allowance({}, quota) == cores
