"""Tests marked `ranks` also run under mpirun: test_parallel.py starts pytest on each rank count."""

import os
import shutil
import sys
import tempfile
from pathlib import Path

import pytest

from polfed_mpi.parallel.blas import BLAS_ENVIRONMENT

# Spinning threads would crawl where the tests oversubscribe the cores.
os.environ.update(BLAS_ENVIRONMENT, OMP_WAIT_POLICY="passive")
os.environ.setdefault("OMPI_MCA_pml", "ob1")  # or each of many short processes would first look for fast networks


def _world():
    from polfed_mpi.parallel.runtime import MPI

    return MPI.COMM_WORLD


def _rank_counts(item):
    marker = item.get_closest_marker("ranks")
    return marker.args if marker else (1,)


def _mark_repeats_as_slow(items):
    """Of a test whose cases all run on one rank too, only the first case for each method stays quick."""
    seen = set()
    for item in items:
        if hasattr(item, "callspec") and 1 in _rank_counts(item) and not item.get_closest_marker("slow"):
            kind = item.function, str(item.callspec.params.get("method"))
            if kind in seen:
                item.add_marker(pytest.mark.slow)
            seen.add(kind)


@pytest.hookimpl(tryfirst=True)  # before -m looks at the marks
def pytest_collection_modifyitems(items):
    items[:] = [item for item in items if _world().size in _rank_counts(item)]
    if _world().size > 1:
        _mark_repeats_as_slow(items)


def pytest_runtest_logreport(report):
    # The other ranks may be waiting for this one inside a collective call.
    if report.failed and _world().size > 1:
        print(f"\nrank {_world().rank} failed {report.nodeid}\n{report.longreprtext}", file=sys.__stderr__, flush=True)
        _world().Abort(1)


@pytest.fixture
def comm():
    return _world()


@pytest.fixture
def shared_path(comm):
    """A temporary folder that is the same on every rank."""
    folder = comm.bcast(tempfile.mkdtemp() if comm.rank == 0 else None)
    yield Path(folder)
    comm.Barrier()
    if comm.rank == 0:
        shutil.rmtree(folder)
