"""Solves one disorder realization of a study."""

import json
import time
from collections.abc import Callable
from contextlib import suppress
from copy import deepcopy
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from ..arrays import Array
from ..errors import InputError, SolverError
from ..filtering.bounds import Bounds
from ..models.matrix_model import as_model
from ..models.model import Model
from ..models.problem import Problem, as_problem
from ..models.registry import build_model
from ..observables.by_name import Observable, observables_named
from ..observables.measuring import Measurer
from ..observables.needs import require_room_after
from ..observables.users import is_users
from ..parallel.collective import on_every_rank
from ..parallel.layout import RowLayout
from ..parallel.runtime import MPI, Comm
from ..parallel.stop import StopRequest
from ..solvers.driver import WholeCheckpoint, solve_problem
from ..solvers.request.options import Options
from ..solvers.result import Eigenpairs
from ..solvers.systems.scales import is_plain
from ..storage.shards import Record
from .missing import LevelSummary, Need
from .route import choose_route, counts_levels
from .study import Study
from .whole_spectrum import Diagonalized, Draw, FieldsOnly, window_of, with_full_info

Outcome = tuple[Record, Array | None]  # the second, for the first realization, is how POLFED converged
Windows = Callable[[Options], Eigenpairs]  # cuts one out of a whole spectrum

_LEVELS_AGREE, _CLOSEST_AGREEMENT = 10, 1e-7  # tolerances of the solve, and half-widths
_ROUNDING = 1e-14
_CAUTIOUS_BLOCK = 16  # columns; a wider block misses fewer copies of a level


class Point:
    """One point of the model's parameters, checked, with what all its realizations and windows share."""

    def __init__(self, study: Study, key: str, comm: Comm) -> None:
        """Builds the first realization to check the parameters, and chooses the route. Collective."""
        self.key, self._study = key, study
        self._name, self._arguments = study.model_name(), study.arguments(json.loads(key))
        first = on_every_rank(comm, lambda: self._model(0))
        self.problem = as_problem(first, comm)
        self.windows = {name: study.options(first.size, window) for name, window in study.windows(key).items()}
        self.options = next(iter(self.windows.values()))  # for all but the target
        self.route = choose_route(self.problem, list(self.windows.values()), bool(study.observables), study.by_moments)
        self.method, self.runs_alone, self.cost = self.route.method, self.route.runs_alone, self.route.seconds
        self._drawn: dict[int, Draw] = {}
        self._latest: tuple[int, Windows] | None = None
        self._alone = RowLayout.even(MPI.COMM_SELF, first.size)

    @cached_property
    def observables(self) -> dict[str, Observable]:
        sources = self._study.observable_sources()
        named = observables_named(list(sources.values()), self.problem.basis)
        return {name: named[source] for name, source in sources.items()}

    def _model(self, seed: int) -> Model:
        return as_model(build_model(self._name, deepcopy(self._arguments) | {"seed": seed}))  # it may change a list

    def seed(self, index: int) -> int:
        return self._study.realization_seed(self.key, index)

    def problem_for(self, index: int, comm: Comm) -> Problem:
        """The problem of one realization. Collective."""
        return as_problem(on_every_rank(comm, lambda: self._model(self.seed(index))), comm)

    def options_for(self, need: Need) -> Options:
        """The window's options. They aim at stored levels directly, as methods differ on where the middle is."""
        options = self.windows[need.key]
        if need.stored is None or options.interval or counts_levels(options, self.problem.size):
            return options
        return replace(options, target=need.stored.centre, energy_density=None)

    def run(
        self, index: int, comm: Comm, need: Need, max_memory: int | None = None, stop: StopRequest | None = None,
        checkpoint: WholeCheckpoint | None = None, cautious: bool = False,
    ) -> Outcome:  # fmt: skip
        """Solves one window of a realization, and measures its observables. Collective, unless it runs alone."""
        started, options = time.perf_counter(), self.options_for(need)
        if self.route.finds_all and not (cautious and self.route.can_solve_windows_singly):
            if not self.holds(index):
                self._latest = None  # before the next takes its memory
                self._latest = index, self._all_levels(index, comm, max_memory, stop, checkpoint)
            assert self._latest is not None
            pairs = self._latest[1](options)
            if any(map(is_users, self._study.observables)):
                pairs = with_full_info(pairs, options, time.perf_counter() - started)
        else:
            options = replace(options, max_memory=max_memory, record_convergence=index == 0 and need.stored is None)
            pairs = self._one_window(self.problem_for(index, comm), options, stop, checkpoint, cautious)
        # A rank that runs alone cannot stop its group, and its observables are quick.
        measurer = None if self.runs_alone or not self.observables else Measurer(pairs, max_memory, stop, checkpoint)
        if need.stored is not None:
            self._require_stored_levels(pairs, need.stored, self.windows[need.key])
            return {"index": index} | self._measured(pairs, need.observables, measurer), None
        record = {
            "index": index,
            "seed": pairs.info.get("seed") or self.seed(index),
            "method": pairs.info.get("finished_by", pairs.info["method"]),
            "eigenvalues": pairs.values.copy(),  # a view would keep the whole spectrum in memory
            "worst_residual": max(pairs.residuals.tolist(), default=0.0),
            "spectrum_min": pairs.info["spectrum_min"],
            "spectrum_max": pairs.info["spectrum_max"],
            **self._measured(pairs, tuple(self.observables), measurer),
        }
        record["seconds"] = time.perf_counter() - started
        return record, np.array(pairs.info["convergence"]) if "convergence" in pairs.info else None

    def _one_window(
        self, problem: Problem, options: Options, stop: StopRequest | None, checkpoint: WholeCheckpoint | None,
        cautious: bool,
    ) -> Eigenpairs:  # fmt: skip
        if checkpoint is not None:
            options = options.resumable()
        options = _cautious(options) if cautious else options
        require_room_after(problem, options, self.observables)
        return solve_problem(problem, self._fitted(options, problem.size), warn=False, stop=stop, checkpoint=checkpoint)

    def holds(self, index: int) -> bool:
        """Whether the whole spectrum of this realization is at hand."""
        return self._latest is not None and self._latest[0] == index

    def forget(self) -> None:
        """Frees the spectrum that the windows of the latest realization shared."""
        self._latest = None

    def _measured(self, pairs: Eigenpairs, names: tuple[str, ...], measurer: Measurer | None) -> Record:
        measure = measurer.measure if measurer else lambda _, observable: observable(pairs)
        return {f"observables/{name}": measure(name, self.observables[name]) for name in names}

    def _require_stored_levels(self, pairs: Eigenpairs, stored: LevelSummary, options: Options) -> None:
        found = LevelSummary.of(pairs.values, options, self.problem.is_unitary)
        bounds = Bounds(pairs.info["spectrum_min"], pairs.info["spectrum_max"])
        slack = max(_LEVELS_AGREE * options.tolerance, _CLOSEST_AGREEMENT) * bounds.half_width
        differences = np.subtract(found, stored)[1:-1]
        if found.levels != stored.levels or np.abs(differences).max() > slack + _ROUNDING * bounds.magnitude:
            raise SolverError(
                "solving it again gave other levels than those stored, so no observable can be added to them; "
                "a model must draw its random numbers from its seed alone"
            )

    def _all_levels(
        self,
        index: int,
        comm: Comm,
        max_memory: int | None,
        stop: StopRequest | None,
        checkpoint: WholeCheckpoint | None,
    ) -> Windows:
        if self.runs_alone:
            return self._diagonalize(index)
        problem = self.problem_for(index, comm)
        if self.route.levels_only is None:
            options = replace(self.options, nev=problem.size, method="dense", max_memory=max_memory)
            return partial(self._cut, solve_problem(problem, options, warn=False, stop=stop))
        levels_only = replace(self.route.levels_only, max_memory=max_memory, must_resume=checkpoint is not None)
        try:
            return partial(self._cut, solve_problem(problem, levels_only, warn=False, stop=stop, checkpoint=checkpoint))
        except SolverError as error:  # it has tried all that it can, and would do the same for each window
            return partial(_fail, str(error))

    def _cut(self, whole: Eigenpairs, options: Options) -> Eigenpairs:
        return window_of(whole, self._fitted(options, len(whole.values)))

    def _fitted(self, options: Options, size: int) -> Options:
        """Fits nev to a realization of another size than the first, as when sites are removed at random."""
        if size == self.problem.size or options.interval:
            return options
        if self._study.nev == "all":
            return replace(options, nev=size)
        if options.nev > size:
            raise InputError(f"nev is {options.nev}, but this realization has only {size} levels")
        return options

    @cached_property
    def _fields_only(self) -> FieldsOnly | None:
        if not self.runs_alone or self._study.is_users_model:
            return None
        with suppress(InputError):
            return FieldsOnly.if_it_gives(self._model(self.seed(0)), self.seed(0), self._name, self._arguments)
        return None

    def draw_ahead(self, index: int) -> None:
        """Draws a realization's fields early. In a loop of their own that takes half as long."""
        if self._fields_only:
            self._drawn[index] = self._fields_only.draw(self.seed(index))

    def _solve_alone(self, problem: Problem, options: Options) -> Eigenpairs:
        """Solve a window as `solve` would, which removes an offset and resolves or warns of hard walls."""
        return solve_problem(
            problem, replace(self._fitted(options, problem.size), backend="embedded", petsc_options="")
        )

    def _diagonalize(self, index: int) -> Windows:
        if self._fields_only:
            draw = self._drawn.pop(index, None) or self._fields_only.draw(self.seed(index))
            seed, fields, basis, matrix = draw.seed, draw.fields, self.problem.basis, self._fields_only.matrix(draw)
        else:
            model = self._model(seed := self.seed(index))
            fields, basis, matrix = model.fields, model.basis, model.to_scipy().toarray(order="F")
            if not is_plain(matrix):
                return partial(self._solve_alone, as_problem(model, MPI.COMM_SELF))
        size, whole = len(matrix), Diagonalized(matrix, with_vectors=bool(self.observables))
        layout = self._alone if size == self.problem.size else RowLayout.even(MPI.COMM_SELF, size)
        lowest, highest = whole.ends
        info = {
            "model": self.problem.name, "model_parameters": self.problem.parameters | {"seed": seed}, "size": size,
            "seed": seed, "method": "dense", "complete": True, "spectrum_min": lowest, "spectrum_max": highest,
        }  # fmt: skip

        def window(options: Options) -> Eigenpairs:
            values, residuals, vectors, target = whole.window(self._fitted(options, size))
            own = {"nev": len(values), "target": target}
            return Eigenpairs(values, residuals, vectors, fields, info | own, layout, basis)

        return window


def _fail(reason: str, _: Options) -> Eigenpairs:
    raise SolverError(reason)


def _cautious(options: Options) -> Options:
    """Safer settings for a second attempt, unless `auto` varies them by itself."""
    if options.leaves_method_open or options.method not in ("auto", "band", "polfed"):
        return options
    return replace(
        options, precision="double", tol=options.tolerance, block_size=_CAUTIOUS_BLOCK, order=None, cutoff=None
    )
