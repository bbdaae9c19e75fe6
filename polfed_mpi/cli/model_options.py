"""The options that choose a Hamiltonian, shared by the subcommands."""

import ast
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial, wraps
from typing import Any

import click

from ..errors import InputError
from ..validation import number_or_text
from .declaring import option, together

_MODELS = (
    "xxz, j1j2, power-law, quasiperiodic, bond-xxz, ising, pxp, quantum-sun, bose-hubbard, hubbard, t-v, "
    "anderson, anderson-rrg, kicked-ising, brickwork"
)
_PARAMETERS = (
    "L", "W", "seed", "fields", "delta", "j2", "boundary", "nup", "alpha", "bonds",
    "spin", "particles", "ndown", "U", "momentum", "parity", "spin_flip",
)  # fmt: skip
_TRUTHS = {"true": True, "false": False}

_model, _sector = partial(option, section="The Hamiltonian"), partial(option, section="Its Hilbert space")
_OPTIONS = together(
    _model(
        "--model NAME",
        f"One of {_MODELS}, or a function of your own, written as FILE.py:FUNCTION.  [default: xxz]",
    ),
    _model("-L N", "The number of sites, or for anderson the side of the cube.", name="L", type=int),
    _model("-W X", "The strength of the disorder.  [default: 0, or 0.5 for quantum-sun]", name="W", type=float),
    _model("--seed N", "The seed that draws the disorder; each gives another realization.  [default: 0]", type=int),
    _model("--fields FILE", "In place of -W and --seed, read the field on each site from this text file."),
    _model("--delta X", "The anisotropy, the factor of the Sz Sz terms.  [default: 1, or 0.55 for j1j2]", type=float),
    _model("--j2 X", "The coupling of next-nearest neighbours.  [default: 0, or 1 for j1j2]", type=float),
    _model(
        "--boundary", "Whether the ends are joined or left open.  [default: periodic]",
        type=click.Choice(["periodic", "open"]),
    ),
    _sector(
        "--nup N|all",
        "The number of up spins, or of up fermions in hubbard. The word all leaves it free.  [default: half filling]",
        type=number_or_text,
    ),
    _sector("--ndown N|all", "The number of down fermions in hubbard.  [default: half filling]", type=number_or_text),
    _sector(
        "--particles N|all", "The number of particles.  [default: L for bose-hubbard, and L/2 for t-v]",
        type=number_or_text,
    ),
    _sector("--spin S", "The length of each spin, such as 1 or 1.5.  [default: 0.5]", type=float),
    _model("-U X", "The on-site interaction of bose-hubbard and hubbard.  [default: 1]", name="U", type=float),
    _sector("--momentum Q", "Keep only the states of momentum 2πQ/L.  [default: all]", type=int),
    _sector(
        "--parity 1|-1", "Keep only the states that are even (1) or odd (-1) under reflection.  [default: all]",
        type=int,
    ),
    _sector(
        "--spin-flip 1|-1", "Keep only the states that are even or odd under turning every spin over.  [default: all]",
        type=int,
    ),
    _model(
        "--alpha X",
        "How the couplings fall with distance: the exponent of power-law, or the factor for each further spin of "
        "quantum-sun.  [default: 3 and 0.75]",
        type=float,
    ),
    _model("--bonds FILE", "In place of a chain, couple the pairs of sites that this text file lists."),
    _model(
        "--set NAME=VALUE", "Set any other parameter of the model, as in --set hx=0.9. It may be repeated.",
        name="settings", multiple=True,
    ),
    _model("--matrix FILE", "In place of a model, read H from a Matrix Market, .npz, .npy or PETSc binary file."),
)  # fmt: skip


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
