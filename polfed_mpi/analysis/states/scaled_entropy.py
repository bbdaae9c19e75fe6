"""s_E: the entropy of eigenstates over that of random states of the same space."""

import functools
import math
from dataclasses import replace
from typing import Any

import numpy as np

from ...errors import InputError
from ...models.basis import Basis
from ...models.spaces.description import described_basis
from ...observables.entanglement import checked_cuts, mean_entropies
from ..estimates import Estimate, unsupported
from .random_states import random_matrix_entropy

_LARGEST_SAMPLED_SPACE = 1 << 23  # states without the symmetries; a minute and a gigabyte
_SAMPLED_ENTRIES = 1 << 19  # of all random vectors together; their mean entropy is then good to about 1e-3
_ENTRIES_AT_ONCE = 1 << 21
_UNENTANGLED = 1e-9


def scaled_entropy(entropy: Estimate, name: str, facts: dict[str, Any]) -> Estimate:
    """From the mean of `entropy` or `entropy_cutN`, and what a study records of the point."""
    if entropy.value is None:
        return entropy
    if (basis := _basis(facts)) is None:
        return unsupported("the entropy of random states is not known for this space")
    is_complex, L = bool(facts.get("complex")) or basis.is_complex, basis.L
    if basis == Basis(L, basis.nup):
        as_in_the_paper = L > 2 and basis.nup == L / 2
        nup = "all" if basis.nup is None else basis.nup
        scale = random_matrix_entropy(L, None if as_in_the_paper else nup, is_complex=is_complex)
    elif basis.plain.size <= _LARGEST_SAMPLED_SPACE:
        cut = name.partition("_cut")[2]
        scale = sampled_entropy(basis, checked_cuts(basis, int(cut) if cut else None), is_complex)
    else:
        return unsupported(f"random states of a space of {basis.plain.size} states are too large to draw here")
    if scale < _UNENTANGLED:
        return unsupported("no state of this space is entangled")
    notes = [entropy.note, f"from {name}" * (name != "entropy"), "H is taken to be real" * ("complex" not in facts)]
    return replace(
        entropy,
        value=entropy.value / scale,
        error=entropy.error and entropy.error / scale,
        note=", ".join(filter(None, notes)),
        draws=entropy.draws / scale,
    )


def _basis(facts: dict[str, Any]) -> Basis | None:
    if facts["basis"] is not None:
        try:
            basis = described_basis(facts["basis"])
        except InputError as error:
            raise InputError(f"study.json is damaged ({error}); delete it, and run the same sweep again") from None
        if basis.size != facts["size"]:
            raise InputError(
                f"study.json is damaged (a basis has not {facts['size']} states); "
                "delete it, and run the same sweep again"
            )
        return basis
    # Older studies have only spins 1/2, whose number of states tells the sector, up to a flip of all spins.
    if not (L := facts["spins"]):
        return None
    sectors = {math.comb(L, nup): Basis(L, nup) for nup in range(L // 2 + 1)} | {2**L: Basis(L)}
    return sectors.get(facts["size"])


@functools.lru_cache(maxsize=64)
def sampled_entropy(basis: Basis, cuts: range, is_complex: bool) -> float:
    """Random vectors, measured as the eigenvectors were. That holds under any constraint, sector and fermion sign."""
    source, count = np.random.default_rng(0), math.ceil(_SAMPLED_ENTRIES / basis.size)
    at_once, entropies = max(1, _ENTRIES_AT_ONCE // basis.plain.size), []
    for first in range(0, count, at_once):
        shape = basis.size, min(at_once, count - first)
        vectors = (
            source.normal(size=shape) + 1j * source.normal(size=shape) if is_complex else source.normal(size=shape)
        )
        entropies.append(mean_entropies(basis, cuts, 1.0, vectors / np.linalg.norm(vectors, axis=0)))
    return float(np.concatenate(entropies).mean())
