"""A problem made ready for any method: assembled, in safe units, and with what several attempts can share."""

from contextlib import ExitStack, suppress
from dataclasses import replace

from ...errors import InputError
from ...filtering.bounds import Bounds, find_bounds
from ...models.hamiltonian import Hamiltonian
from ...models.matrix_free import store
from ...models.problem import Problem
from ...parallel.resources import MemoryBudget
from ..circle.request import bounds_around, target_phase
from ..monitor import Monitor
from ..steps.job import Job
from .footprint import require_room
from .options import Options
from .scales import Units, Walls, survey
from .target import attainable_tolerance, end_aimed_at, for_an_end, target_energy


class Prepared(ExitStack):
    """Owns the Hamiltonian until it is closed. All methods are collective."""

    def __init__(
        self, problem: Problem, hamiltonian: Hamiltonian, monitor: Monitor, memory: MemoryBudget, units: Units | None
    ) -> None:
        """`units` are those of an earlier run, or None to choose them."""
        super().__init__()
        self.problem, self.hamiltonian, self.monitor, self.memory = problem, hamiltonian, monitor, memory
        self._bounds: Bounds | None = None
        self._noise = problem.noise
        self.walls: Walls | None = None
        if problem.is_unitary:  # it has neither a scale nor ends
            self.units, self._bounds = Units(), bounds_around(0.0)
            return
        with monitor.phase("assembly"):
            self.units, self.walls = survey(hamiltonian, units)
            if self.units != Units():
                self._go_on_with(hamiltonian.rescaled(*self.units))

    def _go_on_with(self, hamiltonian: Hamiltonian) -> None:
        self.hamiltonian = hamiltonian
        self.callback(hamiltonian.destroy)

    def bounds(self) -> Bounds:
        if self._bounds is None:
            with self.monitor.phase("bounds"):
                self._bounds = find_bounds(self.hamiltonian)
        return self._bounds

    def job(self, options: Options, bounds: Bounds | None = None) -> Job:
        if self.problem.is_unitary:
            phase = target_phase(options)
            return Job(self.hamiltonian, options, bounds_around(phase), phase, self.monitor, self.memory)
        bounds = bounds or self.bounds()
        if (tolerance := attainable_tolerance(bounds, options, self._noise)) > options.tolerance:
            if not options.clamp_target:  # eigsh promises no more than rounding allows
                self.monitor.warn(f"rounding in the products with H limits the tolerance to {tolerance:.0e}")
            options = replace(options, tol=tolerance)
        with self.monitor.phase("bounds"):
            target = target_energy(self.hamiltonian, bounds, options, self.units)
        if end := end_aimed_at(bounds, options, self.units):
            bounds = for_an_end(bounds)
            target = bounds.padded_end(end)
        return Job(self.hamiltonian, options, bounds, target, self.monitor, self.memory, end=end, walls=self.walls)

    def store(self) -> None:
        """Turns a matrix-free H into a stored one, whose products are exact, and whose offset can be removed."""
        if self.hamiltonian.is_stored:
            return
        with self.monitor.phase("assembly"), self.monitor.task("storing the operator", "columns"):
            self._go_on_with(store(self.hamiltonian, self.memory, self.monitor.progress))
            self._noise = 0.0
            more, self.walls = survey(self.hamiltonian)
            if more != Units():
                self._go_on_with(self.hamiltonian.rescaled(*more))
                self.units, self._bounds = Units(self.units.outward(more.offset), self.units.unit * more.unit), None

    def try_to_store(self) -> bool:
        with suppress(InputError):
            self.store()
        return self.hamiltonian.is_stored

    def require_room(self, method: str, options: Options) -> None:
        require_room(self.problem, method, options, self.memory, self.hamiltonian.backend)

    def fits(self, method: str, options: Options) -> bool:
        try:
            self.require_room(method, options)
        except InputError:
            return False
        return True
