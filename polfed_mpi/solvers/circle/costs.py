"""What a solve of a unitary operator takes, if its phases are spread evenly. Needs no operator."""

import math
from typing import NamedTuple

from ..band.design import window_levels
from ..band.footprint import dense_flops
from ..request.options import Options
from ..request.tuning import choose_cutoff, design_levels, expected_vectors, products_per_density
from .arc import design_arc
from .filters import block_size_for

_POLFED_FLOPS = 12  # over N times the square of the basis's length: orthogonalizing, forming vectors, Rayleigh–Ritz
_INVERSION_FLOPS, _REDUCTION_FLOPS = 8, 4  # over N³, counted at the speed of a matrix product; the second if real


class Work(NamedTuple):
    method: str  # "polfed" where a band does not suit
    products: float
    flops: float  # outside the products, in real arithmetic
    vectors: int  # held at once


def unitary_work(size: int, options: Options, has_time_reversal: bool, method: str, cores: int = 1) -> Work:
    nev, density, arithmetic = options.nev, size / math.tau, 1 if has_time_reversal else 4
    if method == "dense":
        flops: float = _INVERSION_FLOPS * size**3 + arithmetic * (_REDUCTION_FLOPS * size**3 + 2 * size**2 * nev)
        return Work(method, size + nev, flops, size)
    block_size, radius = options.block_size or block_size_for(cores), window_levels(nev) / (2 * density)
    arc = design_arc(options, block_size, has_time_reversal, radius, lambda _, within: 2 * density * within)
    if method == "band" and arc is not None:
        flops = arithmetic * dense_flops(size, nev, block_size, "double")
        return Work(method, arc.products(nev), flops, arc.snapshots * block_size)
    levels = design_levels(options, size, block_size)
    vectors = min(expected_vectors(levels, block_size, choose_cutoff(levels, block_size, size)), size)
    products = products_per_density(nev, block_size) * density * (1 if has_time_reversal else 2)
    return Work("polfed", products, arithmetic * _POLFED_FLOPS * size * vectors**2, vectors)
