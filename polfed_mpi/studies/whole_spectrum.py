"""All levels of one realization, from which any number of windows are cut."""

import functools
import json
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import scipy
from scipy import sparse

from .. import __version__
from ..arrays import Array
from ..filtering.bounds import Bounds
from ..models.model import Model
from ..models.named.disorder import site_fields
from ..models.registry import adds_random_fields, build_model
from ..parallel.node import peak_resident_bytes
from ..solvers.methods.dense import require_accurate, window_among
from ..solvers.request.options import Options
from ..solvers.result import Eigenpairs
from ..solvers.steps.ritz import first_of_nearest
from ..solvers.systems.lapack import Tridiagonalized
from ..solvers.systems.scales import is_plain
from ..solvers.systems.target import target_within
from ..solvers.systems.unitary import target_phase, wrapped

_LARGEST_CACHED_MATRIX = 2000
_SAME_MATRIX = 1e-13  # of the largest entry: what another order of summation changes
_NO_RESIDUALS = np.array([np.nan])


def _energy_window(levels: Array, options: Options) -> tuple[Array, float]:
    """The indices of the wanted levels, among all in ascending order, and the target as a number."""
    bounds = Bounds(levels[0], levels[-1])
    if options.nev == len(levels):
        return np.arange(options.nev), bounds.middle
    target = None if options.target == "median" else target_within(bounds, options)
    first = first_of_nearest(levels, options.nev, target)
    return np.arange(first, first + options.nev), float(np.median(levels)) if target is None else target


def window_of(whole: Eigenpairs, options: Options) -> Eigenpairs:
    """What a solve with these options would have found, with vectors if `whole` has them."""
    if whole.info.get("values_are") == "phases":
        target = float(wrapped(np.array(target_phase(options))))
        chosen = window_among(wrapped(whole.values - target_phase(options)), options, 0.0)
    else:
        chosen, target = _energy_window(whole.values, options)
    if len(chosen) == len(whole.values):
        return whole
    vectors = whole.vectors[:, chosen] if whole.vectors.shape[1] else whole.vectors
    info = whole.info | {"nev": len(chosen), "target": target}
    return replace(whole, values=whole.values[chosen], residuals=whole.residuals[chosen], vectors=vectors, info=info)


def with_full_info(window: Eigenpairs, options: Options, seconds: float) -> Eigenpairs:
    """Adds what a solve's `info` promises and a tiny matrix spares itself, for a user's observable to read."""
    by_lapack = {
        "backend": "embedded", "ranks": 1, "threads": options.threads, "matvecs": 0, "total_seconds": seconds,
        "phase_seconds": {"LAPACK": seconds}, "peak_memory_bytes": peak_resident_bytes(), "tol": options.tolerance,
        "precision": options.precision,
        "versions": {"polfed_mpi": __version__, "scipy": scipy.__version__, "numpy": np.__version__},
    }  # fmt: skip
    return replace(window, info=by_lapack | window.info | {"options": options.as_asked()})


class Draw(NamedTuple):
    """What tells one realization from another."""

    seed: int
    fields: Array
    diagonal: Array  # what the fields add to it


class FieldsOnly:
    """A small named model whose realizations are one clean matrix, with other fields on its diagonal."""

    def __init__(self, name: str, arguments: dict[str, Any]) -> None:
        self._name, self._strength = name, arguments.get("W", 0)
        self._clean_arguments = json.dumps(arguments | {"W": 0})

    @classmethod
    def if_it_gives(cls, model: Model, seed: int, name: str, arguments: dict[str, Any]) -> "FieldsOnly | None":
        """The short cut, if it leads to the very matrix of the realization `model`, and that is plain.

        Other fields of the same strength then leave it plain, as `is_plain` has wide margins.
        """
        only_fields_vary = adds_random_fields(name) and model.basis is not None and "fields" not in arguments
        if not only_fields_vary or model.size > _LARGEST_CACHED_MATRIX:
            return None
        short_cut, matrix = cls(name, arguments), model.to_scipy().toarray(order="F")
        ours = short_cut.matrix(short_cut.draw(seed))
        agrees = ours.shape == matrix.shape and np.abs(ours - matrix).max() <= _SAME_MATRIX * np.abs(matrix).max()
        return short_cut if agrees and is_plain(matrix) else None

    def draw(self, seed: int) -> Draw:
        site_values = _without_fields(self._name, self._clean_arguments)[1]
        fields = site_fields(site_values.shape[1], self._strength, seed, None)
        return Draw(seed, fields, site_values @ fields)

    def matrix(self, draw: Draw) -> Array:
        matrix = _without_fields(self._name, self._clean_arguments)[0].copy(order="F")
        diagonal = _diagonal_of(matrix)
        diagonal += draw.diagonal
        return matrix


@functools.lru_cache(maxsize=8)
def _without_fields(name: str, arguments: str) -> tuple[Array, Array]:
    """The clean matrix, and what each site's field couples to in each basis state."""
    model = build_model(name, json.loads(arguments))
    return model.to_scipy().toarray(order="F"), model.basis.site_values(0, model.size)


def _diagonal_of(matrix: Array) -> Array:
    return matrix.ravel(order="F")[:: len(matrix) + 1]


class Diagonalized:
    """The steps of the method dense without the driver around them, which would take longer than a tiny matrix does.

    It overwrites `matrix`, which is Hermitian, in Fortran order, and plain: it has no offset and no hard walls.
    """

    def __init__(self, matrix: Array, with_vectors: bool) -> None:
        keep = sparse.csr_array if len(matrix) > _LARGEST_CACHED_MATRIX else np.copy
        self._original = keep(matrix) if with_vectors else None  # to check the vectors
        self._reduced = Tridiagonalized(matrix)
        self.ends = self._reduced.levels.item(0), self._reduced.levels.item(-1)

    def window(self, options: Options) -> tuple[Array, Array, Array, float]:
        """Values, residuals, vectors and the target."""
        chosen, target = _energy_window(self._reduced.levels, options)
        values = self._reduced.levels[chosen]
        if self._original is None:
            return values, _NO_RESIDUALS, np.empty((len(self._reduced.levels), 0)), target
        vectors = self._reduced.vectors(chosen)
        residuals = np.linalg.norm(self._original @ vectors - vectors * values, axis=0)
        require_accurate(residuals, Bounds(*self.ends).half_width, options.tolerance)
        return values, residuals, vectors, target
