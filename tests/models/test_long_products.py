"""Formulas whose terms cancel, or that hold a symmetry only up to rounding, against products of plain matrices."""

import itertools
import math
import pickle

import numpy as np
import pytest
from numpy.linalg import matrix_power

import polfed_mpi as pm
from polfed_mpi.models import B, Bdag, N, Sm, Sp, Sx, Sy, Sz, boson_model, spin_model


def assert_matrix(model, expected):
    found = pickle.loads(pickle.dumps(model)).to_scipy().toarray()
    np.testing.assert_allclose(found, expected, rtol=0, atol=2e-14 * max(1, np.abs(expected).max()))
    np.testing.assert_array_equal(found, found.conj().T)


@pytest.mark.parametrize(("k", "nmax"), [(3, 9), (4, 9), (12, 12), (30, 30), (30, 34), (25, 1), (70, 70)])
def test_a_normal_ordered_power_counts_the_ways_to_choose_bosons(k, nmax):
    model = boson_model(Bdag(0) ** k * B(0) ** k / math.factorial(k) + 0.3 * N(0), 1, nmax=nmax)
    assert_matrix(model, np.diag([math.comb(n, k) + 0.3 * n for n in range(nmax + 1)]))


def test_a_long_product_with_a_phase_and_a_small_neighbour():
    lower = np.diag(np.sqrt(np.arange(1.0, 23)), 1)
    half = 1j * matrix_power(lower.T, 21) @ matrix_power(lower, 20) / float(math.factorial(21)) + 1e-6j * lower
    ours = 1j * Bdag(0) ** 21 * B(0) ** 20 / math.factorial(21) + 1e-6j * B(0)
    assert_matrix(boson_model(ours + ours.adjoint(), 1, nmax=22), half + half.conj().T)


@pytest.mark.parametrize("S", [0.5, 2, 10])
def test_powers_of_a_long_spin(S):
    m, k = np.arange(-S, S + 1), round(2 * S)
    up = np.diag(np.sqrt(S * (S + 1) - m[:-1] * (m[:-1] + 1)), -1)
    for ours, expected in [
        (Sp(0) ** k * Sm(0) ** k / math.factorial(k) ** 2, np.diag(m == S) * 1.0),
        (math.prod((Sz(0) - other) / (m[1] - other) for other in np.delete(m, 1)), np.diag(m == m[1]) * 1.0),
        ((Sy(0) / S) ** 15, matrix_power((up - up.T) / (2j * S), 15)),
        ((Sz(0) / S) ** 200, np.diag((m / S) ** 200)),
    ]:
        assert_matrix(spin_model(ours, 1, spin=S), expected)


def test_a_few_factors_near_the_lowest_levels_of_a_very_long_spin():
    assert_matrix(spin_model(0.3 * N(0) ** 5, 2, 2, spin=500), np.diag([9.6, 0.3, 0]))


def test_long_products_on_two_sites_in_a_sector_and_as_an_observable():
    first, second = (Bdag(i) ** 15 * B(i) ** 15 / math.factorial(15) for i in range(2))
    H = first * second + 0.1 * (first + second)
    counts = [(math.comb(n, 15), math.comb(32 - n, 15)) for n in range(17)]
    pairs = pm.spectrum(boson_model(H, 2, 32, parity=1))
    np.testing.assert_allclose(pairs.values, sorted(a * b + 0.1 * (a + b) for a, b in counts), rtol=1e-14, atol=1e-6)
    model = boson_model(N(0), 1, nmax=16)
    np.testing.assert_allclose(pm.observables.expectation(pm.solve(model, 17), first), [0] * 15 + [1, 16], atol=1e-13)


def test_a_long_product_hides_no_fault_in_the_other_terms():
    with pytest.raises(pm.InputError, match="not Hermitian"):
        boson_model(Bdag(0) ** 25 * B(0) ** 25 + B(0), 1, nmax=3)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Sz(0) ** 10**12, "power must be a whole number from 0 to 1000"),
        (lambda: boson_model((N(0) ** 1000) ** 1000, 1, nmax=3), "more than 1000 factors"),
        (lambda: spin_model((sum(map(Sx, range(60))) ** 2) ** 2, 60), "too many terms"),
        (lambda: boson_model(N(0) ** 400, 1, nmax=30), "overflows"),
        (lambda: 10**400 * Sz(0), "too large for a float"),
        (lambda: Sz(0) / math.factorial(200), "too large for a float"),
        (lambda: Sz(0) / 0, "divided by zero"),
    ],
)
def test_absurd_formulas_are_refused(build, message):
    with pytest.raises(pm.InputError, match=message):
        build()


def atoms_on_a_circle(L, centre, stretch=0.0):
    places = centre + 9.0 / (2 * np.sin(np.pi / L)) * np.exp(2j * np.pi * np.arange(L) / L)
    places[0] += stretch
    pairs = itertools.combinations(range(L), 2)
    repulsion = sum(5e6 / abs(places[i] - places[j]) ** 6 * N(i) * N(j) for i, j in pairs)
    return repulsion + sum(2 * Sx(i) - 9.4 * N(i) for i in range(L))


@pytest.mark.parametrize(("L", "centre"), [(7, 0), (7, 700 + 300j), (8, 500)])
def test_couplings_from_coordinates_keep_their_symmetry(L, centre):
    H = atoms_on_a_circle(L, centre)
    sectors = [spin_model(H, L, momentum=q).to_scipy().toarray() for q in range(L)]
    assert all(np.abs(sector - sector.conj().T).max() < 5e-14 for sector in sectors)
    levels = np.sort(np.concatenate([*map(np.linalg.eigvalsh, sectors)]))
    np.testing.assert_allclose(levels, np.linalg.eigvalsh(spin_model(H, L).to_scipy().toarray()), rtol=0, atol=1e-10)


def test_a_slight_but_real_asymmetry_is_refused():
    with pytest.raises(pm.InputError, match="lacks the symmetry"):
        spin_model(atoms_on_a_circle(7, 0, stretch=1e-9), 7, momentum=0)
