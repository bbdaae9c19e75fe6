"""Random spaces, terms and groups, against Kronecker products."""

import functools
import itertools
import json
import operator
import pickle

import numpy as np
import pytest
from space_reference import FullSpace, within

import polfed_mpi as pm
from polfed_mpi import models
from polfed_mpi.models.algebra import assembly
from polfed_mpi.models.algebra.assembly import is_hermitian, operator_rows
from polfed_mpi.models.spaces.description import describe_basis, described_basis

SPACES = [
    ("spin", 6, 2), ("spin", 4, 3), ("spin", 3, 4), ("spin", 2, 6), ("boson", 4, 3), ("boson", 3, 5), ("boson", 6, 2),
    ("fermion", 6, 2), ("fermion", 5, 2), ("spinful-fermion", 3, 2), ("spinful-fermion", 4, 2),
]  # fmt: skip
LADDERS = {"spin": ("Sp", "Sm", "Sz"), "boson": ("Bdag", "B", "N")}
full_space = functools.cache(FullSpace)


@functools.cache
def letter(space, *factor):
    return space.letter(*factor)


def random_product(random, space, conserving):
    """Factors (name, site[, spin]); sites may repeat."""
    up, down, diagonal = LADDERS.get(space.kind, ("Cdag", "C", "N"))
    factors = []
    for _ in range(random.integers(1, 3)):
        spin = (str(random.choice(["up", "down"])),) * (space.each - 1)
        names = (up, down) if conserving else random.choice([up, down, diagonal], random.integers(1, 3))
        factors += [(str(name), int(random.integers(space.L)), *spin) for name in names]
    extras = ["N"] + ["Sz"] * (space.each == 2 or space.kind == "spin")
    extras += ["Sx", "Sy"] * (len(extras) == 2 and not conserving)
    factors += [(str(random.choice(extras)), int(random.integers(space.L))) for _ in range(random.integers(3))]
    factors = [factors[place] for place in random.permutation(len(factors))]
    # Capped matrices know nothing of the levels above the cap, so bosons are removed before any is added.
    return sorted(factors, key=lambda factor: factor[0] != "Bdag") if space.kind == "boson" else factors


def ours(factors):
    return functools.reduce(operator.mul, (getattr(models, name)(*where) for name, *where in factors))


def theirs(space, factors):
    return functools.reduce(operator.matmul, (letter(space, *factor) for factor in factors))


def moved(factors, images, flip):
    """The factors after a symmetry, and a sign."""
    names, spins = {"Sp": "Sm", "Sm": "Sp"} if flip else {}, {"up": "down", "down": "up"} if flip else {}
    result = [(names.get(name, name), images[site], *(spins.get(s, s) for s in spin)) for name, site, *spin in factors]
    return result, (-1) ** sum(flip and name in ("Sz", "Sy") for name, *_ in factors)


def build(space, H, **sector):
    if space.kind == "spin":
        return models.spin_model(H, space.L, spin=(space.levels - 1) / 2, **sector)
    if space.kind == "boson":
        return models.boson_model(H, space.L, nmax=space.levels - 1, **sector)
    return models.fermion_model(H + 0 * models.N(0, *["up"] * (space.each - 1)), space.L, **sector)


def random_numbers(random, space, balanced=False):
    if space.each == 2:
        nup, ndown = random.integers(1, space.L, size=2).tolist()
        return (
            {"nup": nup, "ndown": nup if balanced else ndown} if random.random() < 0.7 else {"particles": nup + ndown}
        )
    most = space.L * (space.levels - 1)
    # With fewer bosons than the cap, the cap would be lowered, and the digits be narrower than the reference's.
    count = most // 2 if balanced else int(random.integers(space.levels - 1, most))
    return {"nup" if space.kind == "spin" else "particles": count}


@pytest.mark.parametrize("seed", range(66))
def test_random_hamiltonians(seed, monkeypatch):
    monkeypatch.setattr(assembly, "_ROWS_AT_ONCE", 29)
    random, space = np.random.default_rng(seed), full_space(*SPACES[seed % len(SPACES)])
    rules = random_numbers(random, space) if seed % 2 else {}
    H, matrix = 0, 0
    for _ in range(5):
        factors, weight = random_product(random, space, bool(rules)), random.normal() + 1j * (seed % 5 == 0)
        H, matrix = H + weight * ours(factors), matrix + weight * theirs(space, factors)
    limits = [(random.choice(space.L, 2, replace=False), space.each * (space.levels - 1)) for _ in range(2)]
    if seed % 3 == 0 and len(space.kept(**rules, at_most=limits)):
        rules["at_most"] = limits
    model, rows = build(space, H + H.adjoint(), **rules), space.kept(**rules)
    basis, built = model.basis, model.to_scipy()
    np.testing.assert_allclose(built.toarray(), within(matrix + matrix.conj().T, rows), atol=1e-11)
    assert built.nnz <= model.nonzeros and built.has_canonical_format and model.is_complex == (built.dtype == complex)
    assert basis.states(0, basis.size).tolist() == space.states[rows].tolist()
    assert (basis.occupations(0, basis.size) == space.occupations[rows]).all()
    places, amplitudes = basis.locate(space.states.astype(np.uint64))
    assert np.flatnonzero(amplitudes).tolist() == rows.tolist() and places[rows].tolist() == list(range(len(rows)))
    assert described_basis(json.loads(json.dumps(describe_basis(basis)))) == basis
    again = build(space, 0 * models.N(0) + eval(model.operator, vars(models)), **rules)
    np.testing.assert_allclose(again.to_scipy().toarray(), built.toarray(), atol=1e-10)

    factors = random_product(random, space, False)
    expected = within(theirs(space, factors), rows)
    np.testing.assert_allclose(operator_rows(ours(factors), basis, 0, basis.size).toarray(), expected, atol=1e-11)
    assert is_hermitian(H + H.adjoint(), basis) and not is_hermitian(1j + H + H.adjoint(), basis)


def random_group(random, space, can_flip):
    """Commuting generators as (images, flip, order), and the keywords for their quantum numbers."""
    sites, choice = np.arange(space.L), random.integers(3)
    if choice == 0:
        generators, keywords = [(np.roll(sites, -1), False, space.L)], [lambda q: {"momentum": q}]
    elif choice == 1:
        generators, keywords = [(sites[::-1], False, 2)], [lambda q: {"parity": (-1) ** q}]
    else:
        images = power = random.permutation(space.L)
        order = 1
        while (power != sites).any():
            power, order = images[power], order + 1
        generators, keywords = [(images, False, order)], [lambda q: {"symmetries": [(images, q)]}]
    if can_flip:
        return [*generators, (sites, True, 2)], [*keywords, lambda q: {"spin_flip": (-1) ** q}]
    return generators, keywords


@pytest.mark.parametrize("seed", range(44))
def test_random_sectors(seed, monkeypatch):
    monkeypatch.setattr(assembly, "_SECTOR_ROWS_AT_ONCE", 11)
    random, space = np.random.default_rng(1000 + seed), full_space(*SPACES[seed % len(SPACES)])
    has_spin = space.each == 2 or (space.kind == "spin" and space.L * (space.levels - 1) % 2 == 0)
    can_flip = has_spin and seed % 4 < 2
    rules = random_numbers(random, space, can_flip) if seed % 3 else {}
    generators, keywords = random_group(random, space, can_flip)
    terms = [(random_product(random, space, bool(rules)), random.normal() + 1j * (seed % 5 == 0)) for _ in range(2)]
    if can_flip:  # N is not even under a spin's flip
        terms = [([("Sz", f[1]) if f[0] == "N" else f for f in factors], weight) for factors, weight in terms]
    for images, flip, order in generators:
        orbit = terms
        for _ in range(order - 1):
            orbit = [(new, sign * w) for factors, w in orbit for new, sign in [moved(factors, images, flip)]]
            terms = terms + orbit
    H = sum(weight * ours(factors) for factors, weight in terms)
    if seed % 7 == 0 and not can_flip:
        limits = [((site, generators[0][0][site]), space.each * (space.levels - 1)) for site in range(space.L)]
        limits = [(sorted(set(sites)), count) for sites, count in limits]
        rules |= {"at_most": limits} if len(space.kept(**rules, at_most=limits)) else {}
    rows, whole = space.kept(**rules), build(space, H + H.adjoint(), **rules).to_scipy().toarray()
    unitaries = [within(space.moving(images, flip), rows) for images, flip, _ in generators]
    factors = random_product(random, space, False)
    probe, size = within(theirs(space, factors), rows), 0
    for numbers in itertools.product(*(range(order) for _, _, order in generators)):
        sector = functools.reduce(operator.or_, (keyword(q) for keyword, q in zip(keywords, numbers, strict=True)))
        try:
            model = build(space, H + H.adjoint(), **rules, **sector)
        except pm.InputError as error:
            assert "empty" in str(error)
            continue
        basis, size = model.basis, size + model.size
        vectors = basis.expand(np.eye(model.size))
        np.testing.assert_allclose(vectors.conj().T @ vectors, np.eye(model.size), atol=1e-13)
        for unitary, q, (_, _, order) in zip(unitaries, numbers, generators, strict=True):
            np.testing.assert_allclose(unitary @ vectors, np.exp(-2j * np.pi * q / order) * vectors, atol=1e-13)
        matrix = model.to_scipy()
        np.testing.assert_allclose(vectors @ matrix.toarray(), whole @ vectors, atol=1e-10)
        assert not matrix.diagonal().imag.any() and model.is_complex == (matrix.dtype == complex)
        projected = operator_rows(ours(factors), basis, 0, basis.size).toarray()
        np.testing.assert_allclose(projected, vectors.conj().T @ probe @ vectors, atol=1e-10)
        assert described_basis(json.loads(json.dumps(describe_basis(basis)))) == basis
        assert pickle.loads(pickle.dumps(basis)) == basis
    assert size == len(rows)  # so the sectors' spectra together are the whole one


@pytest.mark.slow
@pytest.mark.parametrize(("spin", "power"), [(500, 7), (100, 9), (20, 13), (20, 25), (10, 40)])
def test_high_powers_of_a_long_spin_keep_their_small_coefficients(spin, power):
    m = np.arange(-spin, spin)
    raising = np.diag(np.sqrt(spin * (spin + 1) - m * (m + 1)), -1)
    matrix = models.spin_model((models.Sy(0) / spin) ** power, 1, spin=spin).to_scipy()
    sy, vector = (raising - raising.T) / (2j * spin), np.random.default_rng(0).normal(size=2 * spin + 1)
    exact = functools.reduce(lambda image, _: sy @ image, range(power), vector)
    np.testing.assert_allclose(matrix @ vector, exact, rtol=0, atol=1e-11)


@pytest.mark.parametrize(
    ("operator", "nup", "cause"),
    [
        (1e16 + models.Sp(0) ** 6, None, "not Hermitian"),
        (1e16 + models.Sp(0) ** 6 + models.Sm(0) ** 6, 3, "changes the magnetization"),
        (models.Sz(0) ** 150, None, "overflows"),
    ],
)
def test_a_power_of_a_long_spin_is_judged_by_its_entries(operator, nup, cause):
    with pytest.raises(pm.InputError, match=cause):
        models.spin_model(operator, 1, nup, spin=500)


def test_a_basis_refuses_rows_and_vectors_that_are_not_its_own():
    basis = models.xxz(6, momentum=1).basis
    assert basis.expand([1, 0, 0]).shape == (20,)
    for wrong in (np.ones(2), np.ones(20), np.ones((1, 3))):
        with pytest.raises(pm.InputError, match="3 entries"):
            basis.expand(wrong)
    for rows in ((-1, 1), (0, 4)):
        with pytest.raises(pm.InputError, match="not among the 3"):
            basis.occupations(*rows)
