"""The matrices of the benchmark, ours and QuSpin's, and a few numbers that show them to be the same."""

import inspect
import warnings
from collections.abc import Callable
from importlib.util import find_spec
from math import comb
from typing import Any

import numpy as np
from scipy import sparse

from ..errors import InputError
from ..models.matrix_model import MatrixModel, as_model
from ..models.model import Model
from ..models.registry import NAMED_MODELS, build_model
from ..parallel.node import require_free
from ..validation import whole_number

DISORDER = {"W": 3.0, "seed": 1}
_LINKS_PER_ROW = 10


def bench_model(case: dict[str, Any]) -> Model:
    """A named model, or "random-sparse": as many rows as the chain, with about 20 random entries in each."""
    parameters = {
        "L": case["L"],
        **{name: case[name] for name in DISORDER if name in case},
        **case.get("parameters", {}),
    }
    if case["model"] != "random-sparse":
        return as_model(build_model(case["model"], parameters))
    for name in case.get("parameters", ()):
        raise InputError(f"the model random-sparse has no parameter {name}")
    return _random_sparse(**parameters)


def default_disorder(name: str) -> dict[str, Any]:
    """The benchmark's usual disorder parameters, as far as the model takes them."""
    build = NAMED_MODELS.get(name.lower().replace("_", "-"))
    return {
        key: value for key, value in DISORDER.items() if build is None or key in inspect.signature(build).parameters
    }


def _random_sparse(L: int, W: float, seed: int) -> Model:
    size, source = (comb(whole_number("L", L, 2, 64), L // 2), np.random.default_rng(whole_number("seed", seed, 0)))
    require_free(250 * _LINKS_PER_ROW * size, f"a random matrix of {size} rows")
    where = np.repeat(np.arange(size), _LINKS_PER_ROW), source.integers(size, size=_LINKS_PER_ROW * size)
    half = sparse.csr_array((source.standard_normal(_LINKS_PER_ROW * size), where), shape=(size, size))
    return MatrixModel(half + half.T + sparse.diags(source.uniform(-W, W, size)))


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
