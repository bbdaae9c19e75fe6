"""Whether a checkpoint belongs to the problem at hand."""

from pathlib import Path
from typing import Any

import numpy as np

from ...arrays import Array
from ...errors import InputError
from ...models.likeness import are_alike
from ...models.problem import Problem
from ...solvers.request.options import Options
from .files import StateFile

_OF_THE_MATRIX = ("matrix_checksum", "matrix_likeness")
_SAME_FINGERPRINT, _SAME_BY_FINGERPRINT_ALONE = 1e-11, 1e-13


def identity_of(problem: Problem, options: Options) -> dict[str, Any]:
    """What must stay the same for a solve to go on. The ranks, grid, threads and memory may change."""
    asked = ("nev", "target", "energy_density", "precision", "order", "cutoff", "block_size")
    return {
        # The two kernels round H̃ differently, and moments feel even that.
        "spectrum": options.kernel if options.is_spectrum else None,
        "interval": options.interval and list(options.interval),
        "size": problem.size,
        "matrix_checksum": problem.checksum,
        "matrix_likeness": problem.likeness(),
        "tol": options.tolerance,
        **{name: getattr(options, name) for name in asked},
    }


def require_same_request(folder: Path, saved: dict[str, Any], identity: dict[str, Any]) -> None:
    """All that can be told without the matrix."""
    for name, here in identity.items():
        if (there := saved.get(name)) != here and name not in _OF_THE_MATRIX:
            if name == "spectrum" and None in (there, here):
                raise _another_problem(folder, f"it was made by {'spectrum' if there else 'solve'}")
            name = "the kernel" if name == "spectrum" else name
            there, here = ("not given" if value is None else value for value in (there, here))
            raise _another_problem(folder, f"{name} is {there} there and {here} here")
    # Release 0.1.0 stored no likeness, so there the fingerprint decides.
    if saved["matrix_checksum"] != identity["matrix_checksum"] and "matrix_likeness" in saved:
        there, here = saved["matrix_likeness"], identity["matrix_likeness"]
        if not (there and here and are_alike(here, there)):
            raise _another_problem(folder, "its Hamiltonian differs")


def require_same_operator(folder: Path, saved: StateFile, identity: dict[str, Any], fingerprint: Array) -> None:
    is_vouched_for = (
        "matrix_likeness" in saved.identity or saved.identity["matrix_checksum"] == identity["matrix_checksum"]
    )
    slack = _SAME_FINGERPRINT if is_vouched_for else _SAME_BY_FINGERPRINT_ALONE
    if np.abs(saved.facts["fingerprint"] - fingerprint).max() > slack * np.abs(fingerprint).max():
        raise _another_problem(folder, "its Hamiltonian differs")


def _another_problem(folder: Path, difference: str) -> InputError:
    return InputError(
        f"{folder} holds the checkpoint of another problem: {difference}. Choose another folder, or delete it."
    )
