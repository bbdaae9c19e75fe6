"""What a request means for a unitary operator."""

import math

from ...errors import InputError
from ...filtering.bounds import Bounds
from ...models.problem import Problem
from ..request.options import Options

LACKS_ADJOINT = "POLFED needs products with U†, which this operator lacks: give it as a LinearOperator with rmatvec"


def refuse_what_does_not_apply(problem: Problem, options: Options) -> None:
    ranks = problem.comm.size
    phase = "give the target as a phase"
    reasons = {
        "an energy density": options.energy_density is not None and f"its levels have no ends, so {phase}",
        f"the target {options.target}": options.target in ("dos-peak", "median") and phase,
        "the method shift-invert": options.method == "shift-invert" and "U is never stored; use band, polfed or dense",
        "single precision": options.single and "its kernel works in double precision",
        "the PETSc back end": options.backend == "petsc" and "it runs on its own kernel",
        "a PETSc option": options.petsc_options.strip() and "it runs on its own kernel",
        "a grid of row parts": options.grid and options.grid[0] > 1 and f"ranks take whole columns, as in 1x{ranks}",
    }
    for name, reason in reasons.items():
        if reason:
            raise InputError(f"{name} does not apply to a unitary operator: {reason}")
    if not problem.has_adjoint and (options.method in ("polfed", "krylov-schur") or options.order or options.cutoff):
        raise InputError(LACKS_ADJOINT)


def target_phase(options: Options) -> float:
    """The middle is 0. A slice of an interval keeps the turn of the circle that it is on."""
    if options.target is None or isinstance(options.target, str):
        return 0.0
    return options.target if options.within else math.remainder(options.target, math.tau)


def bounds_around(target: float) -> Bounds:
    """They make 1 the unit of tolerances, and the target the origin."""
    return Bounds(target - 1, target + 1, padding=0.0)
