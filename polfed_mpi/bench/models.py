"""The matrices of the benchmark."""

from math import comb

import numpy as np
from scipy import sparse

from ..models.matrix_model import MatrixModel
from ..models.model import Model
from ..models.registry import build_model
from ..parallel.node import require_free
from ..validation import whole_number

_LINKS_PER_ROW = 10


def bench_model(name: str, L: int, W: float, seed: int) -> Model:
    """A named model, or "random-sparse": as many rows as the chain, with about 20 random entries in each."""
    if name != "random-sparse":
        return build_model(name, {"L": L, "W": W, "seed": seed})
    size, source = (comb(whole_number("L", L, 2, 64), L // 2), np.random.default_rng(whole_number("seed", seed, 0)))
    require_free(250 * _LINKS_PER_ROW * size, f"a random matrix of {size} rows")
    where = np.repeat(np.arange(size), _LINKS_PER_ROW), source.integers(size, size=_LINKS_PER_ROW * size)
    half = sparse.csr_array((source.standard_normal(_LINKS_PER_ROW * size), where), shape=(size, size))
    return MatrixModel(half + half.T + sparse.diags(source.uniform(-W, W, size)))
