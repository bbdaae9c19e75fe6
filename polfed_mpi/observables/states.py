"""Turns what an observable is given into Eigenpairs with a basis."""

import os
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Array
from ..errors import InputError
from ..models.basis import Basis
from ..parallel import serial
from ..parallel.layout import RowLayout
from ..solvers.result import Eigenpairs

_NORM_SLACK = 1e-4  # allows for single precision

States: TypeAlias = "Eigenpairs | ArrayLike"


def as_pairs(states: States, model: Any = None) -> Eigenpairs:
    """A result as it is; or whole vectors, which each rank then treats alone. A model lends its basis."""
    pairs = states if isinstance(states, Eigenpairs) else _from_array(states)
    pairs._require_vectors()
    if model is None:
        return pairs
    if not hasattr(model, "basis") or not hasattr(model, "size"):
        raise InputError(f"model must be a model, such as pm.models.xxz(L), not {type(model).__name__}")
    if model.size != pairs._layout.size:
        raise InputError(f"the vectors have {pairs._layout.size} entries, and the model has {model.size} states")
    return replace(pairs, _basis=require_basis(model.basis, "model="))


def with_basis(states: States, model: Any, name: str) -> tuple[Eigenpairs, Basis]:
    pairs = as_pairs(states, model)
    if model is None and not isinstance(states, Eigenpairs):
        raise InputError(
            f"{name} needs the basis of the vectors: pass the Eigenpairs that solve returned, "
            "or add a model with the same basis, as in model=pm.models.xxz(L=12)"
        )
    return pairs, require_basis(pairs.basis, name)


def require_basis(basis: Basis | None, name: str) -> Basis:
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


def _from_array(states: ArrayLike) -> Eigenpairs:
    try:
        vectors = np.asarray(states)
    except ValueError:  # parts of unequal lengths
        vectors = np.empty(0)
    if vectors.dtype.kind not in "biufc" or vectors.ndim not in (1, 2) or not vectors.size:
        raise InputError(
            f"expected Eigenpairs, a vector or a 2-D array of vectors, and got this {type(states).__name__}"
            + "; pm.load opens a result file" * isinstance(states, str | os.PathLike)
        )
    vectors = vectors.astype(complex if vectors.dtype.kind == "c" else float, copy=False).reshape(len(vectors), -1)
    # Solvers return columns and result files hold rows. The norms tell which, except in a square array.
    for columns in (vectors, vectors.T) if np.ndim(states) == 2 else (vectors,):
        if (np.abs(squared_norms(columns) - 1) < _NORM_SLACK).all():
            unknown, layout = np.full(columns.shape[1], np.nan), RowLayout.even(serial.COMM_SELF, len(columns))
            return Eigenpairs(unknown, unknown, columns, np.empty(0), {}, layout, None)
    raise InputError(
        "neither the columns nor the rows of the array have norm 1; normalize the vectors. "
        "On several ranks, pairs.vectors is only a part of each: pass the Eigenpairs themselves"
    )
