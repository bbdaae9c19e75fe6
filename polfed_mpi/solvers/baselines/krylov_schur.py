"""The filter under a Krylov–Schur solver, a vector at a time."""

from ...arrays import Array
from ...filtering.bounds import SpectrumEscaped
from ..krylov.basis import Basis
from ..polfed.filtered import FilteredSearch
from .eigenvectors import append_eigenvectors, pairs_to_ask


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
        count, self._vectors = pairs_to_ask(options.nev, self.searches), 0
        with self.job.monitor.task("Krylov-Schur"), self.job.monitor.phase("orthogonalization"):
            values = append_eigenvectors(self.shell, basis, self.random, count, options.tolerance / 20)
        if not len(values) and not self.searches:
            raise self.stalled()
        return values
