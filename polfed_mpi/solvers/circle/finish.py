"""From the solver's pairs to the user's."""

from contextlib import closing

import numpy as np

from ..band.scratch import new_store
from ..steps.job import Job, Pairs
from .phases import wrapped

_COLUMNS_AT_ONCE = 16


def for_the_user(job: Job, pairs: Pairs) -> Pairs:
    """Phases ascending in (−π, π], and eigenvectors of the user's U in place of its symmetric form's. Collective."""
    operator, phases = job.unitary, wrapped(pairs.values)
    residuals = np.hypot(pairs.residuals, np.sin(phases - pairs.values))
    count, order = len(phases), np.argsort(phases, kind="stable")
    if not count or (not operator.is_symmetric and (order == np.arange(count)).all()):
        return Pairs(phases, residuals, pairs.vectors.astype(complex, copy=False))
    scratch = job.options.scratch
    if not scratch:
        cure = "Use --scratch DIR, or ask for fewer pairs."
        job.memory.require(16 * count * operator.layout.size, f"returning {count} complex eigenvectors", cure)
    store = new_store(operator.layout, np.dtype(complex), count, count, scratch)
    with closing(store), job.monitor.phase("forming vectors"):
        for columns in np.split(order, range(_COLUMNS_AT_ONCE, count, _COLUMNS_AT_ONCE)):
            store.append(operator.to_users_frame(pairs.vectors[:, columns]))
        return Pairs(phases[order], residuals[order], store.release(np.arange(count)))
