"""From a method's answer, or a checkpoint's finished solve, to the result with its `info`. All collective.

The keys of `info` are the attributes of a result file.
"""

from contextlib import closing
from typing import Any

import numpy as np

from .. import __version__
from ..arrays import Array
from ..errors import InputError
from ..models.hamiltonian import Hamiltonian
from ..models.problem import Problem
from ..models.registry import NAMED_MODELS
from ..parallel.monitor import Monitor
from ..parallel.resources import MemoryBudget, peak_memory
from .methods.fallback import Answer
from .request.options import Options
from .result import Eigenpairs
from .systems.saving import Checkpoint, Finished
from .systems.system import Job
from .vectors.store import VectorRoom

_SPOT_CHECKS = 8
_ROUNDING = 1e-14  # of a product, relative to the largest level


def deliver(answer: Answer) -> Eigenpairs:
    """The result of a solve, in the user's terms."""
    job, problem = answer.job, answer.job.system.problem
    pairs = job.system.for_user(job, answer.pairs)
    return Eigenpairs(*pairs, problem.fields, _describe(job, pairs.values), job.layout, problem.basis)


def describe_problem(problem: Problem) -> dict[str, Any]:
    return {
        "model": problem.name,
        "model_parameters": problem.parameters,
        "operator": problem.operator,
        "matrix_checksum": problem.checksum,
        "size": problem.size,
    } | ({"matrix_likeness": problem.likeness()} if problem.name in NAMED_MODELS else {})


def _describe(job: Job, values: Array) -> dict[str, Any]:
    options, backend, comm = job.options, job.hamiltonian.backend, job.layout.comm
    phases = comm.bcast(job.monitor.seconds_by_phase())
    info = {
        **describe_problem(job.system.problem),
        "options": options.as_asked(),
        "backend": backend.name,
        "nev": options.nev,
        "tol": options.tolerance,
        "precision": options.precision,
        "complete": True,
        **job.details,
        **(job.saving.report if job.saving else {}),
        **job.system.describe(job, values),
        "ranks": comm.size,
        "threads": options.threads,
        "matvecs": job.hamiltonian.products,
        "filter_seconds": phases.get("filter", 0.0),
        "total_seconds": sum(phases.values()),
        "phase_seconds": phases,
        "peak_memory_bytes": peak_memory(comm),
        "versions": {"polfed_mpi": __version__, **backend.versions()},
    }
    if options.is_spectrum:
        info |= {"spectrum_min": float(values[0]), "spectrum_max": float(values[-1]), "errors_are_estimates": True}
        del info["target"]
    return info


def restore_result(
    saved: Finished, checkpoint: Checkpoint, problem: Problem, hamiltonian: Hamiltonian, options: Options,
    monitor: Monitor,
) -> Eigenpairs:  # fmt: skip
    """The result that an earlier run has left in the checkpoint."""
    monitor.say("the checkpoint holds the finished solve")
    layout, count = hamiltonian.layout, saved.columns
    scalar = np.dtype(complex if saved.are_complex else float)
    vectors = np.empty((layout.local_size, 0), scalar)
    if count:
        room = VectorRoom(layout.comm, MemoryBudget(layout.comm, options.max_memory), options.scratch)
        with closing(room.new_store(layout, scalar, count, "the checkpoint's eigenvectors")) as store:
            for block in checkpoint.saved_vectors(layout):
                store.append(block)
            vectors = store.release(np.arange(count))
        if not problem.checksum:
            _require_same_operator(saved, hamiltonian, vectors[:, :_SPOT_CHECKS], problem.noise)
    again = {"resumes": saved.info.get("resumes", 0) + 1, "resumed_matvecs": saved.info["matvecs"]}
    info = saved.info | describe_problem(problem) | again
    return Eigenpairs(saved.values, saved.residuals, vectors, problem.fields, info, layout, problem.basis)


def _require_same_operator(saved: Finished, hamiltonian: Hamiltonian, block: Array, noise: float) -> None:
    """Check some saved pairs with H. A function has only its fingerprint, in which an offset can drown a change."""
    unit = max(abs(saved.info["spectrum_min"]), abs(saved.info["spectrum_max"])) or 1.0
    with hamiltonian.unstoppable():
        errors = (hamiltonian.apply(block) - block * saved.values[: block.shape[1]]) / unit
    if not hamiltonian.layout.norms(errors).max() <= 2 * saved.residuals.max() / unit + max(_ROUNDING, 4 * noise):
        raise InputError(
            "the checkpoint holds the eigenpairs of another problem: its Hamiltonian differs. "
            "Choose another folder, or delete it."
        )
