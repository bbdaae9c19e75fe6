"""Solves one disorder realization of a study."""

import functools
import json
import time
from dataclasses import replace

import numpy as np
from scipy import sparse

from ..arrays import Array
from ..filtering.bounds import Bounds
from ..models.disorder import site_fields
from ..models.matrix_model import as_model
from ..models.model import Model
from ..models.problem import Problem, as_problem
from ..models.registry import adds_random_fields, build_model
from ..observables.by_name import observables_named
from ..parallel.collective import on_every_rank
from ..parallel.layout import RowLayout
from ..parallel.runtime import MPI, Comm
from ..parallel.stop import StopRequest
from ..solvers.baselines.lapack import Tridiagonalized, require_accurate
from ..solvers.nearest import first_of_nearest
from ..solvers.options import Options
from ..solvers.result import Eigenpairs
from ..solvers.resumable import Checkpoint
from ..solvers.solve import check_request, solve_problem
from ..solvers.target import target_within
from ..storage.shards import Record
from .study_file import Study

_LARGEST_CACHED_MATRIX = 2000
Outcome = tuple[Record, Array | None]  # the second, for the first realization, is how POLFED converged


class Point:
    """One point of the parameter grid, checked, with what all its realizations share."""

    def __init__(self, study: Study, key: str, comm: Comm) -> None:
        """Collective."""
        self.key, self._study = key, study
        self._name, self._arguments = study.model_name(), study.arguments(json.loads(key))
        first = on_every_rank(comm, lambda: self._model(0))
        self.problem = as_problem(first, comm)
        self.options = study.options(first.size)
        self.method = check_request(self.problem, self.options)
        self._observables = observables_named(study.observables, first.basis)
        # Whether a realization is plain LAPACK in one process, without PETSc.
        self.runs_alone = self.method == "dense" and self.options.target != "dos-peak"
        only_fields_vary = (
            adds_random_fields(self._name) and first.basis is not None and "fields" not in self._arguments
        )
        self._reuses_matrix = self.runs_alone and only_fields_vary and first.size <= _LARGEST_CACHED_MATRIX
        self._drawn: dict[int, tuple[int, Array]] = {}
        self._clean_arguments = json.dumps(self._arguments | {"W": 0})
        self._alone = RowLayout.even(MPI.COMM_SELF, first.size)

    @property
    def leanest_method(self) -> str:
        """`auto` leaves the band method for POLFED wherever memory is short."""
        return "polfed" if (self.options.method, self.method) == ("auto", "band") else self.method

    @property
    def cost(self) -> float:
        """Rough seconds on one core; only the proportions matter."""
        size = self.problem.size
        return 1e-3 + (1e-10 * size**3 if self.method == "dense" else 0.05 + 1.5e-9 * size * self.problem.nonzeros)

    def _model(self, seed: int) -> Model:
        return as_model(build_model(self._name, self._arguments | {"seed": seed}))

    def seed(self, index: int) -> int:
        return self._study.realization_seed(self.key, index)

    def problem_for(self, index: int, comm: Comm) -> Problem:
        """Collective."""
        return as_problem(on_every_rank(comm, lambda: self._model(self.seed(index))), comm)

    def run(
        self, index: int, comm: Comm, max_memory: int | None, stop: StopRequest | None = None,
        checkpoint: Checkpoint | None = None, cautious: bool = False,
    ) -> Outcome:  # fmt: skip
        """Collective, unless it runs alone."""
        started = time.perf_counter()
        if self.runs_alone:
            record, convergence = self._diagonalize(index), None
        else:
            options = replace(self.options, max_memory=max_memory, record_convergence=index == 0)
            if checkpoint is not None:
                options = options.resumable()
            elif self.method == "dense":
                options = replace(options, method="dense")
            options = _cautious(options) if cautious else options
            pairs = solve_problem(self.problem_for(index, comm), options, warn=False, stop=stop, checkpoint=checkpoint)
            ends = pairs.info["spectrum_min"], pairs.info["spectrum_max"]
            record = _record(index, self.seed(index), pairs.values, *ends) | self._measurements(pairs)
            convergence = np.array(pairs.info["convergence"]) if "convergence" in pairs.info else None
        record["seconds"] = time.perf_counter() - started
        return record, convergence

    def _measurements(self, pairs: Eigenpairs) -> Record:
        observed = {f"observables/{name}": observable(pairs) for name, observable in self._observables.items()}
        return {"worst_residual": pairs.residuals.max(), **observed}

    def draw_ahead(self, index: int) -> None:
        """Seeding a generator takes half as long in a loop of its own, which tells beside a tiny matrix."""
        if self._reuses_matrix:
            self._drawn[index] = self._draw(index)

    def _draw(self, index: int) -> tuple[int, Array]:
        """The seed, and what its fields add to the diagonal."""
        seed, spins = self.seed(index), _without_fields(self._name, self._clean_arguments)[1]
        return seed, spins @ site_fields(spins.shape[1], self._arguments.get("W", 0), seed, None)

    def _seed_and_matrix(self, index: int) -> tuple[int, Array]:
        if not self._reuses_matrix:
            return self.seed(index), self._model(self.seed(index)).to_scipy().toarray(order="F")
        seed, diagonal = self._drawn.pop(index) if index in self._drawn else self._draw(index)
        matrix = _without_fields(self._name, self._clean_arguments)[0].copy(order="F")
        matrix.ravel(order="F")[:: len(matrix) + 1] += diagonal
        return seed, matrix

    def _diagonalize(self, index: int) -> Record:
        (seed, matrix), nev = self._seed_and_matrix(index), self.options.nev
        # The eigenvectors are needed, and so can be checked, only for observables.
        keep = sparse.csr_array if len(matrix) > _LARGEST_CACHED_MATRIX else np.copy
        original = keep(matrix) if self._observables else None
        reduced = Tridiagonalized(matrix)
        levels = reduced.levels
        first = 0 if nev == len(levels) else first_of_nearest(levels, nev, _target(self.options, levels))
        values = levels[first : first + nev].copy()
        record = _record(index, seed, values, levels[0], levels[-1])
        if original is None:
            return record
        vectors = reduced.vectors(first, nev)
        half_width = Bounds(levels[0], levels[-1]).half_width
        residuals = half_width * np.linalg.norm((original @ vectors - vectors * values) / half_width, axis=0)
        require_accurate(residuals, half_width, self.options.tolerance)
        pairs = Eigenpairs(values, residuals, vectors, np.empty(0), {}, self._alone, self.problem.basis)
        return record | self._measurements(pairs)


def _record(index: int, seed: int, values: Array, lowest: float, highest: float) -> Record:
    return {
        "index": index,
        "seed": seed,
        "eigenvalues": values,
        "worst_residual": np.nan,
        "spectrum_min": lowest,
        "spectrum_max": highest,
    }


@functools.lru_cache(maxsize=8)
def _without_fields(name: str, arguments: str) -> tuple[Array, Array]:
    """The clean matrix, and Sz of each site in each basis state."""
    model = build_model(name, json.loads(arguments))
    return model.to_scipy().toarray(order="F"), model.basis.spins(0, model.size)


def _target(options: Options, levels: Array) -> float | None:
    return None if options.target == "median" else target_within(Bounds(levels[0], levels[-1]), options)


def _cautious(options: Options) -> Options:
    """A second attempt with the same settings would fail in the same way. `auto` varies them by itself."""
    if options.leaves_method_open or options.method not in ("auto", "band", "polfed"):
        return options
    return replace(options, precision="double", tol=options.tolerance, block_size=16, order=None, cutoff=None)
