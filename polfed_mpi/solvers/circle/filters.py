"""POLFED on a unitary operator.

With δ the phase less the target, x = sin(δ/2) stands for H̃. The filters around x = 0 are even, and
T_2m(x) = (−1)^m cos mδ, so they are sums of powers of U and U†.
"""

import math
from collections.abc import Callable
from typing import Any, cast

import numpy as np

from ...arrays import Array
from ...errors import MethodUnsuited, SolverError
from ...filtering.bounds import SpectrumEscaped
from ...filtering.engine import Engine
from ...filtering.polynomial import FilterPolynomial
from ..steps.filters import Filters
from ..steps.job import Job, Pairs
from .density import traces
from .phases import cosine_series
from .request import LACKS_ADJOINT

_BLOCK_SIZE, _WIDEST_BLOCK = 4, 32


def block_size_for(cores: int) -> int:
    """Each core takes whole columns."""
    return min(cores * math.ceil(_BLOCK_SIZE / cores), _WIDEST_BLOCK)


def with_circle_filters(job: Job, solve: Callable[[Job, Filters, int], Pairs]) -> Pairs:
    """As `with_filters`. Collective."""
    ranks = job.hamiltonian.layout.comm.size
    block_size = job.options.block_size or block_size_for(ranks * job.options.threads)
    if job.resume_from or job.options.method == "krylov-schur":
        block_size = job.resume_from.block_size if job.resume_from else 1
    if block_size < ranks:
        job.monitor.warn(f"too little work: {ranks} ranks share {block_size} column(s)")
    job.details |= {"block_size": block_size, "grid": f"1x{ranks}", "kernel": job.unitary.kernel}
    try:
        return solve(job, CircleFilters(job), block_size)
    except MethodUnsuited as error:  # U has no inverse to shift
        raise MethodUnsuited(str(error).replace("--method shift-invert", "--method dense")) from None
    except SpectrumEscaped:
        raise SolverError("powers of the operator grow, so it is not unitary") from None


class CircleFilters(Filters):
    def __init__(self, job: Job) -> None:
        super().__init__(job, cast(Engine, _EvenMoments(job)))

    def rescaled(self, levels: Any) -> Any:
        return np.sin((levels - self.job.target) / 2)

    def rescaled_radius(self, radius: float) -> float:
        return math.sin(min(radius, np.pi) / 2)

    def apply(self, polynomial: FilterPolynomial, block: Array) -> Array:
        if not self.job.unitary.has_adjoint:
            raise MethodUnsuited(f"the band method cannot finish this solve, and {LACKS_ADJOINT}")
        terms = polynomial.order // 2
        return cosine_series(self.job.unitary, self.job.target, np.r_[1, np.full(terms, 2)] / (2 * terms + 1), block)


class _EvenMoments:
    """Stands for an engine where the density is measured. It shows the mean of the densities at δ and −δ."""

    def __init__(self, job: Job) -> None:
        self.layout, self._job = job.hamiltonian.layout, job

    def moments(self, block: Array, count: int) -> Array:
        moments = np.zeros(count)
        moments[::2] = traces(self._job.unitary, self._job.target, block, count // 2).real
        moments[2::4] *= -1
        return moments
