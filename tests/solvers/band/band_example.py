"""A chain that is just large enough for a band, diagonalized once for all tests."""

import functools

import numpy as np
from reference import chain
from scipy import sparse

import polfed_mpi as pm


def example(W=3.0, L=13):
    """The model, its matrix from Kronecker products, and its levels."""
    return _example(W, L)


@functools.cache
def _example(W, L):
    model = pm.models.xxz(L, W, 1)
    matrix = chain(model.fields)
    return model, sparse.csr_array(matrix), np.linalg.eigvalsh(matrix)
