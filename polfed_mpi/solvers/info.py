"""From a method's answer to the result, with its `info`. The keys are the attributes of a result file."""

from dataclasses import asdict
from typing import Any

import numpy as np

from .. import __version__
from ..models.problem import Problem
from ..models.registry import NAMED_MODELS
from ..parallel.resources import peak_memory
from .circle.phases import wrapped
from .methods import Answer
from .request.prepared import Prepared
from .request.scales import Units
from .result import Eigenpairs
from .steps.job import Job

_INTERNAL_OPTIONS = ("clamp_target", "side", "record_convergence", "must_resume", "within")


def result_of(prepared: Prepared, answer: Answer) -> Eigenpairs:
    """Collective."""
    problem, info = prepared.problem, _describe(prepared, answer)
    return Eigenpairs(*answer.pairs, problem.fields, info, answer.job.hamiltonian.layout, problem.basis)


def describe_problem(problem: Problem) -> dict[str, Any]:
    return {
        "model": problem.name,
        "model_parameters": problem.parameters,
        "operator": problem.operator,
        "matrix_checksum": problem.checksum,
        "size": problem.size,
    } | ({"matrix_likeness": problem.likeness()} if problem.name in NAMED_MODELS else {})


def _energies(units: Units, answer: Answer) -> dict[str, float]:
    """Those for the report, in the user's units. The levels found may show an end better than the bounds do."""
    job, values = answer.job, answer.pairs.values
    lowest = values.min(initial=units.outward(job.bounds.lowest))
    highest = values.max(initial=units.outward(job.bounds.highest))
    target = (units.outward(job.target), highest, lowest)[job.end]
    energies = {"target": target, "spectrum_min": lowest, "spectrum_max": highest}
    if "shift" in job.details:
        energies["shift"] = units.outward(job.details["shift"])
    return {name: float(energy) for name, energy in energies.items()}


def _phases(job: Job) -> dict[str, Any]:
    """In place of the energies."""
    ends = {"target": float(wrapped(np.array(job.target))), "spectrum_min": -np.pi, "spectrum_max": np.pi}
    return ends | {"values_are": "phases", "time_reversal": job.unitary.is_symmetric}


def _describe(prepared: Prepared, answer: Answer) -> dict[str, Any]:
    problem, job, comm = prepared.problem, answer.job, prepared.problem.comm
    options = job.options
    asked = {name: value for name, value in asdict(options).items() if name not in _INTERNAL_OPTIONS}
    phases = comm.bcast(job.monitor.seconds_by_phase())
    return {
        **describe_problem(problem),
        "options": asked | {"nev": None} if options.interval else asked,
        "method": answer.method,
        "backend": job.hamiltonian.backend.name,
        "nev": options.nev,
        "tol": options.tolerance,
        "precision": options.precision,
        "complete": True,
        **{name: value for name, value in job.details.items() if name != "units"},
        **(_phases(job) if job.is_unitary else _energies(prepared.units, answer)),
        "ranks": comm.size,
        "threads": options.threads,
        "matvecs": job.hamiltonian.products,
        "filter_seconds": phases.get("filter", 0.0),
        "total_seconds": sum(phases.values()),
        "phase_seconds": phases,
        "peak_memory_bytes": peak_memory(comm),
        "versions": {"polfed_mpi": __version__, **job.hamiltonian.backend.versions()},
    }
