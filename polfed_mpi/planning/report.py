"""A plan in words."""

import math

from ..parallel.runtime import WHY_NO_MPI
from ..units import format_bytes, format_seconds
from .forecast import Forecast
from .plan import Plan

_WANTED = {"window": "{:,} pairs", "interval": "about {:,} pairs in the interval", "spectrum": "all {:,} levels"}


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
    """One fact a line: the work, what it takes, the nodes, and the best layout on them."""
    lines = _work(plan, time_limit) | _space(plan.forecast, result_bytes) | _nodes(plan) | _suggestion(plan)
    spectrum = f"a spectrum {'estimated from sampled rows' if plan.sampled else 'measured on H'}"
    spectrum = "evenly spread phases" if plan.values_are == "phases" else spectrum
    lines["based on"] = f"this machine's speed, and {spectrum}"
    return "\n".join(f"{name:<22}{text}" for name, text in lines.items())


def _work(plan: Plan, time_limit: float | None) -> dict[str, str]:
    forecast = plan.forecast
    lines = {
        "problem": f"{plan.model}: {plan.size:,} rows, {_WANTED[plan.wanted].format(plan.nev)}",
        "prediction for": f"{forecast.method} on {_layout(forecast)}",
    }
    lines["prediction for"] += ", split recurrence" * (forecast.recurrence == "split")
    lines["prediction for"] += f", in {forecast.slices} slice(s)" * bool(forecast.slices)
    if forecast.matvecs is not None:
        blocks = f"block size {forecast.block_size}, grid {forecast.grid}"
        lines |= {"recurrence": blocks} if forecast.order is None else {"filter": f"order {forecast.order}, {blocks}"}
        lines["products"] = f"{forecast.matvecs:,} with {'U' if plan.values_are == 'phases' else 'H'}"
        lines["products"] += f", {forecast.restarts} thick restart(s)" * bool(forecast.restarts)
    lines["wall time"] = _time(forecast)
    if time_limit and forecast.seconds:
        lines["wall time"] += f", in {math.ceil(forecast.seconds / (0.9 * time_limit))} job(s) of that time limit"
    if forecast.limited_by:
        lines["limited by"] = forecast.limited_by
    if forecast.network_bytes:
        lines["between nodes"] = format_bytes(forecast.network_bytes)
    return lines


def _space(forecast: Forecast, result_bytes: int) -> dict[str, str]:
    lines = {"memory": f"{format_bytes(forecast.memory_bytes)} over all ranks"}
    lines["memory"] += ", and the factors" * (forecast.method == "shift-invert")
    lines["memory per rank"] = format_bytes(forecast.memory_bytes_per_rank)
    if forecast.method == "polfed" and forecast.checkpoint_bytes:
        lines["least memory"] = f"{format_bytes(forecast.least_memory_bytes)}, with thick restarts"
    if forecast.scratch_bytes:
        lines["scratch"] = format_bytes(forecast.scratch_bytes)
        if forecast.node_count > 1:
            lines["scratch"] += f", or {format_bytes(forecast.scratch_bytes / forecast.node_count)} a node"
    if forecast.method in ("band", "moments", "polfed") and forecast.checkpoint_bytes:
        lines["checkpoint"] = f"up to {format_bytes(forecast.checkpoint_bytes)} on disk, if the job keeps one"
    return lines | {"result file": format_bytes(result_bytes)}


def _nodes(plan: Plan) -> dict[str, str]:
    nodes = plan.nodes
    lines = {"nodes": f"{nodes.count} with {nodes.cores} core(s) and {format_bytes(nodes.memory_bytes)} each"}
    if plan.nodes_are_like_this_machine:
        lines["nodes"] += ", as here; for others, give --cores-per-node and --memory-per-node"
    lines["  bandwidths"] = (
        f"{nodes.memory_bandwidth / 1e9:g} GB/s of memory and {8 * nodes.network_bandwidth / 1e9:g} Gbit/s of network "
        "each, assumed and not measured"
    )
    shortage = "too little memory" if plan.is_indexable else "too many rows or entries for this PETSc's 32-bit indices"
    return lines | {"fits": "yes" if plan.forecast.fits else f"no: {shortage}"}


def _suggestion(plan: Plan) -> dict[str, str]:
    if (best := plan.suggestion) is None:
        return {"suggestion": f"none fits; {'ask for fewer pairs, or ' * (plan.wanted != 'spectrum')}allow more memory"}
    count = best.node_count
    lines = {"suggestion": f"{_layout(best)} on {count} node(s)"}
    lines["suggestion"] += ", which is as fast as more" * (count < plan.nodes.count)
    if best != plan.forecast:
        lines["  wall time"] = _time(best)
    lines["  memory"] = f"{format_bytes(best.memory_bytes / count)} a node"
    lines["  sbatch"] = f"--nodes={count} --ntasks-per-node={best.ranks // count} --cpus-per-task={best.threads}"
    command = "spectrum" if plan.wanted == "spectrum" else "solve"
    lines[f"  {command}"] = " ".join([*layout_arguments(plan, best), f"--threads {best.threads}"])
    if max(best.ranks, plan.nodes.count) > 1 and WHY_NO_MPI:
        lines["  note"] = (
            "ranks need mpi4py, which this installation lacks (see docs/how-to/install.md); "
            f"without it, use one node and --threads {plan.nodes.cores}"
        )
    return lines
