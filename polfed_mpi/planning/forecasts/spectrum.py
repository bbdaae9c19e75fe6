"""What the whole spectrum will take."""

import math
from dataclasses import replace

from ...models.circuits.unitary_model import UnitaryModel
from ...solvers.moments import costs
from ...solvers.moments.bands import reach_for
from ...solvers.moments.options import NARROWEST_BLOCK, SpectrumOptions
from ...solvers.moments.solve import choose_spectrum_method
from ...solvers.request import footprint, tuning
from .forecast import Forecast, Forecaster

MOST_STARTING_COLUMNS = 32  # that the solver starts with, however many ranks could take one
_WIDEST_BAND = 0.4  # in angle; it sets the shortest recurrence
_WITH_OVERLAPS = 1.25  # a step that takes moments, over a bare one
_USUAL_FLOP = 2.5e-11  # seconds, on the machine that the solver's own prices are for


class SpectrumForecaster(Forecaster):
    """For levels that are not degenerate; those would make the solver add columns."""

    @property
    def nev(self) -> int:
        return self.model.size

    def _within(self, ranks: int, threads: int, memory: float) -> Forecast:
        model, startup, options = self.model, ranks * self.startup_bytes, replace(self.options, threads=threads)
        assert isinstance(options, SpectrumOptions)
        slowness = self._real_flop / _USUAL_FLOP
        if choose_spectrum_method(model, options, ranks, self._backend, memory - startup) == "moments":
            return self._with_moments(ranks, threads, memory, slowness)
        footprint.require_countable(model.size, "dense", 0)
        own = costs.dense_bytes(model.size, model.is_complex) + 3 * footprint.matrix_bytes(model, self._backend)
        total, for_lapack = startup + own, costs.dense_seconds(model.size, model.is_complex, self._is_unitary)
        seconds = self.calibration.assembly + slowness * for_lapack
        fits, on_root = total <= memory, own + self.startup_bytes
        return Forecast("dense", ranks, threads, self.nodes.count, fits, total, on_root, total, seconds)

    def _grid_and_block(self, ranks: int) -> tuple[int, int]:
        """Column groups, and columns."""
        options = self.options
        if self._is_unitary:
            return ranks, options.block_size or min(math.ceil(NARROWEST_BLOCK / ranks) * ranks, MOST_STARTING_COLUMNS)
        groups = options.grid[1] if options.grid else 1
        return groups, options.block_size or min(NARROWEST_BLOCK * groups, MOST_STARTING_COLUMNS)

    def _with_moments(self, ranks: int, threads: int, memory: float, slowness: float) -> Forecast:
        model, speeds, (groups, block) = self.model, self.calibration, self._grid_and_block(ranks)
        density = model.size / math.tau if speeds.staircase is None else speeds.staircase.peak_density
        has_one_moment_a_step = isinstance(model, UnitaryModel) and not model.has_time_reversal
        per_step, least_degree = 1 if has_one_moment_a_step else 2, math.pi * reach_for(block) / _WIDEST_BAND
        matvecs = max(costs.products(density, block, per_step), least_degree * block / per_step)
        own = int(costs.moments_bytes(model, density, block, ranks, self._backend))
        total = own + ranks * self.startup_bytes
        fits = total <= memory and self.is_indexable(ranks)
        plain = Forecast("moments", ranks, threads, self.nodes.count, fits, total, total // ranks, total)
        shape = tuning.Shape(groups, block, wide=block > NARROWEST_BLOCK * groups)
        slowdown = 1 if self._is_unitary else _WITH_OVERLAPS
        plain = self._with_recurrence(plain, shape, matvecs, regroupings=matvecs, slowdown=slowdown)
        closing = slowness * costs.closing_seconds(model.size, block, has_one_moment_a_step or self._has_complex_h)
        saved = costs.checkpoint_bytes(model.size, density, block, model.is_complex)
        return replace(
            plain,
            memory_bytes_per_rank=min(total, total // ranks + saved),  # rank 0 holds the moments
            seconds=(plain.seconds or 0.0) + (closing + speeds.assembly) / plain.useful_cores,
            checkpoint_bytes=saved,
        )

    @property
    def _has_complex_h(self) -> bool:
        return self.model.is_complex and not self._is_unitary
