"""All that the band method needs to know of the operator. circle/step.py has the same for a unitary one."""

from abc import ABC, abstractmethod

from ...filtering.density import DensityOfStates, measure_density
from ...filtering.polynomial import FilterPolynomial, choose_order
from ...parallel.layout import RandomBlocks
from ..steps.candidates import Candidates, none_missing
from ..steps.filters import Filter, Filters
from .design import Band, design_band
from .record import ChebyshevRecord, Record, Sketch
from .store import Store

_DENSITY_PROBES = 8
_CHECK_CUTOFF = 0.15  # the filter's value where the vectors end: just above its side lobes
_PROBE_SEED = 10


class Step(ABC):
    """The methods that touch vectors are collective."""

    def __init__(self, filters: Filters, block_size: int) -> None:
        self.job, self.filters, self.block_size = filters.job, filters, block_size
        self.probe_count = max(block_size, 4)

    @abstractmethod
    def density(self, moments: int) -> DensityOfStates: ...

    @abstractmethod
    def design(self, radius: float, density: DensityOfStates) -> Band | None: ...

    def restored(self, band: Band) -> Band:
        """From a checkpoint, which keeps only its fields."""
        return band

    @abstractmethod
    def record(self, band: Band, store: Store, sketch: Sketch) -> Record: ...

    @abstractmethod
    def none_missing(self, store: Store, found: Candidates, covered: float) -> bool:
        """The store holds most levels up to the distance `covered` from the target."""


class ChebyshevStep(Step):
    def density(self, moments: int) -> DensityOfStates:
        return measure_density(self.filters.engine, moments, max(self.block_size, _DENSITY_PROBES))

    def design(self, radius: float, density: DensityOfStates) -> Band | None:
        return design_band(self.job.options, self.block_size, self.filters.sigma, radius, density.levels_within)

    def record(self, band: Band, store: Store, sketch: Sketch) -> Record:
        return ChebyshevRecord(self.filters.engine, self.filters.sigma, band, store, sketch)

    def none_missing(self, store: Store, found: Candidates, covered: float) -> bool:
        """POLFED's check, with a filter that falls to its side lobes where the vectors at hand end."""
        sigma, reach = self.filters.sigma, self.filters.rescaled_radius(covered)
        if reach <= 0:
            return True
        check = Filter(
            self.filters, FilterPolynomial(sigma, choose_order(sigma, reach, _CHECK_CUTOFF)), self.probe_count
        )
        return none_missing(self.job, check, store, found, RandomBlocks(store.layout, _PROBE_SEED), is_gaining=True)
