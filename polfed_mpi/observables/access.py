"""How observables get at distributed eigenvectors."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Array
from ..errors import InputError
from ..models.basis import SpinBasis
from ..models.model import Model
from ..parallel.collective import summed
from ..parallel.grid import ProcessGrid
from ..parallel.layout import RowLayout
from ..parallel.mapped import forget_pages
from ..parallel.runtime import MPI
from ..solvers.result import Eigenpairs

_ENTRIES_AT_ONCE = 1 << 21
_NORM_SLACK = 1e-4  # allows for single precision

States: TypeAlias = "Eigenpairs | ArrayLike"


def as_pairs(states: States, model: Model | None = None) -> Eigenpairs:
    """A solve's result as it is; or whole vectors, which each rank then treats alone."""
    pairs = states if isinstance(states, Eigenpairs) else _from_array(states)
    pairs._require_vectors()
    if model is None:
        return pairs
    if not isinstance(model, Model):
        raise InputError(f"model must be a model, such as pm.models.xxz(L), not {type(model).__name__}")
    if model.size != pairs._layout.size:
        raise InputError(f"the vectors have {pairs._layout.size} entries, and the model has {model.size} states")
    return replace(pairs, _basis=require_spins(model.basis, "model="))


def as_spin_pairs(states: States, model: Model | None, name: str) -> tuple[Eigenpairs, SpinBasis]:
    if model is None and not isinstance(states, Eigenpairs):
        raise InputError(
            f"{name} needs the basis of the vectors: pass the Eigenpairs that solve returned, "
            "or add a model with the same L and nup, as in model=pm.models.xxz(L=12)"
        )
    pairs = as_pairs(states, model)
    return pairs, require_spins(pairs._basis, name)


def _from_array(states: ArrayLike) -> Eigenpairs:
    try:
        vectors = np.asarray(states)
    except ValueError:  # parts of unequal lengths
        vectors = np.empty(0)
    if vectors.dtype.kind not in "biufc" or vectors.ndim not in (1, 2) or not vectors.size:
        raise InputError(
            f"expected Eigenpairs, a vector or a 2-D array of vectors, and got this {type(states).__name__}"
        )
    vectors = vectors.astype(complex if vectors.dtype.kind == "c" else float, copy=False).reshape(len(vectors), -1)
    # Solvers return columns and result files hold rows. The norms tell which, except in a square array.
    for columns in (vectors, vectors.T) if np.ndim(states) == 2 else (vectors,):
        squared_norms = sum(np.einsum("ij,ij->j", part, part) for part in _parts(columns))
        if (np.abs(squared_norms - 1) < _NORM_SLACK).all():
            unknown, layout = np.full(columns.shape[1], np.nan), RowLayout.even(MPI.COMM_SELF, len(columns))
            return Eigenpairs(unknown, unknown, columns, np.empty(0), {}, layout, None)
    raise InputError(
        "neither the columns nor the rows of the array have norm 1; normalize the vectors. "
        "On several ranks, pairs.vectors is only a part of each: pass the Eigenpairs themselves"
    )


def _parts(vectors: Array) -> list[Array]:
    return [vectors.real, vectors.imag] if np.iscomplexobj(vectors) else [vectors]


def require_spins(basis: SpinBasis | None, name: str) -> SpinBasis:
    if basis is None:
        raise InputError(f"{name} needs a spin model; for other matrices there are ipr and participation_entropy")
    return basis


def sum_over_rows(pairs: Eigenpairs, term: Callable[[Array, range], Array]) -> Array:
    """Adds up term(probabilities, rows) over all rows, a few at a time."""
    height = max(64, _ENTRIES_AT_ONCE // max(len(pairs.values), 512))
    total: Array | int = 0
    for first in range(0, max(len(pairs.rows), 1), height):
        rows = slice(first, first + height)
        total = total + term(np.abs(pairs.vectors[rows]) ** 2, pairs.rows[rows])
        forget_pages(pairs.vectors)
    return summed(pairs._layout.comm, np.asarray(total))


def batches(pairs: Eigenpairs, width: int) -> Iterator[tuple[int, Array]]:
    """This rank's rows of a few vectors, with the index of the first. Vectors on a disk leave memory again."""
    for first in range(0, max(len(pairs.values), 1), width):
        yield first, pairs.vectors[:, first : first + width]
        forget_pages(pairs.vectors)


def map_whole_vectors(pairs: Eigenpairs, function: Callable[[Array], Array]) -> Array:
    """One number for each eigenvector. Each rank gives `function` a few whole vectors at a time, as columns."""
    layout, count = pairs._layout, len(pairs.values)
    if not count:
        return np.empty(0)
    batch = layout.comm.size * max(2, _ENTRIES_AT_ONCE // layout.size)
    if layout.comm.size == 1:
        return np.concatenate([function(block) for _, block in batches(pairs, batch)])
    grid, results = ProcessGrid(layout, layout.comm.size), np.zeros(count, complex)
    try:
        for first, block in batches(pairs, batch):
            whole, share = np.vstack(grid.to_filter(block)), RowLayout.even(layout.comm, block.shape[1])
            if share.local_size:
                results[first + share.start : first + share.stop] = function(whole)
    finally:
        grid.destroy()
    return summed(layout.comm, results)
