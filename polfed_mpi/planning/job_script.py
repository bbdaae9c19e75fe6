"""The SLURM script that carries out a plan for one solve or spectrum. Most templates in jobs/ are such scripts."""

import math
import os
import shlex
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from ..errors import InputError
from ..units import format_bytes, format_seconds
from .forecast import Forecast
from .plan import Plan
from .report import layout_arguments

_USUAL_TIME_LIMIT = 24 * 3600.0
_MARGIN, _START_AND_END_SECONDS = 2.0, 600.0  # the bandwidths are guesses, and the observables' time is not counted
_RESUMABLE = ("band", "polfed", "moments")
_MOST_REQUEUES = 20
_SITE = "# Add the #SBATCH lines that your site needs here, such as --account and --partition."
_RUN = '"${LAUNCH[@]}" "$POLFED" "${COMMAND[@]}" "${LAYOUT[@]}" --threads "$SLURM_CPUS_PER_TASK" -o "$OUTPUT"'
_END_ON_A_CRASH = "export SLURM_KILL_BAD_EXIT=1  # or the other ranks could wait for one that has crashed"
_RUN_AND_REQUEUE = """\
# One job of an array has the id of the whole array.
job=${SLURM_ARRAY_JOB_ID:-$SLURM_JOB_ID}${SLURM_ARRAY_JOB_ID:+_$SLURM_ARRAY_TASK_ID}
time_left=$(squeue --noheader --format=%L --jobs="$job")
# This file tells a stop from a crash. srun's status may be that of a rank that it killed on the way out.
stopped=slurm-$job.stopped
rm -f "$stopped"
RUN --checkpoint "$CHECKPOINT" --time-limit "$time_left" --stop-file "$stopped" &
launcher=$!
# `scancel --batch --signal=USR1` reaches this script alone. The signal ends a wait, so wait again.
trap 'kill -USR1 $launcher; signalled=1' USR1
signalled=1
while ((signalled)); do
    signalled=0
    wait $launcher
    status=$?
done
if [[ -e $stopped ]]; then
    status=75
    rm "$stopped"
fi
if ((status == 75 && ${SLURM_RESTART_COUNT:-0} < MOST_REQUEUES)); then
    scontrol requeue "$job"
fi
exit $status"""


class Expanded(str):
    """Our own text, whose variables the shell is meant to expand."""


def quoted(text: str) -> str:
    """Quotes text as one word on one line. sbatch would obey a line that starts with #SBATCH, and refuses a \\r."""
    if isinstance(text, Expanded):
        return text
    if text.isprintable():
        return shlex.quote(text)
    return "$'" + "".join(f"\\x{byte:02x}" for byte in os.fsencode(text)) + "'"


def _slurm_time(seconds: float) -> str:
    hours, minutes = divmod(math.ceil(seconds / 60), 60)
    return f"{hours:02}:{minutes:02}:00"


@dataclass(frozen=True, kw_only=True)
class JobScript:
    """The resources and the command of one job. With a checkpoint, the job requeues itself until it is done."""

    comments: Sequence[str]  # our own text
    program: str
    command: Sequence[str]  # the subcommand, the problem, and what is wanted of it
    layout: Sequence[str]  # the arguments that suit only these nodes
    nodes: int
    ranks_per_node: int
    threads: int
    memory_bytes: int  # of each node
    seconds: float
    output: str = "result.h5"
    checkpoint: str | None = None
    scratch: str | None = None

    def text(self) -> str:
        return "\n".join([*self._requests(), "", *self._settings(), "", _END_ON_A_CRASH, self._body(), ""])

    def _requests(self) -> list[str]:
        mebibytes = max(1, self.memory_bytes >> 20)
        requests = [
            "job-name=polfed",
            f"nodes={self.nodes}",
            f"ntasks-per-node={self.ranks_per_node}",
            f"cpus-per-task={self.threads}",
            f"mem={mebibytes}M" if mebibytes % 1024 else f"mem={mebibytes // 1024}G",
            f"time={_slurm_time(self.seconds)}",
            *(["requeue", "open-mode=append"] if self.checkpoint else []),
        ]
        return [
            "#!/bin/bash",
            *(f"# {line}" for line in self.comments),
            *(f"#SBATCH --{each}" for each in requests),
            _SITE,
        ]

    def _settings(self) -> list[str]:
        lines = [
            "# Load your site's modules here.",
            f"POLFED={quoted(self.program)}",
            'LAUNCH=(srun --mpi=pmix --cpus-per-task="$SLURM_CPUS_PER_TASK")'
            '  # or (mpirun --map-by "slot:PE=$SLURM_CPUS_PER_TASK")',
            f"COMMAND=({' '.join(map(quoted, self.command))})",
            f"LAYOUT=({' '.join(map(quoted, self.layout))})  # for this problem on these nodes; () is automatic",
            f"OUTPUT={quoted(self.output)}  # in an array, each job needs its own",
        ]
        if self.scratch:
            lines.append(f"SCRATCH={quoted(self.scratch)}  # best a disk in each node")
        if self.checkpoint:
            lines.append(f"CHECKPOINT={quoted(self.checkpoint)}  # large, shared by all nodes, and this job's own")
            lines.append(f"MOST_REQUEUES={_MOST_REQUEUES}")
        return [*lines, "# ---- Nothing below needs editing. ----"]

    def _body(self) -> str:
        more = ['--scratch "$SCRATCH"'] if self.scratch else []
        if self.checkpoint:
            return _RUN_AND_REQUEUE.replace("RUN", " ".join([_RUN, "\\\n   ", *more]))
        return " ".join([_RUN, *more])


def forecast_to_run(plan: Plan, ranks_are_given: bool) -> Forecast:
    """The forecast that the job is to follow. Refuses what SLURM or the solver would."""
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
    """The script for a forecast. It gets a checkpoint, and requeues itself, if it may outlast the time limit."""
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
