"""The job that carries out a plan."""

import sys
from collections.abc import Sequence
from pathlib import Path

from ..errors import InputError
from ..units import format_bytes, format_seconds
from .forecasts.forecast import Forecast
from .job_script import JobScript
from .plan import Plan
from .report import layout_arguments

_USUAL_TIME_LIMIT = 24 * 3600.0
_MARGIN, _START_AND_END_SECONDS = 2.0, 600.0  # the bandwidths are guesses, and the observables' time is not counted
_RESUMABLE = ("band", "polfed", "moments")


def forecast_to_run(plan: Plan, ranks_are_given: bool) -> Forecast:
    """Refuses what SLURM or the solver would."""
    forecast, nodes = plan.forecast if ranks_are_given else plan.suggestion, plan.nodes
    if forecast is None or not forecast.fits:
        raise InputError("this job does not fit, so there is no script for it; plan it without --script to see why")
    if forecast.ranks % forecast.node_count:
        raise InputError(f"a job script needs as many ranks on each node, not {forecast.ranks} on {nodes.count} nodes")
    if (cores := forecast.ranks // forecast.node_count * forecast.threads) > nodes.cores:
        raise InputError(f"these ranks and threads need {cores} cores on a node, and --cores-per-node is {nodes.cores}")
    return forecast


def job_for(
    plan: Plan, forecast: Forecast, command: Sequence[str], *,
    output: str, checkpoint: str | None, scratch: str | None, time_limit: float | None,
) -> JobScript:  # fmt: skip
    """It gets a checkpoint, and requeues itself, if it may outlast the time limit."""
    limit = time_limit or _USUAL_TIME_LIMIT
    needed = limit if forecast.seconds is None else _MARGIN * forecast.seconds + _START_AND_END_SECONDS
    if needed > limit and forecast.method in _RESUMABLE:
        checkpoint = checkpoint or "checkpoint"
    elif forecast.seconds and forecast.seconds > limit:
        raise InputError(
            f"{forecast.method} cannot be saved and resumed, and needs {format_seconds(forecast.seconds)}: "
            "raise --time-limit, or choose another --method"
        )
    prediction = f"{forecast.method}, {format_bytes(forecast.memory_bytes)}"
    prediction += f", {format_seconds(forecast.seconds)}" if forecast.seconds else " and the factors"
    beside_python = Path(sys.executable).with_name("polfed-mpi")
    return JobScript(
        comments=[
            f"From `polfed-mpi plan`, which predicts: {prediction}.",
            "Submit it in the folder where you planned.",
        ],
        program=str(beside_python) if beside_python.exists() else "polfed-mpi",
        command=command,
        layout=layout_arguments(plan, forecast),
        nodes=forecast.node_count,
        ranks_per_node=forecast.ranks // forecast.node_count,
        threads=forecast.threads,
        memory_bytes=plan.nodes.memory_bytes,
        seconds=min(needed, limit),
        output=output,
        checkpoint=checkpoint,
        scratch=scratch,
    )
