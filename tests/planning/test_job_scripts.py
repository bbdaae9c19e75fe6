"""When a job script queues itself again, with stand-ins for SLURM. `make slurm-test` uses the real one."""

import os
import subprocess
from pathlib import Path

import pytest
from launch import polfed

TESTS = Path(__file__).parents[1]
REQUEUING = [TESTS.parent / "jobs" / f"{name}.sbatch" for name in ("long-solve", "node-scratch", "whole-spectrum")]
STOP = 'while [ "$1" != --stop-file ]; do shift; done; touch "$2"'


def run_job(script, folder, srun, **slurm):
    """The script's exit status, and what it asked of SLURM."""
    stand_ins = {"srun": srun, "squeue": 'echo "$3" >>asked; echo 59:00', "scontrol": 'echo "$@" >>asked'}
    for name, text in stand_ins.items():
        (folder / name).write_text(f"#!/bin/sh\n{text}\n")
        (folder / name).chmod(0o755)
    environment = {"PATH": f"{folder}:{os.environ['PATH']}", "SLURM_JOB_ID": "7", **slurm}
    status = subprocess.run(["bash", script], cwd=folder, env=environment, timeout=30).returncode
    assert not list(folder.glob("*.stopped"))
    return status, (folder / "asked").read_text().splitlines()


@pytest.mark.parametrize("script", REQUEUING, ids=lambda path: path.stem)
@pytest.mark.parametrize("status", [75, 137, 143])
def test_a_stop_is_requeued_whatever_the_launcher_reports(script, status, tmp_path):
    assert run_job(script, tmp_path, f"{STOP}; exit {status}") == (75, ["--jobs=7", "requeue 7"])


@pytest.mark.parametrize("status", [0, 1, 143])
def test_nothing_else_is_requeued_even_after_an_earlier_stop(status, tmp_path):
    (tmp_path / "slurm-7.stopped").touch()
    assert run_job(REQUEUING[0], tmp_path, f"exit {status}") == (status, ["--jobs=7"])


def test_a_job_is_not_requeued_for_ever(tmp_path):
    assert run_job(REQUEUING[0], tmp_path, f"{STOP}; exit 143", SLURM_RESTART_COUNT="20") == (75, ["--jobs=7"])


@pytest.mark.parametrize("script", REQUEUING, ids=lambda path: path.stem)
def test_the_job_that_has_its_arrays_id_speaks_of_itself_alone(script, tmp_path):
    array = {"SLURM_ARRAY_JOB_ID": "7", "SLURM_ARRAY_TASK_ID": "0"}
    assert run_job(script, tmp_path, f"{STOP}; exit 75", **array) == (75, ["--jobs=7_0", "requeue 7_0"])


def test_only_a_stop_creates_the_stop_file(tmp_path):
    solve = "solve -L 10 -W 3 -o out.h5 --checkpoint saved --stop-file stopped"
    assert polfed(f"{solve} --nev 0", cwd=tmp_path).returncode == 2
    assert not (tmp_path / "stopped").exists()
    assert polfed(f"{solve} --nev 10 --time-limit 0.01s", cwd=tmp_path, ranks=2).returncode == 75
    assert (tmp_path / "stopped").exists()
