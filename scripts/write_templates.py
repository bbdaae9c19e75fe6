"""Writes the templates in jobs/ that run one solve or spectrum. Their layouts are those of docs/how-to/planning.md."""

from functools import partial
from pathlib import Path

from polfed_mpi.planning.job_script import Expanded, JobScript

GIB, HOUR = 1 << 30, 3600
_PLAN = "`polfed-mpi plan --script` writes such a job for your own problem and nodes."
_job = partial(JobScript, program=Expanded("$HOME/polfed-mpi/.venv/bin/polfed-mpi"), ranks_per_node=4, threads=16)


def _solve(L: int, nev: int = 2000) -> list[str]:
    return f"solve --model xxz -L {L} -W 3 --seed 1 --nev {nev} --observables entropy".split()


def _band(grid: str, block_size: int) -> list[str]:
    return f"--method band --grid {grid} --block-size {block_size}".split()


TEMPLATES = {
    "one-node": _job(
        comments=["One solve on one node.", _PLAN],
        command=_solve(20, 1000), layout=[],
        nodes=1, ranks_per_node=8, threads=1, memory_bytes=16 * GIB, seconds=HOUR,
    ),
    "many-nodes": _job(
        comments=["One solve on several nodes, with threads inside each rank.", _PLAN],
        command=_solve(24), layout=_band("1x8", 32),
        nodes=2, memory_bytes=120 * GIB, seconds=6 * HOUR,
    ),
    "long-solve": _job(
        comments=["A solve that outlasts the queue's limit: it saves as it goes, stops in time, and requeues.", _PLAN],
        command=_solve(26), layout=_band("1x16", 64), checkpoint="checkpoint",
        nodes=4, memory_bytes=240 * GIB, seconds=24 * HOUR,
    ),
    "node-scratch": _job(
        comments=["A long solve whose vectors lie on the nodes' own disks, here 240 GiB on each.", _PLAN],
        command=_solve(28), layout=_band("2x16", 64), checkpoint="checkpoint",
        scratch=Expanded("${SLURM_TMPDIR:-${TMPDIR:-/tmp}}"),
        nodes=8, memory_bytes=120 * GIB, seconds=24 * HOUR,
    ),
    "whole-spectrum": _job(
        comments=["All levels, without eigenvectors. It saves as it goes. More nodes gain little here.", _PLAN],
        command=["spectrum", "--model", "xxz", "-L", "24", "-W", "3", "--seed", "1"],
        layout=["--method", "moments", "--grid", "4x1"], checkpoint="checkpoint",
        nodes=1, memory_bytes=16 * GIB, seconds=24 * HOUR,
    ),
}  # fmt: skip

if __name__ == "__main__":
    for name, job in TEMPLATES.items():
        (Path(__file__).parents[1] / "jobs" / f"{name}.sbatch").write_text(job.text())
