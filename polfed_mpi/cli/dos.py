"""polfed-mpi dos"""

from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from ..errors import InputError
from ..solvers.request.options import DENSITY_MOMENTS, DENSITY_POINTS, Options
from .declaring import option, subcommand
from .model_options import ModelChoice, model_options
from .options import PATH, backend_option, max_memory_option, overwrite_option, quiet_option, threads_option

if TYPE_CHECKING:
    from ..arrays import Array

_FIGURE_FORMATS = (".png", ".pdf", ".svg")


@subcommand("polfed-mpi dos --model xxz -L 20 -W 3 -o dos.csv")
@option("-o --output OUT.csv", "Write the table to this file.", type=PATH, required=True)
@model_options
@option("--figure FILE", "Draw the figure in this .png, .pdf or .svg file.  [default: OUT.png]", type=PATH)
@option(
    "--moments N", "Expand in this many terms, which blurs each level over π/N of half the spectrum's width.",
    default=DENSITY_MOMENTS,
)  # fmt: skip
@option("--points N", "Tabulate the density at this many energies.", default=DENSITY_POINTS)
@option(
    "--probes N", "Average over this many random vectors; more give less noise.  [default: 4 to 256, by the size of H]",
    type=int,
)  # fmt: skip
@max_memory_option
@threads_option
@backend_option
@overwrite_option
@quiet_option
def dos(
    choice: ModelChoice, output: Path, figure: Path | None, moments: int, points: int, probes: int | None,
    overwrite: bool, quiet: bool, **settings: Any,
) -> None:  # fmt: skip
    """Tabulate and draw the smooth density of states.

    This is the number of levels per unit of energy. It is estimated without finding any level, and so costs far less
    than a solve.
    """
    options, drawing = Options(**settings), figure or output.parent / f"{output.stem}.png"
    if drawing.suffix.lower() not in _FIGURE_FORMATS:
        raise InputError(f"the figure's name must end in {', '.join(_FIGURE_FORMATS)}, and {drawing} does not")
    if drawing.resolve() == output.resolve():
        raise InputError(f"{output} cannot be both the table and the figure: give -o a name such as dos.csv")

    from ..files.atomic import check_writable, write_atomically
    from ..models.problem import as_problem
    from ..parallel.collective import on_every_rank, on_root
    from ..parallel.runtime import world
    from ..solvers.density import smooth_density

    comm = world()
    for path in (output, drawing):
        on_root(comm, partial(check_writable, path, overwrite))
    problem = as_problem(on_every_rank(comm, choice.build), comm)
    values, density = smooth_density(problem, options, moments, points, probes)
    name = "phase" if problem.is_unitary else "energy"

    def write() -> None:
        rows = (f"{value!r},{levels!r}\n" for value, levels in zip(values.tolist(), density.tolist(), strict=True))
        write_atomically(output, lambda draft: draft.write_text(f"{name},density\n" + "".join(rows)), overwrite)
        image = _drawn(values, density, name, f"{problem.name}, {problem.size} levels", drawing.suffix[1:].lower())
        write_atomically(drawing, lambda draft: draft.write_bytes(image), overwrite)

    on_root(comm, write)
    if comm.rank == 0 and not quiet:
        click.echo(f"{'peak':<22}{density.max():.4g} levels per unit of {name}, at {values[density.argmax()]:.6g}")
        click.echo(f"{'table':<22}{click.format_filename(output)}\n{'figure':<22}{click.format_filename(drawing)}")


def _drawn(values: "Array", density: "Array", name: str, title: str, ending: str) -> bytes:
    import matplotlib

    from ..analysis.figures.canvas import STYLE, new_panels
    from ..files.atomic import in_memory

    with matplotlib.rc_context(STYLE):
        figure, (axes,) = new_panels(1)
        axes.plot(values, density)
        axes.set(xlabel=name, ylabel=f"levels per unit of {name}", xlim=values[[0, -1]], ylim=(0, 1.08 * density.max()))
        axes.set_title(title, parse_math=False)
        return in_memory(partial(figure.savefig, format=ending, dpi=200))
