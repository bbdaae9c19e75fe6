"""A closed or full standard output or error costs no result."""

import os
import shlex
import subprocess
import sys

import h5py
import pytest
from launch import ENVIRONMENT, PROGRAM, launcher

SOLVE = "solve -L 10 -W 1 --nev 20 --method polfed --observables entropy -o out.h5"
needs_full_device = pytest.mark.skipif(not os.access("/dev/full", os.W_OK), reason="needs /dev/full")


def into_closed_pipe(line, folder, streams=("stdout",), ranks=1, program=PROGRAM):
    reading, writing = os.pipe()
    os.close(reading)
    pipes = {name: writing if name in streams else subprocess.PIPE for name in ("stdout", "stderr")}
    command = [*launcher(ranks), program, *shlex.split(line)]
    try:
        return subprocess.run(
            command, cwd=folder, env=ENVIRONMENT, text=True, timeout=120, stdin=subprocess.DEVNULL, **pipes
        )
    finally:
        os.close(writing)


def in_shell(line, folder):
    command = f"{shlex.quote(PROGRAM)} {line}"
    return subprocess.run(command, shell=True, cwd=folder, env=ENVIRONMENT, text=True, timeout=120, capture_output=True)


def assert_whole_result(folder):
    with h5py.File(folder / "out.h5") as result:
        assert result["observables/entropy"].shape == (20,)


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [1, 2])
def test_a_solve_whose_reader_has_left(tmp_path, ranks):
    finished = into_closed_pipe(SOLVE, tmp_path, ("stdout", "stderr"), ranks)
    assert_whole_result(tmp_path)
    assert finished.returncode == 0 or ranks > 1  # the launcher's status is its own


@pytest.mark.slow
@pytest.mark.parametrize("redirection", [">&- 2>&-", pytest.param(">/dev/full", marks=needs_full_device)])
def test_a_solve_without_room_for_its_report(tmp_path, redirection):
    finished = in_shell(f"{SOLVE} {redirection}", tmp_path)
    assert_whole_result(tmp_path)
    assert finished.returncode == 0
    assert ("warning: cannot write to standard output: No space" in finished.stderr) == ("full" in redirection)


@pytest.mark.slow
def test_the_other_commands_end_quietly(tmp_path):
    (tmp_path / "study.toml").write_text(
        'model = {name = "xxz", L = 6}\nsolve = {nev = 4}\nensemble = {realizations = 2}'
    )
    for line in ("--help", "sweep study.toml -o out", "analyze out --no-figures", "export -L 4 -o H.mtx"):
        finished = into_closed_pipe(line, tmp_path)
        assert finished.returncode == 0 and "rror" not in finished.stderr, finished.stderr
    assert (tmp_path / "out" / "summary.csv").exists() and (tmp_path / "H.mtx").exists()
    assert into_closed_pipe("solve -L 99 -o out.h5", tmp_path, ("stderr",)).returncode == 2


@needs_full_device
def test_a_command_that_only_prints_fails_if_it_cannot(tmp_path):
    finished = in_shell("--version >/dev/full", tmp_path)
    assert finished.returncode == 1 and finished.stderr.startswith("polfed-mpi: error: cannot write to standard output")


def test_progress_in_python_outlives_its_reader(tmp_path):
    code = "import polfed_mpi as pm; print(len(pm.solve(pm.models.xxz(8, 1.0), 5, progress=True).values))"
    assert into_closed_pipe(f"-c {shlex.quote(code)}", tmp_path, ("stderr",), program=sys.executable).stdout == "5\n"


CHATTER = """
import pathlib, time
from polfed_mpi.parallel.runtime import world
from polfed_mpi.parallel.monitor import Monitor
monitor = Monitor(world().rank, verbose=True)
for line in range(30):
    monitor.say("progress")
    time.sleep(0.05)
pathlib.Path("done").touch()
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="needs /proc")
def test_a_long_log_does_not_make_mpirun_end_the_job(tmp_path):
    line = f"-c {shlex.quote(CHATTER)}"
    assert into_closed_pipe(line, tmp_path, (), 2, sys.executable).stderr.count("progress") == 30
    (tmp_path / "done").unlink()
    into_closed_pipe(line, tmp_path, ("stdout", "stderr"), 2, sys.executable)
    assert (tmp_path / "done").exists()
