"""The options that `solve` and `plan` share."""

from functools import partial
from typing import Any

import click

from ..solvers.request.options import DEFAULT_NEV, METHODS, PRECISIONS
from ..validation import number_or_text
from .declaring import option, together
from .shared_options import (
    EXPERTS,
    MACHINE,
    backend_option,
    kernel_option,
    max_memory_option,
    overwrite_option,
    quiet_option,
    threads_option,
)
from .stopping import stopping_options
from .values import PATH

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
