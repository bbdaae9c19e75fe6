"""Times what a study adds to a solve, each against the plain way to do it."""

import json
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy.linalg import eigvalsh
from scipy.special import entr

from ..arrays import Array
from ..errors import SolverError
from ..models.basis import Basis
from ..models.model import Model
from ..observables.entanglement import checked_cuts, mean_entropies
from ..observables.states import require_basis
from ..studies.schedule import Share
from ..studies.sweep import SweepSettings, run_sweep

_REPEATS = 3
_SWEEP_SECONDS = 1.5


def best_seconds(*works: Callable[[], object], repeats: int = _REPEATS) -> list[float]:
    """They take turns, so that a busy spell of the machine hits all alike."""
    best = [np.inf] * len(works)
    for _ in range(repeats):
        for place, work in enumerate(works):
            started = time.perf_counter()
            work()
            best[place] = min(best[place], time.perf_counter() - started)
    return best


def time_entropy(model: Model) -> dict[str, Any]:
    """One state's entropy, averaged over cuts."""
    basis = require_basis(model.basis, "entropy")
    if basis.bits_per_site > 1 or basis.is_fermionic or basis.symmetries:
        raise SolverError("the SVD in the full space is written for spins ½ with no symmetry sector")
    vector = np.random.default_rng(0).standard_normal((basis.size, 1))
    vector /= np.linalg.norm(vector)
    by_blocks = partial(mean_entropies, basis, checked_cuts(basis, None), 1.0, vector)
    in_full = partial(_entropy_in_full_space, basis, basis.states(0, basis.size), vector[:, 0])
    if abs(by_blocks()[0] - in_full()) > 1e-10:
        raise SolverError("the two entropies differ")
    return dict(zip(("seconds", "plain_seconds"), best_seconds(by_blocks, in_full), strict=True))


def _entropy_in_full_space(basis: Basis, states: Array, vector: Array) -> float:
    full, cuts = np.zeros(2**basis.L), checked_cuts(basis, None)
    full[states] = vector
    matrices = (full.reshape(-1, 2**cut).T.reshape(-1, 2 ** (basis.L // 2)) for cut in cuts)
    return float(sum(entr(np.linalg.svd(matrix, compute_uv=False) ** 2).sum() for matrix in matrices)) / len(cuts)


def time_sweep(model: Model, task: dict[str, Any]) -> dict[str, Any]:
    """One realization's full spectrum in a sweep, with its set-up and saving, against LAPACK on a ready matrix."""
    matrix = model.to_scipy().toarray(order="F")
    drivers = [partial(np.linalg.eigvalsh, matrix), partial(eigvalsh, matrix, check_finite=False, driver="ev")]
    seconds = best_seconds(*drivers)
    count, lapack = max(3, int(_SWEEP_SECONDS / min(seconds))), drivers[int(np.argmin(seconds))]

    given = {"name": task["model"], "L": task["L"]} | ({"W": task["W"]} if "W" in task else {})
    lines = "".join(f"{name} = {json.dumps(value)}\n" for name, value in given.items())

    def sweep() -> None:
        with tempfile.TemporaryDirectory() as folder:
            Path(folder, "study.toml").write_text(
                f'[model]\n{lines}[solve]\nnev = "all"\n[ensemble]\nrealizations = {count}\n'
            )
            run_sweep(Path(folder, "study.toml"), Path(folder, "study"), SweepSettings(Share()))

    ours, plain = best_seconds(sweep, lambda: [lapack() for _ in range(count)])
    return {"seconds": ours / count, "plain_seconds": plain / count}
