"""The search for the best method, block, grid, threads and number of nodes."""

import math
from collections.abc import Iterator
from dataclasses import replace

from ..errors import InputError
from ..parallel.grid import keeps_ghosts_on_nodes
from ..solvers.request.options import NARROWEST_BLOCK, Options
from ..solvers.request.tuning import FEWEST_ROWS_PER_CORE, FEWEST_ROWS_PER_RANK, MOST_STARTING_COLUMNS, widest_block
from .forecast import Forecast, Forecaster

_MOST_NODES = 4096
_MOST_THREADS = 16  # more would span NUMA domains, so only memory is a reason for them
_AS_FAST = 1.05  # the forecast cannot tell such times apart
_SAFE_SHARE = 0.92  # of the memory
_MOST_COLUMNS_FOR_RANKS, _MOST_COLUMNS = 256, 1024  # that a spectrum and a solve take
_FILTERS = ("band", "polfed", "krylov-schur", "moments")


def best_layout(forecaster: Forecaster) -> Forecast | None:
    """The best forecast on at most the forecaster's nodes; or, if those are too few, on the fewest that will do."""
    count = forecaster.nodes.count
    if fitting := _fitting(forecaster):
        while count > 1 and fitting[0].seconds is not None and (on_fewer := _on(forecaster, count // 2)):
            count, fitting = count // 2, fitting + on_fewer
        return _best_of(fitting, forecaster)
    least = forecaster.forecast(count, 1).least_memory_bytes
    if least > (forecaster.options.max_memory or math.inf):
        return None
    count = max(count + 1, least // forecaster.nodes.memory_bytes)
    while count <= _MOST_NODES:
        if fitting := _on(forecaster, count):
            return _best_of(fitting, forecaster)
        count += 1 + count // 10
    return None


def _on(forecaster: Forecaster, count: int) -> list[Forecast]:
    try:
        return _fitting(forecaster.on(count))
    except InputError:  # with other memory, auto takes a method that refuses this request
        return []


def _fitting(forecaster: Forecaster) -> list[Forecast]:
    """Every split of the cores into ranks × threads, with every method and grid that is worth a look."""
    nodes, size, forecasts = forecaster.nodes, forecaster.problem.size, []
    # In a small matrix, further cores would only wait for each other.
    most = max(1, size // (FEWEST_ROWS_PER_RANK * nodes.count))
    cores = nodes.cores if nodes.cores <= most else 1 << (most.bit_length() - 1)
    for threads in (threads for threads in range(1, cores + 1) if cores % threads == 0):
        ranks = nodes.count * cores // threads
        own = forecaster.forecast(ranks, threads)
        if own.grid is not None and threads > 1 and size < FEWEST_ROWS_PER_CORE * threads:
            continue
        forecasts.append(own)
        if is_ours_to_lay_out(forecaster, own) and own.least_memory_bytes <= 2 * forecaster.memory:
            others = (replace(forecaster, options=options) for options in _alternatives(forecaster, own))
            forecasts += [other.forecast(ranks, threads) for other in others]
    return [each for each in forecasts if each.fits and each.memory_bytes_per_rank <= nodes.memory_bytes]


def is_ours_to_lay_out(forecaster: Forecaster, own: Forecast) -> bool:
    """Whether a plan may fix the grid and block. They would keep `auto` from turning to a direct method."""
    is_many_body = forecaster.problem.basis is not None or forecaster.problem.is_unitary
    return own.method in _FILTERS and (is_many_body or not forecaster.options.leaves_method_open)


def _alternatives(forecaster: Forecaster, own: Forecast) -> Iterator[Options]:
    """The same request with other methods, grids and blocks than the solver's `own` choice."""
    options, ranks = forecaster.options, own.ranks
    assert own.block_size is not None
    if forecaster.problem.is_unitary:
        if options.block_size is None and 1 < own.block_size < ranks <= _MOST_COLUMNS_FOR_RANKS:
            yield replace(options, method=options.method if options.scratch else own.method, block_size=ranks)
        return
    may_be_polfed = own.method == "band" and options.method == "auto" and not options.needs_band
    for groups in _column_groups(forecaster, own):
        for method in [options.method, *["polfed"] * may_be_polfed]:
            yield replace(options, method=method, grid=(ranks // groups, groups))


def _column_groups(forecaster: Forecaster, own: Forecast) -> list[int]:
    """The numbers of column groups that keep their ghosts on a node, and need no wastefully wide block."""
    options, ranks = forecaster.options, own.ranks
    if options.kernel != "compiled" or own.method == "krylov-schur":
        return []
    if options.is_spectrum:  # its groups meet after every step, so none is free of the network
        most = (options.block_size or MOST_STARTING_COLUMNS) // NARROWEST_BLOCK
        return [groups for groups in range(2, min(ranks, most) + 1) if ranks % groups == 0]
    on_nodes, lanes = forecaster.nodes.share_out(ranks), 8 if options.single else 4
    widest = min(max(own.block_size or 0, widest_block(forecaster.nev)), _MOST_COLUMNS)
    most = options.block_size or widest // lanes
    divisors = (groups for groups in range(1, min(ranks, most) + 1) if ranks % groups == 0)
    return [groups for groups in divisors if keeps_ghosts_on_nodes(ranks // groups, on_nodes)]


def _best_of(forecasts: list[Forecast], forecaster: Forecaster) -> Forecast:
    """Of those as fast as the fastest, the one on the fewest nodes, and then with the least memory."""

    def risk(each: Forecast) -> tuple[bool, int]:
        is_tight = each.memory_bytes > _SAFE_SHARE * each.node_count * forecaster.nodes.memory_bytes
        return is_tight, max(each.threads, _MOST_THREADS)

    least_risk = min(map(risk, forecasts))
    safest = [each for each in forecasts if risk(each) == least_risk]
    if safest[0].seconds is None:  # MUMPS works on ranks
        return max(safest, key=lambda each: each.ranks)
    fastest = min(each.seconds or 0.0 for each in safest)
    fast = [each for each in safest if (each.seconds or 0.0) <= _AS_FAST * fastest]
    return min(fast, key=lambda each: (each.node_count, each.memory_bytes))
