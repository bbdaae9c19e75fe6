"""The options that mean the same in several subcommands."""

import shlex
import sys

import click

from ..backends.names import BACKENDS
from ..solvers.request.options import KERNELS
from .declaring import option
from .values import PATH

MACHINE, EXPERTS = "Cores and memory", "For experts"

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
