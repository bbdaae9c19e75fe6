"""polfed-mpi export"""

from pathlib import Path

import click

from ..parallel.launcher import launched_rank
from .declaring import option, subcommand
from .model_options import ModelChoice, model_options
from .options import PATH, overwrite_option


@subcommand("polfed-mpi export --model pxp -L 16 --momentum 0 -o H.npz", "polfed-mpi export --matrix H.npz -o H.mtx.gz")
@option(
    "-o --output FILE",
    "Write the matrix to this file. Its ending chooses the format: .mtx or .mtx.gz (Matrix Market), .npz (scipy, "
    "sparse), .npy (numpy, dense), or .petsc, .dat or .bin (PETSc binary).",
    type=PATH, required=True,
)  # fmt: skip
@model_options
@overwrite_option
def export(choice: ModelChoice, output: Path, overwrite: bool) -> None:
    """Write a Hamiltonian as a matrix file.

    With --matrix it converts a file to another format. One process holds the whole matrix.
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
