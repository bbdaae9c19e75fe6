"""Observables of spins, bosons and fermions, with constraints and in sectors, against the whole tensor product."""

from dataclasses import replace
from functools import reduce
from importlib import import_module
from itertools import combinations

import numpy as np
import pytest
from floquet_reference import kicked_ising_matrix
from reference import whole_vectors
from scipy import sparse
from scipy.special import entr

import polfed_mpi as pm
from polfed_mpi import observables
from polfed_mpi.models import B, Bdag, C, Cdag, N, Sm, Sp, Sx, Sy, Sz
from polfed_mpi.observables import access, schmidt
from polfed_mpi.observables.by_name import observables_named
from polfed_mpi.parallel.layout import RowLayout

pytestmark = pytest.mark.ranks(1, 3)
models = pm.models
SPACES = {
    "spins": lambda: models.xxz(7, nup=3),
    "all spins": lambda: models.ising(5),
    "spin 1": lambda: models.xxz(5, spin=1),
    "bosons": lambda: models.bose_hubbard(5, particles=4, U=1.0, nmax=2),
    "fermions": lambda: models.fermion_model(N(0), 7, 3),
    "spinful": lambda: models.hubbard(5, nup=2, ndown=1, U=1.0),
    "blockade": lambda: models.pxp(8),
    "momentum": lambda: models.xxz(8, momentum=3),
    "odd sector": lambda: models.xxz(8, momentum=0, parity=1, spin_flip=-1),
    "reflection": lambda: models.xxz(7, boundary="open", parity=-1),
    "boson sector": lambda: models.bose_hubbard(5, particles=3, U=1.0, nmax=2, momentum=2),
    "fermion sector": lambda: models.fermion_model(sum(map(N, range(8))), 8, 4, momentum=1),
    "spinful sector": lambda: models.hubbard(5, nup=1, ndown=1, U=1.0, momentum=1, spin_flip=-1),
    "blockade sector": lambda: models.pxp(8, momentum=0, parity=1),
}


@pytest.fixture(autouse=True)
def small_pieces(monkeypatch):
    for module, name, value in [
        (access, "RUN", 11), (access, "_TILE_WIDTH", 2), (access, "_ENTRIES_AT_ONCE", 1),
        (schmidt, "_ENTRIES_AT_ONCE", 100), (import_module("polfed_mpi.observables.expectation"), "_WIDEST_PANEL", 2),
    ]:  # fmt: skip
        monkeypatch.setattr(module, name, value)


def random_pairs(comm, basis, is_complex=True, count=5):
    vectors = np.random.default_rng(0).normal(size=(basis.size, count, 2)) @ [1, 1j if is_complex else 0]
    vectors, layout = vectors / np.linalg.norm(vectors, axis=0), RowLayout.even(comm, basis.size)
    none = np.zeros(count)
    return pm.Eigenpairs(none, none, vectors[layout.start : layout.stop], none, {}, layout, basis)


def digits_and_amplitudes(pairs):
    basis, bits = pairs.basis, pairs.basis.bits_per_site
    states = basis.plain.states(0, basis.plain.size).tolist()
    digits = np.array([[state >> bits * site & 2**bits - 1 for site in range(basis.L)] for state in states])
    return digits, basis.expand(whole_vectors(pairs))


def density_matrices(pairs, sites):
    """Sorts each state's sites so that these come first. Swapping two odd groups of fermions gives a sign."""
    basis, (digits, amplitudes) = pairs.basis, digits_and_amplitudes(pairs)
    order, d = [*sites, *(site for site in range(basis.L) if site not in sites)], basis.local_dimension
    tensor = np.zeros([d] * basis.L + [len(pairs.values)], complex)
    for row, amplitude in zip(digits.tolist(), amplitudes, strict=True):
        swaps = sum(row[a].bit_count() * row[b].bit_count() for a, b in combinations(order, 2) if a > b)
        tensor[tuple(row[site] for site in order)] = amplitude * (-1) ** (swaps * basis.is_fermionic)
    matrices = tensor.reshape(d ** len(sites), -1, len(pairs.values))
    return np.einsum("abn,cbn->nac", matrices, matrices.conj())


def weights(pairs, sites):
    return np.linalg.eigvalsh(density_matrices(pairs, sites))[:, ::-1].clip(0)


@pytest.mark.parametrize("space", SPACES)
def test_entanglement_against_reduced_density_matrices(comm, space):
    pairs = random_pairs(comm, SPACES[space]().basis)
    L, scattered = pairs.basis.L, weights(pairs, [3, 0, 2])

    def S(sites):
        return entr(weights(pairs, sites)).sum(axis=1)

    expected = {
        "entropy": np.mean([S([(cut + step) % L for step in range(L // 2)]) for cut in range(L)], axis=0),
        "entropy_sites3_0_2": entr(scattered).sum(axis=1),
        "renyi2_sites0_2_3": -np.log((scattered**2).sum(axis=1)),
        "mutual_information_1_4_and_3": S([1, 4]) + S([3]) - S([1, 3, 4]),
        f"entropy_sites{'_'.join(map(str, range(L)))}": np.zeros(5),
    }
    for name, observable in observables_named(expected, pairs.basis).items():
        np.testing.assert_allclose(observable(pairs), expected[name], rtol=0, atol=1e-12, err_msg=name)
    spectrum = observables.entanglement_spectrum(pairs, [0, 2, 3])
    padded = np.pad(spectrum, [(0, 0), (0, scattered.shape[1] - spectrum.shape[1])])
    np.testing.assert_allclose(padded, scattered, rtol=0, atol=1e-14)


@pytest.mark.parametrize("space", SPACES)
def test_densities_and_correlations_against_the_probabilities(comm, space):
    pairs = random_pairs(comm, SPACES[space]().basis)
    (digits, amplitudes), kind = digits_and_amplitudes(pairs), pairs.basis.kind
    up, down = digits % 2, digits // 2
    cases = [(observables.densities, observables.correlations, up + down if kind == "spinful-fermion" else digits)]
    if "spin" in kind:
        spins = digits - (pairs.basis.local_dimension - 1) / 2 if kind == "spin" else (up - down) / 2
        cases.append((observables.sz, observables.szsz, spins))
    probabilities = np.abs(amplitudes.T) ** 2
    for single, double, values in cases:
        np.testing.assert_allclose(single(pairs), probabilities @ values, atol=1e-14)
        np.testing.assert_allclose(double(pairs), np.einsum("ns,si,sj->nij", probabilities, values, values), atol=1e-14)


def operators_of(basis):
    """The lowering operator of a mode: ours, and as a matrix on the whole tensor product."""
    d, modes = (2, basis.L * basis.bits_per_site) if basis.is_fermionic else (basis.local_dimension, basis.L)
    levels = np.arange(1, d)
    step = sparse.diags(np.sqrt(levels * (d - levels) if basis.kind == "spin" else levels), 1)
    below = sparse.diags([1.0, -1.0]) if basis.is_fermionic else sparse.identity(d)

    def matrix(mode):
        return reduce(sparse.kron, [sparse.identity(d ** (modes - mode - 1)), step, *[below] * mode]).tocsr()

    ours = {"spin": Sm, "boson": B, "fermion": C}.get(basis.kind, lambda mode: C(mode // 2, ("up", "down")[mode % 2]))
    return ours, matrix


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("space", SPACES)
def test_matrix_elements_against_kronecker_products(comm, space, is_complex):
    pairs = random_pairs(comm, SPACES[space]().basis, is_complex)
    pairs = pairs if is_complex else replace(pairs, vectors=pairs.vectors.real)
    (digits, amplitudes), d = digits_and_amplitudes(pairs), pairs.basis.local_dimension
    full = np.zeros((d**pairs.basis.L, 5), complex)
    full[digits @ d ** np.arange(pairs.basis.L)] = amplitudes

    def cases(a, dagger):
        hop, number = dagger(a(0)) @ a(4), dagger(a(1)) @ a(1)
        return [number, 1j * hop - 1j * dagger(hop) + number, hop + 2j * number + a(3), 1j * number]

    ours, matrix = operators_of(pairs.basis)
    both = cases(ours, lambda each: each.adjoint()), cases(matrix, lambda each: each.conj().T)
    for place, (operator, reference) in enumerate(zip(*both, strict=True)):
        expected, means = full.conj().T @ (reference @ full), observables.expectation(pairs, operator)
        np.testing.assert_allclose(observables.matrix_elements(pairs, operator), expected, atol=1e-14)
        np.testing.assert_allclose(means, expected.diagonal(), atol=1e-14)
        assert means.dtype == (float if place < 2 else complex)


def free_entropy(correlations, modes):
    occupied = np.linalg.eigvalsh(correlations[np.ix_(modes, modes)]).clip(0, 1)
    return (entr(occupied) + entr(1 - occupied)).sum()


@pytest.mark.ranks(1, 2, 3)
@pytest.mark.parametrize("kinds", [[()], [("up",), ("down",)]])
def test_free_fermions_against_their_correlation_matrices(kinds):
    L, count = (8, 3) if len(kinds) == 1 else (4, 2)
    modes = [(site, *kind) for site in range(L) for kind in kinds]
    h = np.random.default_rng(1).normal(size=(8, 8, 2)) @ [1, 1j]  # all modes coupled, with phases
    h += h.conj().T
    H = sum(h[i, j] * Cdag(*one) * C(*other) for i, one in enumerate(modes) for j, other in enumerate(modes))
    pairs, (levels, orbitals) = pm.solve(models.fermion_model(H, L, count), 4), np.linalg.eigh(h)
    found = observables.entropy(pairs, sites=[0, 2]), observables.mutual_information(pairs, [0], [3, 1])
    hops = observables.expectation(pairs, Cdag(*modes[1]) * C(*modes[6]))
    for n, energy in enumerate(pairs.values):
        filled = orbitals[:, min(combinations(range(8), count), key=lambda some: abs(levels[[*some]].sum() - energy))]
        G = filled.conj() @ filled.T

        def S(*sites, G=G):
            return free_entropy(G, [place for place, mode in enumerate(modes) if mode[0] in sites])

        expected = S(0, 2), S(0) + S(1, 3) - S(0, 1, 3), G[1, 6]
        np.testing.assert_allclose([found[0][n], found[1][n], hops[n]], expected, atol=1e-9)


@pytest.mark.ranks(1, 2, 3)
def test_the_fermi_sea_from_its_momentum_sector():
    hops = sum(Cdag(i) * C((i + 1) % 10) for i in range(10))
    pairs = pm.solve(models.fermion_model(-hops - hops.adjoint(), 10, 5, momentum=0, parity=1), 1, energy_density=0)
    distances = np.subtract.outer(range(10), range(10))
    G = sum(np.cos(2 * np.pi * k * distances / 10) for k in range(-2, 3)) / 10
    assert observables.entropy(pairs, sites=[0, 3, 4, 8])[0] == pytest.approx(free_entropy(G, [0, 3, 4, 8]), abs=1e-10)
    assert observables.entropy(pairs)[0] == pytest.approx(free_entropy(G, range(5)), abs=1e-10)
    np.testing.assert_allclose(observables.correlations(pairs)[0], 0.25 - G**2 + np.eye(10) / 2, atol=1e-10)


def test_the_eigenvectors_of_a_floquet_operator(shared_path, comm):
    U = models.kicked_ising(6, 2.0, 1)
    pm.solve(U, 4, target=0.3).save(shared_path / "out.h5")
    pairs = pm.load(shared_path / "out.h5", comm=comm)
    assert pairs.info["values_are"] == "phases" and pairs.model.checksum() == U.checksum()
    dense = kicked_ising_matrix(6, 0.5, 0.5, U.fields, True)
    np.testing.assert_allclose(observables.matrix_elements(pairs, dense), np.diag(np.exp(1j * pairs.values)), atol=1e-9)
    np.testing.assert_allclose(observables.entropy(pairs, sites=[1, 4]), entr(weights(pairs, [1, 4])).sum(axis=1))


def test_operators_by_name(comm):
    for space, name, operator in [
        ("spins", "sx0_Sy2", Sx(0) * Sy(2)), ("spins", "Sp1_Sm0_Sz3", Sp(1) * Sm(0) * Sz(3)),
        ("bosons", "Bdag0_b1_N1", Bdag(0) * B(1) * N(1)), ("spinful", "Cdag0up_C2up", Cdag(0, "up") * C(2, "up")),
    ]:  # fmt: skip
        pairs = random_pairs(comm, SPACES[space]().basis)
        elements, means = observables_named([f"matrix_elements_{name}", f"expectation_{name}"], pairs.basis).values()
        np.testing.assert_array_equal(elements(pairs), observables.matrix_elements(pairs, operator))
        np.testing.assert_allclose(means(pairs), elements(pairs).diagonal(), atol=1e-15)


def test_a_matrix_as_the_operator_of_a_model_without_sites():
    pairs = pm.solve(models.anderson(3, 2.0, 1), 4)
    vectors, matrix = whole_vectors(pairs), np.random.default_rng(0).normal(size=(27, 27))
    for operator in (matrix, sparse.coo_array(matrix + matrix.T), sparse.diags(np.arange(27.0))):
        np.testing.assert_allclose(
            observables.matrix_elements(pairs, operator), vectors.T @ (operator @ vectors), atol=1e-13
        )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda pairs: observables.entropy(pairs, [0, 1]), r"write sites=\[0, 1\]"),
        (lambda pairs: observables.entropy(pairs, 0, sites=[1]), "not both"),
        (lambda pairs: observables.entropy(pairs, sites=3), "must be a list"),
        (lambda pairs: observables.entropy(pairs, sites=[]), "empty"),
        (lambda pairs: observables.entropy(pairs, sites=[-1]), "from 0 to 6"),
        (lambda pairs: observables.matrix_elements(pairs, "Sz(0)"), "not str"),
        (lambda pairs: observables.matrix_elements(pairs, np.eye(3)), r"shape \(3, 3\)"),
        (lambda pairs: observables.matrix_elements(pairs, np.full((35, 35), np.nan)), "NaN"),
        (lambda pairs: observables.expectation(pairs, models.xxz(7, nup=4)), "has another"),
    ],
)
def test_bad_arguments(comm, call, message):
    with pytest.raises(pm.InputError, match=message):
        call(random_pairs(comm, SPACES["spins"]().basis))


@pytest.mark.filterwarnings("error")
def test_a_mixture_of_even_and_odd_numbers_of_fermions_gets_a_warning():
    model, rows = models.fermion_model(N(0) + N(2), 3), np.eye(8)
    even = (rows[0b000] + rows[0b101]) / np.sqrt(2)
    assert observables.entropy(even, sites=[0], model=model) == pytest.approx([np.log(2)])
    with pytest.warns(RuntimeWarning, match="even and odd"):
        observables.entropy((rows[0b000] + rows[0b111]) / np.sqrt(2), sites=[0], model=model)
