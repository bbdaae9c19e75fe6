"""polfed-mpi bench"""

import shlex
from pathlib import Path
from typing import Any

import click

from ..errors import InputError
from ..parallel.launcher import launch
from ..units import parse_bytes
from ..validation import number_or_text, whole_number
from .model_options import with_settings
from .solve_options import PATH, seconds_from

_SIZES = {"kernel": [20], "solve": [14], "spectrum": [14], "assembly": [20], "entropy": [20], "sweep": [8, 10, 12]}
_TIMINGS = ("kernel", "entropy", "sweep")  # the other suites compare contenders


def _numbers(text: str) -> list[int]:
    return [whole_number("each", number_or_text(part), 1) for part in text.split(",")]


def _words(text: str) -> list[str]:
    if not (words := shlex.split(text)):
        raise ValueError("the command is empty")
    return words


def _refuse_ignored(suites: tuple[str, ...], contenders: str | None) -> None:
    needs = {
        "counts": ("--nev", "the suite solve", "solve" in suites),
        "contenders": ("--contenders", "the suite solve, spectrum or assembly", not set(suites) <= set(_TIMINGS)),
        "mpirun": ("--mpirun", "a contender with ranks=N", "ranks=" in (contenders or "")),
        "settings": ("--set", "another suite than sweep", suites != ("sweep",)),
    }
    for name, (flag, need, is_met) in needs.items():
        source = click.get_current_context().get_parameter_source(name)
        if not is_met and source is not click.core.ParameterSource.DEFAULT:
            raise InputError(f"{flag} would have no effect here: it needs {need}")


def _parameters(W: float | None, seed: int | None, settings: tuple[str, ...]) -> dict[str, Any]:
    parameters = with_settings(
        {name: value for name, value in (("W", W), ("seed", seed)) if value is not None}, settings
    )
    if "L" in parameters:
        raise InputError("give L with -L, not with --set")
    return parameters


def _runnable(cases: list[dict[str, Any]], is_one_of_all: bool) -> list[dict[str, Any]]:
    """`all` leaves out the sweeps that cannot run, or would take all day."""
    if is_one_of_all and cases[0]["kind"] == "sweep":
        return [case for case in cases if case["size"] <= 2000 and not (case["is_unitary"] or case["parameters"])]
    for case in cases:
        if case["is_unitary"] and case["kind"] in ("sweep", "assembly"):
            raise InputError(f"the suite {case['kind']} needs a stored matrix, and {case['model']} is never formed")
    return cases


@click.command()
@click.argument("suite", type=click.Choice(["all", *_SIZES]), default="all")
@click.option(
    "-o", "--output", metavar="DIR", type=PATH, default="bench", show_default=True, help="For the table, JSON and plot."
)
@click.option(
    "--model", "models", metavar="NAME,...", default="xxz", show_default=True, help="Named models, or random-sparse."
)
@click.option(
    "-L",
    "sizes",
    metavar="L,...",
    type=_numbers,
    help="[default: 14 for solve and spectrum, 8,10,12 for sweep, else 20]",
)
@click.option("-W", "W", type=float, help="[default: 3]")
@click.option("--seed", type=int, help="[default: 1]")
@click.option("--set", "settings", metavar="NAME=VALUE", multiple=True, help="Any other parameter of the models.")
@click.option("--nev", "counts", metavar="N,...", type=_numbers, default="100,1000", show_default=True)
@click.option(
    "--contenders", metavar="NAME,...",
    help="Add settings after colons, as in polfed:precision=single:threads=2.  [default: all that suit]",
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
    suite: str, output: Path, models: str, sizes: list[int] | None, W: float | None, seed: int | None,
    settings: tuple[str, ...], counts: list[int], contenders: str | None, time_cap: float, memory_cap: str | None,
    mpirun: list[str], overwrite: bool,
) -> None:  # fmt: skip
    """Time the kernel, solves, spectra, assembly, entropies and sweeps against other ways to do them.

    \b
    polfed-mpi bench solve --model kicked-ising -L 12 --nev 100
    polfed-mpi bench spectrum -L 12,14 --set delta=0
    """
    if (started := launch()) is not None and (started.size != 1 or started.launcher != "srun"):
        raise InputError("bench starts its own processes: run it without mpirun, and use --contenders polfed:ranks=2")
    suites = (*_TIMINGS, "solve") if suite == "all" else (suite,)
    _refuse_ignored(suites, contenders)
    parameters = _parameters(W, seed, settings)

    from ..bench.benchmark import Benchmark, cases_for, comparisons_for
    from ..bench.child_process import Caps
    from ..parallel.node import free_bytes

    caps = Caps(time_cap, int(0.8 * free_bytes()) if memory_cap is None else parse_bytes(memory_cap))
    cases = [
        case
        for each in suites
        for case in _runnable(cases_for(each, models.split(","), sizes or _SIZES[each], parameters), suite == "all")
    ]
    labels = None if contenders is None else contenders.split(",")
    comparisons = comparisons_for([case for case in cases if case["kind"] not in _TIMINGS], counts, labels)
    timings = [case for case in cases if case["kind"] in _TIMINGS]
    Benchmark(output, overwrite, caps, mpirun, click.echo).run(timings, comparisons)
