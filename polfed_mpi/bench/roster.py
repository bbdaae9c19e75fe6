"""Who can take part in each comparison, and with which settings."""

from dataclasses import dataclass
from typing import Any

from ..errors import InputError
from ..solvers.request.options import Options
from ..validation import number_or_text, one_of, whole_number

_SHARED = ("ranks", "threads", "max_memory")
_SOLVE = (*_SHARED, "petsc_options", "backend")
_FILTER = (*_SOLVE, "order", "cutoff", "grid")
_LUITZ = ("threads", "order", "ncv")
# By suite, and by whether the model is unitary. The first is the one that the others are held against.
ROSTERS: dict[tuple[str, bool], dict[str, tuple[str, ...]]] = {
    ("solve", False): {
        "auto": (*_SHARED, "backend", "recurrence", "tol"),
        "band": (*_SHARED, "backend", "grid", "recurrence", "tol", "precision", "block_size", "checkpoint", "scratch"),
        "polfed": (*_FILTER, "precision", "block_size", "checkpoint"),
        "pardiso": ("threads",),
        "shift-invert": _SOLVE,
        "stfilter": ("ranks", "threads", "order", "petsc_options"),
        "stfilter-chebyshev": ("ranks", "threads", "order", "petsc_options"),
        "petsc-shell": tuple(setting for setting in _FILTER if setting != "backend"),
        "scipy": ("threads",),
        "dense": (*_SHARED, "backend"),
    },
    ("solve", True): {
        "band": (*_SHARED, "block_size", "checkpoint", "scratch", "time_reversal"),
        "luitz-kernel": _LUITZ,
        "luitz-numpy": _LUITZ,
        "dense": (*_SHARED, "time_reversal"),
    },
    ("spectrum", False): {
        "moments": (*_SHARED, "backend", "grid", "block_size", "checkpoint"),
        "lapack": ("threads",),
        "free-fermions": (),
    },
    ("spectrum", True): {
        "moments": (*_SHARED, "block_size", "checkpoint", "time_reversal"),
        "lapack": ("threads",),
    },
    ("assembly", False): {"polfed-mpi": (), "quspin": ()},
}
_TEXTS = ("checkpoint", "scratch", "petsc_options")
_NOT_OPTIONS = ("checkpoint", "time_reversal", "ncv")


@dataclass(frozen=True)
class Contender:
    label: str
    name: str
    ranks: int
    settings: dict[str, Any]
    time_cap: int | None = None  # seconds, in place of the benchmark's

    @classmethod
    def parse(cls, label: str, suite: str = "solve", is_unitary: bool = False) -> "Contender":
        name, *parts = label.split(":")
        entries = ROSTERS[suite, is_unitary]
        one_of(f"a contender in the suite {suite}{' for a unitary model' * is_unitary}", name, entries)
        settings: dict[str, Any] = {}
        for part in parts:
            key, _, value = part.partition("=")
            key = one_of(f"a setting of {name}", key.replace("-", "_"), (*entries[name], "time_cap"))
            if key in settings or not value:
                raise InputError(f"in the contender {label}, {key} needs exactly one value")
            settings[key] = value if key in _TEXTS else number_or_text(value)
        ranks = whole_number("ranks", settings.pop("ranks", 1), 1, 10**6)
        time_cap = whole_number("time_cap", settings.pop("time_cap"), 1) if "time_cap" in settings else None
        Options(**{key: value for key, value in settings.items() if key not in _NOT_OPTIONS})
        one_of("time_reversal", settings.get("time_reversal", "off"), ["off"])
        if settings.get("backend") == "embedded" and "petsc_options" in settings:
            raise InputError(f"in the contender {label}, PETSc options need the PETSc back end")
        return cls(label, name, ranks, settings, time_cap)

    def require_suited(self, case: dict[str, Any]) -> None:
        if "time_reversal" in self.settings and not case["has_time_reversal"]:
            raise InputError(f"{self.label} would have no effect: {case['model']} has no time reversal")
        if "ncv" in self.settings:
            whole_number(f"ncv (with nev = {case['nev']})", self.settings["ncv"], case["nev"] + 2, case["size"])
