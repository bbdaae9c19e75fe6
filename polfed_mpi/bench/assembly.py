"""Builds a model's matrix with QuSpin, and sums up a matrix in numbers that no order of the basis changes."""

import warnings
from collections.abc import Callable
from importlib.util import find_spec
from typing import Any

import numpy as np

from ..models.model import Model

Terms = list[list[Any]]
Translation = tuple[str, dict[str, Any], Terms]  # the family of the basis, its arguments, and H


def why_no_quspin(model: Model) -> str | None:
    if find_spec("quspin") is None:
        return "pip install quspin brings it"
    if model.name not in _TRANSLATIONS or {"bonds", "symmetries"} & set(model.parameters):
        return f"only {', '.join(_TRANSLATIONS)} on chains are written out for QuSpin"
    return None


def quspin_matrix(model: Model) -> Any:
    """QuSpin builds its basis and matrix from the model's parameters and fields alone, with its checks off."""
    from quspin import basis, operators

    family, numbers, terms = _TRANSLATIONS[model.name](model.parameters, model.fields.tolist())
    sector = _sector(model.parameters)
    # Its general bases build a sector twice as fast as those for chains, and are slower without one.
    make_basis = getattr(basis, f"{family}_basis_{'general' if sector else '1d'}")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # that translation and reflection commute only in some sectors
        states = make_basis(model.parameters["L"], **numbers, **sector)
    static = [[word, kept] for word, couplings in terms if (kept := [each for each in couplings if each[0]])]
    checks = dict.fromkeys(("check_symm", "check_herm", "check_pcon"), False)
    return operators.hamiltonian(
        static, [], basis=states, dtype=np.complex128 if model.is_complex else np.float64, **checks
    ).static


def _sector(given: dict[str, Any]) -> dict[str, Any]:
    sites = np.arange(given["L"])
    maps = {"momentum": (sites + 1) % len(sites), "parity": sites[::-1], "spin_flip": -(sites + 1)}
    return {
        name: (maps[name], given[name] if name == "momentum" else int(given[name] < 0))
        for name in maps
        if name in given
    }


def _bonds(given: dict[str, Any], coupling: float, distance: int = 1) -> Terms:
    L = given["L"]
    return [[coupling, i, (i + distance) % L] for i in range(L - distance * (given["boundary"] == "open"))]


def _xxz(given: dict[str, Any], fields: list[float]) -> Translation:
    L, twice = given["L"], round(2 * given.get("spin", 0.5))
    nup, spin = given.get("nup", twice * L // 2), f"{twice}/2" if twice % 2 else str(twice // 2)
    numbers = {"Nup": None if nup == "all" else nup, "S": spin, "pauli": False}
    weights = {"+-": 0.5, "-+": 0.5, "zz": given["delta"]}
    exchange = [[word, _bonds(given, J) + _bonds(given, J * given["j2"], 2)] for word, J in weights.items()]
    return "spin", numbers, [*exchange, ["z", [[h, i] for i, h in enumerate(fields)]]]


def _bose_hubbard(given: dict[str, Any], fields: list[float]) -> Translation:
    L, U, count = given["L"], given["U"], given.get("particles", given["L"])
    states = given["nmax"] + 1 if "nmax" in given else None
    numbers = {"Nb": None if count == "all" else count, "sps": states}
    on_site: Terms = [["nn", [[U / 2, i, i] for i in range(L)]], ["n", [[h - U / 2, i] for i, h in enumerate(fields)]]]
    return "boson", numbers, [*([word, _bonds(given, -given["t"])] for word in ("+-", "-+")), *on_site]


_TRANSLATIONS: dict[str, Callable[..., Translation]] = {"xxz": _xxz, "j1j2": _xxz, "bose-hubbard": _bose_hubbard}


def describe_matrix(matrix: Any) -> dict[str, Any]:
    """The `values` are the size, and the means of the levels and of their squares."""
    size, rows = matrix.shape[0], matrix.tocsr()
    return {
        "values": [size, float(rows.diagonal().sum().real / size), float(np.vdot(rows.data, rows.data).real / size)],
        "nonzeros": int(rows.nnz),
        "matrix_bytes": rows.data.nbytes + rows.indices.nbytes + rows.indptr.nbytes,
    }
