"""A plan in words."""

import math

from ..parallel.runtime import WHY_NO_MPI
from ..units import format_bytes, format_seconds
from .forecasts.window import Forecast
from .plan import Plan

_WANTED = {"window": "{} pairs", "interval": "about {} pairs in the interval", "spectrum": "all {} levels"}


def _layout(forecast: Forecast) -> str:
    return f"{forecast.ranks} rank(s) × {forecast.threads} thread(s)"


def _time(forecast: Forecast) -> str:
    if forecast.seconds is None:
        return "not predicted: it depends on the fill-in of the factors"
    hours = forecast.seconds * forecast.ranks * forecast.threads / 3600
    return f"{format_seconds(forecast.seconds)} ({hours:{'.2g' if hours < 10 else ',.0f'}} CPU hours)"


def layout_arguments(plan: Plan, forecast: Forecast) -> list[str]:
    pinned = plan.layout_options(forecast)
    return [word for name, value in pinned.items() for word in (f"--{name.replace('_', '-')}", value)]


def describe(plan: Plan, time_limit: float | None, result_bytes: int) -> str:
    forecast = plan.forecast
    lines = {
        "problem": f"{plan.model}: {plan.size} rows, {_WANTED[plan.wanted].format(plan.nev)}",
        "prediction for": f"{forecast.method} on {_layout(forecast)}",
    }
    lines["prediction for"] += f", in {forecast.slices} slice(s)" * bool(forecast.slices)
    if forecast.matvecs is not None:
        blocks = f"block size {forecast.block_size}, grid {forecast.grid}"
        lines |= {"recurrence": blocks} if forecast.order is None else {"filter": f"order {forecast.order}, {blocks}"}
        lines["products"] = f"{forecast.matvecs} with {'U' if plan.values_are == 'phases' else 'H'}"
        lines["products"] += f", {forecast.restarts} thick restart(s)" * bool(forecast.restarts)
    lines["wall time"] = _time(forecast)
    if time_limit and forecast.seconds:
        lines["wall time"] += f", in {math.ceil(forecast.seconds / (0.9 * time_limit))} job(s) of that time limit"
    if forecast.limited_by:
        lines["limited by"] = forecast.limited_by
    if forecast.network_bytes:
        lines["between nodes"] = format_bytes(forecast.network_bytes)
    lines["memory"] = f"{format_bytes(forecast.memory_bytes)} over all ranks"
    lines["memory"] += ", and the factors" * (forecast.method == "shift-invert")
    lines["memory per rank"] = format_bytes(forecast.memory_bytes_per_rank)
    if forecast.method == "polfed" and forecast.checkpoint_bytes:
        lines["least memory"] = f"{format_bytes(forecast.least_memory_bytes)}, with thick restarts"
    if forecast.scratch_bytes:
        lines["scratch"] = format_bytes(forecast.scratch_bytes)
        if forecast.node_count > 1:
            lines["scratch"] += f", or {format_bytes(forecast.scratch_bytes / forecast.node_count)} a node"
    if forecast.method in ("band", "moments", "polfed") and forecast.checkpoint_bytes:
        lines["checkpoint"] = f"up to {format_bytes(forecast.checkpoint_bytes)}"
    lines["result file"] = format_bytes(result_bytes)
    nodes = plan.nodes
    lines["nodes"] = f"{nodes.count} with {nodes.cores} core(s) and {format_bytes(nodes.memory_bytes)} each"
    lines["  bandwidths"] = (
        f"{nodes.memory_bandwidth / 1e9:g} GB/s of memory and {8 * nodes.network_bandwidth / 1e9:g} Gbit/s of network "
        "each, assumed and not measured"
    )
    lines["fits"] = "yes" if forecast.fits else "no: too little memory, or too many entries for a rank's indices"
    if plan.suggestion is None or plan.nodes_needed is None:
        lines["suggestion"] = f"none fits; {'ask for fewer pairs, or ' * (plan.wanted != 'spectrum')}allow more memory"
    else:
        best, count = plan.suggestion, plan.nodes_needed
        lines["suggestion"] = f"{_layout(best)} on {count} node(s)"
        lines["suggestion"] += ", which is as fast as more" * (count < nodes.count)
        lines["  wall time"], lines["  memory"] = _time(best), f"{format_bytes(best.memory_bytes / count)} a node"
        lines["  sbatch"] = f"--nodes={count} --ntasks-per-node={best.ranks // count} --cpus-per-task={best.threads}"
        lines["  spectrum" if plan.wanted == "spectrum" else "  solve"] = " ".join(
            [*layout_arguments(plan, best), f"--threads {best.threads}"]
        )
        if max(best.ranks, nodes.count) > 1 and WHY_NO_MPI:
            lines["  note"] = (
                f"ranks need mpi4py (see docs/how-to/install.md); without it, use --threads {plan.nodes.cores}"
            )
    spectrum = f"a spectrum {'estimated from sampled rows' if plan.sampled else 'measured on H'}"
    lines["basis"] = f"this machine's speed, and {'evenly spread phases' if plan.values_are == 'phases' else spectrum}"
    return "\n".join(f"{name:<22}{text}" for name, text in lines.items())
