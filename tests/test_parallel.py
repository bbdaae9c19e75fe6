"""Runs the tests marked `ranks` under mpirun."""

import re
import sys
from pathlib import Path

import pytest
from launch import run

MODULES = {path.stem: path for path in sorted(Path(__file__).parent.rglob("test_*.py"))}


def rank_counts(module):
    marks = re.findall(r"mark\.ranks\(([\d, ]+)\)", module.read_text())
    return sorted({int(count) for mark in marks for count in mark.split(",")} - {1})


@pytest.mark.parametrize(
    ("module", "ranks"),
    [(path.stem, ranks) for path in MODULES.values() for ranks in rank_counts(path)],
)
def test_under_mpirun(module, ranks):
    command = (sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", "--capture=sys", MODULES[module])
    finished = run(*command, ranks=ranks, timeout=500)
    if finished.returncode == pytest.ExitCode.NO_TESTS_COLLECTED and "skipped" in finished.stdout:
        pytest.skip("the whole file needs what is not installed")
    assert finished.returncode == 0, finished.stderr[-6000:] + finished.stdout[-2000:]


def test_an_exception_on_one_rank_ends_all_ranks():
    script = """
import polfed_mpi as pm
from mpi4py import MPI
calls = 0
def apply(block):
    global calls
    calls += 1
    if MPI.COMM_WORLD.rank == 1 and calls == 30:
        raise KeyError("on one rank only")
    return block * [[row] for row in range(2000)]
pm.solve(apply, nev=5, size=2000)
"""
    finished = run(sys.executable, "-c", script, ranks=2, timeout=60)
    assert finished.returncode == 1
    assert "on one rank only" in finished.stderr
