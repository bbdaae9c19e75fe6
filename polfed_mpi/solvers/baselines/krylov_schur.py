"""The filter's shell matrix under SLEPc's Krylov–Schur solver, a vector at a time."""

from ...arrays import Array
from ...filtering.bounds import SpectrumEscaped
from ...parallel.runtime import SLEPc, destroy_eps
from ..krylov.basis import Basis
from ..polfed.filtered import FilteredSearch
from .eps import append_eigenvectors, create_eps, pairs_to_ask


class KrylovSchurSearch(FilteredSearch):
    _vectors = 0

    def apply(self, block: Array) -> Array:
        image = super().apply(block)
        layout = self.job.hamiltonian.layout
        if not (layout.norms(image) <= 1.01 * self.polynomial.ceiling * layout.norms(block)).all():
            raise SpectrumEscaped
        if block.shape[1] == 1:
            self._vectors += 1
            self.job.monitor.progress(self._vectors, self.expected_vectors)
        return image

    def may_hide_copies(self, values: Array) -> bool:
        """One vector sees one copy, so only a search that finds nothing shows that none is left."""
        return len(values) > 0

    def converge(self, basis: Basis) -> Array:
        options = self.job.options
        eps = create_eps(self.shell, options.tolerance / 20, restarts=30)
        eps.setWhichEigenpairs(SLEPc.EPS.Which.LARGEST_REAL)
        eps.setConvergenceTest(SLEPc.EPS.Conv.ABS)
        self._vectors = 0
        try:
            with self.job.monitor.task("Krylov-Schur"), self.job.monitor.phase("orthogonalization"):
                values = append_eigenvectors(eps, basis, self.random, pairs_to_ask(options.nev, self.searches))
        finally:
            destroy_eps(eps)
        if not len(values) and not self.searches:
            raise self.stalled()
        return values
