"""Starts pytest under mpirun for the tests marked `ranks`. RANK_TESTS narrows them, as pytest's -k does."""

import os
import re
import sys
from collections import defaultdict
from pathlib import Path

import pytest
from launch import run

SECONDS = 1200  # for all tests of one rank count; each has its own limit too


def modules_by_rank_count():
    modules = defaultdict(list)
    for path in sorted(Path(__file__).parent.rglob("test_*.py")):
        marks = re.findall(r"mark\.ranks\(([\d, ]+)\)", path.read_text())
        for ranks in {int(count) for mark in marks for count in mark.split(",")}:
            modules[ranks].append(path)
    return modules


MODULES = modules_by_rank_count()
# Only two ranks count as quick: more would share the cores of a small machine.
LAUNCHES = [
    pytest.param(2, "not slow", id="2_ranks"),
    pytest.param(2, "slow", id="2_ranks_slow", marks=pytest.mark.slow),
    *(pytest.param(ranks, "", id=f"{ranks}_ranks", marks=pytest.mark.slow) for ranks in sorted(MODULES) if ranks > 2),
]


@pytest.mark.timeout(SECONDS + 60)
@pytest.mark.parametrize(("ranks", "marks"), LAUNCHES)
def test_under_mpirun(ranks, marks):
    chosen = os.environ.get("RANK_TESTS", "")
    options = ("-q", "-p", "no:cacheprovider", "--capture=sys", "-m", marks, "-k", chosen)
    finished = run(sys.executable, "-m", "pytest", *options, *MODULES[ranks], ranks=ranks, timeout=SECONDS)
    if chosen and finished.returncode == pytest.ExitCode.NO_TESTS_COLLECTED:
        pytest.skip("RANK_TESTS names none of them")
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
