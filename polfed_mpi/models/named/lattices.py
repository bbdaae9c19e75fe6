"""The graphs that the named models live on: chains, random graphs, and bonds given in Python or in a file."""

import os
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from typing import Any, TypeAlias

import numpy as np

from ...arrays import Array, as_sequence
from ...errors import InputError
from ...readers.bond_lists import Bond as Bond
from ...readers.bond_lists import bonds_of, read_bonds
from ...readers.number_tables import Row
from ...validation import is_list, one_of, shown, whole_number
from ..spaces.basis import MAX_SITES

Bonds: TypeAlias = "Iterable[Sequence[float]] | Mapping[tuple[int, int], float] | str | os.PathLike[str]"
_FORMS_OF_BONDS = "bonds must be a file name, a list of (i, j) or (i, j, J), or a dict {(i, j): J}, of real numbers"
_MOST_REPAIRS = 1000


def site_count(L: int) -> int:
    """L, checked."""
    return whole_number("L", L, 1, MAX_SITES)


def is_periodic(boundary: str) -> bool:
    return one_of("boundary", boundary, ("periodic", "open")) == "periodic"


def chain(L: int, distance: int, coupling: float, boundary: str) -> list[Bond]:
    """The bonds between the sites of a chain that lie this far apart."""
    return [(i, (i + distance) % L, coupling) for i in range(L if is_periodic(boundary) else L - distance)]


def bonds_or_chain(bonds: "Bonds | None", L: int, boundary: str) -> list[Bond]:
    """The user's bonds if there are any, and otherwise those of a chain."""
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


def checked_bonds(bonds: Bonds, L: int) -> list[Bond]:
    """The bonds of a list, a dict or a file, as (i, j, J)."""
    if isinstance(bonds, str | os.PathLike):
        return read_bonds(os.fspath(bonds), L)
    if isinstance(bonds, Mapping):
        if not all(isinstance(sites, tuple | frozenset) and len(sites) == 2 for sites in bonds):
            raise InputError(_FORMS_OF_BONDS)
        bonds = [(*sites, J) for sites, J in bonds.items()]
    if hasattr(bonds, "columns"):
        raise InputError("bonds cannot be a table with named columns; pass table[['i', 'j', 'J']].to_numpy()")
    listed = as_sequence(bonds, "bonds", any_order=True)
    if not is_list(listed):
        raise InputError(_FORMS_OF_BONDS)
    return bonds_of([_as_row(bond, f"bond {count}") for count, bond in enumerate(listed)], L)


def _as_row(bond: Any, where: str) -> Row:
    """A bond from Python, in the form of a file's row."""
    values = as_sequence(bond, where, any_order=isinstance(bond, set | frozenset) and len(bond) == 2)
    if is_list(values):
        with suppress(TypeError, ValueError, OverflowError):
            if all(np.ndim(value) == 0 and not complex(value).imag for value in values):
                return Row(where, "", [complex(value).real for value in values])
    raise InputError(f"{where} is {shown(bond)}; {_FORMS_OF_BONDS}")
