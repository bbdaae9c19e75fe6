"""What all pairs of an interval will take: the sum of its slices, each an ordinary solve."""

import math
from dataclasses import replace

import numpy as np

from ...models.circuits.unitary_model import UnitaryModel
from ...solvers.interval.slices import NARROWEST_SLICE, WIDEST_SLICE, padded
from ...solvers.request.choice import choose_method
from .forecast import Forecast, Forecaster
from .unitary import UnitaryForecaster
from .window import WindowForecaster

_SLICES_FORECAST = 5  # the others are taken to be like their neighbours


class IntervalForecaster(Forecaster):
    @property
    def _counts(self) -> tuple[float, float]:
        """The levels below each end of the interval."""
        measured = self.calibration
        if measured.staircase is None:  # phases
            return 0.0, self.model.size * min(1.0, (self.options.interval[1] - self.options.interval[0]) / math.tau)
        low, high = (measured.bounds.rescaled(measured.units.inward(end)) for end in self.options.interval)
        return measured.staircase.levels_below(low), measured.staircase.levels_below(high)

    @property
    def nev(self) -> int:
        below, up_to = self._counts
        return round(up_to - below)

    def _within(self, ranks: int, threads: int, memory: float) -> Forecast:
        """The fewest slices that fit with room to spare."""
        slices, (below, up_to) = 1, self._counts
        whole, free = self._slice(below, up_to).options, memory - ranks * self.startup_bytes
        if whole.nev > WIDEST_SLICE and choose_method(self.model, whole, ranks, self._backend, free) != "dense":
            slices = math.ceil(self.nev / (2 * WIDEST_SLICE - padded(WIDEST_SLICE)))
        widest = forecast = self._in_slices(slices, ranks, threads, memory)
        while (not forecast.fits or forecast.restarts) and self.nev / slices > NARROWEST_SLICE:
            if forecast.method == "dense" or self._kept_bytes(self.nev) > memory:
                break
            slices += 1 + slices // 2
            forecast = self._in_slices(slices, ranks, threads, memory)
        return forecast if forecast.fits else widest

    def _kept_bytes(self, pairs: float) -> int:
        """Of memory, for the finished slices."""
        return 0 if self.options.scratch else self._vector_bytes(pairs)

    def _vector_bytes(self, pairs: float) -> int:
        return int(pairs * self.model.size * self._backend.scalar.itemsize)

    def _slice(self, below: float, up_to: float) -> Forecaster:
        measured, size = self.calibration, self.model.size
        nev = min(padded(up_to - below), size)
        if measured.staircase is None:
            assert isinstance(self.model, UnitaryModel)
            return UnitaryForecaster(self.model, self.options.for_slice(nev), measured, self.startup_bytes, self.nodes)
        first = float(np.clip((below + up_to - nev) / 2, 0, size - nev))
        low, high = map(measured.staircase.energy_above, (first, first + nev))
        target = measured.bounds.middle + measured.bounds.scale * (low + high) / 2
        window = replace(measured, target=target, levels_per_radius=(nev, (high - low) / 2))
        return WindowForecaster(self.model, self.options.for_slice(nev), window, self.startup_bytes, self.nodes)

    def _in_slices(self, slices: int, ranks: int, threads: int, memory: float) -> Forecast:
        below, up_to = self._counts
        each, looked_at = (up_to - below) / slices, min(slices, _SLICES_FORECAST)
        earlier = each * (slices - 1)
        kept = self._kept_bytes(earlier)
        starts = below + (up_to - below) * (np.arange(looked_at) + 0.5) / looked_at - each / 2
        parts = [self._slice(start, start + each)._within(ranks, threads, memory - kept) for start in starts]

        def total(name: str) -> float | None:
            values = [getattr(part, name) for part in parts]
            return None if None in values else float(slices * np.mean(values))

        largest, matvecs = max(parts, key=lambda part: part.memory_bytes), total("matvecs")
        assembled_again = (slices - 1) * self.calibration.assembly / ranks / math.sqrt(threads)
        return replace(
            largest,
            fits=all(part.fits for part in parts),
            memory_bytes=largest.memory_bytes + kept,
            memory_bytes_per_rank=largest.memory_bytes_per_rank + kept // ranks,
            least_memory_bytes=largest.least_memory_bytes + kept,
            seconds=(seconds := total("seconds")) and seconds - assembled_again,
            filter_seconds=total("filter_seconds"),
            matvecs=None if matvecs is None else int(matvecs),
            checkpoint_bytes=largest.checkpoint_bytes and largest.checkpoint_bytes + self._vector_bytes(earlier),
            scratch_bytes=(largest.scratch_bytes or 0) + self._vector_bytes(earlier) if self.options.scratch else None,
            slices=slices,
            network_bytes=None if (crossing := total("network_bytes")) is None else int(crossing),
        )
