"""polfed-mpi analyze"""

import os
from pathlib import Path

import click

from ..parallel.launcher import launched_rank
from .solve_options import PATH


@click.command()
@click.argument("source", metavar="DIR|RESULT.h5", type=PATH)
@click.option("--allow-failed", is_flag=True, help="Average over the rest, although some realizations failed.")
@click.option("--no-figures", is_flag=True, help="Write only the tables.")
@click.option("--against", metavar="NAME", help="The swept parameter, in the place of the disorder W.")
@click.option("--size", metavar="NAME", help="The parameter in the place of the size L.")
def analyze(source: Path, allow_failed: bool, no_figures: bool, against: str | None, size: str | None) -> None:
    """Turn a study or a result into tables and figures.

    They go into the sweep's folder DIR, or for RESULT.h5 into the folder RESULT-analysis.

    \b
    Example:
      polfed-mpi analyze quick --against delta
    """
    if launched_rank():  # under mpirun, one rank is enough
        return

    from ..analysis.findings import analyze_source
    from ..analysis.sources import read_result, read_study
    from ..analysis.tables import write_tables
    from ..storage.atomic import make_folder

    is_result = os.path.isfile(source)  # noqa: PTH113 (it answers False where Path.is_file would raise)
    findings = analyze_source(read_result(source) if is_result else read_study(source, allow_failed), against, size)
    folder = source.with_name(f"{source.stem}-analysis") if is_result else source
    make_folder(folder)
    written, remarks = write_tables(findings, folder), findings.remarks()
    if not no_figures:
        from ..analysis.figures import draw_figures, not_drawn

        drawn = draw_figures(findings, folder / "figures")
        written, remarks = written + drawn, remarks + not_drawn(findings, drawn)
    for line in remarks:
        click.echo(line)
    click.echo(f"wrote in {click.format_filename(folder)}: {', '.join(written)}")
