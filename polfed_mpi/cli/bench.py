"""polfed-mpi bench"""

import shlex
from pathlib import Path

import click

from ..errors import InputError
from ..parallel.launcher import launch
from ..units import parse_bytes
from ..validation import number_or_text, whole_number
from .solve_options import PATH, seconds_from

_EVERYONE = "band,polfed,pardiso,shift-invert,stfilter,stfilter-chebyshev,petsc-shell,scipy,dense"


def _numbers(text: str) -> list[int]:
    return [whole_number("each", number_or_text(part), 1) for part in text.split(",")]


def _words(text: str) -> list[str]:
    if not (words := shlex.split(text)):
        raise ValueError("the command is empty")
    return words


def _refuse_ignored(suite: str, contenders: str) -> None:
    context = click.get_current_context()
    ignored = {} if suite in ("all", "solve") else {"counts": "--nev", "contenders": "--contenders"}
    if ignored or "ranks=" not in contenders:
        ignored["mpirun"] = "--mpirun"
    for name, flag in ignored.items():
        if context.get_parameter_source(name) is not click.core.ParameterSource.DEFAULT:
            needs = "a contender with ranks=N" if name == "mpirun" else "the suite solve"
            raise InputError(f"{flag} would have no effect here: it needs {needs}")


@click.command()
@click.argument("suite", type=click.Choice(["all", "kernel", "solve", "entropy", "sweep"]), default="all")
@click.option(
    "-o", "--output", metavar="DIR", type=PATH, default="bench", show_default=True, help="For the table, JSON and plot."
)
@click.option(
    "--model", "models", metavar="NAME,...", default="xxz", show_default=True, help="Named models, or random-sparse."
)
@click.option("-L", "sizes", metavar="L,...", type=_numbers, help="[default: 14 for solve, 8,10,12 for sweep, else 20]")
@click.option("-W", "W", type=float, default=3.0, show_default=True)
@click.option("--seed", type=int, default=1, show_default=True)
@click.option("--nev", "counts", metavar="N,...", type=_numbers, default="100,1000", show_default=True)
@click.option(
    "--contenders", metavar="NAME,...", default=_EVERYONE, show_default=True,
    help="Add settings after colons, as in polfed:ranks=2 or polfed:precision=single:threads=2.",
)  # fmt: skip
@click.option(
    "--time-cap", metavar="SECONDS", type=seconds_from(1), default=600, show_default=True, help="For each run."
)
@click.option("--memory-cap", metavar="SIZE", help="For each run.  [default: 80% of what is free]")
@click.option(
    "--mpirun",
    metavar="COMMAND",
    type=_words,
    default="mpirun",
    show_default=True,
    help="Starts contenders with ranks=N.",
)
@click.option("--overwrite", is_flag=True, help="Replace earlier results in DIR.")
def bench(
    suite: str, output: Path, models: str, sizes: list[int] | None, W: float, seed: int, counts: list[int],
    contenders: str, time_cap: float, memory_cap: str | None, mpirun: list[str], overwrite: bool,
) -> None:  # fmt: skip
    """Time the kernel, whole solves, entropies and sweeps against other ways to do them."""
    if (started := launch()) is not None and (started.size != 1 or started.launcher != "srun"):
        raise InputError("bench starts its own processes: run it without mpirun, and use --contenders polfed:ranks=2")
    _refuse_ignored(suite, contenders)

    from ..bench.benchmark import Benchmark, Contender
    from ..bench.child_process import Caps
    from ..parallel.node import free_bytes

    caps = Caps(time_cap, int(0.8 * free_bytes()) if memory_cap is None else parse_bytes(memory_cap))
    benchmark = Benchmark(output, overwrite, W, seed, caps, mpirun, click.echo)
    names = models.split(",")
    timed = {"kernel": sizes or [20], "entropy": sizes or [20], "sweep": sizes or [8, 10, 12]}
    timings = {kind: benchmark.cases(names, listed) for kind, listed in timed.items() if suite in ("all", kind)}
    if suite == "all":  # full spectra of large matrices would take all day
        timings["sweep"] = [case for case in timings["sweep"] if case["size"] <= 2000]
    solves = benchmark.solve_cases(names, sizes or [14], counts) if suite in ("all", "solve") else []
    benchmark.run(timings, solves, [Contender.parse(text) for text in contenders.split(",")])
