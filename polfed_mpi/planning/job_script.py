"""A SLURM script for one solve or spectrum. `plan` writes these, and the templates in jobs/ are made of them."""

import math
import os
import shlex
from collections.abc import Sequence
from dataclasses import dataclass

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
    """One word for bash, on one line. sbatch would read a line of it that starts with #SBATCH, and refuses a \\r."""
    if isinstance(text, Expanded):
        return text
    if text.isprintable():
        return shlex.quote(text)
    return "$'" + "".join(f"\\x{byte:02x}" for byte in os.fsencode(text)) + "'"


def slurm_time(seconds: float) -> str:
    hours, minutes = divmod(math.ceil(seconds / 60), 60)
    return f"{hours:02}:{minutes:02}:00"


@dataclass(frozen=True, kw_only=True)
class JobScript:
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
            f"time={slurm_time(self.seconds)}",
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
