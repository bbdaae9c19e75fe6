"""The entanglement of random states, and s_E: that of eigenstates divided by it."""

import functools
import math
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import digamma, xlogy

from ...arrays import real_array
from ...errors import InputError
from ...models.basis import Basis
from ...models.spaces.description import described_basis
from ...observables.entanglement import checked_cuts, mean_entropies
from ...validation import flag, real_number, whole_number
from ..fits.estimates import Estimate, unsupported

_MOST_SITES = 1000  # 2^L must fit in a float
_LARGEST_SAMPLED_SPACE = 1 << 23  # states without the symmetries; a minute and a gigabyte
_SAMPLED_ENTRIES = 1 << 19  # of all random vectors together; their mean entropy is then good to about 1e-3
_ENTRIES_AT_ONCE = 1 << 21
_UNENTANGLED = 1e-9


def random_matrix_entropy(L: int, nup: int | str | None = None, *, is_complex: bool = False) -> float:
    """The mean entanglement entropy of half a chain of spins ½ in a random state.

    Thermal eigenstates in the middle of the spectrum come close to it, so their entropy divided by this one, which
    is called s_E, is near 1. The half has `L // 2` sites, and logarithms are natural.

    Args:
        L: The number of spins.
        nup: The number of spins that are up, or `"all"` for the full space. The result is then Page's formula, summed
            over the ways to share them between the halves. By default `L // 2` are up, and for even L and real states
            the POLFED paper's limit of large L is taken: `(L/2) ln 2 + (1/2 + ln(1/2))/2 − 1/2`. That is 2% above
            the true mean at L = 8, and 0.4% at L = 12.
        is_complex: Whether the states are complex, as without time reversal. Page's formula is exact for those. For
            real states it has a correction that is good to 0.3% from L = 7.

    Returns:
        The entropy.

    Example:
        >>> round(pm.analysis.random_matrix_entropy(16), 3)
        4.949
    """
    if nup is None and np.iterable(L):
        each = np.vectorize(lambda size: random_matrix_entropy(size, is_complex=is_complex), [float])
        return each(real_array(L, "L"))  # type: ignore[no-any-return]
    real_number("L", L, 1)
    if not flag("is_complex", is_complex) and nup is None and L % 2 != 1:
        return L / 2 * math.log(2) + (0.5 + math.log(0.5)) / 2 - 0.5
    L = whole_number("L", int(L) if L % 1 == 0 else L, 1, _MOST_SITES)
    half, rest = L // 2, L - L // 2
    if isinstance(nup, str) and nup == "all":
        blocks = [(2**half, 2**rest)]
    else:
        nup = L // 2 if nup is None else whole_number(f"nup (with L = {L})", nup, 0, L)
        ups_in_half = range(max(0, nup - rest), min(nup, half) + 1)
        blocks = [(math.comb(half, ups), math.comb(rest, nup - ups)) for ups in ups_in_half]
    # The Schmidt matrix has these blocks, whose weights follow a Dirichlet distribution.
    size, freedom = sum(m * n for m, n in blocks), 1.0 if is_complex else 0.5
    between = [digamma(freedom * size + 1) - digamma(freedom * (m * n) + 1) for m, n in blocks]
    within = [_one_block(min(block), max(block), is_complex) for block in blocks]
    return float(np.dot([m * n / size for m, n in blocks], np.add(between, within)))


def _one_block(m: int, n: int, is_complex: bool) -> float:
    """The mean entropy of a random m × n Schmidt matrix, m ≤ n: exact if complex, and within 0.1 / (m n) if real."""
    if m == 1:
        return 0.0
    entries = float(m * n)
    page = digamma(entries + 1) - digamma(n + 1.0) - (m - 1) / (2 * n)
    if is_complex:
        return float(page)
    # Real Wishart matrices put 1/4 more on each edge of the Marchenko–Pastur law, and 1/2 less between them.
    edges = (1 + np.array([-1, 1]) * math.sqrt(m / n)) ** 2
    excess = (xlogy(edges, edges).sum() / 4 - m / n) / m
    return float(page - excess + digamma(entries / 2 + 1) - digamma(entries + 1) + math.log(2))


def scaled_entropy(entropy: Estimate, name: str, facts: dict[str, Any]) -> Estimate:
    """s_E, from the mean of `entropy` or `entropy_cutN` and what a study records of the point."""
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
    """A point's basis, from what study.json records."""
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
