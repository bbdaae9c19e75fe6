"""Whatever Python offers in place of a list or a number gives the same model, also through a file, or is refused."""

import collections
import itertools
from fractions import Fraction

import numpy as np
import pytest
from scipy import sparse

import polfed_mpi as pm
from polfed_mpi import models
from polfed_mpi.models import Sx, Sz

pytestmark = pytest.mark.filterwarnings("error")
ORDERED = {
    "tuple": tuple,
    "generator": lambda items: (item for item in items),
    "deque": collections.deque,
    "values": lambda items: dict(enumerate(items)).values(),
    "array": lambda items: np.array(items, object if isinstance(items[0], list) else None),
}
RING = [[0, 1, 2.0], [1, 2, 3.0], [2, 3, 2.0], [3, 0, 3.0]]
LISTS = {
    "fields": (models.xxz, {"fields": [0.5, -1.0, 2.0, 0.25]}),
    "bonds": (models.bond_xxz, {"bonds": RING}),
    "hoppings": (models.t_v, {"bonds": RING}),
    "symmetries": (models.bose_hubbard, {"symmetries": [[[2, 3, 0, 1], 1]]}),
    "kicks": (models.kicked_ising, {"g": [0.1, 0.2, 0.3, 0.4], "J": [1.0, 2.0, 3.0, 4.0]}),
    "energies": (lambda L, fields: models.anderson(2, fields=fields, dimension=2), {"fields": [1, 2, 3, 4]}),
}


def dense(model):
    return model @ np.eye(model.size) if hasattr(model, "has_time_reversal") else model.to_scipy().toarray()


def nested(kind, value):
    return kind([nested(kind, item) for item in value]) if isinstance(value, list) else value


def assert_same_also_from_a_file(model, expected, folder):
    pm.spectrum(model).save(folder / "levels.h5")
    for found in (model, pm.load(folder / "levels.h5").model):
        np.testing.assert_allclose(dense(found), dense(expected), rtol=0, atol=1e-14)


@pytest.mark.parametrize("kind", ORDERED)
@pytest.mark.parametrize("case", LISTS)
def test_any_ordered_collection_serves_as_a_list(tmp_path, case, kind):
    build, lists = LISTS[case]
    convert = ORDERED[kind] if kind == "array" else lambda value: nested(ORDERED[kind], value)
    model = build(4, **{name: convert(value) for name, value in lists.items()})
    assert_same_also_from_a_file(model, build(4, **lists), tmp_path)


@pytest.mark.parametrize("build", [models.bond_xxz, models.hubbard, models.pxp])
@pytest.mark.parametrize(
    ("bonds", "expected"),
    [
        ({(i, j): J for i, j, J in RING}, RING),
        ({frozenset((i, j)): Fraction(J) for i, j, J in RING}, RING),
        (set(map(tuple, RING)), RING),
        ([{0, 1}, range(2, 4)], [(0, 1), (2, 3)]),
        ({(0, 1): 5, (2, 3): 5}.keys(), [(0, 1), (2, 3)]),
    ],
)
def test_bonds_as_dicts_and_sets(tmp_path, build, bonds, expected):
    assert_same_also_from_a_file(build(4, bonds=bonds), build(4, bonds=expected), tmp_path)


def test_ranges_and_fractions_come_back(tmp_path):
    model = models.bond_xxz(3, bonds=[(0, 1), (1, 2)], spin=Fraction(3, 2), symmetries=[(range(2, -1, -1), 0)])
    assert_same_also_from_a_file(model, models.xxz(3, boundary="open", spin=1.5, parity=1), tmp_path)


def test_a_model_keeps_its_own_copy_of_the_arguments():
    fields, bonds = np.arange(4.0), [[0, 1, 2.0]]
    model = models.bond_xxz(4, fields=fields, bonds=bonds)
    fields[:], bonds[0][2] = 0, 7.0
    np.testing.assert_array_equal(dense(pm.spectrum(model).model), dense(model))


def test_the_sites_of_a_constraint_have_no_order():
    assert models.spin_model(Sx(0), 3, at_most={(frozenset((0, 1)), 1)}).size == 6


SWAP = np.eye(4)[[0, 2, 1, 3]]
HUGE = 10**5000
REFUSED = [
    (lambda: models.xxz(3, fields={3.0, 1.0, 2.0}), "fields cannot be a set"),
    (lambda: models.xxz(3, fields={0: 3.0, 1: 1.0, 2: 2.0}), "fields cannot be a dict"),
    (lambda: models.xxz(3, fields=itertools.repeat(1.0)), "fields cannot be a repeat of over"),
    (lambda: models.xxz(2, fields=np.ma.array([1.0, 2.0], mask=[0, 1])), "masked"),
    (lambda: models.spin_model(Sz(0), 2, fields=np.array([1j, 2])), "real numbers"),
    (lambda: models.bond_xxz(3, bonds=[{0, 1, 2}]), "bond 0 cannot be a set"),
    (lambda: models.bond_xxz(3, bonds=[{0: 1, 2: 1}]), "bond 0 cannot be a dict"),
    (lambda: models.bond_xxz(3, bonds={0: 1, 1: 2}), r"a dict \{\(i, j\): J\}"),
    (lambda: models.bond_xxz(3, bonds=["01", "12"]), "bond 0 is '01'"),
    (lambda: models.bond_xxz(3, bonds=np.array([[0, 1, 1j]])), "real numbers"),
    (lambda: models.bond_xxz(3, bonds=3), "bonds must be"),
    (lambda: models.spin_model(Sz(0), 2, conserved=[({2, 1}, 1)]), r"weights of conserved\[0\] cannot be a set"),
    (lambda: models.spin_model(Sz(0), 2, conserved=[({0: 1, 1: 1}, 1)]), "cannot be a dict"),
    (lambda: models.spin_model(Sz(0), 2, at_most={(0, 1): 1}), "at_most cannot be a dict"),
    (lambda: models.pxp(2, boundary="open", symmetries=[({0: 1, 1: 0}, 0)]), "permutation .* cannot be a dict"),
    (lambda: models.pxp(2, boundary="open", symmetries=[({1, 0}, 0)]), "permutation .* cannot be a set"),
    (lambda: models.kicked_ising(2, g={0: 1.0, 1: 2.0}, J=1), "g cannot be a dict"),
    (lambda: models.circuit(2, {(((0, 1), (1, 0)), 0)}), "gates cannot be a set"),
    (lambda: models.circuit(2, [(SWAP, {1, 0})]), "sites of gate 0 cannot be a set"),
    (lambda: models.xxz(HUGE), "L must be .* not about 1e5000"),
    (lambda: models.xxz(4, HUGE), "W is too large for a float"),
    (lambda: models.xxz(4, 1.0, HUGE), "seed is too large"),
    (lambda: models.xxz(4, parity=HUGE), "parity must be"),
    (lambda: models.xxz(2, fields=[HUGE, 1]), "real numbers"),
    (lambda: models.spin_model(Sz(0), 1, fields=[HUGE]), "too large for a float"),
    (lambda: models.bond_xxz(2, bonds=[(0, 1, HUGE)]), "bond 0 is a tuple with a huge integer"),
    (lambda: models.circuit(1, [([[HUGE, 0], [0, 1]], 0)]), "gate 0"),
    (lambda: models.unitary(np.conj, HUGE), "size is too large"),
    (lambda: pm.solve(np.eye(3), HUGE), "nev is too large"),
    (lambda: pm.solve(np.eye(3), 1, -HUGE), "target is too large for a float"),
    (lambda: pm.solve(np.eye(3), 1, max_memory="9" * 400 + "G"), "amount of memory"),
    (lambda: pm.solve(np.eye(3), 1, comm=2), "comm must be a communicator"),
    (lambda: pm.spectrum(np.eye(3), comm="world"), "comm must be a communicator"),
    (lambda: pm.solve(sparse.coo_array((10**14, 10**14)), 1), "of memory"),
    (lambda: pm.solve(np.broadcast_to(0.0, (10**8, 10**8)), 1), "of memory"),
    (lambda: models.unitary(sparse.dok_array((10**14, 10**14))), "of memory"),
]


@pytest.mark.parametrize(("call", "message"), REFUSED, ids=[message for _, message in REFUSED])
def test_refusals(call, message):
    with pytest.raises(pm.InputError, match=message):
        call()


def test_a_seed_may_have_128_bits():
    expected = np.random.Generator(np.random.PCG64(2**127)).uniform(-1, 1, 4)
    np.testing.assert_array_equal(models.xxz(4, 1.0, 2**127).fields, expected)
