"""The options that `solve` and `plan` share, and those for stopping that `sweep` has too."""

import errno
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import click

from ..backends.names import BACKENDS
from ..errors import InputError
from ..solvers.request.options import DEFAULT_NEV, KERNELS, METHODS, PRECISIONS
from ..units import parse_seconds
from ..validation import number_or_text, real_number

Command = TypeVar("Command", bound=Callable[..., Any])


class _Path(click.ParamType):
    name = "path"

    def convert(self, value: Any, parameter: Any, context: Any) -> Path:
        if value == "":  # an unset shell variable, which Path would take for the current folder
            self.fail("the name is empty", parameter, context)
        try:
            Path(value).stat()
        except OSError as error:
            if error.errno in (errno.ELOOP, errno.ENAMETOOLONG):  # others are for whoever opens or makes it
                self.fail(f"{value}: {error.strerror}", parameter, context)
        return Path(value)


class _Duration(click.ParamType):
    name = "time"

    def convert(self, value: Any, parameter: Any, context: Any) -> float:
        try:
            return parse_seconds(value)
        except InputError as error:
            self.fail(str(error), parameter, context)


PATH = _Path()


def seconds_from(lowest: float) -> Callable[[str], float]:
    """Unlike click's ranges, this refuses NaN."""
    return lambda text: real_number("the number of seconds", number_or_text(str(text)), lowest)


def together(*options: Callable[[Any], Any]) -> Callable[[Command], Command]:
    def decorate(command: Command) -> Command:
        for option in reversed(options):
            command = option(command)
        return command

    return decorate


def stopping_options(checkpoint_help: str, save_every_help: str) -> Callable[[Command], Command]:
    return together(
        click.option("--checkpoint", metavar="DIR", type=PATH, help=checkpoint_help),
        click.option("--time-limit", type=_Duration(), help="Save and exit with 75 before this, such as 23:30:00."),
        click.option("--save-every", metavar="SECONDS", type=seconds_from(0), help=save_every_help),
    )


def _nev_or_default(context: Any, parameter: Any, nev: int | None) -> int:
    return DEFAULT_NEV if nev is None else nev


backend_option = click.option(
    "--backend", type=click.Choice(BACKENDS), default="auto", help="[default: petsc if it can serve]"
)
solve_options = together(
    click.option("--nev", type=int, callback=_nev_or_default, help=f"How many eigenpairs.  [default: {DEFAULT_NEV}]"),
    click.option("--target", metavar="middle|dos-peak|median|ENERGY", type=number_or_text, help="[default: middle]"),
    click.option("--energy-density", type=float, help="In place of --target: 0 is the lowest level, 1 the highest."),
    click.option(
        "--interval", metavar="LOW HIGH", type=float, nargs=2, help="In place of --nev and --target: all pairs between."
    ),
    click.option("--method", type=click.Choice(METHODS), default="auto", show_default=True),
    click.option(
        "--precision", type=click.Choice(PRECISIONS), default="double", show_default=True, help="Of the filter."
    ),
    click.option(
        "--tol", type=float, help="Largest residual, in half-widths of the spectrum.  [default: 1e-10; single: 1e-5]"
    ),
    click.option("--vectors", is_flag=True, help="Store the eigenvectors too."),
    click.option("--observables", metavar="NAME,...", default="", help="Such as entropy,renyi2,sz,szsz,ipr."),
    click.option("--max-memory", metavar="SIZE", help="A limit for all ranks together, such as 8G."),
    click.option("--scratch", metavar="DIR", type=PATH, help="Keep the vectors in this folder, and not in memory."),
    stopping_options("Save here as the solve goes; the same command resumes.", "[default: as often as costs about 2%]"),
    click.option("--threads", type=int, default=1, show_default=True, help="Threads of each rank."),
    click.option("--grid", metavar="RxC", help="Row parts × column groups.  [default: automatic]"),
    click.option("--order", type=int, help="Order of the filter.  [default: automatic]"),
    click.option("--cutoff", type=float, help="The filter's value at the window's edge; the paper has 0.17."),
    click.option("--block-size", type=int, help="Vectors in a Lanczos block.  [default: automatic]"),
    click.option("--kernel", type=click.Choice(KERNELS), default="compiled", help="petsc is the slow reference."),
    click.option("--petsc-options", metavar="TEXT", default="", help="For PETSc and SLEPc, such as '-eps_view'."),
    backend_option,
    click.option("--overwrite", is_flag=True, help="Replace the result file if it exists."),
    click.option("-q", "--quiet", is_flag=True, help="Print only warnings and errors."),
)


def observable_names(text: str) -> list[str]:
    return [name for name in map(str.strip, text.split(",")) if name]
