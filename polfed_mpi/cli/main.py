"""The entry point, and the one place where errors become messages and exit statuses.

Subcommands import numpy, MPI and PETSc only when they run, so that --help works on a login node.
"""

import os
import signal
import sys
import time
import traceback
import warnings
from contextlib import suppress
from pathlib import Path
from types import FrameType
from typing import NoReturn

import click

from .. import __version__
from ..errors import InputError, PolfedError, Stopped
from ..parallel.blas import BLAS_ENVIRONMENT
from ..parallel.launcher import launched_rank, reports_mismatch
from .analyze import analyze
from .bench import bench
from .declaring import examples
from .doctor import doctor
from .dos import dos
from .export import export
from .measure import measure
from .plan import plan
from .solve import solve, spectrum
from .streams import Streams
from .sweep import sweep

_FAILED, _BAD_INPUT, _STOPPED, _INTERRUPTED = 1, 2, 75, 130
_PATIENCE_SECONDS, _SPEAKING_SECONDS = 20, 3
_ONLY_PRINT = ("plan", "doctor")  # the others write files, and so succeed although their report is lost


@click.group(
    commands=[solve, spectrum, dos, measure, plan, sweep, analyze, export, bench, doctor],
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
    epilog=examples("polfed-mpi solve --model xxz -L 14 -W 3 --seed 1 --nev 100 -o out.h5", "polfed-mpi solve --help"),
)
@click.version_option(__version__, prog_name="polfed-mpi")
def command() -> None:
    """Find eigenvalues and eigenvectors in the middle of the spectrum of a large sparse Hamiltonian.

    Start with the command solve. Each command has a --help of its own.
    """


def main() -> NoReturn:
    """Runs the command line, and exits with its status."""
    for variable, value in BLAS_ENVIRONMENT.items():
        os.environ.setdefault(variable, value)
    # Only the main thread calls MPI. For mpi4py's default, Open MPI may drop its fastest transport.
    os.environ.setdefault("MPI4PY_RC_THREAD_LEVEL", "funneled")
    signal.signal(signal.SIGTERM, _terminate)
    warnings.formatwarning = lambda message, *_, **__: f"warning: {message}\n"
    streams = Streams()
    noted: dict[str, Path | None] = {}
    try:
        status = command.main(prog_name="polfed-mpi", standalone_mode=False, obj=noted)
        if complaint := streams.lost_output():
            status = _report_lost_output(complaint) or status
        sys.exit(status)
    except click.UsageError as error:
        hint = f" (see '{error.ctx.command_path} --help')" if error.ctx else ""
        message = error.format_message()
        _exit_together(
            message if message.startswith("Usage:") else f"polfed-mpi: error: {message.rstrip('.')}{hint}", _BAD_INPUT
        )
    except Stopped as cause:
        _exit_together(f"polfed-mpi: {cause}", _STOPPED, noted.get("stop_file"))
    except PolfedError as error:
        _exit_together(f"polfed-mpi: error: {error}", _BAD_INPUT if isinstance(error, InputError) else _FAILED)
    except click.Abort:
        _abort("polfed-mpi: interrupted", _INTERRUPTED)
    except MemoryError:
        _abort("polfed-mpi: error: out of memory; ask for fewer pairs, or set --max-memory", _FAILED)
    except Exception:
        _abort(traceback.format_exc(), _FAILED)


def _report_lost_output(complaint: str) -> int:
    """The exit status: a failure only if the output was all that the command had to give."""
    wrote_files = any(name in command.commands and name not in _ONLY_PRINT for name in sys.argv[1:2])
    click.echo(f"warning: {complaint}" if wrote_files else f"polfed-mpi: error: {complaint}", err=True)
    return 0 if wrote_files else _FAILED


def _terminate(number: int, _: FrameType | None) -> NoReturn:
    """Exits on SIGTERM by an exception, so that no half-written file stays behind."""
    if not launched_rank():
        with suppress(OSError):
            os.write(2, b"polfed-mpi: terminated\n")  # print is not safe in the midst of another print
    raise SystemExit(128 + number)


def _exit_together(message: str, status: int, stop_file: Path | None = None) -> NoReturn:
    """Exits after an error that all ranks should have. Rank 0 reports first: one rank's exit may kill the others."""
    if "mpi4py.MPI" in sys.modules:
        from mpi4py import MPI

        rank, all_failed = MPI.COMM_WORLD.rank, MPI.COMM_WORLD.Ibarrier()
        deadline = time.monotonic() + _PATIENCE_SECONDS
        while not all_failed.Test():
            if time.monotonic() > deadline:  # the others did not fail, as when one node cannot see a file
                _abort(f"{message} (on rank {rank})", status)
            time.sleep(0.005)
        if rank == 0 and reports_mismatch():
            _report(message, stop_file)
        elif MPI.COMM_WORLD.size == 1:  # under a mismatched launcher there is no barrier to wait at
            time.sleep(_SPEAKING_SECONDS)
        MPI.COMM_WORLD.Barrier()
    elif launched_rank():  # starting MPI now would hang if another rank has already left, as in analyze
        time.sleep(_SPEAKING_SECONDS)
    else:
        _report(message, stop_file)
    sys.exit(status)


def _report(message: str, stop_file: Path | None) -> None:
    click.echo(message, err=True)
    if stop_file is not None:
        try:
            stop_file.touch()
        except OSError as error:
            click.echo(f"warning: cannot create the stop file {stop_file}: {error.strerror}", err=True)


def _abort(message: str, status: int) -> NoReturn:
    """Ends all ranks after an error that may have struck this one alone."""
    click.echo(message, err=True)
    mpi = sys.modules.get("mpi4py.MPI")
    if mpi is not None and mpi.COMM_WORLD.size > 1:
        mpi.COMM_WORLD.Abort(status)
    sys.exit(status)
