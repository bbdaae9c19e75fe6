"""What all kinds of forecast share: the nodes, the cost of products with H, and the observables. Allocates nothing."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace

from ...backends.interface import Backend
from ...models.circuits.unitary_model import UnitaryModel
from ...models.model import Model
from ...models.problem import entries_fit_indices
from ...observables.needs import Sizes, working_bytes
from ...solvers.request import tuning
from ...solvers.request.options import Options
from ..nodes import Nodes
from ..samples.calibration import Calibration, backend_for
from ..samples.ghosts import Ghosts
from .pace import Work, pace

_THREAD_EFFICIENCY = 0.76  # the least measured for two threads, and assumed for more
_BOUNDS_PRODUCTS = 300  # Lanczos steps, to find the spectrum's ends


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
class Forecaster(ABC):
    """Prices one request on any ranks and threads. Each kind of request has a subclass."""

    model: Model
    options: Options
    calibration: Calibration
    startup_bytes: int  # of one rank
    nodes: Nodes
    observables: Sequence[str] = ()  # that are measured after the solve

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

    def is_indexable(self, ranks: int) -> bool:
        backend = self._backend
        return self.model.size <= backend.index_limit and entries_fit_indices(self.model.nonzeros, ranks, backend)

    def forecast(self, ranks: int, threads: int) -> Forecast:
        """The ranks are spread evenly over the nodes."""
        used = self.on(min(ranks, self.nodes.count))
        return used._with_observables(used._within(ranks, threads, used.memory))

    @abstractmethod
    def _within(self, ranks: int, threads: int, memory: float) -> Forecast:
        """The solve alone, in so many bytes for all ranks together."""

    def _with_observables(self, solve: Forecast) -> Forecast:
        """They are measured one at a time, once the solver has freed all but the eigenvectors."""
        if not self.observables:
            return solve
        sizes = Sizes(self.model.basis, self.model.size, self.nev, self.model.is_complex, solve.ranks)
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
