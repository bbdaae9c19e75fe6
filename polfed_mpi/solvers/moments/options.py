"""What the user asks of a whole spectrum, checked. Needs neither MPI nor PETSc."""

from dataclasses import dataclass, replace

from ...errors import InputError
from ...validation import one_of, real_number, whole_number
from ..request.options import Options

METHODS = ("auto", "moments", "dense")
DEFAULT_TOLERANCE, TIGHTEST_TOLERANCE = 1e-9, 1e-11
DENSITY_MOMENTS, DENSITY_POINTS = 128, 500  # the defaults of the smooth density
NARROWEST_BLOCK = 4  # with fewer columns, too many levels are nearly orthogonal to all of them
ARGUMENTS = ("method", "tol", "block_size", "grid", "threads", "max_memory", "kernel", "backend")


@dataclass(kw_only=True)
class SpectrumOptions(Options):
    """Only the fields in ARGUMENTS apply. `spectrum` documents them."""

    def __post_init__(self) -> None:
        method = one_of("method", self.method, METHODS)
        if self.tol is not None:
            self.tol = real_number("tol", self.tol, TIGHTEST_TOLERANCE, 1e-3)
        if self.block_size is not None:
            self.block_size = whole_number("the block size", self.block_size, NARROWEST_BLOCK, 256)
        self.method = "dense" if method == "dense" else "auto"
        super().__post_init__()
        self.method = method

    @classmethod
    def like(cls, options: Options) -> "SpectrumOptions":
        """With the same use of the machine as a solve for eigenpairs."""
        shared = {name: getattr(options, name) for name in ARGUMENTS if name not in ("method", "tol", "block_size")}
        return cls(method="dense" if options.method == "dense" else "auto", **shared)

    @property
    def tolerance(self) -> float:
        return self.tol or DEFAULT_TOLERANCE

    def resumable(self) -> "SpectrumOptions":
        if self.method == "dense":
            raise InputError("the method dense cannot be saved and resumed; only moments takes a checkpoint")
        return replace(self, must_resume=True)
