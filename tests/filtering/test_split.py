"""The split recurrence: its schemes, its colours, and its kernel on every path and grid, against dense algebra."""

import functools
import itertools
import platform

import numpy as np
import pytest
from emulation import emulate_avx512
from reference import chain
from scipy import linalg, sparse

from polfed_mpi.backends.choice import choose_backend
from polfed_mpi.filtering import kernel, packing, split_engine
from polfed_mpi.filtering.bounds import Bounds
from polfed_mpi.filtering.engine import EngineSettings
from polfed_mpi.filtering.split_engine import SplitEngine
from polfed_mpi.filtering.split_scheme import cheapest_scheme
from polfed_mpi.filtering.splitting import find_colours, measure_hopping
from polfed_mpi.models.problem import as_problem
from polfed_mpi.parallel.grid import ProcessGrid
from polfed_mpi.parallel.layout import RowLayout

KINDS = ["chain", "J1-J2", "two colours", "complex, two colours", "complex", "tiny"]
SIGMA = 0.11


@functools.cache
def example(kind):
    """A matrix, and which of its rows are odd."""
    random = np.random.default_rng(3)
    if kind in ("chain", "J1-J2"):
        matrix = chain(random.uniform(-4, 4, 8), j2=0.0 if kind == "chain" else 0.3)
    elif kind == "tiny":
        matrix = np.array([[1.0, 0.3], [0.3, -2.0]])
    else:
        matrix = random.normal(size=(61, 61)) * (random.random((61, 61)) < 0.1)
        matrix = matrix * np.exp(1j * random.normal(size=matrix.shape)) if "complex" in kind else matrix
        side = random.random(61) < 0.3
        matrix = matrix * (side[:, None] != side) if "two colours" in kind else matrix
        matrix = matrix + matrix.conj().T
        matrix[2] = matrix[:, 2] = 0
        np.fill_diagonal(matrix, random.uniform(-9, 9, 61))
    return matrix, odd_rows(matrix)


def odd_rows(matrix):
    """By each row's distance from the lowest row that it is connected with."""
    links = (matrix != 0) & ~np.eye(len(matrix), dtype=bool)
    distances = sparse.csgraph.shortest_path(links, unweighted=True)
    is_odd = distances[np.arange(len(matrix)), np.isfinite(distances).argmax(axis=1)] % 2 == 1
    return None if (links & (is_odd[:, None] == is_odd)).any() else is_odd


def scheme_with(poles, norm, radius=1e-3, error=1e-9):
    error = 1e-3 if poles == 1 else error
    return cheapest_scheme(norm, radius, 2 * radius, error, 1 + 1e9 * (np.arange(1, 5) != poles))


@pytest.fixture
def engine_for():
    made = []

    def make(kind, poles, width, **settings):
        matrix = example(kind)[0]
        hamiltonian = as_problem(matrix).build(choose_backend("auto", "complex" in kind))
        bounds = Bounds(*np.linalg.eigvalsh(matrix)[[0, -1]])
        hopping = measure_hopping(hamiltonian, bounds)
        scheme = scheme_with(poles, hopping.norm)
        grid = ProcessGrid(hamiltonian.layout, settings.get("column_groups", 1))
        engine = SplitEngine(hamiltonian, bounds, EngineSettings(**settings), grid, SIGMA, hopping, scheme, width)
        made.extend([grid, hamiltonian])
        shifted = (matrix - bounds.middle * np.eye(len(matrix))) / bounds.scale - SIGMA * np.eye(len(matrix))
        return engine, hamiltonian, hopping, scheme, shifted

    yield make
    for thing in made:
        thing.destroy()


def evolved(shifted, centre, scheme, is_odd, source, weights):
    """ψ at every time, with a state for each pole. With colours, the source acts on the one whose time it is."""
    d = np.diag(shifted).real[:, None] + centre
    hopping, poles = shifted - np.diagflat(d), np.array(scheme.poles)[:, None, None]
    residues = np.array(scheme.residues)[:, None, None]
    w, turn = scheme.bound * abs(residues), np.exp(-1j * poles)
    psi, states = [0 * source] * 2, [0, 0]
    for time, weight in enumerate(weights, 1):
        acting = 1 if is_odd is None else (is_odd == time % 2)[:, None]
        pushed = hopping @ psi[-1] + weight * acting * source
        states[time % 2] = turn**2 * (states[time % 2] + 2j * w * psi[-2]) - 2j * residues * turn * pushed
        psi.append(states[time % 2].sum(axis=0) / (d + (w / np.tan(poles)).sum() - 1j * w.sum()))
    return np.array(psi[1:])


def assert_evolves(engine_for, kind, poles, width=10, resumed_with=None, **settings):
    engine, hamiltonian, hopping, scheme, shifted = engine_for(kind, poles, width, **settings)
    random, is_odd = np.random.default_rng(1), example(kind)[1]
    rows = slice(hamiltonian.layout.start, hamiltonian.layout.stop)
    source = random.normal(size=(len(shifted), width * (1 + hamiltonian.is_complex))).view(complex)
    in_type_of_h = (lambda block: block) if hamiltonian.is_complex else (lambda block: block.view(float))
    weights, products = random.normal(size=12), hamiltonian.products
    engine.set_source(in_type_of_h(source)[rows])
    engine.advance(weights[:5])
    assert hamiltonian.products - products == 5 * width // (1 if is_odd is None else 2)
    if resumed_with is not None:
        earlier, engine = engine, engine_for(kind, poles, width, **resumed_with)[0]
        engine.restore(earlier.steps, earlier.state())
        engine.set_source(in_type_of_h(source)[rows])
    engine.advance(weights[5:])
    span = 2 * scheme.taps
    psi = evolved(shifted, hopping.centre, scheme, is_odd, source, np.r_[weights, np.zeros(2 * span)])
    for start in (12, 12 + span):
        expected = psi[start + span // 2]
        if is_odd is not None:
            times = np.arange(1 - scheme.taps, scheme.taps, 2)
            to_middle = np.linalg.inv(np.vander(times / scheme.taps, increasing=True))[0]
            expected = expected + np.tensordot(to_middle, psi[start + span // 2 + times], 1)
        error = np.abs(engine.snapshot() - in_type_of_h(expected)[rows]).max(initial=0)
        assert error < 1e-12 * np.abs(expected).max()


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("wide", [False, True])
@pytest.mark.parametrize("path", kernel.available_paths())
def test_every_instruction_set(engine_for, monkeypatch, path, wide, kind):
    monkeypatch.setenv("POLFED_MPI_SIMD", path)
    for poles in (1, 3):
        assert_evolves(engine_for, kind, poles, wide=wide, resumed_with={"wide": not wide})
    monkeypatch.setattr(kernel, "_prefetched_entries", lambda *_: 30)
    assert_evolves(engine_for, kind, 2, wide=wide)


@pytest.mark.slow
@pytest.mark.skipif(platform.machine() != "x86_64", reason="x86 only")
def test_the_avx512_code_on_narrower_registers(engine_for, monkeypatch):
    emulate_avx512(monkeypatch)
    for kind, wide, poles in itertools.product(KINDS, (False, True), (1, 2, 3, 4)):
        assert_evolves(engine_for, kind, poles, wide=wide, resumed_with={"wide": not wide})


@pytest.mark.parametrize("kind", ["chain", "complex"])
@pytest.mark.parametrize("poles", [1, 2, 4])
def test_every_number_of_poles(engine_for, kind, poles):
    assert_evolves(engine_for, kind, poles, resumed_with={"wide": True})


@pytest.mark.ranks(1, 2, 3, 4)
@pytest.mark.parametrize("kind", KINDS)
def test_every_grid_goes_on_from_another(engine_for, monkeypatch, comm, kind):
    monkeypatch.setattr(packing, "_FEWEST_SLICES_IN_TILE", 2)
    monkeypatch.setattr(split_engine, "_ENTRIES_BETWEEN_STOPS", 2000)
    groups = [groups for groups in range(1, comm.size + 1) if comm.size % groups == 0]
    for first, second in zip(groups, np.roll(groups, 1), strict=True):
        assert_evolves(engine_for, kind, 3, column_groups=first, threads=2, resumed_with={"column_groups": second})
        assert_evolves(engine_for, kind, 1, width=2, column_groups=first)


@pytest.mark.ranks(1, 2, 3)
@pytest.mark.parametrize("kind", KINDS)
def test_the_hopping_is_centred_and_bounded_tightly(engine_for, kind):
    _, _, hopping, _, shifted = engine_for(kind, 1, 2)
    levels = np.linalg.eigvalsh(shifted - np.diagflat(np.diag(shifted)))
    assert hopping.has_colours == (example(kind)[1] is not None)
    assert hopping.centre == pytest.approx((levels[0] + levels[-1]) / 2, abs=1e-3 * hopping.norm)
    assert 1.001 < hopping.norm / np.abs(levels - hopping.centre).max() < 1.003


@pytest.mark.ranks(1, 2, 3)
@pytest.mark.parametrize("size", [1, 2, 120, 121])
@pytest.mark.parametrize("shape", ["ring", "star", "forest", "no entries"])
def test_colours_are_found_in_any_order_of_rows(comm, shape, size):
    random, row = np.random.default_rng(size), np.arange(size)
    other = {"ring": np.roll(row, 1), "star": 0 * row, "forest": random.integers(row + 1), "no entries": row}[shape]
    matrix, order = np.zeros((size, size)), random.permutation(size)
    matrix[order[row], order[other]] = matrix[order[other], order[row]] = row != other
    layout = RowLayout.even(comm, size)
    found = find_colours(layout, sparse.csr_array(matrix[layout.start : layout.stop]))
    assert (found is None) == (shape == "ring" and size == 121)
    assert np.array_equal(found, odd_rows(matrix))


@pytest.mark.parametrize("poles", [1, 2, 3, 4])
def test_a_mode_is_an_eigenvector_with_scaled_hopping_and_none_grows(poles):
    """The modes come from the dense matrix of one step."""
    matrix = example("complex")[0][:12, :12] / 10
    d, hopping = np.diag(matrix).real, matrix - np.diagflat(np.diag(matrix))
    scheme = scheme_with(poles, 1.002 * np.linalg.norm(hopping, 2))
    turns, size = np.exp(-1j * np.array(scheme.poles)), len(d)
    to_psi = np.kron(np.ones(poles), np.diag(1 / (d + scheme.offset - 1j * scheme.weights.sum())))
    own = np.kron(np.diag(turns**2), np.eye(size)) + np.kron((2j * scheme.weights * turns**2)[:, None], to_psi)
    other = np.kron((-2j * np.array(scheme.residues) * turns)[:, None], hopping @ to_psi)
    values, modes = linalg.eig(np.block([[other, own], [np.eye(len(own)), 0 * own]]))
    assert np.abs(np.abs(values) - 1).max() < 1e-10
    for angle, u in zip(-np.angle(values), (to_psi @ modes[: len(own)]).T, strict=True):
        if abs(angle) < 0.9 * np.abs(np.sin(scheme.poles)).min():
            residual = d * u + scheme.hopping_scale(angle) * hopping @ u - scheme.energy(angle) * u
            assert np.linalg.norm(residual) < 1e-10 * np.linalg.norm(u)


@pytest.mark.parametrize("radius", [1e-6, 1e-4, 1e-2])
@pytest.mark.parametrize("error", [1e-3, 1e-6, 1e-9, 1e-13])
@pytest.mark.parametrize("norm", [0.0, 0.2])
def test_a_scheme_meets_its_error_with_its_interpolation(norm, error, radius):
    scheme = cheapest_scheme(norm, radius, 2 * radius, error, np.arange(3, 7))
    angles = scheme.angle(np.linspace(-radius, radius, 201))
    assert scheme.bound >= norm and np.allclose(
        scheme.energy(angles), np.linspace(-radius, radius, 201), 0, 1e-9 * radius
    )
    assert np.abs(scheme.hopping_scale(angles) - 1).max() <= 1.02 * error
    times = np.arange(1 - scheme.taps, scheme.taps, 2)
    assert np.abs(np.cos(np.outer(angles, times)) @ scheme.midpoint_weights() - 1).max() <= 0.11 * error


def test_a_narrower_window_or_a_looser_tolerance_takes_fewer_poles():
    def poles(radius, error):
        return len(cheapest_scheme(0.2, radius, 2 * radius, error, np.arange(3, 7)).poles)

    assert poles(1e-6, 1e-9) == poles(1e-3, 1e-5) == 1 < poles(2e-4, 1e-9) < poles(5e-3, 1e-9)
