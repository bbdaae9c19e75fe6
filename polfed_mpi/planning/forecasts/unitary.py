"""What a window of a unitary operator's phases will take, if they are spread evenly round the circle."""

import math
from dataclasses import replace

from ...models.circuits.unitary_model import UnitaryModel
from ...solvers.band.design import Band, window_levels
from ...solvers.circle.arc import design_arc
from ...solvers.circle.filters import block_size_for
from ...solvers.request import tuning
from .forecast import Forecast
from .window import WindowForecaster

_DENSE = 4  # times the flops for a real symmetric matrix: the Cayley transform comes first
_OPERATOR_BYTES = 10 * 16  # for each row and rank: its whole columns with their copies, and the diagonal layers


class UnitaryForecaster(WindowForecaster):
    """The calibration's energies are x = sin(δ/2), with δ the phase less the target, as in POLFED's filter."""

    model: UnitaryModel

    def _within(self, ranks: int, threads: int, memory: float) -> Forecast:
        """The complex eigenvectors of the result can outweigh all that the solver held."""
        forecast = super()._within(ranks, threads, memory)
        total = max(forecast.memory_bytes, forecast.least_memory_bytes)
        if forecast.method == "dense" and forecast.seconds is not None:
            return replace(forecast, seconds=_DENSE * forecast.seconds)
        return replace(
            forecast, memory_bytes=total, memory_bytes_per_rank=max(forecast.memory_bytes_per_rank, total // ranks)
        )

    def _shape(self, plain: Forecast) -> tuple[tuning.Shape, int]:
        ranks, options = plain.ranks, self.options
        block_size = (
            1 if options.method == "krylov-schur" else options.block_size or block_size_for(ranks * plain.threads)
        )
        resident = ranks * self.startup_bytes + _OPERATOR_BYTES * self.model.size * ranks
        return tuning.Shape(ranks, block_size, False), resident

    def _band(self, block_size: int) -> Band | None:
        density = self.model.size / math.tau
        radius = window_levels(self.options.nev) / (2 * density)
        return design_arc(
            self.options, block_size, self.model.has_time_reversal, radius, lambda _, within: 2 * within * density
        )

    @property
    def _products_per_order(self) -> float:
        """The filter is a sum of powers of U and of U†. Under time reversal one half is the other's conjugate."""
        return 0.5 if self.model.has_time_reversal else 1.0
