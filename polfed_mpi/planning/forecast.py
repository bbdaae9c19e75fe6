"""Turns a method's own cost into the time and memory that a request takes on given nodes. Allocates nothing."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..models.problem import Problem
from ..models.problem.facts import entries_fit_indices
from ..observables.needs import Sizes, working_bytes
from ..solvers.interval.slices import NARROWEST_SLICE, WIDEST_SLICE, padded
from ..solvers.methods.choice import METHOD_TABLE, choose_method, least_bytes, walls_come_first
from ..solvers.request import tuning
from ..solvers.request.costs import Cost, Workload, backend_for
from ..solvers.request.options import Options
from ..solvers.request.tuning import Shape
from .nodes import Nodes
from .pace import Traffic, pace
from .samples.calibration import Calibration
from .samples.ghosts import Ghosts

_THREAD_EFFICIENCY = 0.76  # the least measured for two threads, and assumed for more
_BOUNDS_PRODUCTS = 300  # Lanczos steps, to find the spectrum's ends
_SLICES_FORECAST = 5  # the others are taken to be like their neighbours


@dataclass(frozen=True)
class Forecast:
    """The cost of one layout. What is None does not apply to the method, or cannot be predicted."""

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
    recurrence: str | None = None  # of the band method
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
    """Prices one request on any ranks and threads."""

    problem: Problem
    options: Options
    calibration: Calibration
    startup_bytes: int  # of one rank
    nodes: Nodes
    observables: Sequence[str] = ()  # that are measured after the solve

    @property
    def memory(self) -> int:
        """The bytes for all ranks together, start-up included."""
        total = self.nodes.count * self.nodes.memory_bytes
        return min(total, self.options.max_memory or total)

    def on(self, count: int) -> "Forecaster":
        return replace(self, nodes=replace(self.nodes, count=count))

    @property
    def nev(self) -> int:
        """The levels that the result will hold."""
        if self.options.interval is None:
            return self.options.nev
        below, up_to = self._levels_below_ends()
        return round(up_to - below)

    def is_indexable(self, ranks: int) -> bool:
        problem, backend = self.problem, backend_for(self.problem, self.options)
        return problem.size <= backend.index_limit and entries_fit_indices(problem.nonzeros, ranks, backend)

    def forecast(self, ranks: int, threads: int) -> Forecast:
        """The forecast for these ranks, spread evenly over the nodes."""
        used = self.on(min(ranks, self.nodes.count))
        solve = used._interval if self.options.interval else used._one_solve
        return used._with_observables(solve(ranks, threads, used.memory))

    def _one_solve(self, ranks: int, threads: int, memory: float, method: str | None = None) -> Forecast:
        """A window or a whole spectrum, in so many bytes for all ranks together, by the solver's own rules."""
        startup, measured = ranks * self.startup_bytes, self.calibration
        work = Workload(self.problem, replace(self.options, threads=threads), ranks, measured.hopping)
        method = method or choose_method(work, memory - startup)
        method = "shift-invert" if measured.has_walls and walls_come_first(work, method) else method
        METHOD_TABLE[method].require_countable(work)
        least = int(startup + least_bytes(method, work))
        fits = least <= memory and self.is_indexable(ranks)
        is_direct = METHOD_TABLE[method].is_direct
        shape = Shape(1, 1, wide=False) if is_direct else self._shape(work)
        # A solve that cannot fit is described as it would run with memory enough.
        cost = METHOD_TABLE[method].cost(work, measured.outlook(shape, memory - startup if fits else math.inf))
        if cost is None:
            by_polfed = replace(self, options=replace(self.options, method="polfed", recurrence="auto", scratch=None))
            return by_polfed._one_solve(ranks, threads, memory, "polfed")
        total = max(startup + cost.memory, least)
        # Threads speed up the dense steps by about their square root.
        other = ((measured.assembly + cost.shared_seconds) / ranks + cost.serial_seconds) / math.sqrt(threads)
        forecast = Forecast(
            method, ranks, threads, self.nodes.count, fits and total <= memory, total,
            memory_bytes_per_rank=(total - cost.on_first_rank) // ranks + cost.on_first_rank,
            least_memory_bytes=least,
            seconds=other if math.isfinite(other) else None,
            recurrence=cost.recurrence,
            order=cost.order,
            restarts=cost.restarts,
            checkpoint_bytes=cost.checkpoint_bytes,
            scratch_bytes=cost.scratch_bytes,
        )  # fmt: skip
        return forecast if is_direct else self._with_recurrence(forecast, work, shape, cost)

    def _shape(self, work: Workload) -> Shape:
        """The grid and the block that the solver would choose."""
        options, ranks = work.options, work.ranks
        if options.is_spectrum:
            return tuning.spectrum_shape(options, ranks, splits_only_columns=self.problem.is_unitary)
        if self.problem.is_unitary:
            return Shape(ranks, tuning.unitary_block_size(options, ranks), wide=False)
        splits = "both" if options.kernel == "compiled" else "rows"
        return tuning.choose_shape(
            options, work.size, self.nodes.share_out(ranks), splits, self.calibration.prefers_wide
        )

    def _with_recurrence(self, forecast: Forecast, work: Workload, shape: Shape, cost: Cost) -> Forecast:
        """Add the recurrence's time, which the cores, the memory's bandwidth or the network may set."""
        measured, problem, ranks, groups = self.calibration, self.problem, work.ranks, shape.column_groups
        if measured.rows is None:  # each rank takes whole columns
            waste, idle = math.ceil(shape.block_size / ranks) * ranks / shape.block_size, 1.0
            ghosts = plain_ghosts = Ghosts(0.0, 0.0, 0.0)
            packed_bytes = 0.0
        else:
            waste, idle = (
                tuning.filter_waste(shape, self.options, work.size, ranks),
                tuning.idle_factor(shape, self.options),
            )
            on_nodes = self.nodes.share_out(ranks)
            ghosts = measured.rows.ghosts(ranks // groups, on_nodes, self.options.kernel == "compiled")
            plain_ghosts = measured.rows.ghosts(ranks, on_nodes, by_kernel=False)
            packed_bytes = (3 * problem.nonzeros + 8 * work.size) * groups * (groups > 1)
        traffic = Traffic(
            rows=work.size,
            number_bytes=(4 if self.options.single else 8) * (1 + problem.is_complex),
            vector_number_bytes=8 * (1 + problem.is_complex),
            products=cost.products * idle,
            block_size=shape.block_size * idle,
            product_bytes=measured.step_bytes[shape.wide] * (cost.slowdown if cost.recurrence else 1),
            core_seconds=cost.slowdown * cost.products * measured.step[shape.wide] * waste / forecast.useful_cores,
            ghosts=ghosts,
            regroupings=cost.regroupings * (groups > 1),
            plain_products=_BOUNDS_PRODUCTS + work.vectors,
            plain_ghosts=plain_ghosts,
            spread_bytes=packed_bytes + 2 * ranks * cost.summed_bytes,
        )
        seconds, limited_by, network_bytes = pace(traffic, self.nodes, ranks, forecast.threads)
        return replace(
            forecast,
            seconds=(forecast.seconds or 0.0) + seconds,
            filter_seconds=seconds,
            block_size=shape.block_size,
            grid=f"{ranks // groups}x{groups}",
            matvecs=int(cost.products),
            limited_by=limited_by,
            network_bytes=network_bytes,
        )

    def _with_observables(self, solve: Forecast) -> Forecast:
        """Add the observables, which are measured one at a time once the solver keeps only the eigenvectors."""
        if not self.observables:
            return solve
        sizes = Sizes(self.problem.basis, self.problem.size, self.nev, self.problem.is_complex, solve.ranks)
        vectors = 0 if solve.scratch_bytes else sizes.rows * sizes.vectors * sizes.itemsize
        working = max(working_bytes(name, sizes) for name in self.observables)
        total = solve.ranks * self.startup_bytes + vectors + working
        return replace(
            solve,
            fits=solve.fits and total <= self.memory,
            memory_bytes=max(solve.memory_bytes, total),
            memory_bytes_per_rank=max(solve.memory_bytes_per_rank, total // solve.ranks),
            least_memory_bytes=max(solve.least_memory_bytes, total),
        )

    def _levels_below_ends(self) -> tuple[float, float]:
        """The number of levels below each end of the interval."""
        measured, (low, high) = self.calibration, self.options.interval
        if measured.staircase is None:  # phases
            return 0.0, self.problem.size * min(1.0, (high - low) / math.tau)
        low, high = (measured.bounds.rescaled(measured.units.inward(end)) for end in (low, high))
        return measured.staircase.levels_below(low), measured.staircase.levels_below(high)

    def _interval(self, ranks: int, threads: int, memory: float) -> Forecast:
        """An interval is the sum of its slices, of which it takes the fewest that fit with room to spare."""
        slices, (below, up_to) = 1, self._levels_below_ends()
        whole, free = self._slice(below, up_to).options, memory - ranks * self.startup_bytes
        if whole.nev > WIDEST_SLICE and choose_method(Workload(self.problem, whole, ranks), free) != "dense":
            slices = math.ceil(self.nev / (2 * WIDEST_SLICE - padded(WIDEST_SLICE)))
        widest = forecast = self._in_slices(slices, ranks, threads, memory)
        while (not forecast.fits or forecast.restarts) and self.nev / slices > NARROWEST_SLICE:
            if forecast.method == "dense" or self._kept_bytes(self.nev) > memory:
                break
            slices += 1 + slices // 2
            forecast = self._in_slices(slices, ranks, threads, memory)
        return forecast if forecast.fits else widest

    def _kept_bytes(self, pairs: float) -> int:
        """The memory that the finished slices take."""
        return 0 if self.options.scratch else self._vector_bytes(pairs)

    def _vector_bytes(self, pairs: float) -> int:
        return int(pairs * self.problem.size * backend_for(self.problem, self.options).scalar.itemsize)

    def _slice(self, below: float, up_to: float) -> "Forecaster":
        """The forecaster of the slice that holds the levels between these two counts."""
        measured, size = self.calibration, self.problem.size
        nev = min(padded(up_to - below), size)
        if measured.staircase is not None:
            first = float(np.clip((below + up_to - nev) / 2, 0, size - nev))
            low, high = map(measured.staircase.energy_above, (first, first + nev))
            measured = replace(measured, sigma=(low + high) / 2, density=nev / (high - low))
        return replace(self, options=self.options.for_slice(nev), calibration=measured)

    def _in_slices(self, slices: int, ranks: int, threads: int, memory: float) -> Forecast:
        below, up_to = self._levels_below_ends()
        each, looked_at = (up_to - below) / slices, min(slices, _SLICES_FORECAST)
        earlier = each * (slices - 1)
        kept = self._kept_bytes(earlier)
        starts = below + (up_to - below) * (np.arange(looked_at) + 0.5) / looked_at - each / 2
        parts = [self._slice(start, start + each)._one_solve(ranks, threads, memory - kept) for start in starts]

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
