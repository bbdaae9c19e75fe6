"""What the user asks of a solve or of a whole spectrum, checked. Needs neither MPI nor PETSc."""

import math
import os
import re
from dataclasses import asdict, dataclass, replace
from typing import Any, ClassVar

from ...backends.names import BACKENDS, parse_petsc_options
from ...errors import InputError
from ...units import parse_bytes
from ...validation import one_of, real_number, shown, whole_number

METHODS = ("auto", "band", "polfed", "krylov-schur", "shift-invert", "dense")
SPECTRUM_METHODS = ("auto", "moments", "dense")
SPECTRUM_ARGUMENTS = ("method", "tol", "block_size", "grid", "threads", "max_memory", "kernel", "backend")
RECURRENCES = ("auto", "chebyshev", "split")
PRECISIONS = ("double", "single")
KERNELS = ("compiled", "petsc")
NAMED_TARGETS = ("middle", "dos-peak", "median")
DEFAULT_TOLERANCES = {"double": 1e-10, "single": 1e-5}
SPECTRUM_TOLERANCE, TIGHTEST_SPECTRUM_TOLERANCE = 1e-9, 1e-11
LOWEST_CUTOFF = 0.15  # the filter's side lobes reach 0.13
NARROWEST_BLOCK = 4  # for a spectrum: with fewer columns, too many levels are nearly orthogonal to all of them
DENSITY_MOMENTS, DENSITY_POINTS = 128, 500  # the defaults of the smooth density
_INTERNAL = ("clamp_target", "side", "record_convergence", "must_resume", "within")


class _Unasked(int):
    """A default that an explicit argument of the same value can be told from."""


DEFAULT_NEV: int = _Unasked(100)


@dataclass(kw_only=True)
class Options:
    """The arguments of `solve`, which documents them. None means automatic."""

    is_spectrum: ClassVar[bool] = False  # all levels are wanted, and no vectors

    nev: int = DEFAULT_NEV
    target: float | str | None = None
    energy_density: float | None = None
    interval: Any = None
    method: str = "auto"
    recurrence: str = "auto"
    precision: str = "double"
    tol: float | None = None
    order: int | None = None
    cutoff: float | None = None
    block_size: int | None = None
    grid: Any = None
    threads: int = 1
    max_memory: Any = None
    kernel: str = "compiled"
    petsc_options: str = ""
    backend: str = "auto"
    scratch: Any = None
    within: tuple[float, float] | None = None  # for a slice: the rest of its interval, which dense returns whole
    must_resume: bool = False  # the solve has a checkpoint
    clamp_target: bool = False  # a target beyond an end of the spectrum means that end, as in scipy
    side: int = 0  # for eigsh: 1 or −1 takes only levels above or below the target, and so maybe fewer than nev
    record_convergence: bool = False  # count converged pairs as Lanczos goes, for the figure of that

    def __post_init__(self) -> None:
        if self.interval is None:
            self.nev = whole_number("nev", self.nev, 1)
        self.threads = whole_number("threads", self.threads, 1, 1024)
        one_of("method", self.method, METHODS)
        one_of("recurrence", self.recurrence, RECURRENCES)
        one_of("precision", self.precision, PRECISIONS)
        one_of("kernel", self.kernel, KERNELS)
        one_of("backend", self.backend, BACKENDS)
        self._check_target()
        self._check_filter()
        self._check_band()
        if self.tol is not None:
            self.tol = real_number("tol", self.tol, 1e-7 if self.single else 1e-14, 1e-3)
        if isinstance(self.max_memory, str):
            self.max_memory = parse_bytes(self.max_memory)
        elif self.max_memory is not None:
            self.max_memory = int(real_number("max_memory", self.max_memory, 1))
        if self.grid is not None:
            self.grid = _parse_grid(self.grid)
        parse_petsc_options(self.petsc_options)

    def _check_target(self) -> None:
        if self.interval is not None:
            self._check_interval()
        elif self.energy_density is not None:
            self.energy_density = real_number("the energy density", self.energy_density, 0, 1)
            if self.target is not None:
                raise InputError("give either a target or an energy density, not both")
        elif self.target is None:
            self.target = "middle"
        elif isinstance(self.target, str):
            one_of("target, if not a number,", self.target, NAMED_TARGETS)
        else:
            self.target = real_number("target", self.target)

    def _check_interval(self) -> None:
        self.interval = _parse_interval(self.interval)
        others = {"nev": not isinstance(self.nev, _Unasked), "a target": self.target is not None}
        for name, is_given in (others | {"an energy density": self.energy_density is not None}).items():
            if is_given:
                raise InputError(f"give either an interval or {name}, not both: an interval yields all its pairs")

    def _check_filter(self) -> None:
        if self.order is not None:
            self.order = whole_number("order", self.order, 2, 10**7)
        if self.cutoff is not None:
            self.cutoff = real_number("cutoff", self.cutoff, LOWEST_CUTOFF, 0.95)
        if self.block_size is not None:
            self.block_size = whole_number("the block size", self.block_size, 1, 1024)
        if self.order is not None and self.cutoff is not None:
            raise InputError("give either the order or the cutoff: each determines the other")
        if self.single and self.kernel != "compiled":
            raise InputError("single precision needs the compiled kernel")
        if self.method in ("dense", "shift-invert") and self.filter_settings:
            raise InputError(f"the method {self.method} has no filter, so {self.filter_settings[0]} does not apply")
        if self.target == "median" and (self.method not in ("auto", "dense") or self.filter_settings):
            raise InputError("the target median counts levels from the ends, so it needs the method dense")
        if self.method == "krylov-schur" and self.block_size not in (None, 1):
            raise InputError("krylov-schur works on one vector at a time, so the block size does not apply")

    def _check_band(self) -> None:
        if self.method == "band" and (self.order is not None or self.cutoff is not None):
            raise InputError("the order and the cutoff belong to POLFED's filter; use them with the method polfed")
        if self.recurrence == "split" and not self._may_be_band:
            raise InputError("the split recurrence belongs to the method band, which takes no order or cutoff")
        if self.recurrence == "split" and not self.may_split:
            raise InputError("the split recurrence needs the compiled kernel, in double precision")
        if self.scratch is None:
            return
        if not isinstance(self.scratch, str | os.PathLike) or not os.fspath(self.scratch) or "\0" in str(self.scratch):
            raise InputError(f"scratch must name a folder, not {shown(self.scratch)}")
        self.scratch = os.fsdecode(self.scratch)
        if not self._may_be_band and (self.interval is None or self.method == "dense"):
            raise InputError("only the method band can keep its vectors in a scratch folder")

    @property
    def _may_be_band(self) -> bool:
        return self.method in ("auto", "band") and self.target != "median" and not (self.order or self.cutoff)

    @property
    def needs_band(self) -> bool:
        return bool(self.scratch) or self.recurrence == "split"

    @property
    def may_split(self) -> bool:
        """Whether the band method may use the split recurrence, if H is stored."""
        return self.recurrence != "chebyshev" and self.kernel == "compiled" and not self.single

    def for_slice(
        self, nev: int, target: float | None = None, end: int = 0, within: tuple[float, float] | None = None,
        *, on_disk: bool = False,
    ) -> "Options":  # fmt: skip
        """An ordinary request, for one slice of the interval. An `end` of −1 or 1 aims at that end.

        Finished slices go to the scratch folder in any case. `on_disk` has auto keep the running one there too.
        """
        aim: dict[str, Any] = {"energy_density": float(end > 0)} if end else {"target": target}
        scratch = self.scratch if self._may_be_band and (on_disk or self.method == "band") else None
        return replace(self, interval=None, nev=nev, within=within, scratch=scratch, **aim)

    def for_size(self, size: int) -> "Options":
        """The same request, with nev filled in if that follows from the number of rows."""
        return self

    def as_asked(self) -> dict[str, Any]:
        """The user's arguments, for the result's `info`."""
        asked = {name: value for name, value in asdict(self).items() if name not in _INTERNAL}
        return asked | {"nev": None} if self.interval else asked

    @property
    def has_polfed_settings(self) -> bool:
        return any(setting is not None for setting in (self.order, self.cutoff, self.block_size))

    def resumable(self) -> "Options":
        """The same request, for a solve with a checkpoint."""
        if self.method not in ("auto", "band", "polfed") or self.target == "median":
            method = "dense" if self.target == "median" else self.method
            raise InputError(f"the method {method} cannot be saved and resumed; only band and polfed take a checkpoint")
        return replace(self, must_resume=True)

    @property
    def filter_settings(self) -> list[str]:
        """The names of the given options that only the filtered methods have."""
        given = [name for name in ("order", "cutoff", "block_size", "grid") if getattr(self, name) is not None]
        given += ["the recurrence"] * (self.recurrence != "auto")
        return given + ["single precision"] * self.single + ["kernel"] * (self.kernel != "compiled")

    @property
    def leaves_method_open(self) -> bool:
        """Whether `auto` may turn to any method."""
        return self.method == "auto" and not self.filter_settings and self.target != "median"

    @property
    def single(self) -> bool:
        return self.precision == "single"

    @property
    def tolerance(self) -> float:
        return self.tol or DEFAULT_TOLERANCES[self.precision]


@dataclass(kw_only=True)
class SpectrumOptions(Options):
    """Only the fields in SPECTRUM_ARGUMENTS apply. `spectrum` documents them."""

    is_spectrum: ClassVar[bool] = True

    def __post_init__(self) -> None:
        method = one_of("method", self.method, SPECTRUM_METHODS)
        if self.tol is not None:
            self.tol = real_number("tol", self.tol, TIGHTEST_SPECTRUM_TOLERANCE, 1e-3)
        if self.block_size is not None:
            self.block_size = whole_number("the block size", self.block_size, NARROWEST_BLOCK, 256)
        self.method = "dense" if method == "dense" else "auto"
        super().__post_init__()
        self.method = method

    @classmethod
    def like(cls, options: Options) -> "SpectrumOptions":
        """With the same use of the machine as a solve for eigenpairs."""
        shared = {
            name: getattr(options, name) for name in SPECTRUM_ARGUMENTS if name not in ("method", "tol", "block_size")
        }
        return cls(method="dense" if options.method == "dense" else "auto", **shared)

    @property
    def tolerance(self) -> float:
        return self.tol or SPECTRUM_TOLERANCE

    def resumable(self) -> "SpectrumOptions":
        if self.method == "dense":
            raise InputError("the method dense cannot be saved and resumed; only moments takes a checkpoint")
        return replace(self, must_resume=True)

    def for_size(self, size: int) -> "SpectrumOptions":
        return replace(self, nev=size)

    def as_asked(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in SPECTRUM_ARGUMENTS}


def _parse_interval(interval: Any) -> tuple[float, float]:
    ends = interval.tolist() if hasattr(interval, "tolist") else interval
    if not isinstance(ends, tuple | list) or len(ends) != 2:
        raise InputError(f"interval must be two numbers, (low, high), not {shown(interval)}")
    low, high = real_number("the interval's lower end", ends[0]), real_number("the interval's upper end", ends[1])
    if low > high:
        across = f"; for phases across π, end it at {high + math.tau:.10g}" * (math.pi >= low > 0 > high >= -math.pi)
        raise InputError(f"the interval's lower end, {low:.10g}, lies above its upper end, {high:.10g}{across}")
    return low, high


def _parse_grid(grid: Any) -> tuple[int, int]:
    if isinstance(grid, str) and (match := re.fullmatch(r"\s*(\d+)\s*[xX×]\s*(\d+)\s*", grid)):
        grid = int(match[1]), int(match[2])
    if not isinstance(grid, tuple | list) or len(grid) != 2:
        raise InputError(f"cannot read the grid {shown(grid)}: write it as ROW_PARTSxCOLUMN_GROUPS, such as 2x4")
    return whole_number("the grid's row parts", grid[0], 1), whole_number("the grid's column groups", grid[1], 1)
