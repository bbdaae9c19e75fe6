"""All levels by other means than ours: LAPACK, and free fermions."""

import numpy as np
from scipy.linalg import eigvals, eigvalsh

from ...arrays import Array
from ...models.circuits.unitary_model import UnitaryModel
from ...models.model import Model

_FREE_CHAIN = {"delta": 0, "j2": 0, "spin": 0.5, "momentum": None, "parity": None, "spin_flip": None}


def lapack_bytes(model: Model) -> int:
    return model.size**2 * (24 if isinstance(model, UnitaryModel) else 16 if model.is_complex else 8)


def lapack_levels(model: Model) -> Array:
    """The drivers for eigenvalues alone, which may overwrite the matrix."""
    if isinstance(model, UnitaryModel):
        return np.angle(eigvals(model @ np.eye(model.size), overwrite_a=True, check_finite=False))
    return eigvalsh(model.to_scipy().toarray(order="F"), overwrite_a=True, check_finite=False, driver="ev")


def is_free(model: Model) -> bool:
    given = model.parameters
    is_plain = all(given.get(name, value) == value for name, value in _FREE_CHAIN.items())
    return model.name == "xxz" and is_plain and given.get("nup") != "all"


def free_fermion_levels(model: Model) -> Array:
    """By Jordan and Wigner each up spin is a fermion. On a ring it passes all the others to cross the last bond."""
    L = len(model.fields)
    count, hops = model.parameters.get("nup", L // 2), np.eye(L, k=1) / 2
    if model.parameters["boundary"] == "periodic":
        hops[-1, 0] += (-1) ** (count - 1) / 2
    sums = [np.zeros(1), *[np.empty(0)] * count]  # by the number of fermions
    for energy in np.linalg.eigvalsh(hops + hops.T + np.diag(model.fields)):
        sums[1:] = [np.r_[without, fewer + energy] for without, fewer in zip(sums[1:], sums[:-1], strict=True)]
    return sums[count] - model.fields.sum() / 2
