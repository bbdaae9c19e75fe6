"""polfed-mpi analyze"""

from pathlib import Path

import click

from ..parallel.launcher import launched_rank
from .solve_options import PATH


@click.command()
@click.argument("folder", metavar="DIR", type=PATH)
@click.option("--allow-failed", is_flag=True, help="Average over the rest, although some realizations failed.")
@click.option("--no-figures", is_flag=True, help="Write only the tables.")
@click.option("--against", metavar="NAME", help="The parameter that takes the place of the disorder W.")
def analyze(folder: Path, allow_failed: bool, no_figures: bool, against: str | None) -> None:
    """Turn a sweep's folder into tables and figures."""
    if launched_rank():  # under mpirun, one rank is enough
        return

    from ..analysis.findings import analyze_folder
    from ..analysis.tables import write_tables

    findings = analyze_folder(folder, allow_failed, against)
    written, remarks = write_tables(findings, folder), findings.remarks()
    if not no_figures:
        from ..analysis.figures import draw_figures, not_drawn

        drawn = draw_figures(findings, folder / "figures")
        written, remarks = written + drawn, remarks + not_drawn(findings, drawn)
    for line in remarks:
        click.echo(line)
    click.echo(f"wrote in {click.format_filename(folder)}: {', '.join(written)}")
