"""The named models beyond plain spin ½: their formulas, published values, and what is refused."""

import copy
import itertools
import math
import pickle

import numpy as np
import pytest
from reference import assert_eigenpairs
from scipy.sparse.linalg import eigsh
from space_reference import FullSpace, torus, within

import polfed_mpi as pm
from polfed_mpi import models
from polfed_mpi.models import B, Bdag, C, Cdag, N, Sm, Sp, Sx, Sy, Sz, boson_model, fermion_model, spin_model
from polfed_mpi.models.basis import Basis
from polfed_mpi.models.registry import NAMED_MODELS, adds_random_fields
from polfed_mpi.models.spaces.description import described_basis


def dense(model):
    return model.to_scipy().toarray()


def levels(model):
    return np.linalg.eigvalsh(dense(model))


def lowest(model):
    return eigsh(model.to_scipy(), 1, which="SA", v0=np.random.default_rng(0).normal(size=model.size))[0][0]


@pytest.mark.parametrize("boundary", ["periodic", "open"])
def test_formulas(boundary):
    bonds = [(i, (i + 1) % 4) for i in range(4 if boundary == "periodic" else 3)]
    common = {"L": 4, "W": 2.0, "seed": 5, "boundary": boundary}
    h = np.random.default_rng(5).uniform(-2, 2, 4)

    def check(model, space, matrix, on_site, **rules):
        matrix = matrix + sum(h[i] * space.letter(on_site, i) for i in range(4))
        np.testing.assert_allclose(dense(model), within(matrix, space.kept(**rules)), atol=1e-13)

    def pairs(space, first, second, *spin):
        return sum(space.letter(first, i, *spin) @ space.letter(second, j, *spin) for i, j in bonds)

    space = FullSpace("spin", 4, 4)
    exchange = pairs(space, "Sx", "Sx") + pairs(space, "Sy", "Sy") + 0.3 * pairs(space, "Sz", "Sz")
    check(models.xxz(spin=1.5, delta=0.3, **common), space, exchange, "Sz", nup=6)

    space = FullSpace("boson", 4, 4)
    hops, counts = pairs(space, "Bdag", "B"), [space.letter("N", i) for i in range(4)]
    matrix = -0.7 * (hops + hops.T) + 1.5 * sum(n @ n - n for n in counts)
    check(models.bose_hubbard(particles=5, nmax=3, U=3, t=0.7, **common), space, matrix, "N", particles=5)
    check(models.bose_hubbard(particles="all", nmax=3, U=3, t=0.7, **common), space, matrix, "N")

    space = FullSpace("fermion", 4)
    hops = pairs(space, "Cdag", "C")
    check(
        models.t_v(V=2.5, t=0.7, **common),
        space,
        2.5 * pairs(space, "N", "N") - 0.7 * (hops + hops.T),
        "N",
        particles=2,
    )

    space = FullSpace("spinful-fermion", 4)
    hops = pairs(space, "Cdag", "C", "up") + pairs(space, "Cdag", "C", "down")
    matrix = 4 * sum(space.letter("N", i, "up") @ space.letter("N", i, "down") for i in range(4)) - hops - hops.T
    check(models.hubbard(U=4, ndown=1, **common), space, matrix, "N", nup=2, ndown=1)

    space = FullSpace("spin", 4)
    flips = sum(2 * space.letter("Sx", i) for i in range(4))
    check(models.pxp(**common), space, flips, "Sz", at_most=[(bond, 1) for bond in bonds])


def test_published_energies():
    for momentum, energy in enumerate([-7.142296361, -6.523407057, -5.990986863]):
        assert lowest(models.xxz(16, momentum=momentum)) == pytest.approx(energy, abs=1e-9)
    assert lowest(models.xxz(10, spin=1)) == pytest.approx(-14.09412995, abs=1e-8)
    assert lowest(models.xxz(10, spin=1, momentum=0, parity=1, spin_flip=1)) == pytest.approx(-14.09412995, abs=1e-8)
    bonds, right, up = torus(3, 3)
    for sector in (None, [(right, 0), (up, 0)]):
        bosons = models.bose_hubbard(9, U=1.1, nmax=2, bonds=bonds, symmetries=sector)
        assert lowest(bosons) == pytest.approx(-25.81136094, abs=1e-8)
    bonds, right, up = torus(4, 4)
    for sector in (None, [(right, 0), (up, 0)]):
        fermions = models.t_v(16, particles=5, bonds=bonds, symmetries=sector)
        assert lowest(fermions) == pytest.approx(-10.240650492312078, abs=1e-11)


def test_sizes_are_counted_without_listing_states():
    assert [models.xxz(L, momentum=0).size for L in (16, 20, 24)] == [810, 9252, 112720]
    assert [models.xxz(L, momentum=0, parity=1, spin_flip=1).size for L in (16, 20, 24)] == [257, 2518, 28968]
    # For a prime L, every orbit but those of the two uniform states is whole.
    assert models.ising(61, momentum=1).size == (2**61 - 2) // 61
    assert models.bose_hubbard(15).size == math.comb(29, 14)
    assert models.hubbard(32).size == math.comb(32, 16) ** 2


@pytest.mark.parametrize(
    ("L", "boundary", "size", "zeros"),
    [(10, "open", 144, 8), (12, "open", 377, 13), (10, "periodic", 123, 13), (12, "periodic", 322, 22)],
)
def test_pxp_has_its_zero_modes(L, boundary, size, zeros):
    model = models.pxp(L, boundary=boundary)
    assert (model.size, np.sum(np.abs(levels(model)) < 1e-10)) == (size, zeros)
    assert model.nonzeros == model.to_scipy().nnz


def test_a_blockade_on_a_torus_is_counted_and_its_entries_are_estimated():
    model = models.pxp(25, bonds=torus(5, 5)[0])
    lines = [line for line in range(32) if not line & (line << 1 | line >> 4)]
    transfer = np.array([[not one & other for one in lines] for other in lines], int)
    assert model.size == np.linalg.matrix_power(transfer, 5).trace()
    assert model.nonzeros == pytest.approx(model.to_scipy().nnz, rel=0.01)


def test_free_particles_have_their_momenta():
    """With a current, k and −k differ, so this fixes the sign of the momentum. It also fills all 64 bits."""
    for L, count in ((7, 3), (64, 2)):
        hop = np.exp(0.3j) * sum(Cdag((i + 1) % L) * C(i) for i in range(L))
        filled = np.array([modes for modes in itertools.combinations(range(L), count) if sum(modes) % L == 2])
        expected = np.sort(2 * np.cos(2 * np.pi * filled / L - 0.3).sum(axis=1))
        np.testing.assert_allclose(
            levels(fermion_model(hop + hop.adjoint(), L, count, momentum=2)), expected, atol=1e-13
        )


@pytest.mark.parametrize(
    ("name", "settings"),
    [("j1j2", {"L": 10}), ("ising", {"L": 6}), ("hubbard", {"L": 4}), ("t-v", {"L": 8}), ("pxp", {"L": 10}),
     ("bose-hubbard", {"L": 4}), ("power-law", {"L": 4, "spin": 1.5})],
)  # fmt: skip
def test_sectors_with_a_reflection_make_up_the_spectrum(name, settings):
    L, flips = settings["L"], [{}] if name in ("t-v", "pxp", "bose-hubbard") else [{"spin_flip": s} for s in (1, -1)]
    found = []
    for momentum, flip in itertools.product(range(L), flips):
        for parity in (None,) if 2 * momentum % L else (1, -1):
            try:
                found += [*levels(NAMED_MODELS[name](**settings, momentum=momentum, parity=parity, **flip))]
            except pm.InputError as error:
                assert "the sector is empty" in str(error)
    np.testing.assert_allclose(np.sort(found), levels(NAMED_MODELS[name](**settings)), atol=1e-12)


def test_a_clean_chain_shows_goe_only_within_one_sector():
    def mean_ratio(model):
        gaps = np.diff(levels(model)[model.size // 10 : -model.size // 10])
        return np.mean(np.minimum(gaps[1:], gaps[:-1]) / np.maximum(gaps[1:], gaps[:-1]))

    # 0.03 is three standard errors for 700 ratios. Mixing the two sectors of the spin flip gives about 0.42.
    assert mean_ratio(models.j1j2(18, momentum=0, parity=1, spin_flip=1)) == pytest.approx(0.5307, abs=0.03)
    assert mean_ratio(models.j1j2(18, momentum=0, parity=1)) < 0.46


@pytest.mark.ranks(1, 2, 3)
@pytest.mark.parametrize("sector", [{"momentum": 1}, {"parity": -1, "spin_flip": 1}])
def test_a_sector_solves(sector):
    model = models.hubbard(7 if "momentum" in sector else 6, U=3.0, t=0.9, **sector)
    vectors = model.basis.expand(np.eye(model.size))
    matrix = vectors.conj().T @ (model.without_symmetries().to_scipy() @ vectors)
    assert_eigenpairs(pm.solve(model, 10, 0.37, method="polfed"), matrix, 10, target=0.37)


def test_a_dipole_moment_and_no_double_occupancy():
    space, dipole = FullSpace("spin", 5, 3), [(range(5), 10)]
    H = sum(Sp(i) * Sm(i + 1) ** 2 * Sp(i + 2) for i in range(3))
    up = [space.letter("Sp", i) for i in range(5)]
    matrix = sum(up[i] @ up[i + 1].T @ up[i + 1].T @ up[i + 2] for i in range(3))
    whole, even, odd = (spin_model(H + H.adjoint(), 5, 5, spin=1, conserved=dipole, parity=p) for p in (None, 1, -1))
    np.testing.assert_allclose(dense(whole), within(matrix + matrix.T, space.kept(5, conserved=dipole)), atol=1e-14)
    np.testing.assert_allclose(np.sort([*levels(even), *levels(odd)]), levels(whole), atol=1e-13)

    # With one fermion on each site nothing can hop, and the t–J model is the Heisenberg ring.
    hops = sum(Cdag(i, s) * C((i + 1) % 6, s) for i in range(6) for s in ("up", "down"))
    exchange = sum(S(i) * S((i + 1) % 6) for i in range(6) for S in (Sx, Sy, Sz))
    t_j = fermion_model(exchange - hops - hops.adjoint(), 6, nup=3, ndown=3, at_most=[([i], 1) for i in range(6)])
    np.testing.assert_allclose(levels(t_j), levels(models.xxz(6)), atol=1e-13)


def test_the_cap_cuts_off_the_whole_product():
    np.testing.assert_allclose(dense(boson_model(B(0) * Bdag(0), 1, nmax=3)), np.diag([1, 2, 3, 4]))
    x = FullSpace("boson", 1, 8).letter("B", 0).toarray()
    expected = np.linalg.matrix_power(x + x.T, 6)[:3, :3]
    np.testing.assert_allclose(dense(boson_model((B(0) + Bdag(0)) ** 6, 1, nmax=2)), expected, rtol=1e-14)
    np.testing.assert_allclose(
        levels(models.bose_hubbard(2, particles=300, U=0, boundary="open")), range(-300, 301, 2), atol=1e-10
    )


@pytest.mark.parametrize(("L", "dimension"), [(9, 1), (5, 2), (3, 4)])
def test_anderson_in_any_dimension(L, dimension):
    band = -2 * np.cos(2 * np.pi * np.arange(L) / L)
    expected = sorted(map(sum, itertools.product(band, repeat=dimension)))
    np.testing.assert_allclose(levels(models.anderson(L, dimension=dimension)), expected, atol=1e-13)
    assert models.anderson(8, dimension=2).checksum() != models.anderson(4).checksum()


@pytest.mark.parametrize(("L", "degree"), [(4, 3), (101, 4), (200, 3), (60, 12)])
def test_a_random_regular_graph(L, degree):
    model = models.anderson_rrg(L, 6.0, 1, degree=degree)
    links = np.diag(np.random.default_rng(1).uniform(-3, 3, L)) - dense(model)
    assert set(links.ravel()) == {0, 1} and (links.sum(0) == degree).all() and not links.trace()
    # Random graphs are nearly the best expanders there are, unlike a lattice or a graph in pieces.
    assert np.linalg.eigvalsh(links)[-2] < 2 * math.sqrt(degree - 1) + 0.1
    assert L == 4 or len({models.anderson_rrg(L, 0, seed, degree=degree).checksum() for seed in (1, 1, 2)}) == 2


@pytest.mark.parametrize("name", [name for name in NAMED_MODELS if adds_random_fields(name) and name != "anderson"])
def test_fields_add_to_the_diagonal_alone(name):
    settings = {"L": 4, "seed": 3} | ({"bonds": [(0, 1), (1, 3)]} if name == "bond-xxz" else {})
    clean, model = (NAMED_MODELS[name](W=W, **settings) for W in (0, 2.0))
    added = model.basis.site_values(0, model.size) @ np.random.default_rng(3).uniform(-2, 2, 4)
    np.testing.assert_allclose(dense(model), dense(clean) + np.diag(added), atol=1e-14)


def test_models_keep_the_checksums_and_records_of_the_first_release():
    n = [Sp(i) * Sm(i) for i in range(5)]
    own = sum(n[i] * n[i - 1] / (3 + i) + 0.1 * i * n[i] + (Sx(i) + Sy((i - 1) % 5) / 7) ** 2 for i in range(5))
    released = {
        "3a377f985f3da369": (models.xxz(6, 2.0, 1), "L W seed delta j2 boundary"),
        "4f7e12fff211ec16": (models.j1j2(2, 2.0, 1), "L W seed delta j2 boundary"),
        "d2f555274b3160f0": (models.ising(5, 2.0, 1), "L W seed hx hz J boundary"),
        "b29652feee326df3": (models.power_law(5, 2.0, 1, alpha=1.0), "L W seed alpha delta boundary"),
        "ac90f2eea0e54702": (models.anderson(3, 2.0, 1), "L W seed boundary"),
        "6282941e3e9c6ab5": (spin_model(own, 5), "L nup"),
    }
    for checksum, (model, names) in released.items():
        assert (model.checksum()[:16], list(model.parameters)) == (checksum, names.split())
    pickled = b"ccopy_reg\n_reconstructor\n(cpolfed_mpi.models.basis\nSpinBasis\nc__builtin__\nobject\nNtR"
    assert pickle.loads(pickled + b"(dVL\nI6\nsVnup\nI3\nsb.") == Basis(6, 3)
    sectors = [{}, {"spin": 1}, {"momentum": 1}, {"momentum": -1}, {"parity": 1}, {"spin_flip": 1}]
    assert len({models.xxz(6, **sector).checksum() for sector in sectors}) == len(sectors)


def test_long_and_repeated_formulas():
    long = sum(Sz(i % 2) for i in range(3000))
    assert repr(pickle.loads(pickle.dumps(long))) == repr(copy.deepcopy(long)) == "1500*Sz(0) + 1500*Sz(1)"
    doubled = Sx(0)
    for _ in range(100):
        doubled = (doubled + doubled.adjoint()) / 2
    assert repr(doubled) == repr(Sx(0) ** 51 * 4**25) == "0.5*Sm(0) + 0.5*Sp(0)"
    assert repr(C(1) * Cdag(0)) == "-1*Cdag(0)*C(1)"


SWAP, CYCLE = [1, 0, 2, 3], [1, 2, 3, 0]
REFUSALS = {
    r"lacks the symmetry for momentum = 0: the term \S+\*Sz\(0\) needs \S+\*Sz\(1\)": lambda: models.xxz(
        6, 1.0, momentum=0
    ),
    r"term 1\*Sz\(4\)\*Sz\(5\) needs 1\*Sz\(0\)\*Sz\(5\), and the sum has no such": lambda: models.xxz(
        6, boundary="open", momentum=1
    ),
    r"spin_flip = 1: the term 0.5\*Sz\(0\) needs -0.5\*Sz\(0\)": lambda: models.ising(4, hz=0.5, spin_flip=1),
    "momentum = 1 and parity = 1 do not commute": lambda: models.xxz(6, momentum=1, parity=1),
    r"symmetries\[0\] with q = 0 and symmetries\[1\] with q = 1 do not commute": lambda: spin_model(
        0 * Sz(0), 4, symmetries=[(SWAP, 0), (CYCLE, 1)]
    ),
    "the sector is empty: no state has momentum = 0 and": lambda: spin_model(
        0 * Sz(0), 4, momentum=0, symmetries=[(CYCLE, 1)]
    ),
    "the sector is empty: there is no state of 4 spins 1/2, nup = 0, momentum = 1": lambda: models.xxz(
        4, nup=0, momentum=1
    ),
    "the space is empty": lambda: spin_model(Sz(0), 2, 2, at_most=[((0, 1), 1)]),
    "does not keep nup = 2": lambda: models.xxz(6, nup=2, spin_flip=1),
    "does not keep nup = 1": lambda: models.hubbard(4, nup=1, spin_flip=1),
    r"does not keep the limit of 1 on the sites \[0, 1\]": lambda: models.pxp(6, boundary="open", momentum=0),
    "spin_flip needs spins": lambda: fermion_model(N(0), 1, spin_flip=1),
    "more than 4096": lambda: spin_model(0 * Sz(0), 7, momentum=0, symmetries=[([1, 0, 2, 3, 4, 5, 6], 0)]),
    "is no permutation": lambda: spin_model(Sz(0), 3, symmetries=[([0, 1, 1], 0)]),
    r"list of \(permutation, q\)": lambda: spin_model(Sz(0), 4, symmetries=[SWAP]),
    r"exp\(−2πi q/2\), must be a whole number from 0 to 1": lambda: spin_model(Sz(3), 4, symmetries=[(SWAP, -1)]),
    "parity must be 1 or -1": lambda: models.xxz(4, parity=0),
    "momentum, in units of 2π/4, must be a whole": lambda: models.xxz(4, momentum=np.pi),
    "spin must be 0.5, 1": lambda: models.xxz(4, spin=0.7),
    "L is at most 32 for sites of 3 states": lambda: models.xxz(33, spin=1),
    "a lower nmax allows more": lambda: models.bose_hubbard(16),
    "need particles or nmax": lambda: boson_model(N(0), 2),
    r"particles \(with L = 3\) must be a whole number from 0 to 6": lambda: models.bose_hubbard(3, particles=7, nmax=2),
    r"term 1\*B\(0\) changes a conserved number, so it leaves the sector particles = 1": lambda: boson_model(
        B(0) + Bdag(0), 2, 1
    ),
    r"leaves the sector conserved\[0\] = 1": lambda: spin_model(Sx(1), 2, conserved=[([0, 1], 1)]),
    "needs 2 weights": lambda: spin_model(Sz(1), 2, conserved=[([1], 1)]),
    r"a site of at_most\[0\]": lambda: spin_model(Sz(1), 2, at_most=[([2], 1)]),
    r"Cdag\(0\)\*C\(1\) needs -1\*C\(0\)\*Cdag\(1\)": lambda: fermion_model(Cdag(0) * C(1), 2),
    r"B\(0\) does not act on spins": lambda: spin_model(B(0), 2),
    r"C\(1\) does not act on fermions with spin": lambda: fermion_model(Cdag(0, "up") * C(1), 2),
    "did you mean down": lambda: C(0, "dwn"),
    "either bonds or boundary": lambda: models.t_v(2, bonds=[(0, 1)], boundary="open"),
    "product must be even": lambda: models.anderson_rrg(7),
    "the whole matrix of 18446744073709551616 rows needs": lambda: models.ising(64).to_scipy(),
    "listing the 18446744073709551616 states of the basis needs": lambda: models.ising(64).basis.states(),
    "rows from 1.5 up to 3 are not among": lambda: models.xxz(4).basis.states(1.5, 3),
    "not lists of unequal lengths": lambda: models.xxz(3, fields=[[1, 2], [3]]),
    "must be an array of real numbers": lambda: spin_model(Sz(0), 1, fields="h.txt"),
    "tie too many distant sites": lambda: spin_model(Sz(0), 64, at_most=[((i, 63 - i), 1) for i in range(32)]),
    "listing the .* states of the sector needs": lambda: models.ising(50, momentum=0).rows(0, 1),
    "description of the basis is damaged.*lacks 'L'": lambda: described_basis({"kind": "spin"}),
    "description of the basis is damaged.*anyon": lambda: described_basis({"kind": "anyon", "L": 3}),
}


@pytest.mark.parametrize("message", REFUSALS)
def test_refusals(message):
    with pytest.raises(pm.InputError, match=message):
        REFUSALS[message]()
