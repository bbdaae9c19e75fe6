"""The options that choose a Hamiltonian, shared by the subcommands."""

import ast
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import wraps
from typing import Any

import click

from ..errors import InputError
from ..validation import number_or_text
from .solve_options import together

_MODELS = (
    "xxz (the default), j1j2, power-law, quasiperiodic, bond-xxz, ising, pxp, quantum-sun, bose-hubbard, hubbard, t-v, "
    "anderson, anderson-rrg, kicked-ising, brickwork"
)
_PARAMETERS = (
    "L", "W", "seed", "fields", "delta", "j2", "boundary", "nup", "alpha", "bonds",
    "spin", "particles", "ndown", "U", "momentum", "parity", "spin_flip",
)  # fmt: skip
_TRUTHS = {"true": True, "false": False}


_OPTIONS = together(
    click.option("--model", metavar="NAME", help=f"{_MODELS}, or FILE.py:FUNCTION."),
    click.option("-L", "L", type=int, help="Number of sites; for anderson, the side of the cube."),
    click.option("-W", "W", type=float, help="Disorder strength.  [default: 0]"),
    click.option("--seed", type=int, help="Chooses the disorder realization.  [default: 0]"),
    click.option("--fields", metavar="FILE", help="On-site fields, in place of -W and --seed."),
    click.option("--delta", type=float, help="Anisotropy of the exchange."),
    click.option("--j2", type=float, help="Next-nearest-neighbour coupling."),
    click.option("--boundary", type=click.Choice(["periodic", "open"]), help="[default: periodic]"),
    click.option("--nup", metavar="N|all", type=number_or_text, help="Up spins or fermions.  [default: half]"),
    click.option("--ndown", metavar="N|all", type=number_or_text, help="Down fermions of hubbard.  [default: half]"),
    click.option("--particles", metavar="N|all", type=number_or_text, help="Particles of bose-hubbard or t-v."),
    click.option("--spin", type=float, help="Length of each spin.  [default: 0.5]"),
    click.option("-U", "U", type=float, help="Interaction of bose-hubbard or hubbard.  [default: 1]"),
    click.option("--momentum", metavar="Q", type=int, help="The sector of momentum 2πQ/L."),
    click.option("--parity", metavar="1|-1", type=int, help="The sector of the reflection."),
    click.option("--spin-flip", metavar="1|-1", type=int, help="The sector of turning every spin over."),
    click.option("--alpha", type=float, help="Exponent of power-law; decay of quantum-sun."),
    click.option("--bonds", metavar="FILE", help="Bond list, in place of the chain."),
    click.option("--set", "settings", metavar="NAME=VALUE", multiple=True, help="Any other parameter of the model."),
    click.option("--matrix", metavar="FILE", help="In place of a model: Matrix Market, .npz, .npy or PETSc binary."),
)


@dataclass(frozen=True)
class ModelChoice:
    name: str
    parameters: dict[str, Any]
    matrix: str | None

    def build(self) -> Any:
        """Something that `solve` takes."""
        from ..models.registry import build_model

        return self.matrix if self.matrix is not None else build_model(self.name, self.parameters)


def parameter_value(text: str) -> Any:
    """What --set was given: a number, true or false, None, a list, or text, which quotes keep from being the others."""
    if text.strip().lower() in _TRUTHS:
        return _TRUTHS[text.strip().lower()]
    if text.strip() == "None" or text.lstrip().startswith(("[", "(", "'", '"')):
        with suppress(SyntaxError, ValueError, TypeError):
            return ast.literal_eval(_LowerCaseTruths().visit(ast.parse(_with_plain_minus(text.strip()), mode="eval")))
    return number_or_text(text)


def _with_plain_minus(text: str) -> str:
    return text if "'" in text or '"' in text else text.replace("\u2212", "-")


class _LowerCaseTruths(ast.NodeTransformer):
    def visit_Name(self, node: ast.Name) -> ast.expr:
        return ast.Constant(_TRUTHS[node.id]) if node.id in _TRUTHS else node


def with_settings(parameters: dict[str, Any], settings: tuple[str, ...]) -> dict[str, Any]:
    """The parameters, and those that --set gave."""
    parameters = dict(parameters)
    for setting in settings:
        name, equals, value = setting.partition("=")
        name = name.strip()
        if not (name and equals and value):
            raise InputError(f"--set takes NAME=VALUE, not {setting!r}")
        if name in parameters:
            raise InputError(f"the parameter {name} is given twice")
        parameters[name] = parameter_value(value)
    return parameters


def model_options(command: Callable[..., None]) -> Callable[..., None]:
    """Adds the options, and passes them to the command as one ModelChoice."""

    @wraps(command)
    def with_choice(model: str | None, matrix: str | None, settings: tuple[str, ...], **others: Any) -> None:
        given = {name: value for name in _PARAMETERS if (value := others.pop(name)) is not None}
        parameters = with_settings(given, settings)
        if matrix is not None and (model or parameters):
            raise InputError(f"--matrix replaces the model, so {next(iter(parameters), '--model')} does not apply")
        if matrix is None and model is None and not parameters:
            raise InputError("name a Hamiltonian, as in '--model xxz -L 16 -W 3' or '--matrix FILE'")
        command(ModelChoice(model or "xxz", parameters, matrix), **others)

    return _OPTIONS(with_choice)
