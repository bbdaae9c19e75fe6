"""Against QuSpin, where it is installed: `pip install quspin`."""

import numpy as np
import pytest
from reference import assert_nearest
from scipy.sparse.linalg import eigsh

import polfed_mpi as pm

basis = pytest.importorskip("quspin.basis")
operators = pytest.importorskip("quspin.operators")


def quspin(static, L, **sector):
    checks = {"check_symm": False, "check_herm": False, "check_pcon": False}
    return operators.hamiltonian(
        static, [], basis=basis.spin_basis_1d(L, pauli=False, **sector), dtype=np.float64, **checks
    )


def quspin_chain(fields, delta, j2):
    L = len(fields)
    bonds = [[J, i, (i + distance) % L] for distance, J in ((1, 1.0), (2, j2)) for i in range(L)]
    static = [
        [kind, [[weight * J, i, j] for J, i, j in bonds]] for kind, weight in (("+-", 0.5), ("-+", 0.5), ("zz", delta))
    ]
    return quspin([*static, ["z", [[h, i] for i, h in enumerate(fields)]]], L, Nup=L // 2)


def assert_same_spectrum(model, theirs):
    levels = theirs.eigvalsh()
    np.testing.assert_allclose(pm.solve(model, len(levels)).values, levels, rtol=0, atol=1e-11)
    assert_nearest(pm.solve(model, 40, 0.2, method="polfed").values, levels, 0.2, 40)


@pytest.mark.parametrize(("build", "delta", "j2"), [(pm.models.xxz, 1.0, 0.0), (pm.models.j1j2, 0.55, 1.0)])
def test_chain_spectra(build, delta, j2):
    model = build(12, 3.0, 1)
    assert_same_spectrum(model, quspin_chain(model.fields, delta, j2))


def test_ising_spectrum():
    model = pm.models.ising(10, 2.0, 1, hx=0.9, hz=0.4)
    static = [
        ["zz", [[1.0, i, (i + 1) % 10] for i in range(10)]],
        ["x", [[0.9, i] for i in range(10)]],
        ["z", [[0.4 + h, i] for i, h in enumerate(model.fields)]],
    ]
    assert_same_spectrum(model, quspin(static, 10))


def test_eigsh_takes_a_quspin_hamiltonian():
    H = quspin_chain(np.random.default_rng(1).uniform(-3, 3, 14), 1.0, 0.0)
    values, vectors = pm.eigsh(H, k=50, sigma=0.3)
    expected_values, expected_vectors = eigsh(H.tocsr(), k=50, sigma=0.3)
    np.testing.assert_allclose(values, expected_values, rtol=0, atol=1e-10)
    np.testing.assert_allclose(np.abs(np.sum(vectors * expected_vectors, axis=0)), 1, atol=1e-8)


def ring(L, coupling):
    return [[coupling, i, (i + 1) % L] for i in range(L)]


def hopping(L, sign=1, bar="{}"):
    """−Σ (a†_i a_i+1 + h.c.); `sign` is −1 for fermions."""
    return [[bar.format("+-"), ring(L, -1.0)], [bar.format("-+"), ring(L, -1.0 * sign)]]


def exchange(L):
    return [["+-", ring(L, 0.5)], ["-+", ring(L, 0.5)], ["zz", ring(L, 1.0)]]


def on_sites(L, coupling, times):
    return [[coupling, *[i] * times] for i in range(L)]


SPACES = {
    "spin 1/2": (lambda **sector: pm.models.xxz(10, **sector), exchange(10), "spin", 10, {"Nup": 5, "pauli": False}),
    "spin 1": (lambda **sector: pm.models.xxz(6, spin=1, **sector), exchange(6), "spin", 6, {"Nup": 6, "S": "1"}),
    "bosons": (
        lambda **sector: pm.models.bose_hubbard(6, U=3.0, nmax=3, **sector),
        [*hopping(6), ["nn", on_sites(6, 1.5, 2)], ["n", on_sites(6, -1.5, 1)]], "boson", 6, {"Nb": 6, "sps": 4},
    ),
    "fermions": (
        lambda **sector: pm.models.t_v(10, V=2.0, particles=4, **sector),
        [*hopping(10, -1), ["nn", ring(10, 2.0)]], "spinless_fermion", 10, {"Nf": 4},
    ),
    "fermions with spin": (
        lambda **sector: pm.models.hubbard(6, U=4.0, ndown=2, **sector),
        [*hopping(6, -1, "{}|"), *hopping(6, -1, "|{}"), ["n|n", on_sites(6, 4.0, 2)]],
        "spinful_fermion", 6, {"Nf": (3, 2)},
    ),
}  # fmt: skip


@pytest.mark.filterwarnings("ignore:.*non-commuting")
@pytest.mark.parametrize("sector", [{}, {"momentum": 1}, {"parity": -1}, {"momentum": 0, "parity": 1}])
@pytest.mark.parametrize("space", SPACES)
def test_spaces_and_sectors(space, sector):
    build, static, kind, L, numbers = SPACES[space]
    sites, blocks = np.arange(L), {}
    if kind == "spin" and "parity" in sector:
        sector, blocks = sector | {"spin_flip": -1}, {"z": (-(sites + 1), 1)}
    if "momentum" in sector:
        blocks["k"] = ((sites + 1) % L, sector["momentum"])
    if "parity" in sector:
        blocks["p"] = (sites[::-1], int(sector["parity"] < 0))
    states = getattr(basis, f"{kind}_basis_general")(L, **numbers, **blocks)
    theirs = operators.hamiltonian(static, [], basis=states, check_symm=False, check_herm=False, check_pcon=False)
    ours = np.linalg.eigvalsh(build(**sector).to_scipy().toarray())
    np.testing.assert_allclose(ours, theirs.eigvalsh(), rtol=0, atol=1e-11)
