"""polfed-mpi plan"""

import json
import os
from collections.abc import Collection
from pathlib import Path
from typing import Any

import click
from click.core import ParameterSource

from ..errors import InputError
from ..planning.nodes import DEFAULT_MEMORY_BANDWIDTH, DEFAULT_NETWORK, parse_bandwidth
from ..solvers.moments.options import ARGUMENTS, SpectrumOptions
from ..solvers.request.options import METHODS, Options
from ..units import parse_bytes
from .model_options import ModelChoice, model_options
from .solve_options import PATH, observable_names, solve_options

_COUNT = click.IntRange(1, 10**6)
_PLANS_OWN = (
    "spectrum", "ranks", "nodes", "cores_per_node", "memory_per_node", "network_bandwidth", "memory_bandwidth",
    "as_json", "script",
)  # fmt: skip
_SET_BY_THE_SCRIPT = ("output", "threads", "checkpoint", "time_limit", "scratch")


def _for_spectrum(settings: dict[str, Any], wants_vectors: bool) -> SpectrumOptions:
    if wants_vectors:
        raise InputError("--spectrum finds levels and no vectors, so it takes neither --vectors nor --observables")
    context = click.get_current_context()
    for name in sorted(settings.keys() - ARGUMENTS):
        if context.get_parameter_source(name) is not ParameterSource.DEFAULT:
            raise InputError(f"--spectrum finds all levels, so --{name.replace('_', '-')} does not apply")
    return SpectrumOptions(**{name: settings[name] for name in ARGUMENTS})


def _given_arguments(left_out: Collection[str]) -> list[str]:
    """The user's options again, as words."""
    context, words = click.get_current_context(), []
    for option in context.command.params:
        name = option.name or ""
        if name in left_out or context.get_parameter_source(name) is not ParameterSource.COMMANDLINE:
            continue
        for value in context.params[name] if option.multiple else [context.params[name]]:
            values = [] if value is True else value if isinstance(value, tuple) else [value]
            words += [option.opts[-1], *map(str, values)]
    return words


def _with_moments(command: click.Command) -> click.Command:
    """Lets --method name the spectrum's own."""
    (method,) = (parameter for parameter in command.params if parameter.name == "method")
    method.type = click.Choice([*METHODS, "moments"])
    return command


@_with_moments
@click.command(epilog="Example: polfed-mpi plan -L 22 -W 3 --nev 1000 --nodes 2 --cores-per-node 32")
@click.option(
    "-o", "--output", metavar="OUT.h5", type=PATH, help="The result file, for --script.  [default: result.h5]"
)
@model_options
@solve_options
@click.option("--spectrum", is_flag=True, help="Plan the command spectrum, which finds all levels, in place of solve.")
@click.option("--ranks", type=_COUNT, help="Predict for this many.  [default: the launcher's, or the suggestion's]")
@click.option("--nodes", type=_COUNT, help="Suggest a layout for this many nodes.  [default: 1]")
@click.option("--cores-per-node", type=click.IntRange(1, 1024), help="[default: as here]")
@click.option("--memory-per-node", metavar="SIZE", help="[default: what is free here]")
@click.option("--network-bandwidth", metavar="RATE", default=DEFAULT_NETWORK, show_default=True, help="Of one node.")
@click.option(
    "--memory-bandwidth", metavar="RATE", default=DEFAULT_MEMORY_BANDWIDTH, show_default=True, help="Of one node."
)
@click.option(
    "--script", metavar="JOB.sbatch", type=PATH, help="Write the SLURM job for the suggestion, or for --ranks."
)
@click.option("--json", "as_json", is_flag=True, help="Print the figures as JSON.")
def plan(
    choice: ModelChoice, vectors: bool, observables: str, time_limit: float | None, spectrum: bool, ranks: int | None,
    nodes: int | None, cores_per_node: int | None, memory_per_node: str | None, network_bandwidth: str,
    memory_bandwidth: str, script: Path | None, as_json: bool, **settings: Any,
) -> None:  # fmt: skip
    """Predict the time and memory of a solve or a spectrum, and suggest a layout. Takes their options."""
    checkpoint, output, overwrite = settings.pop("checkpoint"), settings.pop("output"), settings.pop("overwrite")
    save_every = settings.pop("save_every")
    del settings["quiet"]
    if script and save_every is not None and not checkpoint:
        raise InputError("--save-every needs --checkpoint DIR to save in")
    spectrum = spectrum or settings["method"] == "moments"
    options = _for_spectrum(settings, vectors or bool(observables)) if spectrum else Options(**settings)
    options = options.resumable() if checkpoint else options
    memory = None if memory_per_node is None else parse_bytes(memory_per_node)
    bandwidths = parse_bandwidth(network_bandwidth), parse_bandwidth(memory_bandwidth)

    from ..models.matrix_model import as_model
    from ..observables.by_name import observables_named
    from ..parallel.collective import on_every_rank, on_root
    from ..parallel.runtime import world
    from ..planning.job import forecast_to_run, job_for
    from ..planning.plan import make_plan
    from ..planning.report import describe
    from ..storage.atomic import check_writable, write_atomically
    from ..storage.results import result_bytes

    comm = world()
    if script:
        on_root(comm, lambda: check_writable(script, overwrite))
    model = on_every_rank(comm, lambda: as_model(choice.build()))
    observables_named(observable_names(observables), model.basis)
    planned = make_plan(model, options, comm, ranks, nodes, cores_per_node, memory, bandwidths)
    if script:
        forecast = forecast_to_run(planned, ranks_are_given=bool(ranks or options.grid))
        # Here --overwrite is about the script, and must not cost a result.
        words = _given_arguments({*_PLANS_OWN, *_SET_BY_THE_SCRIPT, *planned.layout_options(forecast), "overwrite"})
        job = job_for(
            planned, forecast, ["spectrum" if spectrum else "solve", *words], output=str(output or "result.h5"),
            checkpoint=checkpoint and str(checkpoint), scratch=options.scratch, time_limit=time_limit,
        )  # fmt: skip
        text = os.fsencode(job.text())
        on_root(comm, lambda: write_atomically(script, lambda draft: draft.write_bytes(text), overwrite))
    if comm.rank == 0:
        file_bytes = result_bytes(model.size, planned.nev, vectors, model.is_complex)
        click.echo(json.dumps(planned.as_dict(), indent=1) if as_json else describe(planned, time_limit, file_bytes))
        if script and not as_json:
            click.echo(f"{'job script':<22}{click.format_filename(script)}")
