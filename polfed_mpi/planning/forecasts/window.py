"""What the nev pairs nearest a target will take, by the solver's own rules for each method."""

import functools
import math
from dataclasses import replace

from ...filtering.polynomial import choose_order
from ...solvers.band.design import Band, design_band, has_room_in, window_levels
from ...solvers.band.footprint import dense_flops, has_complex_vectors, kept_vectors, snapshot_bytes
from ...solvers.band.parts import sketch_height
from ...solvers.request import footprint, tuning
from ...solvers.request.choice import choose_method
from .forecast import Forecast, Forecaster

_REORTHOGONALIZATIONS = 14
_CHECK_STEPS = 8
_NARROW = 2e-3  # of the distance to an end: from this radius down, the order is inversely proportional to it


@functools.lru_cache(maxsize=1024)  # every layout asks
def _order_for(sigma: float, radius: float, cutoff: float) -> int:
    """Without forming a polynomial whose order may run to billions."""
    formed = max(radius, _NARROW * (1 - abs(sigma)))
    return round(choose_order(sigma, formed, cutoff) * formed / radius)


class WindowForecaster(Forecaster):
    def _within(self, ranks: int, threads: int, memory: float) -> Forecast:
        model, nev, startup = self.model, self.options.nev, ranks * self.startup_bytes
        method = choose_method(model, self.options, ranks, self._backend, memory - startup)
        footprint.require_countable(model.size, method, nev, self._backend)
        least = int(startup + footprint.least_bytes(model, method, self.options, ranks, self._backend))
        fits = least <= memory and self.is_indexable(ranks)
        plain = Forecast(method, ranks, threads, self.nodes.count, fits, least, least // ranks, least)
        if method == "dense":
            # Half of the reduction to tridiagonal form runs at the speed of memory.
            flops = 5 * model.size**3 + 8 * model.size**2 * nev
            seconds = self.calibration.assembly + flops * self.calibration.flop
            return replace(plain, seconds=seconds, memory_bytes_per_rank=least - startup + self.startup_bytes)
        if method == "band":
            if forecast := self._with_band(plain, memory):
                return forecast
            polfed = replace(self.options, method="polfed", scratch=None)
            return replace(self, options=polfed)._within(ranks, threads, memory)
        return plain if method == "shift-invert" else self._with_lanczos(plain, memory)

    def _shape(self, plain: Forecast) -> tuple[tuning.Shape, int]:
        """With the bytes that the ranks hold before they have any vectors."""
        ranks, splits = plain.ranks, "both" if self.options.kernel == "compiled" else "rows"
        shape = tuning.choose_shape(
            self.options, self.model.size, self.nodes.share_out(ranks), splits, self.calibration.prefers_wide
        )
        operator = footprint.operator_bytes(self.model, shape.column_groups, shape.block_size, self._backend)
        return shape, ranks * self.startup_bytes + operator

    def _band(self, block_size: int) -> Band | None:
        """The density of states is taken to be flat across it."""
        measured, (levels, radius) = self.calibration, self.calibration.levels_per_radius
        density, sigma = levels / (2 * radius), measured.bounds.rescaled(measured.target)
        window = window_levels(self.options.nev) / (2 * density)
        return design_band(self.options, block_size, sigma, window, lambda _, within: 2 * within * density)

    @property
    def _products_per_order(self) -> float:
        return 1.0

    def _with_band(self, plain: Forecast, memory: float) -> Forecast | None:
        """None where POLFED would take over."""
        options, speeds, model, ranks = self.options, self.calibration, self.model, plain.ranks
        shape, resident = self._shape(plain)
        band = self._band(block := shape.block_size)
        total = resident + footprint.band_bytes(model, options, block, ranks)
        if band is None or not has_room_in(model.size, band.snapshots * block) or (plain.fits and total > memory):
            return None
        # Blocks go in and come out: 5 for a stride of the prefilter, 7 for a snapshot, 2 for a step of the check.
        blocks = 5 * band.prefilter_order / band.stride + band.snapshots * (10 if band.polish else 7) + 2 * _CHECK_STEPS
        sketch_bytes = 2 * 8 * (1 + has_complex_vectors(model)) * block * band.snapshots * sketch_height(band)
        plain = self._with_recurrence(
            plain, shape, band.products(options.nev), blocks * block, summed_bytes=sketch_bytes
        )
        flops = dense_flops(model.size, options.nev, block, options.precision) * (
            4 if has_complex_vectors(model) else 1
        )
        other_seconds = speeds.assembly + flops * self._real_flop + (options.nev + 600) * speeds.product
        snapshots = snapshot_bytes(model, options, block)
        return replace(
            plain,
            memory_bytes=total,
            memory_bytes_per_rank=total // ranks,
            seconds=(plain.seconds or 0.0) + other_seconds / ranks / math.sqrt(plain.threads),
            order=band.prefilter_order,
            restarts=0,
            # The snapshots stay until the eigenvectors are safe.
            checkpoint_bytes=int(
                snapshots * (1 + kept_vectors(options.nev, block, options.precision) / (band.snapshots * block))
            ),
            scratch_bytes=snapshots if options.scratch else None,
        )

    def _with_lanczos(self, plain: Forecast, memory: float) -> Forecast:
        options, size, ranks = self.options, self.model.size, plain.ranks
        shape, resident = self._shape(plain)
        block = shape.block_size
        usable = (memory - resident) * (1.0 if options.max_memory else 0.9)
        # A solve that cannot fit is described as it would run with memory enough.
        capacity = footprint.vectors_within(
            usable if plain.fits else math.inf, size, options.nev, block, ranks, self._backend
        )
        order, vectors = self._design(block, capacity)
        held = min(vectors, capacity)
        restarts = math.ceil((vectors - held) / (0.55 * max(held - options.nev, 1)))
        matvecs = int(self._products_per_order * order * (vectors + _CHECK_STEPS * max(block, 4))) + 2 * options.nev

        plain = self._with_recurrence(plain, shape, matvecs, 2 * (vectors + _CHECK_STEPS * max(block, 4)))
        shared, on_root = self._dense_seconds(block, vectors, held, restarts)
        total = resident + footprint.krylov_bytes(size, held, block, ranks, self._backend)
        if plain.method == "krylov-schur":
            total = max(total, plain.least_memory_bytes)
        eigenproblem = 2 * self._backend.scalar.itemsize * held**2 if ranks > 1 else 0
        return replace(
            plain,
            fits=plain.fits and total <= memory,
            memory_bytes=total,
            memory_bytes_per_rank=(total - eigenproblem) // ranks + eigenproblem,
            seconds=(plain.seconds or 0.0) + (shared / ranks + on_root) / math.sqrt(plain.threads),
            order=order,
            restarts=restarts,
            # After a thick restart the old panels stay until the new ones are safe.
            checkpoint_bytes=(2 if restarts else 1) * (held + block) * size * self._backend.scalar.itemsize,
        )

    def _design(self, block: int, capacity: int) -> tuple[int, int]:
        """The order, and the Lanczos vectors that it takes."""
        options, speeds, size = self.options, self.calibration, self.model.size
        levels = tuning.design_levels(options, size, block)
        cutoff = 0.3 if options.order else options.cutoff or tuning.choose_cutoff(levels, block, capacity)
        known_levels, radius = speeds.levels_per_radius
        sigma = speeds.bounds.rescaled(speeds.target)
        order = options.order or _order_for(sigma, min(2.0, radius * levels / known_levels), cutoff)
        return order, min(size, tuning.expected_vectors(levels, block, cutoff))

    def _dense_seconds(self, block: int, vectors: int, held: int, restarts: int) -> tuple[float, float]:
        """The work outside the filter: what the ranks share, and what rank 0 does alone."""
        speeds, size, kept = self.calibration, self.model.size, 1.08 * self.options.nev
        passes = _REORTHOGONALIZATIONS * (held + restarts * kept) / 2 + (_CHECK_STEPS + 2) * kept
        streaming = speeds.projection * (passes * math.sqrt(max(1, block / 4)) + 11 * vectors + 8 * kept)
        rotations = 2 * size * held * (kept + restarts * (kept + 0.45 * (held - kept)))
        rotations += 8 * size * kept**2 * self.options.single
        products = (2 * kept + 600) * speeds.product  # the Ritz step and the bounds
        eigenproblems = (12 + 5 * restarts) * held**3
        return speeds.assembly + streaming + products + rotations * speeds.flop, eigenproblems * speeds.flop
