"""Times one filter step of the kernel and of plain PETSc, beside the memory bandwidth; or one period of a circuit."""

from functools import partial
from typing import Any

import numpy as np

from ..backends.choice import choose_backend
from ..filtering import kernel
from ..filtering.bounds import Bounds
from ..filtering.engine import Engine
from ..filtering.polynomial import FilterPolynomial
from ..models.circuits.evolution import aligned_zeros
from ..models.circuits.unitary_model import UnitaryModel
from ..models.model import Model
from ..models.problem import as_problem
from ..solvers.request.options import Options
from ..solvers.systems.hermitian import engine_settings
from .study_timing import best_seconds

_REPEATS = 7
_ENTRIES_PER_REPEAT = 6e7
_VARIANTS: dict[str, dict[str, Any]] = {"petsc": {"kernel": "petsc"}, "double": {}, "single": {"precision": "single"}}


def memory_bandwidth() -> float:
    """Bytes read and written a second by a ← a + b, on one core and arrays far beyond the cache."""
    a, b = np.ones(1 << 25), np.ones(1 << 25)
    return 3 * a.nbytes / best_seconds(partial(np.add, a, b, out=a), repeats=_REPEATS)[0]


def _time_gates(model: UnitaryModel) -> dict[str, Any]:
    steps, vectors = max(8, int(_ENTRIES_PER_REPEAT / model.work())), aligned_zeros(1, model.size)
    vectors[...] = np.random.default_rng(0).random(model.size)
    paths = {"petsc": model.evolution(compiled=False), "double": model.evolution()}
    seconds = best_seconds(*(partial(U.advance, vectors, steps) for U in paths.values()), repeats=_REPEATS)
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
    for _ in range(_REPEATS):  # in turn, so that a busy spell of the machine hits all alike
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
