"""The spin algebra, against products of Kronecker matrices."""

import functools
import operator

import numpy as np
import pytest
from reference import assert_eigenpairs, restricted, spin

import polfed_mpi as pm
from polfed_mpi.models import Sm, Sp, Sx, Sy, Sz, spin_model

OPERATORS = {"x": Sx, "y": Sy, "z": Sz, "p": Sp, "m": Sm}


def random_hamiltonian(random, L, conserving, real):
    """The same random sum twice: as our operator, and as a Kronecker matrix. Sites may repeat."""
    ours, theirs = 0, 0
    for _ in range(random.integers(4, 12)):
        if conserving:
            kinds = random.permutation(list("pm" * random.integers(0, 3) + "z" * random.integers(1, 3)))
        else:
            kinds = random.choice(list("xzpm" if real else "xyzpm"), random.integers(1, 5))
        factors = list(zip(kinds, random.integers(L, size=len(kinds)), strict=True))
        weight = random.normal() + (0 if real else 1j * random.normal())
        term = weight * functools.reduce(operator.mul, (OPERATORS[kind](site) for kind, site in factors))
        matrix = weight * functools.reduce(operator.matmul, (spin(kind, site, L) for kind, site in factors))
        ours, theirs = ours + term + term.adjoint(), theirs + matrix + matrix.conj().T
    return ours, theirs


@pytest.mark.parametrize("seed", range(60))
def test_random_sums_give_the_kronecker_matrix(seed):
    random = np.random.default_rng(seed)
    L = int(random.integers(1, 8))
    nup = int(random.integers(L + 1)) if seed % 2 else None
    ours, theirs = random_hamiltonian(random, L, nup is not None, real=seed % 3 == 0)
    model = spin_model(ours, L, nup)
    np.testing.assert_allclose(model.to_scipy().toarray(), restricted(theirs, L, nup), atol=1e-14)
    assert model.to_scipy().nnz <= model.nonzeros


@pytest.mark.ranks(1, 2, 3)
@pytest.mark.parametrize("seed", range(8))
def test_random_sums_solve(seed):
    random = np.random.default_rng(100 + seed)
    L, nup = (9, 4) if seed % 2 else (7, None)
    ours, theirs = random_hamiltonian(random, L, nup is not None, real=L % 2 == 0)
    pairs = pm.solve(spin_model(ours, L, nup), 12, energy_density=0.43, method="polfed")
    assert_eigenpairs(pairs, restricted(theirs, L, nup), 12, target=pairs.info["target"])


def test_arithmetic_reads_like_the_formula():
    H = 2 - (Sx(0) + Sz(1)) ** 2 / 4 + np.float64(3) * Sy(0) @ Sy(1) - Sz(0)
    mixed = spin("x", 0, 2) + spin("z", 1, 2)
    expected = 2 * np.eye(4) - mixed @ mixed / 4 + 3 * spin("y", 0, 2) @ spin("y", 1, 2) - spin("z", 0, 2)
    model = spin_model(H, 2)
    np.testing.assert_allclose(model.to_scipy().toarray(), expected, atol=1e-15)
    assert not model.is_complex


def test_xx_plus_yy_conserves_the_magnetization_despite_rounding():
    H = (0.1 + 0.2) * Sx(0) * Sx(1) + 0.3 * Sy(0) * Sy(1)
    np.testing.assert_allclose(spin_model(H, 2, 1).to_scipy().toarray(), [[0, 0.15], [0.15, 0]])


def test_the_recorded_operator_builds_the_same_matrix():
    model = spin_model(Sx(0) * Sy(1) / 3 + 0.1 * np.pi * Sz(2) - 1 / 7, 3)
    again = spin_model(eval(model.operator, vars(pm.models)), 3)
    assert again.checksum() == model.checksum()


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (
            lambda: spin_model(Sz(0) + 2 * Sp(1) * Sm(2), 4),
            r"not Hermitian: the term 2\*Sp\(1\)\*Sm\(2\) needs 2\*Sm\(1\)\*Sp\(2\)",
        ),
        (lambda: spin_model(1j * Sz(3), 4), r"not Hermitian: the term \(0\+1j\)\*Sz\(3\)"),
        (lambda: spin_model(Sz(0) + Sx(2), 4, 2), r"the term 0.5\*Sm\(2\) changes the magnetization"),
        (lambda: spin_model(Sz(4), 4), r"the term 1\*Sz\(4\) lies outside"),
        (lambda: spin_model(Sz(0), 4, 5), "nup"),
        (lambda: spin_model(np.eye(2), 1), "takes a sum of"),
        (lambda: float("nan") * Sz(0), "is nan"),
        (lambda: Sz(-1), "a site must be"),
        (lambda: pm.solve(Sz(0), 1), "spin_model"),
    ],
)
def test_refusals_name_the_term(build, message):
    with pytest.raises(pm.InputError, match=message):
        build()
