"""The matrices of the benchmark."""

import inspect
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
    """As much of it as the model takes."""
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
