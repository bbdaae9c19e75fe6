"""polfed-mpi export"""

from pathlib import Path

import click

from ..parallel.launcher import launched_rank
from .model_options import ModelChoice, model_options
from .solve_options import PATH


@click.command()
@click.option(
    "-o", "--output", required=True, metavar="FILE", type=PATH, help="A .mtx[.gz], .npz, .npy or .petsc file."
)
@model_options
@click.option("--overwrite", is_flag=True, help="Replace the file if it exists.")
def export(choice: ModelChoice, output: Path, overwrite: bool) -> None:
    """Write a Hamiltonian as a matrix file.

    \b
    Example:
      polfed-mpi export --model pxp -L 16 --momentum 0 -o H.npz
    """
    from ..models.matrix_model import as_model
    from ..storage.export import export_matrix

    def work() -> None:
        model = as_model(choice.build())
        export_matrix(model, output, overwrite)
        click.echo(f"wrote {click.format_filename(output)}: {model.size} rows")

    if launched_rank() is None:
        work()
    else:
        from ..parallel.collective import on_root
        from ..parallel.runtime import world

        on_root(world(), work)
