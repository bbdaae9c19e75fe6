"""A result that has passed its checks, as a checkpoint keeps it. It is the same for every method. All collective."""

from contextlib import closing
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from ..arrays import Array
from ..errors import InputError
from ..models.hamiltonian import Hamiltonian
from ..models.problem import Problem
from ..parallel.resources import MemoryBudget
from .band.scratch import new_store
from .info import describe_problem
from .monitor import Monitor
from .request.options import Options
from .result import Eigenpairs
from .resumable import Checkpoint, State

_SPOT_CHECKS = 8
_ROUNDING = 1e-14  # of a product, relative to the largest level


@dataclass
class Finished:
    """All but the eigenvectors. The field names are part of the file format."""

    fingerprint: Array
    values: Array
    residuals: Array
    columns: int  # the eigenvectors that are saved: all or none
    are_complex: bool
    info: dict[str, Any]


class WholeCheckpoint(Checkpoint, Protocol):
    """That of a whole request, which ends with its result."""

    measured: dict[str, Array]  # observables, which are saved with the result

    def saved_state(self, fingerprint: Array) -> State | Finished | None:
        """What an earlier run left, if it was for the operator with this fingerprint."""

    def save_result(self, pairs: Eigenpairs, only_if_due: bool = False) -> None:
        """Waits for the disk, and warns if that fails."""


def restored(
    saved: Finished, checkpoint: Checkpoint, problem: Problem, hamiltonian: Hamiltonian, options: Options,
    monitor: Monitor,
) -> Eigenpairs:  # fmt: skip
    monitor.say("the checkpoint holds the finished solve")
    layout, count = hamiltonian.layout, saved.columns
    scalar = np.dtype(complex if saved.are_complex else float)
    vectors = np.empty((layout.local_size, 0), scalar)
    if count:
        if not options.scratch:
            needed, memory = count * layout.size * scalar.itemsize, MemoryBudget(layout.comm, options.max_memory)
            memory.require(needed, "the checkpoint's eigenvectors", "Use --scratch DIR, or more memory.")
        with closing(new_store(layout, scalar, count, count, options.scratch)) as store:
            for block in checkpoint.saved_vectors(layout):
                store.append(block)
            vectors = store.release(np.arange(count))
        if not problem.checksum:
            _require_same_operator(saved, hamiltonian, vectors[:, :_SPOT_CHECKS], problem.noise)
    again = {"resumes": saved.info.get("resumes", 0) + 1, "resumed_matvecs": saved.info["matvecs"]}
    info = saved.info | describe_problem(problem) | again
    return Eigenpairs(saved.values, saved.residuals, vectors, problem.fields, info, layout, problem.basis)


def _require_same_operator(saved: Finished, hamiltonian: Hamiltonian, block: Array, noise: float) -> None:
    """A function has only its fingerprint, in which a large offset can drown a change."""
    unit = max(abs(saved.info["spectrum_min"]), abs(saved.info["spectrum_max"])) or 1.0
    with hamiltonian.unstoppable():
        errors = (hamiltonian.apply(block) - block * saved.values[: block.shape[1]]) / unit
    if not hamiltonian.layout.norms(errors).max() <= 2 * saved.residuals.max() / unit + max(_ROUNDING, 4 * noise):
        raise InputError(
            "the checkpoint holds the eigenpairs of another problem: its Hamiltonian differs. "
            "Choose another folder, or delete it."
        )
