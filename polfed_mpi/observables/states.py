"""Turns what an observable is given into Eigenpairs with a basis."""

import os
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from ..arrays import Array, as_sequence
from ..errors import InputError
from ..models.basis import Basis
from ..models.foreign import as_matrix
from ..parallel import serial
from ..parallel.layout import RowLayout
from ..parallel.node import require_free
from ..solvers.result import Eigenpairs
from ..validation import is_list

_NORM_SLACK = 1e-4  # allows for single precision
_STATES_AT_ONCE = 1 << 18

States: TypeAlias = "Eigenpairs | ArrayLike"


def as_pairs(states: States, model: Any = None) -> Eigenpairs:
    """A result as it is; or whole vectors, which each rank then treats alone. A model gives a missing basis."""
    pairs = states if isinstance(states, Eigenpairs) else _from_array(states)
    pairs._require_vectors()
    if model is None:
        return pairs
    if not isinstance(getattr(model, "basis", ""), Basis | None) or not hasattr(model, "size"):
        raise InputError(f"model must be a model, such as pm.models.xxz(L), not {type(model).__name__}")
    if model.size != pairs._layout.size:
        raise InputError(f"the vectors have {pairs._layout.size} entries, and the model has {model.size} states")
    basis = require_basis(model.basis, "model=")
    if pairs.basis is None:
        return replace(pairs, _basis=basis)
    if not have_same_rows(pairs.basis, basis):
        raise InputError(
            f"these Eigenpairs know their basis ({pairs.basis}), and the model has another ({basis}); leave model= out"
        )
    return pairs


def have_same_rows(one: Basis, other: Basis) -> bool:
    """Whether two bases have the same vector in each row, however their rules are written."""
    if one == other:
        return True
    if (one.site, one.L, one.size, one.group) != (other.site, other.L, other.size, other.group):
        return False
    runs = ((first, min(first + _STATES_AT_ONCE, one.size)) for first in range(0, one.size, _STATES_AT_ONCE))
    return all(np.array_equal(one.states(*run), other.states(*run)) for run in runs)


def with_basis(states: States, model: Any, name: str) -> tuple[Eigenpairs, Basis]:
    """As `as_pairs`, for the observable `name`, which needs a basis."""
    pairs = as_pairs(states, model)
    if model is None and not isinstance(states, Eigenpairs):
        raise InputError(
            f"{name} needs the basis of the vectors: pass the Eigenpairs that solve returned, "
            "or add a model with the same basis, as in model=pm.models.xxz(L=12)"
        )
    return pairs, require_basis(pairs.basis, name)


def require_basis(basis: Basis | None, name: str) -> Basis:
    """The basis, or a refusal that says why the observable `name` needs one."""
    if basis is None:
        raise InputError(
            f"{name} needs to know the state of the sites in each row, which only the models of spins, bosons and "
            "fermions in pm.models tell. For any other matrix there are ipr and participation_entropy, "
            "or pass pairs.vectors to the library that built it"
        )
    return basis


def squared_norms(columns: Array) -> Array:
    parts = [columns.real, columns.imag] if np.iscomplexobj(columns) else [columns]
    return np.asarray(sum(np.einsum("ij,ij->j", part, part) for part in parts))


def _from_ket(state: Any) -> Any:
    """The entries of another library's ket or bra, or of a sparse vector. Anything else is returned as it is."""
    matrix = as_matrix(state)
    if (matrix is state and not sparse.issparse(state)) or 1 not in matrix.shape:
        return matrix
    require_free(16 * max(matrix.shape), f"a vector of {max(matrix.shape)} entries")
    entries = np.ravel(matrix.toarray() if sparse.issparse(matrix) else matrix)
    return entries.conj() if getattr(state, "isbra", False) else entries


def _from_array(states: ArrayLike) -> Eigenpairs:
    """Pairs without levels, from normalized vectors."""
    given = as_sequence(_from_ket(states), "the vectors")
    are_kets = is_list(given) and len(given) > 0 and not (np.isscalar(given[0]) or is_list(given[0]))
    given = [_from_ket(state) for state in given] if are_kets else given
    try:
        vectors = np.asarray(given).T if are_kets else np.asarray(given)
    except ValueError:  # parts of unequal lengths
        vectors = np.empty(0)
    if vectors.dtype.kind not in "biufc" or vectors.ndim not in (1, 2) or not vectors.size:
        raise InputError(
            f"expected Eigenpairs, a vector or a 2-D array of vectors, and got this {type(states).__name__}"
            + "; pm.load opens a result file" * isinstance(states, str | os.PathLike)
        )
    is_one = vectors.ndim == 1
    vectors = vectors.astype(complex if vectors.dtype.kind == "c" else float, copy=False).reshape(len(vectors), -1)
    # Solvers return columns and result files hold rows. The norms tell which, except in a square array.
    for columns in (vectors,) if is_one or are_kets else (vectors, vectors.T):
        if (np.abs(squared_norms(columns) - 1) < _NORM_SLACK).all():
            unknown, layout = np.full(columns.shape[1], np.nan), RowLayout.even(serial.COMM_SELF, len(columns))
            return Eigenpairs(unknown, unknown, columns, np.empty(0), {}, layout, None)
    raise InputError(
        "neither the columns nor the rows of the array have norm 1; normalize the vectors. "
        "On several ranks, pairs.vectors is only a part of each: pass the Eigenpairs themselves"
    )
