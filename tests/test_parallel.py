"""Runs the tests marked `ranks` under mpirun, a folder at a time. RANK_TESTS narrows them, as pytest's -k does."""

import os
import re
import sys
from collections import defaultdict
from pathlib import Path

import pytest
from launch import run

TESTS = Path(__file__).parent


def launches():
    """Only two ranks count as quick: more would share the cores of a small machine."""
    modules = defaultdict(list)
    for path in sorted(TESTS.rglob("test_*.py")):
        text = path.read_text()
        counts = {int(count) for mark in re.findall(r"mark\.ranks\(([\d, ]+)\)", text) for count in mark.split(",")}
        for ranks in sorted(counts - {1}):
            for marks in ["not slow", *["slow"] * ("mark.slow" in text)] if ranks == 2 else [""]:
                modules[path.parent.name, ranks, marks].append(path)
    for (folder, ranks, marks), paths in modules.items():
        is_slow, name = marks != "not slow", f"{folder}-{ranks}" + "-slow" * (marks == "slow")
        yield pytest.param(paths, ranks, marks, id=name, marks=[pytest.mark.slow] * is_slow)


@pytest.mark.parametrize(("modules", "ranks", "marks"), list(launches()))
def test_under_mpirun(modules, ranks, marks):
    options = ("-q", "-p", "no:cacheprovider", "--capture=sys", "-m", marks, "-k", os.environ.get("RANK_TESTS", ""))
    finished = run(sys.executable, "-m", "pytest", *options, *modules, ranks=ranks, timeout=500)
    if finished.returncode == pytest.ExitCode.NO_TESTS_COLLECTED and (marks == "slow" or "skipped" in finished.stdout):
        pytest.skip("none of them is slow, or they need what is not installed")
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
