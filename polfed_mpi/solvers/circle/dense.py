"""The method dense for a unitary operator: LAPACK on rank 0. All collective."""

import numpy as np

from ...arrays import Array
from ...models.circuits.propagator import Propagator
from ...parallel.collective import on_every_rank
from ..baselines.dense import require_room_for_vectors
from ..baselines.lapack import Tridiagonalized, require_accurate
from ..request.options import Options
from ..request.prepared import Prepared
from ..steps.job import Job, Pairs
from ..steps.nearest import nearest
from ..steps.ritz import measure
from .cayley import cayley
from .phases import near, wrapped

_COLUMNS_AT_ONCE = 64


def all_phases(operator: Propagator) -> Array:
    """Ascending, in (−π, π]."""
    return np.sort(wrapped(_reduce(operator, 0.0)[1]))


def solve_dense_unitary(prepared: Prepared, options: Options) -> tuple[Job, Pairs]:
    prepared.require_room("dense", options)
    job = prepared.job(options)
    with job.monitor.phase("LAPACK"):
        reduced, phases = _reduce(job.unitary, job.target)
        if options.within is None:
            chosen = nearest(phases, options.nev, job.target)
        else:
            chosen = np.flatnonzero((options.within[0] <= phases) & (phases <= options.within[1]))
            require_room_for_vectors(prepared, len(chosen))
        layout = job.hamiltonian.layout
        vectors = layout.scatter(
            on_every_rank(layout.comm, lambda: _vectors(reduced, np.sort(chosen)) if reduced else None)
        )
        reduced = None
    blocks = np.hsplit(vectors, range(_COLUMNS_AT_ONCE, len(chosen), _COLUMNS_AT_ONCE))
    phases, residuals = np.hstack([measure(job.hamiltonian, block, job.target) for block in blocks])
    require_accurate(residuals, 1.0, job.options.tolerance)
    order = np.argsort(phases, kind="stable")
    return job, Pairs(phases[order], residuals[order], vectors[:, order])


def _reduce(operator: Propagator, target: float) -> tuple[Tridiagonalized | None, Array]:
    """The reduction on rank 0, and everywhere the phases of its levels."""
    comm = operator.layout.comm

    def on_first_rank() -> tuple[Tridiagonalized, Array]:
        tangent, centre = cayley(operator.dense, target, operator.is_symmetric)
        reduced = Tridiagonalized(tangent)
        return reduced, near(target, np.exp(1j * (centre + 2 * np.arctan(reduced.levels))))

    reduced, phases = on_every_rank(comm, lambda: on_first_rank() if comm.rank == 0 else (None, None))
    return reduced, comm.bcast(phases)


def _vectors(reduced: Tridiagonalized, chosen: Array) -> Array:
    """An arc that passes the pole has levels at both ends, and then all vectors are formed."""
    if not len(chosen):
        return reduced.vectors(0, 0)
    return reduced.vectors(int(chosen[0]), int(chosen[-1] - chosen[0]) + 1)[:, chosen - chosen[0]]
