"""polfed-mpi plan"""

import json
from typing import Any

import click
from click.core import ParameterSource

from ..errors import InputError
from ..solvers.moments.options import ARGUMENTS, SpectrumOptions
from ..solvers.options import METHODS, Options
from ..units import parse_bytes
from .model_options import ModelChoice, model_options
from .solve_options import PATH, observable_names, solve_options

_COUNT = click.IntRange(1, 10**6)


def _for_spectrum(settings: dict[str, Any], wants_vectors: bool) -> SpectrumOptions:
    if wants_vectors:
        raise InputError("--spectrum finds levels and no vectors, so it takes neither --vectors nor --observables")
    context = click.get_current_context()
    for name in sorted(settings.keys() - ARGUMENTS):
        if context.get_parameter_source(name) is not ParameterSource.DEFAULT:
            raise InputError(f"--spectrum finds all levels, so --{name.replace('_', '-')} does not apply")
    return SpectrumOptions(**{name: settings[name] for name in ARGUMENTS})


def _with_moments(command: click.Command) -> click.Command:
    """Lets --method name the spectrum's own."""
    (method,) = (parameter for parameter in command.params if parameter.name == "method")
    method.type = click.Choice([*METHODS, "moments"])
    return command


@_with_moments
@click.command(epilog="Example: polfed-mpi plan -L 22 -W 3 --nev 1000 --nodes 2 --cores-per-node 32")
@click.option("-o", "--output", metavar="OUT.h5", type=PATH, help="Ignored, so that a solve's command can be reused.")
@model_options
@solve_options
@click.option("--spectrum", is_flag=True, help="Plan the command spectrum, which finds all levels, in place of solve.")
@click.option("--ranks", type=_COUNT, help="Predict for this many.  [default: the launcher's, or the suggestion's]")
@click.option("--nodes", type=_COUNT, help="Suggest a layout for this many nodes.  [default: 1]")
@click.option("--cores-per-node", type=click.IntRange(1, 1024), help="[default: as here]")
@click.option("--memory-per-node", metavar="SIZE", help="[default: what is free here]")
@click.option("--json", "as_json", is_flag=True, help="Print the figures as JSON.")
def plan(
    choice: ModelChoice, vectors: bool, observables: str, time_limit: float | None, spectrum: bool, ranks: int | None,
    nodes: int | None, cores_per_node: int | None, memory_per_node: str | None, as_json: bool, **settings: Any,
) -> None:  # fmt: skip
    """Predict the time and memory of a solve or a spectrum, and suggest a layout. Takes their options."""
    checkpoint = settings.pop("checkpoint")
    for without_effect in ("output", "save_every", "overwrite", "quiet"):
        del settings[without_effect]
    spectrum = spectrum or settings["method"] == "moments"
    options = _for_spectrum(settings, vectors or bool(observables)) if spectrum else Options(**settings)
    options = options.resumable() if checkpoint else options
    memory = None if memory_per_node is None else parse_bytes(memory_per_node)

    from ..models.matrix_model import as_model
    from ..observables.by_name import observables_named
    from ..parallel.collective import on_every_rank
    from ..parallel.runtime import world
    from ..planning.plan import make_plan
    from ..planning.report import describe
    from ..storage.results import result_bytes

    comm = world()
    model = on_every_rank(comm, lambda: as_model(choice.build()))
    observables_named(observable_names(observables), model.basis)
    planned = make_plan(model, options, comm, ranks, nodes, cores_per_node, memory)
    if comm.rank == 0:
        file_bytes = result_bytes(model.size, planned.nev, vectors, model.is_complex)
        click.echo(json.dumps(planned.as_dict(), indent=1) if as_json else describe(planned, time_limit, file_bytes))
