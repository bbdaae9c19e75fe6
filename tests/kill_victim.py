"""polfed-mpi for kill_campaign.py. Rank 0 notes its stages in the file that the first argument names."""

import itertools
import os
import sys
import time
from contextlib import contextmanager

from polfed_mpi.parallel.blas import BLAS_ENVIRONMENT
from polfed_mpi.solvers.methods.moments import sources
from polfed_mpi.solvers.methods.polfed import recipe

os.environ.update(BLAS_ENVIRONMENT)

from polfed_mpi.cli.main import main
from polfed_mpi.files import results
from polfed_mpi.filtering import engine
from polfed_mpi.observables import measuring
from polfed_mpi.parallel.monitor import Monitor
from polfed_mpi.parallel.runtime import world
from polfed_mpi.solvers.interval import slices
from polfed_mpi.storage.checkpoints.checkpoint import FolderCheckpoint
from polfed_mpi.storage.checkpoints.keeper import Pace
from polfed_mpi.storage.delivery import Delivery

SET_UP = ("assembly", "bounds", "kernel set-up", "density of states", "checkpoint")
SEARCH = ("filter", "orthogonalization")
log, open_stages, noted = os.open(sys.argv.pop(1), os.O_WRONLY | os.O_APPEND), [], [None]


def note(stage):
    if world().rank == 0 and stage != noted[0]:
        noted[0] = stage
        os.write(log, f"{time.monotonic():<20.6f}{stage}\n".encode())


@contextmanager
def within(stage):
    """The outermost stage counts, but for a save."""
    open_stages.append(stage if stage == "saving" or not open_stages else open_stages[-1])
    note(open_stages[-1])
    try:
        yield
    finally:
        open_stages.pop()
        if open_stages:
            note(open_stages[-1])


def mark(owner, name, stage):
    setattr(owner, name, within(stage)(getattr(owner, name)))


@contextmanager
def noting_phase(monitor, name, phase=Monitor.phase):
    with within("set-up" if name in SET_UP else "search" if name in SEARCH else "closing steps"), phase(monitor, name):
        yield


Monitor.phase = noting_phase
mark(FolderCheckpoint, "save", "saving")
mark(FolderCheckpoint, "save_result", "saving")
mark(measuring.Measurer, "measure", "observables")
mark(Delivery, "write", "writing")
# So that small problems have what large ones do: slices, thick restarts, many saves, and work in parts.
slices.WIDEST_SLICE, engine._ENTRIES_AT_ONCE, sources._WORK_AT_ONCE = 60, 1e6, 1e6
chances = itertools.count()
Pace.is_due = lambda *_: next(chances) % 4 == 0  # counted, so that a run has the same stages on a busy machine
measuring._FEWEST_ENTRIES, results._BYTES_AT_ONCE = 1, 1
capacity = recipe.basis_capacity
recipe.basis_capacity = lambda job, width: min(capacity(job, width), job.options.nev + 40 + 16 * width)
try:
    main()
finally:
    note("done")
