"""Observables on 1 to 3 ranks, against known states and against the full 2^L space."""

from functools import partial

import numpy as np
import pytest
from reference import COMPLEX_BUILD, sector_states, spin, whole_vectors
from scipy.special import digamma, entr

import polfed_mpi as pm
from polfed_mpi import observables
from polfed_mpi.models import Sm, Sp, Sx, Sy, Sz
from polfed_mpi.models.basis import Basis
from polfed_mpi.observables import access, schmidt
from polfed_mpi.observables.by_name import observables_named
from polfed_mpi.parallel.layout import RowLayout
from polfed_mpi.parallel.runtime import MPI

pytestmark = pytest.mark.ranks(1, 2, 3)


def as_pairs(comm, vectors, L, nup):
    layout, none = RowLayout.even(comm, len(vectors)), np.zeros(vectors.shape[1])
    vectors = vectors / np.linalg.norm(vectors, axis=0)
    return pm.Eigenpairs(none, none, vectors[layout.start : layout.stop], none, {}, layout, Basis(L, nup))


def in_full_space(pairs):
    full = np.zeros((2**pairs._basis.L, len(pairs.values)), pairs.vectors.dtype)
    full[sector_states(pairs._basis.L, pairs._basis.nup)] = whole_vectors(pairs)
    return full


def schmidt_weights(vector, L, cut):
    sites = [(cut + offset) % L for offset in range(L)]
    tensor = vector.reshape([2] * L).transpose([L - 1 - site for site in sites])
    return np.linalg.svd(tensor.reshape(2 ** (L // 2), -1), compute_uv=False) ** 2


def random_pairs(comm, L, nup, count=7):
    parts = np.random.default_rng(L).normal(size=(Basis(L, nup).size, count, 2))
    return as_pairs(comm, parts @ [1, 1j] if COMPLEX_BUILD else parts[..., 0], L, nup)


SECTORS = [(8, 4), (7, 3), (9, 7), (6, None), (5, None), (2, 1), (4, 0)]


@pytest.mark.parametrize(("L", "nup"), SECTORS)
def test_entropies_against_the_svd_in_the_full_space(comm, monkeypatch, L, nup):
    for module in (access, schmidt):
        monkeypatch.setattr(module, "_ENTRIES_AT_ONCE", 300)
    pairs = random_pairs(comm, L, nup)
    weights = np.array([[schmidt_weights(vector, L, cut) for cut in range(L)] for vector in in_full_space(pairs).T])
    named = observables_named(["entropy", "entropy_cut1", "renyi2", "renyi0.5_cut0"], pairs._basis)
    expected = [
        entr(weights).sum(axis=2).mean(axis=1),
        entr(weights[:, 1]).sum(axis=1),
        -np.log((weights**2).sum(axis=2)).mean(axis=1),
        2 * np.log(np.sqrt(weights[:, 0]).sum(axis=1)),
    ]
    np.testing.assert_allclose([observable(pairs) for observable in named.values()], expected, rtol=0, atol=1e-12)


def test_product_states_and_bell_pairs(comm):
    states = sector_states(8, 4)
    product = np.array(states) == 0b01101001
    # Site i is paired with site i + 4, so every half-chain cut breaks all four pairs.
    bell = np.array([(state & 15) ^ (state >> 4) == 15 for state in states])
    pairs = as_pairs(comm, np.column_stack([product, bell]).astype(float), 8, 4)
    for alpha in (0.5, 1, 2):
        np.testing.assert_allclose(observables.entropy(pairs, alpha=alpha), [0, 4 * np.log(2)], atol=1e-13)
    np.testing.assert_allclose(observables.ipr(pairs), [1, 1 / 16])
    np.testing.assert_allclose(observables.participation_entropy(pairs), [0, np.log(16)], atol=1e-14)


def test_random_states_have_pages_entropy(comm):
    parts = np.random.default_rng(0).normal(size=(2**10, 60, 2))
    page = digamma(1025) - digamma(33) - 31 / 64
    assert observables.entropy(as_pairs(comm, parts @ [1, 1j], 10, None)).mean() == pytest.approx(page, abs=0.003)
    in_sector = observables.entropy(random_pairs(comm, 16, 8, 6)).mean()
    assert in_sector / pm.analysis.random_matrix_entropy(16) == pytest.approx(1, abs=0.005)


@pytest.mark.parametrize(("L", "nup"), SECTORS)
def test_spin_expectations_against_kronecker_products(comm, monkeypatch, L, nup):
    monkeypatch.setattr(access, "RUN", 13)
    monkeypatch.setattr(access, "_TILE_WIDTH", 3)
    pairs = random_pairs(comm, L, nup)
    full = in_full_space(pairs)

    def expected(matrix):
        return np.sum(full.conj() * (matrix @ full), axis=0)

    z = [spin("z", site, L) for site in range(L)]
    np.testing.assert_allclose(observables.sz(pairs), np.transpose([expected(zi) for zi in z]), atol=1e-14)
    correlations = np.transpose([[expected(zi @ zj) for zj in z] for zi in z])
    np.testing.assert_allclose(observables.szsz(pairs), correlations, atol=1e-14)
    hermitian = observables.expectation(pairs, Sx(0) * Sx(1) + 2 * Sy(0) * Sx(1) + Sx(1) + 3)
    matrix = spin("x", 0, L) @ spin("x", 1, L) + 2 * spin("y", 0, L) @ spin("x", 1, L) + spin("x", 1, L)
    np.testing.assert_allclose(hermitian, expected(matrix) + 3, atol=1e-14)
    assert hermitian.dtype == float
    general = observables.expectation(pairs, (1 + 2j) * Sp(0) * Sm(1) + 1j * Sz(1))
    np.testing.assert_allclose(general, expected((1 + 2j) * spin("p", 0, L) @ spin("m", 1, L) + 1j * z[1]), atol=1e-14)


def test_the_same_from_every_method_and_rank_count(comm):
    model = pm.models.xxz(10, 2.0, 1)
    alone, together = pm.solve(model, 9, method="dense", comm=MPI.COMM_SELF), pm.solve(model, 9, method="polfed")
    for observable in (observables.entropy, observables.sz, observables.szsz, observables.ipr):
        np.testing.assert_allclose(observable(together), observable(alone), atol=1e-9)


@pytest.mark.parametrize(
    ("name", "basis", "message"),
    [
        ("entrpy", Basis(4, 2), "did you mean entropy"),
        ("entropy_cut4", Basis(4, 2), "from 0 to 3"),
        ("renyi0", Basis(4, 2), "index of renyi0"),
        ("sz", None, "needs to know the state of the sites"),
        ("sz", Basis(4, kind="boson"), "needs spins"),
        ("entropy_sites0_4", Basis(4, 2), "from 0 to 3"),
        ("entanglement_spectrum_sites1_1", Basis(4, 2), "named twice"),
        ("mutual_information_0_1_and_1", Basis(4, 2), "both have 1"),
        ("2", Basis(4, 2), "join its sites with _"),
        ("matrix_elements_Sz4", Basis(4, 2), "outside"),
        ("expectation_Bdag0_B1", Basis(4, 2), "does not act on spins"),
        ("expectation_Sz0up", Basis(4, 2), "cannot be followed by up"),
    ],
)
def test_bad_names(name, basis, message):
    with pytest.raises(pm.InputError, match=message):
        observables_named([name], basis)


def test_a_renyi_index_that_is_nearly_one():
    pairs = pm.solve(pm.models.xxz(6, W=1.0, seed=1), nev=3)
    weights, entropy = pm.observables.entanglement_spectrum(pairs, [0, 1, 2]), partial(pm.observables.entropy, cut=0)
    for alpha in (1 - 1e-16, 1 + 2e-16, 1 + 1e-12):
        np.testing.assert_allclose(entropy(pairs, alpha=alpha), entropy(pairs), rtol=0, atol=1e-11)
    for alpha in (0.995, 1.005):
        exact = np.log((weights**alpha).sum(axis=1)) / (1 - alpha)
        np.testing.assert_allclose(entropy(pairs, alpha=alpha), exact, rtol=0, atol=1e-11)
