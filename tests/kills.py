"""Kills a checkpointed solve at random moments, and resumes it. kill_campaign.py does that at length."""

import shlex
import shutil
import subprocess
import time
from contextlib import suppress

import h5py
import numpy as np
import psutil
from launch import ENVIRONMENT, PROGRAM, launcher, polfed


def start(line, ranks, cwd):
    command = [*launcher(ranks), PROGRAM, *shlex.split(line)]
    pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    return psutil.Popen(command, env=ENVIRONMENT, cwd=cwd, text=True, **pipes)


def wait_for(condition, process, timeout=90):
    deadline = time.monotonic() + timeout
    while not condition():
        if process.poll() is not None or time.monotonic() > deadline:
            kill(process)
            raise AssertionError(process.communicate()[1])
        time.sleep(0.002)


def kill(process):
    """Returns once all are dead: a rank inside a system call may still finish it."""
    members = []
    with suppress(psutil.NoSuchProcess):
        members = [*process.children(recursive=True), process]
    for member in members:
        with suppress(psutil.NoSuchProcess):
            member.kill()
    deadline = time.monotonic() + 60
    while any(map(is_alive, members)):
        assert time.monotonic() < deadline
        time.sleep(0.002)


def is_alive(process):
    try:
        return process.status() != psutil.STATUS_ZOMBIE or process.num_threads() > 1
    except psutil.NoSuchProcess:
        return False


def result(path):
    with h5py.File(path) as file:
        return file["eigenvalues"][:], dict(file.attrs)


def kill_and_resume(folder, problem, kills, seed):
    """For each kill: whether it left a save, the resumed result's attributes, and the levels' largest change."""
    line = f"solve {problem} --checkpoint saved --save-every 0 -q --overwrite -o out.h5"
    finished = polfed(line, ranks=2, cwd=folder)
    assert finished.returncode == 0, finished.stderr
    expected, straight = result(folder / "out.h5")
    source, span = np.random.default_rng(seed), straight["total_seconds"]
    while kills:
        (folder / "out.h5").unlink()
        process = start(line, 2, folder)
        wait_for((folder / "saved").exists, process)
        time.sleep(source.uniform(0, span))
        kill(process)
        process.communicate(timeout=30)
        if (folder / "out.h5").exists():  # too late to count
            shutil.rmtree(folder / "saved", ignore_errors=True)
            span *= 0.8
            continue
        kills -= 1
        was_saved = saved_something(folder / "saved")
        finished = polfed(line, ranks=2, cwd=folder)
        assert finished.returncode == 0, finished.stderr
        values, attributes = result(folder / "out.h5")
        assert not (folder / "saved").exists()
        yield was_saved, attributes, np.abs(values - expected).max()


def saved_something(folder):
    from polfed_mpi.storage.checkpoints.files import read_state

    return read_state(folder) is not None
