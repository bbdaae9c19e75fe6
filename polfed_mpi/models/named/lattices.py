"""The graphs that the named models live on."""

import numpy as np

from ...arrays import Array
from ...errors import InputError
from ...validation import one_of, whole_number
from ..basis import MAX_SITES
from .bonds import Bond, Bonds, checked_bonds

_MOST_REPAIRS = 1000


def site_count(L: int) -> int:
    return whole_number("L", L, 1, MAX_SITES)


def is_periodic(boundary: str) -> bool:
    return one_of("boundary", boundary, ("periodic", "open")) == "periodic"


def chain(L: int, distance: int, coupling: float, boundary: str) -> list[Bond]:
    return [(i, (i + distance) % L, coupling) for i in range(L if is_periodic(boundary) else L - distance)]


def chain_or(bonds: "Bonds | None", L: int, boundary: str) -> list[Bond]:
    if bonds is None:
        return chain(L, 1, 1.0, boundary)
    if not is_periodic(boundary):
        raise InputError("give either bonds or boundary, not both")
    return checked_bonds(bonds, L)


def random_regular_graph(size: int, degree: int, source: np.random.Generator) -> Array:
    """Its edges, a row each. Pairs the sites' ends at random, then mixes loops and double edges with as many others."""

    def paired(ends: Array) -> Array:
        return np.sort(ends.ravel()[source.random(ends.size).argsort(kind="stable")].reshape(-1, 2), axis=1)

    if size * degree % 2:
        raise InputError(f"no graph has {size} sites of degree {degree}: their product must be even")
    edges = paired(np.repeat(np.arange(size), degree))
    for _ in range(_MOST_REPAIRS):
        faulty = np.ones(len(edges), bool)
        faulty[np.unique(edges[:, 0] * size + edges[:, 1], return_index=True)[1]] = False
        faulty |= edges[:, 0] == edges[:, 1]
        if not faulty.any():
            return edges
        faulty[(source.random(faulty.sum()) * len(edges)).astype(int)] = True
        edges[faulty] = paired(edges[faulty])
    raise InputError(f"found no random graph of degree {degree} on only {size} sites; lower the degree")
