"""A forecast for the ranks that were asked for, and the best layout on the nodes that were named."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

from ..errors import InputError
from ..models.model import Model
from ..models.problem import as_problem
from ..parallel import node
from ..parallel.blas import blas_threads
from ..parallel.collective import on_every_rank
from ..parallel.runtime import Comm
from ..solvers.methods.choice import METHOD_TABLE, check_options
from ..solvers.request.costs import Workload
from ..solvers.request.options import Options
from .forecast import Forecast, Forecaster
from .layouts import best_layout, is_ours_to_lay_out
from .nodes import Nodes
from .samples.calibration import Calibration, calibrate

_LARGEST_SIZE = 10**12


@dataclass(frozen=True, kw_only=True)
class Plan:
    model: str
    size: int
    nev: int  # for an interval, an estimate
    wanted: str  # "window", "interval" or "spectrum"
    values_are: str
    sampled: bool
    nodes: Nodes
    forecast: Forecast
    suggestion: Forecast | None
    nodes_needed: int | None  # for the suggestion; more than `nodes` if those are too few, and fewer if that is as fast
    pins_layout: bool  # a job should name the method, the grid and the block
    needs_band: bool  # for a scratch folder, or for the split recurrence
    nodes_are_like_this_machine: bool  # neither their cores nor their memory was given
    is_indexable: bool  # the forecast's ranks can count their rows and entries

    def layout_options(self, forecast: Forecast) -> dict[str, str]:
        """What makes the solver run as forecast, beside the threads. By the names of the options."""
        if not self.pins_layout or forecast.grid is None:
            return {}
        pinned = {"method": forecast.method, "grid": forecast.grid, "block_size": str(forecast.block_size)}
        if self.needs_band and forecast.method != "band":  # it would refuse the request, where auto only warns
            del pinned["method"]
        return pinned

    def as_dict(self) -> dict[str, Any]:
        facts = asdict(self)
        del facts["pins_layout"], facts["needs_band"], facts["nodes_are_like_this_machine"], facts["is_indexable"]
        return facts.pop("forecast") | facts


def make_plan(
    model: Model,
    options: Options,
    comm: Comm,
    ranks: int | None,
    count: int | None,
    cores: int | None,
    memory: int | None,
    bandwidths: tuple[float, float] = (Nodes.network_bandwidth, Nodes.memory_bandwidth),
    observables: Sequence[str] = (),
) -> Plan:
    """Measure and forecast. What is None of the nodes' count, cores and memory is this machine's. Collective."""
    nodes_are_named = count is not None or cores is not None
    if ranks is None and options.grid is not None:
        ranks = options.grid[0] * options.grid[1]
    if model.size > _LARGEST_SIZE:
        raise InputError(f"the matrix has {model.size} rows: one vector of them alone would take terabytes")
    problem, options = as_problem(model, comm), options.for_size(model.size)
    work = Workload(problem, options, ranks or comm.size)
    check_options(work)  # as the solver would on any nodes, and before time is spent on measuring
    if options.method != "auto" and options.interval is None:
        METHOD_TABLE[options.method].require_countable(work)
    startup = node.resident_bytes()
    cores_here = len(set().union(*comm.allgather(node.usable_cores())))
    nodes = comm.bcast(Nodes(count or 1, cores or cores_here, memory or node.free_bytes() + startup, *bandwidths))
    calibration = _slowest_calibration(model, work)
    forecaster = Forecaster(problem, options, calibration, comm.bcast(startup), nodes, observables)

    suggestion = best_layout(replace(forecaster, options=replace(options, grid=None)))
    if ranks is None and nodes_are_named and suggestion is not None and suggestion.node_count <= nodes.count:
        forecast = suggestion
    else:
        ranks = ranks or (max(1, nodes.count * nodes.cores // options.threads) if nodes_are_named else comm.size)
        forecast = forecaster.forecast(ranks, options.threads)
    return Plan(
        model=model.name,
        size=model.size,
        nev=forecaster.nev,
        wanted="spectrum" if options.is_spectrum else "interval" if options.interval else "window",
        values_are="phases" if problem.is_unitary else "energies",
        sampled=calibration.sampled,
        nodes=nodes,
        forecast=forecast,
        suggestion=suggestion,
        nodes_needed=suggestion.node_count if suggestion else None,
        pins_layout=is_ours_to_lay_out(forecaster, suggestion or forecast),
        needs_band=options.needs_band,
        nodes_are_like_this_machine=cores is None and memory is None,
        is_indexable=forecaster.is_indexable(forecast.ranks),
    )


def _slowest_calibration(model: Model, work: Workload) -> Calibration:
    """All ranks measure at once, and so compete for memory as in a solve."""
    comm = work.problem.comm
    with blas_threads(1):
        calibration = on_every_rank(comm, lambda: calibrate(model, work))
    return max(comm.allgather(calibration), key=lambda each: each.step[each.prefers_wide])
