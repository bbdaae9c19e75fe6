"""What a solve will take on given ranks, from a calibration and the solver's own rules. Allocates nothing."""

import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

from ...backends.interface import Backend
from ...filtering.polynomial import choose_order
from ...models.circuits.unitary_model import UnitaryModel
from ...models.model import Model
from ...models.problem import entries_fit_indices
from ...parallel.grid import keeps_ghosts_on_nodes
from ...solvers.band.design import Band, design_band, has_room_in, window_levels
from ...solvers.band.footprint import dense_flops, has_complex_vectors, kept_vectors, snapshot_bytes
from ...solvers.band.parts import sketch_height
from ...solvers.request import footprint, tuning
from ...solvers.request.choice import choose_method
from ...solvers.request.options import Options
from ..nodes import Nodes
from ..samples.calibration import Calibration, backend_for
from ..samples.ghosts import Ghosts
from .pace import Work, pace

_THREAD_EFFICIENCY = 0.76  # the least measured for two threads, and assumed for more
_REORTHOGONALIZATIONS = 14
_CHECK_STEPS = 8
_BOUNDS_PRODUCTS = 300  # Lanczos steps, to find the spectrum's ends
_MOST_COLUMNS_FOR_RANKS, _MOST_COLUMNS = 256, 1024  # that a spectrum and a solve take
_FILTERS = ("band", "polfed", "krylov-schur", "moments")
_NARROW = 2e-3  # of the distance to an end: from this radius down, the order is inversely proportional to it


@functools.lru_cache(maxsize=1024)  # every layout asks
def _order_for(sigma: float, radius: float, cutoff: float) -> int:
    """Without forming a polynomial whose order may run to billions."""
    formed = max(radius, _NARROW * (1 - abs(sigma)))
    return round(choose_order(sigma, formed, cutoff) * formed / radius)


@dataclass(frozen=True)
class Forecast:
    method: str
    ranks: int
    threads: int
    node_count: int
    fits: bool
    memory_bytes: int
    memory_bytes_per_rank: int  # of the fullest
    least_memory_bytes: int
    seconds: float | None = None
    filter_seconds: float | None = None
    order: int | None = None
    block_size: int | None = None
    grid: str | None = None
    matvecs: int | None = None
    restarts: int | None = None
    checkpoint_bytes: int | None = None
    scratch_bytes: int | None = None
    slices: int | None = None  # of an interval
    limited_by: str | None = None  # what sets the pace of the filter
    network_bytes: int | None = None  # that cross between nodes

    @property
    def useful_cores(self) -> float:
        return self.ranks * (1 if self.threads == 1 else _THREAD_EFFICIENCY * self.threads)


@dataclass(frozen=True)
class Forecaster:
    model: Model
    options: Options
    calibration: Calibration
    startup_bytes: int  # of one rank
    nodes: Nodes

    @property
    def memory(self) -> int:
        """For all ranks together, start-up included."""
        total = self.nodes.count * self.nodes.memory_bytes
        return min(total, self.options.max_memory or total)

    def on(self, count: int) -> "Forecaster":
        return replace(self, nodes=replace(self.nodes, count=count))

    @property
    def _backend(self) -> Backend:
        return backend_for(self.model, self.options)

    @property
    def _real_flop(self) -> float:
        """The calibration's is in the back end's scalars."""
        return self.calibration.flop / (4 if self._backend.scalar.kind == "c" else 1)

    @property
    def _is_unitary(self) -> bool:
        return isinstance(self.model, UnitaryModel)

    @property
    def nev(self) -> int:
        """The levels that the result will hold."""
        return self.options.nev

    def _is_indexable(self, ranks: int) -> bool:
        backend = self._backend
        return self.model.size <= backend.index_limit and entries_fit_indices(self.model.nonzeros, ranks, backend)

    def is_ours_to_lay_out(self, own: Forecast) -> bool:
        """Not if `auto` is likely to leave the filter for a direct method, which a grid or a block would forbid."""
        is_many_body = self.model.basis is not None or self._is_unitary
        return own.method in _FILTERS and (is_many_body or not self.options.leaves_method_open)

    def alternatives(self, own: Forecast) -> Iterator[Options]:
        """The same request with other methods, grids and blocks than the solver's `own` choice."""
        options, ranks = self.options, own.ranks
        assert own.block_size is not None
        if self._is_unitary:
            if options.block_size is None and 1 < own.block_size < ranks <= _MOST_COLUMNS_FOR_RANKS:
                yield replace(options, method=options.method if options.scratch else own.method, block_size=ranks)
            return
        may_be_polfed = own.method == "band" and options.method == "auto" and not options.scratch
        for groups in self._column_groups(own):
            for method in [options.method, *["polfed"] * may_be_polfed]:
                yield replace(options, method=method, grid=(ranks // groups, groups))

    def _column_groups(self, own: Forecast) -> list[int]:
        """Those that keep their ghosts on a node, and need no block that the solver would call wasteful."""
        if self.options.kernel != "compiled" or own.method == "krylov-schur":
            return []
        on_nodes, lanes = self.nodes.share_out(own.ranks), 8 if self.options.single else 4
        widest = min(max(own.block_size or 0, tuning.widest_block(self.nev)), _MOST_COLUMNS)
        most = self.options.block_size or widest // lanes
        divisors = (groups for groups in range(1, min(own.ranks, most) + 1) if own.ranks % groups == 0)
        return [groups for groups in divisors if keeps_ghosts_on_nodes(own.ranks // groups, on_nodes)]

    def forecast(self, ranks: int, threads: int) -> Forecast:
        """The ranks are spread evenly over the nodes."""
        used = self.on(min(ranks, self.nodes.count))
        return used._within(ranks, threads, used.memory)

    def _within(self, ranks: int, threads: int, memory: float) -> Forecast:
        model, nev, startup = self.model, self.options.nev, ranks * self.startup_bytes
        method = choose_method(model, self.options, ranks, self._backend, memory - startup)
        footprint.require_countable(model.size, method, nev, self._backend)
        least = int(startup + footprint.least_bytes(model, method, self.options, ranks, self._backend))
        fits = least <= memory and self._is_indexable(ranks)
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
        return plain if method == "shift-invert" else self._with_filter(plain, memory)

    def _shape(self, plain: Forecast) -> tuple[tuning.Shape, int]:
        """With the bytes that the ranks hold before they have any vectors."""
        ranks, splits = plain.ranks, "both" if self.options.kernel == "compiled" else "rows"
        shape = tuning.choose_shape(
            self.options, self.model.size, self.nodes.share_out(ranks), splits, self.calibration.prefers_wide
        )
        operator = footprint.operator_bytes(self.model, shape.column_groups, shape.block_size, self._backend)
        return shape, ranks * self.startup_bytes + operator

    def _with_recurrence(
        self, plain: Forecast, shape: tuning.Shape, matvecs: float, regroupings: float, *,
        slowdown: float = 1.0, summed_bytes: float = 0.0,
    ) -> Forecast:  # fmt: skip
        """With the products and all that they take. `regroupings` counts single vectors."""
        measured, model, ranks, groups = self.calibration, self.model, plain.ranks, shape.column_groups
        plain_products = _BOUNDS_PRODUCTS + (self.nev if plain.method != "moments" else 0)
        if measured.rows is None:  # each rank takes whole columns
            waste, idle = math.ceil(shape.block_size / ranks) * ranks / shape.block_size, 1.0
            ghosts = plain_ghosts = Ghosts(0.0, 0.0, 0.0)
            packed_bytes = 0.0
        else:
            waste, idle = (
                tuning.filter_waste(shape, self.options, model.size, ranks),
                tuning.idle_factor(shape, self.options),
            )
            on_nodes = self.nodes.share_out(ranks)
            ghosts = measured.rows.ghosts(ranks // groups, on_nodes, self.options.kernel == "compiled")
            plain_ghosts = measured.rows.ghosts(ranks, on_nodes, by_kernel=False)
            packed_bytes = (3 * model.nonzeros + 8 * model.size) * groups * (groups > 1)
        work = Work(
            rows=model.size,
            number_bytes=(4 if self.options.single else 8) * (1 + model.is_complex),
            vector_number_bytes=8 * (1 + model.is_complex),
            products=matvecs * idle,
            block_size=shape.block_size * idle,
            product_bytes=measured.step_bytes[shape.wide],
            core_seconds=slowdown * matvecs * measured.step[shape.wide] * waste / plain.useful_cores,
            ghosts=ghosts,
            regroupings=regroupings * (groups > 1),
            plain_products=plain_products,
            plain_ghosts=plain_ghosts,
            spread_bytes=packed_bytes + 2 * ranks * summed_bytes,
        )
        seconds, limited_by, network_bytes = pace(work, self.nodes, ranks, plain.threads)
        return replace(
            plain,
            seconds=seconds,
            filter_seconds=seconds,
            block_size=shape.block_size,
            grid=f"{ranks // groups}x{groups}",
            matvecs=int(matvecs),
            limited_by=limited_by,
            network_bytes=network_bytes,
        )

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

    def _with_filter(self, plain: Forecast, memory: float) -> Forecast:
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
