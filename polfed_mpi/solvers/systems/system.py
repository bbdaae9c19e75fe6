"""What every method works with: the system, one job on it, and the filters around the job's target. All collective."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from typing import Any, ClassVar, NamedTuple

import numpy as np

from ...arrays import Array
from ...errors import InputError, PolfedError
from ...filtering.bounds import Bounds
from ...filtering.density import DensityOfStates
from ...filtering.engine import Engine
from ...filtering.polynomial import FilterPolynomial
from ...filtering.splitting import Hopping
from ...models.hamiltonian import Hamiltonian
from ...models.problem import Problem
from ...parallel.monitor import Monitor
from ...parallel.resources import MemoryBudget
from ..request.costs import Budget, Workload
from ..request.options import Options
from ..vectors.store import VectorRoom, Vectors
from .lapack import Tridiagonalized
from .saving import Saving
from .scales import Units, Walls

OTHER_METHOD = "Use --method shift-invert, or --method auto, which turns to it."
Census = Callable[[float, float], float]  # about how many levels lie between two energies, in the user's units


class ImpossibleRequest(InputError):
    """No method could meet the request, so no other is tried."""


class Pairs(NamedTuple):
    values: Array
    residuals: Array
    vectors: Array


class KnownPairs(NamedTuple):
    """Accurate and orthonormal, but perhaps not all that is wanted."""

    values: Array
    vectors: Array


class Unfinished(NamedTuple):
    """Why a method stopped short, and the pairs from which POLFED can go on."""

    reason: str
    known: KnownPairs | None = None


class Aim(NamedTuple):
    """A request in the system's own units."""

    bounds: Bounds
    target: float
    end: int  # −1 or 1: the lowest or highest levels are wanted, and the target is the padded end beyond them
    options: Options  # with a tolerance that can be met


class Reduction(NamedTuple):
    """The whole operator in tridiagonal form."""

    tridiagonal: Tridiagonalized | None  # on rank 0
    levels: Array  # in the order of its eigenvectors
    rounding: float  # of a level, relative to the largest


class System(ExitStack, ABC):
    """An assembled operator in safe units, with what several attempts can share. It owns the matrices that it makes.

    The methods are written once, against this class. Its two subclasses hold what differs for a unitary operator.
    """

    has_rough_dense_levels: ClassVar[bool] = False  # those measured on their vectors are then better

    def __init__(self, problem: Problem, hamiltonian: Hamiltonian, monitor: Monitor, memory: MemoryBudget) -> None:
        super().__init__()
        self.problem, self.hamiltonian, self.monitor, self.memory = problem, hamiltonian, monitor, memory
        self.units = Units()
        self.walls: Walls | None = None

    def workload(self, options: Options) -> Workload:
        """The facts as they are now: a function may have been stored since."""
        nonzeros = int(self.hamiltonian.entries()) if self.hamiltonian.is_stored else 0
        return Workload(replace(self.problem, nonzeros=nonzeros), options, self.problem.comm.size)

    def room(self, options: Options) -> VectorRoom:
        return VectorRoom(self.problem.comm, self.memory, options.scratch)

    def store(self) -> None:
        """Turn a matrix-free operator into a stored one, if it is of a kind that can be stored."""

    def hopping(self, bounds: Bounds) -> Hopping | None:
        """What the split recurrence must know of the operator, in the units of these bounds. None if it cannot run."""
        return None

    def explain(self, error: PolfedError) -> PolfedError:
        """A method's error, with a cure that applies to this kind of operator."""
        return error

    def for_user(self, job: "Job", pairs: Pairs) -> Pairs:
        """The pairs in the form that a result has."""
        return pairs

    @abstractmethod
    def bounds(self) -> Bounds:
        """The ends of the spectrum, which are found once."""

    @abstractmethod
    def aim(self, options: Options, bounds: Bounds | None = None) -> Aim:
        """Turn the requested target into a level's value, within these bounds or else the system's own."""

    @abstractmethod
    def widened(self, bounds: Bounds) -> Bounds:
        """The bounds to try after a recurrence has grown."""

    @abstractmethod
    def filters(self, job: "Job") -> "Filters":
        """Set up the kernel for polynomials around the job's target."""

    @abstractmethod
    def census(self, options: Options, settle: Callable[[Callable[[int], Census]], Census]) -> Census:
        """Return the census that `settle` chooses. It is given a way to take one from any number of moments."""

    @abstractmethod
    def reduce(self, options: Options) -> Reduction:
        """Gather the operator as a dense matrix on rank 0, and find all its levels."""

    @abstractmethod
    def measure(self, block: Array, target: float) -> Array:
        """Two rows: the levels of these unit vectors, and their residuals."""

    @abstractmethod
    def ritz_rotation(self, basis: Vectors, start: int, stop: int, target: float) -> Array:
        """The combinations of these columns that diagonalize the operator within their span."""

    @abstractmethod
    def without_levels(self, probes: Array, levels: list[float], window: tuple[float, float]) -> Array:
        """The probes times a function of the operator that vanishes on these levels outside the window.

        It is at least 1 in magnitude throughout the window, so a level that is missing there keeps its weight.
        """

    @abstractmethod
    def describe(self, job: "Job", values: Array) -> dict[str, Any]:
        """The target and the spectrum's ends, for the result's `info`."""


class Job:
    """One attempt at one window of levels. `bounds`, `target` and `end` are set once it is aimed."""

    bounds: Bounds
    target: float
    end: int

    def __init__(self, system: System, options: Options, budget: Budget, saving: Saving | None) -> None:
        self.system, self.options, self.budget, self.saving = system, options, budget, saving
        self.monitor, self.memory, self.layout = system.monitor, system.memory, system.hamiltonian.layout
        self.checkpoint = saving.checkpoint if saving else None
        self.saved = saving.saved if saving else None  # until the method has resumed from it
        self.known: KnownPairs | None = None  # until POLFED has locked them
        self.details: dict[str, Any] = {}  # what the method chose and did, for the report
        if saving and saving.saved:
            header = saving.header(system.units)
            self.details = {name: value for name, value in saving.saved.details.items() if name not in header}
        self._filters: Filters | None = None

    @property
    def hamiltonian(self) -> Hamiltonian:
        return self.system.hamiltonian

    @property
    def workload(self) -> Workload:
        return self.system.workload(self.options)

    @property
    def residual_limit(self) -> float:
        return self.options.tolerance * self.bounds.half_width

    def aim(self, bounds: Bounds | None = None) -> None:
        """Find the spectrum's ends, unless they are given or saved, and the target. A second call does nothing."""
        if hasattr(self, "bounds"):
            return
        saved = self.saved
        self.bounds, self.target, self.end, self.options = self.system.aim(
            self.options, saved.bounds if saved else bounds
        )
        if saved:
            self.bounds, self.target = saved.bounds, getattr(saved, "target", self.target)

    def filters(self) -> "Filters":
        """The filters around the target. Their kernel is set up once, and lasts until the job is closed."""
        if self._filters is None:
            self._filters = self.system.filters(self)
        return self._filters

    def widen_bounds(self) -> None:
        """Make ready to start again, after a level has proved to lie outside the bounds."""
        self.close()
        self.bounds = self.system.widened(self.bounds)
        self.target = self.bounds.padded_end(self.end) if self.end else self.target

    def close(self) -> None:
        if self._filters is not None:
            self._filters.destroy()
            self._filters = None

    def state_fields(self) -> dict[str, Any]:
        """The fields that every method's saved state has, but for its steps."""
        assert self.saving is not None
        return {
            "bounds": self.bounds,
            "details": self.details | self.saving.header(self.system.units),
            "matvecs": self.hamiltonian.products,
            "phase_seconds": self.monitor.seconds_by_phase(),
        }

    def count(self, name: str, amount: int = 1) -> None:
        """Adds to a counter of the report."""
        self.details[name] = self.details.get(name, 0) + amount


class Filters(ABC):
    """Polynomials of H̃ around a job's target, which lies at `sigma`, for blocks of `block_size` vectors."""

    engine: Engine

    def __init__(self, job: Job, block_size: int) -> None:
        self.job, self.block_size, self.probe_count = job, block_size, max(block_size, 4)
        self.sigma = self.rescaled(job.target)

    @abstractmethod
    def rescaled(self, levels: Any) -> Any:
        """The polynomials' argument for these levels."""

    @abstractmethod
    def rescaled_radius(self, radius: float) -> float: ...

    @abstractmethod
    def apply(self, polynomial: FilterPolynomial, block: Array) -> Array: ...

    @abstractmethod
    def density(self, moments: int) -> DensityOfStates:
        """The density of states from this many moments, in H̃ or in the phase less the target."""

    def destroy(self) -> None:  # noqa: B027
        """Free the kernel's copy of the matrix."""


class Filter(NamedTuple):
    """One of them, as a search and the check for missing levels use it."""

    family: Filters
    polynomial: FilterPolynomial

    def apply(self, block: Array) -> Array:
        with self.family.job.monitor.phase("filter"):
            return self.family.apply(self.polynomial, block)

    def limits(self, radius: float) -> tuple[float, float]:
        """Every level within `radius` of the target maps below the first limit or above the second."""
        return -np.inf, self.polynomial.lowest_within(self.family.rescaled_radius(radius))
