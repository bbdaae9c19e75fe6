"""The filter on every kernel path, block format and grid, against the polynomial in the eigenbasis."""

import functools
import itertools
import platform

import numpy as np
import pytest
from emulation import emulate_avx512
from reference import chain
from scipy import sparse
from under_test import BACKEND

import polfed_mpi as pm
from polfed_mpi.backends.choice import choose_backend
from polfed_mpi.filtering import kernel, packing
from polfed_mpi.filtering.bounds import Bounds
from polfed_mpi.filtering.density import measure_density
from polfed_mpi.filtering.engine import Engine, EngineSettings
from polfed_mpi.filtering.polynomial import FilterPolynomial
from polfed_mpi.models.problem import as_problem
from polfed_mpi.solvers.vectors.basis import KrylovBasis

KINDS = ["uniform", "runs of values", "scattered", "tiny", "complex"]


@functools.cache
def example(kind):
    random = np.random.default_rng(3)
    if kind in ("uniform", "runs of values"):
        matrix = chain(random.uniform(-2, 2, 11), j2=0.0 if kind == "uniform" else 0.3)
    else:
        size = 2 if kind == "tiny" else 301
        matrix = random.normal(size=(size, size)) * (random.random((size, size)) < 5 / size)
        matrix = matrix * np.exp(1j * random.normal(size=matrix.shape)) if kind == "complex" else matrix
        matrix[0] = random.normal(size=size)  # one full row, and below one empty row
        matrix = matrix + matrix.conj().T
        matrix[2:3] = matrix[:, 2:3] = 0
    return matrix, *np.linalg.eigh(matrix)


@pytest.fixture
def engine_for():
    made = []

    def make(kind, **settings):
        matrix, levels, _ = example(kind)
        hamiltonian, bounds = (
            as_problem(matrix).build(choose_backend("auto", kind == "complex")),
            Bounds(levels[0], levels[-1]),
        )
        made.extend([Engine(hamiltonian, bounds, EngineSettings(**settings)), hamiltonian])
        return made[-2], bounds

    yield make
    for thing in made:
        thing.destroy()


def assert_filters(engine_for, kind, columns=11, **settings):
    engine, bounds = engine_for(kind, **settings)
    _, levels, vectors = example(kind)
    polynomial, rows = FilterPolynomial(0.21, 37), slice(engine.layout.start, engine.layout.stop)
    block = np.random.default_rng(0).normal(size=(len(levels), columns, 2)) @ [
        1,
        1j if engine._hamiltonian.backend.scalar.kind == "c" else 0,
    ]
    expected = vectors * polynomial(bounds.rescaled(levels)) @ vectors.conj().T @ block
    error = np.abs(engine.apply(polynomial.recurrence, block[rows]) - expected[rows]).max(initial=0)
    assert error < (2e-5 if settings.get("single") else 1e-13)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("wide", [False, True])
@pytest.mark.parametrize("single", [False, True])
@pytest.mark.parametrize("path", kernel.available_paths())
def test_every_instruction_set(engine_for, monkeypatch, path, single, wide, kind):
    monkeypatch.setenv("POLFED_MPI_SIMD", path)
    assert_filters(engine_for, kind, 19, single=single, wide=wide)
    monkeypatch.setattr(kernel, "_prefetched_entries", lambda *_: 30)
    assert_filters(engine_for, kind, 19, single=single, wide=wide)


@pytest.mark.slow
@pytest.mark.skipif(platform.machine() != "x86_64", reason="x86 only")
def test_the_avx512_code_on_narrower_registers(engine_for, monkeypatch):
    emulate_avx512(monkeypatch)
    for kind in KINDS:
        for single, wide in itertools.product((False, True), repeat=2):
            assert_filters(engine_for, kind, 19, single=single, wide=wide)


@pytest.mark.ranks(1, 2, 3, 4)
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("threads", [1, 2])
def test_every_grid(engine_for, monkeypatch, comm, threads, kind):
    monkeypatch.setattr(packing, "_FEWEST_SLICES_IN_TILE", 5)
    monkeypatch.setattr(packing, "_ENTRIES_AT_ONCE", 200)
    for column_groups in (groups for groups in range(1, comm.size + 1) if comm.size % groups == 0):
        assert_filters(engine_for, kind, column_groups=column_groups, threads=threads)
        assert_filters(engine_for, kind, columns=1, column_groups=column_groups, threads=threads, single=True)


@pytest.mark.ranks(4)
@pytest.mark.parametrize("node_of", [(0, 0, 1, 1), (0, 1, 0, 1), (1, 0, 0, 1)])
def test_ghost_rows_stay_on_their_node(engine_for, monkeypatch, comm, node_of):
    monkeypatch.setattr("polfed_mpi.parallel.grid.on_same_node", lambda comm: comm.Split(node_of[comm.rank]))
    grid = engine_for("uniform", column_groups=2)[0].grid
    assert grid.same_columns.allgather(node_of[comm.rank]) == [node_of[comm.rank]] * 2
    for kind in KINDS:
        assert_filters(engine_for, kind, column_groups=2)


@pytest.mark.ranks(1, 2)
def test_column_groups_meet_seldom_to_agree_on_a_stop(engine_for, monkeypatch, comm):
    monkeypatch.setattr("polfed_mpi.filtering.engine._ENTRIES_AT_ONCE", 1)  # one step a call
    for column_groups in range(1, comm.size + 1):
        engine, meetings = engine_for("uniform", column_groups=column_groups)[0], []
        engine._hamiltonian.stop_if_asked = functools.partial(meetings.append, None)
        engine.apply(np.tile([1.0, 0.0, 0.0], (35, 1)), np.ones((engine.layout.local_size, 1), BACKEND.scalar))
        assert len(meetings) == (35 if column_groups == 1 else 4)


@pytest.mark.ranks(1, 2, 3)
@pytest.mark.parametrize("kind", KINDS)
def test_the_plain_petsc_path(engine_for, kind):
    assert_filters(engine_for, kind, 3, compiled=False)


@pytest.mark.ranks(1, 2, 3)
def test_the_shell_takes_vectors_and_whole_blocks(engine_for):
    layout, widths = engine_for("tiny")[0].layout, []
    shell = BACKEND.shell(layout, lambda block: widths.append(block.shape[1]) or 3 * block)
    image = shell.multiply(np.full((layout.local_size, 1), 2.0))
    basis = KrylovBasis(layout, BACKEND)
    product = basis.multiply(shell, np.ones((layout.local_size, 5), BACKEND.scalar))
    assert (image == 6).all() and (product == 3).all()
    assert widths == [1, 5]
    for thing in (basis, shell):
        thing.destroy()


@pytest.mark.ranks(1, 2, 3)
def test_the_density_counts_levels(engine_for):
    engine, bounds = engine_for("uniform")
    density, levels = measure_density(engine, 128, 64), bounds.rescaled(example("uniform")[1])
    for sigma, radius in ((0.0, 0.1), (-0.5, 0.3), (0.3, 2.0)):
        assert density.levels_within(sigma, radius) == pytest.approx((abs(levels - sigma) < radius).sum(), rel=0.08)


def test_a_chain_is_packed_with_no_values_and_fewer_indices_than_entries():
    matrix = sparse.csr_array(pm.models.xxz(16).to_scipy()[:12868])
    matrix.setdiag(0)
    matrix.eliminate_zeros()
    hamiltonian = as_problem(pm.models.xxz(16, 3.0)).build(BACKEND)
    engine = Engine(hamiltonian, Bounds(-20, 20), EngineSettings())
    assert engine.stepper._own.nbytes < 4 * matrix.nnz + 8 * 12870


@pytest.mark.parametrize(
    ("slices", "per_slice", "expected"), [(0, 0, 0), (12_000, 25, 0), (46_000, 25, 30), (46_000, 250, 0)]
)
def test_only_large_blocks_with_short_slices_are_prefetched(slices, per_slice, expected):
    packed = packing.Slices(np.empty((slices, 2)), np.empty(slices * per_slice, np.uint32), np.empty(0))
    assert kernel._prefetched_entries(packed, kernel.BlockFormat(False, False, False)) == expected


def test_tiles_move_in_groups_and_none_is_lost(engine_for, monkeypatch):
    for name, value in (("_FEWEST_SLICES_IN_TILE", 2), ("_SLICES_TOGETHER", 8), ("_FEWEST_GROUPS", 3)):
        monkeypatch.setattr(packing, name, value)
    order = engine_for("uniform", threads=2)[0].stepper._own._arrays[0][:, 0] // 2
    jumps = order[1:][np.diff(order) != 1]
    assert sorted(order) == list(range(58)) and len(jumps) and not (jumps % 4).any()
    assert_filters(engine_for, "uniform", threads=2)


def test_an_unknown_instruction_set_is_refused(monkeypatch):
    monkeypatch.setenv("POLFED_MPI_SIMD", "avx")
    with pytest.raises(pm.InputError, match="POLFED_MPI_SIMD"):
        kernel.chosen_path()


@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize("kind", ["uniform", "complex"])
@pytest.mark.parametrize("settings", [{}, {"single": True, "threads": 2}, {"wide": True}, {"compiled": False}])
@pytest.mark.parametrize("count", [1, 6, 7])
def test_a_series_sums_its_terms(engine_for, kind, settings, count):
    engine, bounds = engine_for(kind, **settings)
    engine.steps_at_once = 5
    _, levels, vectors = example(kind)
    random, rows = np.random.default_rng(1), slice(engine.layout.start, engine.layout.stop)
    block, weights = random.normal(size=(len(levels), 5)).astype(vectors.dtype), random.normal(size=count)
    steps = np.array([[1.0, 0.0, 0.0]] + [[2.0, 0.0, -1.0]] * (count - 1))
    series = np.polynomial.chebyshev.chebval(bounds.rescaled(levels), [0, *weights])
    error = engine.series(steps, weights, block[rows])[2] - (vectors * series @ vectors.conj().T @ block)[rows]
    assert np.abs(error).max() < (2e-5 if settings.get("single") else 1e-12)
