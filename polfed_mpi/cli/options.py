"""The options that mean the same in several subcommands, and how their values are read."""

import errno
import shlex
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import click

from ..backends.names import BACKENDS
from ..errors import InputError
from ..parallel.stop import StopRequest
from ..solvers.request.options import DEFAULT_NEV, KERNELS, METHODS, PRECISIONS, RECURRENCES
from ..units import parse_seconds
from ..validation import number_or_text, real_number
from .declaring import Decorator, option, together

MACHINE, EXPERTS = "Cores and memory", "For experts"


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


PATH, DURATION = _Path(), _Duration()


def seconds_from(lowest: float) -> Callable[[str], float]:
    """Unlike click's ranges, this refuses NaN."""
    return lambda text: real_number("the number of seconds", number_or_text(str(text)), lowest)


def observable_names(text: str) -> list[str]:
    return [name for name in map(str.strip, text.split(",")) if name]


result_option = option("-o --output OUT.h5", "Write the result to this HDF5 file.", type=PATH, required=True)
overwrite_option = option("--overwrite", "Replace the output if it exists already.")
quiet_option = option("-q --quiet", "Print only warnings and errors.")
max_memory_option = option(
    "--max-memory SIZE",
    "Use at most this much memory in all processes together, such as 500M or 8G.  [default: 90% of what is free]",
    section=MACHINE,
)
threads_option = option("--threads N", "Use this many cores in each process.", default=1, section=MACHINE)
kernel_option = option(
    "--kernel", "The code that multiplies by H. The choice petsc is slower, and serves as a cross-check.",
    type=click.Choice(KERNELS), default="compiled", section=EXPERTS,
)  # fmt: skip
backend_option = option(
    "--backend",
    "The library that stores the matrix and vectors: PETSc, or scipy and numpy (embedded). The choice auto takes "
    "PETSc where it is installed and can hold H.",
    type=click.Choice(BACKENDS), default="auto", section=EXPERTS,
)  # fmt: skip


def command_line() -> str:
    """All options as the user gave them, for a result file to record."""
    return shlex.join(["polfed-mpi", *sys.argv[1:]])


_stopping = partial(option, section="Stopping and resuming")


def stopping_options(
    checkpoint: str = "Save the work in this folder as it goes. The same command then resumes from there.",
    pause: str = "so that saving takes about 2% of the time",
) -> Decorator:
    return together(
        _stopping("--checkpoint DIR", f"{checkpoint}  [default: none]", type=PATH),
        _stopping(
            "--time-limit TIME",
            "Save and exit with status 75 before this much time has passed. Write it as 23:30:00, 1.5h or 90s; a bare "
            "number is minutes, as in SLURM.  [default: none]",
            type=DURATION,
        ),
        _stopping("--save-every SECONDS", f"Wait this long between saves.  [default: {pause}]", type=seconds_from(0)),
        _stopping(
            "--stop-file FILE",
            "Create this file just before exiting with status 75. A job script can test for it where the launcher "
            "hides that status.  [default: none]",
            type=PATH,
            expose_value=False,
            callback=_note_stop_file,
        ),
    )


def _note_stop_file(context: click.Context, _: click.Parameter, path: Path | None) -> None:
    """Hands the path to `main`, which alone learns how a command ends."""
    context.ensure_object(dict)["stop_file"] = path


def stop_request(
    output: Path, checkpoint: Path | None, time_limit: float | None, save_every: float | None
) -> StopRequest | None:
    """Checks these options, and starts to listen for signals if there is a checkpoint. Call it before slow imports."""
    if checkpoint is None:
        if time_limit is not None or save_every is not None:
            raise InputError(f"{'--time-limit' if time_limit else '--save-every'} needs --checkpoint DIR to save in")
        return None
    if checkpoint.resolve().is_relative_to(output.resolve()):
        raise InputError(f"{output} cannot be both the result file and a folder for the checkpoint")
    return StopRequest.for_this_process(time_limit)


_levels, _expert = partial(option, section="Which levels, and how"), partial(option, section=EXPERTS)


def _nev_or_default(context: Any, parameter: Any, nev: int | None) -> int:
    """click would make the default a plain int, which --interval could not tell from a given --nev."""
    return DEFAULT_NEV if nev is None else nev


solve_options = together(
    _levels(
        "--nev N", f"Find this many eigenpairs, those nearest the target.  [default: {DEFAULT_NEV}]",
        type=int, callback=_nev_or_default,
    ),
    _levels(
        "--target WHERE",
        "Look near this energy, or for a circuit near this phase. It may also be a word: middle is halfway between the "
        "lowest and the highest level, dos-peak is where the levels are densest, and median is the central level by "
        "count, which needs the method dense.  [default: middle]",
        type=number_or_text,
    ),
    _levels(
        "--energy-density X", "In place of --target, look at this fraction of the way from the lowest level (0) to the "
        "highest (1).", type=float,
    ),
    _levels(
        "--interval LOW HIGH", "In place of --nev and --target, find every eigenpair between these two energies.",
        type=float, nargs=2,
    ),
    _levels(
        "--method",
        "The algorithm. Both band and polfed apply a filter, a polynomial of H that picks out the wanted levels; "
        "krylov-schur is a slower cross-check of them; shift-invert factorizes H; and dense diagonalizes it as a full "
        "matrix. The choice auto picks one for the problem.",
        type=click.Choice(METHODS), default="auto",
    ),
    _levels(
        "--recurrence", "The band method's recurrence. Split divides by the diagonal, and gains from strong disorder.",
        type=click.Choice(RECURRENCES), default="auto",
    ),
    _levels(
        "--precision", "The precision of the filter. Single precision is faster, and gives rougher eigenvectors.",
        type=click.Choice(PRECISIONS), default="double",
    ),
    _levels(
        "--tol X",
        "The largest residual ‖Hu − Eu‖ that an eigenpair may have, in units of half the spectrum's width.  "
        "[default: 1e-10, or 1e-5 in single precision]",
        type=float,
    ),
    option("--vectors", "Store the eigenvectors too, and not only the eigenvalues."),
    option(
        "--observables NAME,...",
        "Measure these in each eigenvector and store them, such as entropy,sz,ipr.  [default: none]", default="",
    ),
    max_memory_option,
    option(
        "--scratch DIR", "Keep the working vectors in this folder, on a fast disk.  [default: in memory]",
        type=PATH, section=MACHINE,
    ),
    stopping_options(),
    threads_option,
    _expert(
        "--grid RxC",
        "Split the rows of H into R parts and the vectors into C groups, where R times C is the number of processes.  "
        "[default: automatic]",
    ),
    _expert("--order K", "The degree of the polynomial of the method polfed.  [default: automatic]", type=int),
    _expert(
        "--cutoff P",
        "In place of --order, the polynomial's value at the outermost wanted level, from 0.15 to 0.95 of its peak. A "
        "higher value needs fewer products with H, but more memory.  [default: automatic]",
        type=float,
    ),
    _expert("--block-size N", "Filter this many vectors at once.  [default: automatic]", type=int),
    kernel_option,
    _expert(
        "--petsc-options TEXT", "Pass these options to PETSc and SLEPc, such as '-eps_view'.  [default: none]",
        default="",
    ),
    backend_option,
    overwrite_option,
    quiet_option,
)  # fmt: skip
