"""Times single steps against the plain way to do them: the kernel, the entropy and a sweep."""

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
from ..backends.choice import choose_backend
from ..errors import SolverError
from ..filtering import kernel
from ..filtering.bounds import Bounds
from ..filtering.engine import Engine
from ..filtering.polynomial import FilterPolynomial
from ..models.basis import Basis
from ..models.circuits.evolution import aligned_zeros
from ..models.circuits.unitary_model import UnitaryModel
from ..models.model import Model
from ..models.problem import as_problem
from ..observables.entanglement import checked_cuts, mean_entropies
from ..observables.states import require_basis
from ..solvers.request.options import Options
from ..solvers.systems.hermitian import engine_settings
from ..studies.schedule import Share
from ..studies.sweep import SweepSettings, run_sweep

_REPEATS = 3
_SWEEP_SECONDS = 1.5
_KERNEL_REPEATS = 7
_ENTRIES_PER_REPEAT = 6e7
_VARIANTS: dict[str, dict[str, Any]] = {"petsc": {"kernel": "petsc"}, "double": {}, "single": {"precision": "single"}}


def best_seconds(*works: Callable[[], object], repeats: int = _REPEATS) -> list[float]:
    """The least time of each work. They take turns, so that a busy spell of the machine hits all alike."""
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


def memory_bandwidth() -> float:
    """Bytes read and written a second by a ← a + b, on one core and arrays far beyond the cache."""
    a, b = np.ones(1 << 25), np.ones(1 << 25)
    return 3 * a.nbytes / best_seconds(partial(np.add, a, b, out=a), repeats=_KERNEL_REPEATS)[0]


def _time_gates(model: UnitaryModel) -> dict[str, Any]:
    steps, vectors = max(8, int(_ENTRIES_PER_REPEAT / model.work())), aligned_zeros(1, model.size)
    vectors[...] = np.random.default_rng(0).random(model.size)
    paths = {"petsc": model.evolution(compiled=False), "double": model.evolution()}
    seconds = best_seconds(*(partial(U.advance, vectors, steps) for U in paths.values()), repeats=_KERNEL_REPEATS)
    nanoseconds = {name: 1e9 * best / steps / model.size for name, best in zip(paths, seconds, strict=True)}
    return {"plain": "numpy", "path": paths["double"].name, "nanoseconds": nanoseconds}


def time_kernel(model: Model) -> dict[str, Any]:
    """Nanoseconds per row, vector and step, with the settings of a solve for 1000 pairs."""
    if isinstance(model, UnitaryModel):
        return _time_gates(model)
    hamiltonian = as_problem(model).build(choose_backend("auto", model.is_complex))
    gershgorin = hamiltonian.largest_row_sum()  # any bound will do for timing
    steps = FilterPolynomial(0.0, max(8, int(_ENTRIES_PER_REPEAT / model.nonzeros))).recurrence
    steppers: dict[str, Any] = {
        name: Engine(
            hamiltonian, Bounds(-gershgorin, gershgorin), engine_settings(hamiltonian, Options(nev=1000, **changes))[0]
        ).stepper
        for name, changes in _VARIANTS.items()
    }
    best = dict.fromkeys(steppers, np.inf)
    source = np.random.default_rng(0)
    for _ in range(_KERNEL_REPEATS):  # in turn, so that a busy spell of the machine hits all alike
        for name, stepper in steppers.items():
            stepper.load([source.random((model.size, stepper.columns))])
            best[name] = min(best[name], best_seconds(partial(stepper.advance, steps), repeats=1)[0] / len(steps))
    return {
        "plain": "PETSc" if hamiltonian.backend.name == "petsc" else "scipy",
        "path": kernel.chosen_path(),
        "nanoseconds": {name: 1e9 * best[name] / model.size / steppers[name].columns for name in steppers},
        "columns": {name: stepper.columns for name, stepper in steppers.items()},
        "kernel_bytes_per_second": steppers["double"].bytes_per_step / best["double"],
        "memory_bytes_per_second": memory_bandwidth(),
    }
