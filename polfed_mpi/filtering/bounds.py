"""Step 1: the ends of the spectrum, and the map of H onto [−1, 1]."""

from dataclasses import dataclass, replace

from ..errors import SolverError
from ..models.hamiltonian import Hamiltonian
from ..parallel.layout import RandomBlocks
from ..parallel.runtime import SLEPc, destroy_eps
from ..parallel.shell import own_exceptions


class SpectrumEscaped(Exception):
    """A Chebyshev polynomial grew, so a level lies outside the padded bounds."""


@dataclass(frozen=True)
class Bounds:
    lowest: float
    highest: float
    uncertainty: float = 0.0
    # Lanczos bounds lie inside the spectrum. The same padding on both sides leaves the middle alone.
    padding: float = 0.002

    @property
    def middle(self) -> float:
        return (self.lowest + self.highest) / 2

    @property
    def magnitude(self) -> float:
        return max(abs(self.lowest), abs(self.highest))

    @property
    def half_width(self) -> float:
        """The unit of tolerances. A multiple of the identity has no width, so its size stands in."""
        half_width = (self.highest - self.lowest) / 2
        return half_width if half_width > 1e-14 * self.magnitude else self.magnitude or 1.0

    @property
    def scale(self) -> float:
        """H̃ = (H − middle) / scale."""
        return self.half_width * (1 + self.padding) + self.uncertainty

    def rescaled(self, energy: float) -> float:
        return (energy - self.middle) / self.scale

    def widened(self) -> "Bounds":
        if self.padding > 4:
            raise SolverError("the filter grows however far the spectral bounds are padded: is H Hermitian?")
        return replace(self, padding=8 * self.padding)


def find_bounds(hamiltonian: Hamiltonian) -> Bounds:
    """Collective."""
    layout = hamiltonian.layout
    start = RandomBlocks(layout, 1).draw(1)
    start /= layout.norms(start)
    image = hamiltonian.apply(start)
    mean = float(layout.column_dots(start, image)[0])
    spread = float(layout.norms(image - mean * start)[0])
    if spread <= 1e-14 * abs(mean):
        return Bounds(mean, mean)
    vector = hamiltonian.mat.createVecRight()
    vector.array[:] = start[:, 0]
    try:
        (lowest, below), (highest, above) = (
            _extreme_level(hamiltonian, which, vector, spread, mean)
            for which in (SLEPc.EPS.Which.SMALLEST_REAL, SLEPc.EPS.Which.LARGEST_REAL)
        )
    finally:
        vector.destroy()
    return Bounds(lowest, highest, max(below, above))


def _extreme_level(
    hamiltonian: Hamiltonian, which: int, start: object, spread: float, mean: float
) -> tuple[float, float]:
    """An end of the spectrum and its residual. Crowded ends converge slowly, and get a looser tolerance."""
    for relative_tolerance in (1e-9, 1e-5, 1e-3):
        tolerance = max(relative_tolerance * spread, 1e-14 * abs(mean))
        eps = SLEPc.EPS().create(hamiltonian.layout.comm)
        try:
            eps.setOptionsPrefix("bounds_")
            eps.setOperators(hamiltonian.mat)
            eps.setProblemType(SLEPc.EPS.ProblemType.HEP)
            eps.setWhichEigenpairs(which)
            eps.setDimensions(1, min(24, hamiltonian.layout.size))
            eps.setConvergenceTest(SLEPc.EPS.Conv.ABS)
            eps.setTolerances(tolerance, 150)
            eps.setInitialSpace(start)
            eps.setFromOptions()
            with own_exceptions():
                eps.solve()
            hamiltonian.products += krylov_schur_products(eps)
            if eps.getConverged():
                return eps.getEigenvalue(0).real, tolerance
        finally:
            destroy_eps(eps)
    raise SolverError("Lanczos did not find the ends of the spectrum; try --petsc-options '-bounds_eps_max_it 10000'")


def krylov_schur_products(eps: SLEPc.EPS) -> int:
    """SLEPc keeps no count. The first pass fills the basis, and each restart refills half of it."""
    basis_size = eps.getDimensions()[1]
    return int(basis_size + (eps.getIterationNumber() - 1) * (basis_size - basis_size // 2))
