"""polfed-mpi plan"""

import json
import os
from collections.abc import Collection
from functools import partial
from pathlib import Path
from typing import Any

import click
from click.core import ParameterSource

from ..errors import InputError
from ..parallel.launcher import stderr_reaches_terminal
from ..planning.nodes import DEFAULT_MEMORY_BANDWIDTH, DEFAULT_NETWORK, parse_bandwidth
from ..solvers.request.options import METHODS, SPECTRUM_ARGUMENTS, Options, SpectrumOptions
from ..units import parse_bytes
from .declaring import option, subcommand
from .model_options import ModelChoice, model_options
from .options import PATH, observable_names, solve_options

_COUNT = click.IntRange(1, 10**6)
_PLANS_OWN = (
    "spectrum", "ranks", "nodes", "cores_per_node", "memory_per_node", "network_bandwidth", "memory_bandwidth",
    "as_json", "script",
)  # fmt: skip
_SET_BY_THE_SCRIPT = ("output", "threads", "checkpoint", "time_limit", "scratch")
_OWN_MEANINGS = {
    "method": "Plan for this algorithm of solve. The choice moments implies --spectrum.",
    "checkpoint": "The folder in which the job will save its work.  [default: one only if it may outlast the limit]",
    "time_limit": "The longest job that your queue allows, such as 12:00:00 or 12h.  [default: a day, for --script]",
    "overwrite": "Replace the job script if it exists already.",
    "quiet": "Have the job print only warnings and errors.",
}
_cluster = partial(option, section="The cluster")


def _for_spectrum(settings: dict[str, Any], wants_vectors: bool) -> SpectrumOptions:
    if wants_vectors:
        raise InputError("--spectrum finds levels and no vectors, so it takes neither --vectors nor --observables")
    context = click.get_current_context()
    for name in sorted(settings.keys() - SPECTRUM_ARGUMENTS):
        if context.get_parameter_source(name) is not ParameterSource.DEFAULT:
            raise InputError(f"--spectrum finds all levels, so --{name.replace('_', '-')} does not apply")
    return SpectrumOptions(**{name: settings[name] for name in SPECTRUM_ARGUMENTS})


def _given_arguments(left_out: Collection[str]) -> list[str]:
    """The user's options again, as words."""
    context, words = click.get_current_context(), []
    for given in context.command.params:
        name = given.name or ""
        if name in left_out or context.get_parameter_source(name) is not ParameterSource.COMMANDLINE:
            continue
        for value in context.params[name] if given.multiple else [context.params[name]]:
            values = [] if value is True else value if isinstance(value, tuple) else [value]
            words += [given.opts[-1], *map(str, values)]
    return words


def _with_own_meanings(command: click.Command) -> click.Command:
    """Some options of solve mean something else to a plan, and --method may name the spectrum's own."""
    options = {each.name: each for each in command.params if isinstance(each, click.Option)}
    options["method"].type = click.Choice([*METHODS, "moments"])
    for name, meaning in _OWN_MEANINGS.items():
        options[name].help = meaning
    return command


@_with_own_meanings
@subcommand(
    "polfed-mpi plan --model xxz -L 20 -W 3 --nev 1000",
    "polfed-mpi plan -L 24 -W 3 --nev 2000 --nodes 2 --cores-per-node 64 \\",
    "    --memory-per-node 240G --script job.sbatch",
)
@option("-o --output OUT.h5", "The result file that the job script will write.  [default: result.h5]", type=PATH)
@option("--spectrum", "Plan the command spectrum, which finds all levels, in place of solve.")
@_cluster(
    "--ranks N", "Predict for this many MPI processes.  [default: as many as run now, or as suggested for the nodes]",
    type=_COUNT,
)  # fmt: skip
@_cluster("--nodes N", "Suggest how to use this many nodes, the computers of a cluster.  [default: 1]", type=_COUNT)
@_cluster("--cores-per-node N", "The cores of each node.  [default: as on this machine]", type=click.IntRange(1, 1024))
@_cluster("--memory-per-node SIZE", "The memory of each node, such as 240G.  [default: what is free on this machine]")
@_cluster("--network-bandwidth RATE", "How fast one node can send to the others.", default=DEFAULT_NETWORK)
@_cluster(
    "--memory-bandwidth RATE",
    "How fast all cores of one node together can read its memory. On a full node this sets the time, and it is not "
    "measured, so give your cluster's figure.",
    default=DEFAULT_MEMORY_BANDWIDTH,
)
@option(
    "--script JOB.sbatch", "Write a SLURM job for the suggestion, or for --ranks, to this file.  [default: none]",
    type=PATH,
)  # fmt: skip
@option("--json", "Print the figures as JSON, for other programs to read.", name="as_json")
@model_options
@solve_options
def plan(
    choice: ModelChoice, vectors: bool, observables: str, time_limit: float | None, spectrum: bool, ranks: int | None,
    nodes: int | None, cores_per_node: int | None, memory_per_node: str | None, network_bandwidth: str,
    memory_bandwidth: str, script: Path | None, as_json: bool, **settings: Any,
) -> None:  # fmt: skip
    """Predict the time and memory of a solve, and write its cluster job.

    Give it the options that you would give to solve or spectrum. It times this machine for some seconds and solves
    nothing. It also suggests how many processes and threads to use.
    """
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

    from ..files.atomic import check_writable, write_atomically
    from ..files.results import result_bytes
    from ..models.matrix_model import as_model
    from ..observables.by_name import observables_named
    from ..parallel.collective import on_every_rank, on_root
    from ..parallel.runtime import world
    from ..planning.job_script import forecast_to_run, job_for
    from ..planning.plan import make_plan
    from ..planning.report import describe

    comm = world()
    if script:
        on_root(comm, lambda: check_writable(script, overwrite))
    model = on_every_rank(comm, lambda: as_model(choice.build()))
    names = observable_names(observables)
    observables_named(names, model.basis)
    if comm.rank == 0 and stderr_reaches_terminal():
        click.echo("Timing this machine, for up to about 20 seconds ...", err=True)
    planned = make_plan(model, options, comm, ranks, nodes, cores_per_node, memory, bandwidths, names)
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
