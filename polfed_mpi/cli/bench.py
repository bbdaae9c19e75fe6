"""polfed-mpi bench"""

import shlex
from pathlib import Path
from typing import Any

import click

from ..errors import InputError
from ..parallel.launcher import launch
from ..units import parse_bytes
from ..validation import number_or_text, whole_number
from .declaring import option, subcommand
from .model_options import with_settings
from .options import PATH, overwrite_option, seconds_from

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


@subcommand(
    "polfed-mpi bench solve -L 12,14 --nev 100 --contenders band,scipy",
    "polfed-mpi bench spectrum -L 12,14 --set delta=0",
)
@click.argument("suite", type=click.Choice(["all", *_SIZES]), default="all", metavar="[SUITE]")
@option("-o --output DIR", "Write the tables and figures to this folder.", type=PATH, default="bench")
@option("--model NAME,...", "Time these named models, or the matrix random-sparse.", name="models", default="xxz")
@option(
    "-L N,...", "Time these numbers of sites.  [default: 14 for solve and spectrum, 8,10,12 for sweep, and else 20]",
    name="sizes", type=_numbers,
)  # fmt: skip
@option("-W X", "The strength of the disorder.  [default: 3]", name="W", type=float)
@option("--seed N", "The seed that draws the disorder.  [default: 1]", type=int)
@option(
    "--set NAME=VALUE", "Set any other parameter of the models. It may be repeated.", name="settings", multiple=True
)
@option("--nev N,...", "Time solves for these numbers of eigenpairs.", name="counts", type=_numbers, default="100,1000")
@option(
    "--contenders NAME,...",
    "Compare these solvers, such as band,shift-invert,scipy. Settings follow colons, as in polfed:threads=2.  "
    "[default: all that suit the model]",
)
@option("--time-cap SECONDS", "Stop any run that takes longer than this.", type=seconds_from(1), default=600)
@option("--memory-cap SIZE", "Stop any run that takes more memory, such as 8G.  [default: 80% of what is free]")
@option("--mpirun COMMAND", "Start contenders that have ranks=N with this launcher.", type=_words, default="mpirun")
@overwrite_option
def bench(
    suite: str, output: Path, models: str, sizes: list[int] | None, W: float | None, seed: int | None,
    settings: tuple[str, ...], counts: list[int], contenders: str | None, time_cap: float, memory_cap: str | None,
    mpirun: list[str], overwrite: bool,
) -> None:  # fmt: skip
    """Time polfed-mpi against other solvers on this machine.

    SUITE says what is timed: solve (eigenpairs), spectrum (all levels), assembly (building the matrix), kernel (one
    product with H), entropy or sweep. The default, all, leaves out spectrum and assembly. Run it without mpirun.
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
