"""The band method's step for a unitary operator. The methods that touch vectors are collective."""

from dataclasses import asdict

from ...filtering.density import DensityOfStates
from ..band.design import Band
from ..band.record import Record, Sketch
from ..band.step import Step
from ..band.store import Store
from ..steps.candidates import Candidates, tie_width
from .arc import Arc, RealArc, design_arc
from .check import none_within
from .density import measure_phases
from .record import PowerRecord


class PowerStep(Step):
    def density(self, moments: int) -> DensityOfStates:
        return measure_phases(self.job.unitary, self.job.target, moments, self.probe_count)

    def design(self, radius: float, density: DensityOfStates) -> Band | None:
        job = self.job
        return design_arc(job.options, self.block_size, job.unitary.is_symmetric, radius, density.levels_within)

    def restored(self, band: Band) -> Band:
        return (RealArc if self.job.unitary.is_symmetric else Arc)(**asdict(band))

    def record(self, band: Band, store: Store, sketch: Sketch) -> Record:
        return PowerRecord(self.job, band, store, sketch)

    def none_missing(self, store: Store, found: Candidates, covered: float) -> bool:
        radius = abs(found.energies - self.job.target).max() - tie_width(self.job, found.residuals.max())
        return radius <= 0 or none_within(self.job, store, radius, covered, self.probe_count)
