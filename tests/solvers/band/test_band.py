"""The band method against LAPACK and free fermions. Unless a test says otherwise, POLFED must not have helped."""

import numpy as np
import pytest
from band_example import example
from numpy.polynomial.chebyshev import chebval
from reference import assert_eigenpairs, assert_nearest, free_fermion_levels
from scipy import sparse

import polfed_mpi as pm
from polfed_mpi.filtering.bounds import Bounds
from polfed_mpi.models import Sm, Sp, Sz
from polfed_mpi.solvers.methods.band import chebyshev, design
from polfed_mpi.solvers.methods.band.parts import Parts
from polfed_mpi.solvers.request.options import Options


def assert_by_band(source, matrix, levels, nev, target=None, tolerance=1e-10, residual=1e-10, **options):
    pairs = pm.solve(source, nev, target, method="band", **options)
    assert pairs.info["method"] == "band" and "finished_by" not in pairs.info
    assert_eigenpairs(pairs, matrix, nev, levels, target, tolerance, residual)
    return pairs


@pytest.mark.parametrize(
    ("W", "nev", "target"),
    [(3.0, 1, None), (0.5, 150, None), (3.0, 330, -1.0), pytest.param(15.0, 60, 4.0, marks=pytest.mark.slow)],
)
def test_chains(W, nev, target):
    assert_by_band(*example(W), nev, target)


@pytest.mark.ranks(1, 2, 3)
@pytest.mark.slow
def test_every_grid(comm):
    for groups in {1, comm.size}:
        assert_by_band(*example(), 150, grid=(comm.size // groups, groups), block_size=4)


@pytest.mark.parametrize(
    "options", [{"threads": 2}, {"kernel": "petsc"}, {"block_size": 3}, {"block_size": 7}], ids=str
)
@pytest.mark.slow
def test_other_ways_to_run_the_recurrence(options):
    assert_by_band(*example(), 30, **options)


@pytest.mark.slow
def test_single_precision():
    half_width = np.ptp(example()[2]) / 2
    assert_by_band(*example(), 200, precision="single", tolerance=1e-9 * half_width, residual=1e-5)


@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize(("is_complex", "scratch"), [(False, True), (True, False)])
@pytest.mark.slow
def test_noisy_vectors_are_filtered_again(monkeypatch, shared_path, is_complex, scratch):
    """Too short a filter for the snapshots leaves as much noise as a far larger matrix would."""
    monkeypatch.setattr(chebyshev, "polish_order", lambda *_: 2)
    model = pm.models.xxz(14, 3.0, 2, delta=0.0, boundary="open")
    gauge = sparse.diags(np.exp(1j * np.arange(model.size)) if is_complex else np.ones(model.size))
    matrix, levels = sparse.csr_array(gauge @ model.to_scipy() @ gauge.conj()), free_fermion_levels(model.fields)
    options = {"precision": "single", "tol": 5.5e-6, "block_size": 8, "scratch": shared_path if scratch else None}
    pairs = assert_by_band(matrix, matrix, levels, 40, tolerance=1e-8, residual=5.5e-6, **options)
    assert "continuations" not in pairs.info


def test_a_tight_tolerance():
    assert_by_band(*example(), 40, tol=1e-12, residual=1e-12)


@pytest.mark.ranks(1, 2)
def test_a_function():
    _, matrix, levels = example()
    assert_by_band(matrix.dot, matrix, levels, 30, size=len(levels), block_size=4)


@pytest.mark.ranks(1, 2)
@pytest.mark.slow
def test_a_flux(L=12):
    hops = sum(0.5 * np.exp(0.3j) * Sp(i) * Sm((i + 1) % L) + 0.2j * Sp(i) * Sm((i + 2) % L) for i in range(L))
    model = pm.models.spin_model(hops + hops.adjoint() + sum(np.sin(i * i) * Sz(i) for i in range(L)), L, L // 2)
    assert_by_band(model, model.to_scipy(), None, 30, block_size=4)


@pytest.mark.slow
def test_states_on_single_sites():
    """The hardest for a sparse sketch."""
    levels = np.sort(np.random.default_rng(2).uniform(-1, 1, 2500))
    matrix = sparse.diags(np.random.default_rng(3).permutation(levels)).tocsr()
    assert_by_band(matrix, matrix, levels, 200, 0.2)


@pytest.mark.slow
def test_free_fermions_take_under_half_the_products_of_polfed():
    model = pm.models.xxz(16, 3.0, 2, delta=0.0, boundary="open")
    band, polfed = (pm.solve(model, 100, method=method) for method in ("band", "polfed"))
    levels = free_fermion_levels(model.fields)
    assert_nearest(band.values, levels, (levels[0] + levels[-1]) / 2, 100)
    assert "finished_by" not in band.info and band.info["matvecs"] < 0.55 * polfed.info["matvecs"]


def test_pairs_of_equal_levels():
    _, half, levels = example(L=12)
    matrix = sparse.block_diag([half, half], "csr")
    assert_by_band(matrix, matrix, np.repeat(levels, 2), 100)


@pytest.mark.ranks(1, 2)
@pytest.mark.slow
def test_polfed_finds_the_copies_that_the_block_cannot_see():
    _, smooth, levels = example()
    matrix = sparse.block_diag([smooth, -1.0 * sparse.identity(11)], "csr")
    pairs = pm.solve(matrix, 120, -1.01, method="band", block_size=4)
    assert pairs.info["snapshots"] and pairs.info["finished_by"] == "polfed"
    assert_eigenpairs(pairs, matrix, 120, np.sort(np.r_[levels, [-1.0] * 11]), -1.01)
    assert pairs.info["lanczos_vectors"] < pm.solve(matrix, 120, -1.01, method="polfed").info["lanczos_vectors"]


def test_copies_on_the_windows_edge_need_no_second_search():
    _, smooth, levels = example()
    matrix, nev = sparse.block_diag([smooth, -1.0 * sparse.identity(11)], "csr"), (abs(levels + 1.05) < 0.05).sum() + 2
    assert_by_band(matrix, matrix, np.sort(np.r_[levels, [-1.0] * 11]), int(nev), -1.05, block_size=4)


def test_auto_warns_when_it_sets_the_scratch_folder_aside(tmp_path):
    walled = sparse.diags_array([np.ones(59), np.r_[1e12, np.zeros(59)], np.ones(59)], offsets=[-1, 0, 1])
    with pytest.warns(RuntimeWarning, match="auto turns to shift-invert, which works in memory"):
        assert pm.solve(walled, 3, 0.1, scratch=tmp_path).info["method"] == "shift-invert"


def test_an_interval_in_slices_on_a_disk(monkeypatch, tmp_path):
    monkeypatch.setattr("polfed_mpi.solvers.interval.slices.WIDEST_SLICE", 150)
    model, matrix, levels = example()
    pairs = pm.solve(model, interval=(-0.4, 0.4), method="band", scratch=tmp_path)
    assert pairs.info["slices"] == 2 and "finished_by" not in pairs.info
    assert_eigenpairs(pairs, matrix, (abs(levels) < 0.4).sum(), levels, 0.0)


@pytest.mark.parametrize(
    "request_",
    [{"energy_density": 0.0}, {"energy_density": 0.97}, pytest.param({"nev": 1200}, marks=pytest.mark.slow)],
    ids=str,
)
def test_polfed_takes_what_a_band_does_not_suit(request_):
    model, matrix, levels = example()
    pairs = pm.solve(model, **{"nev": 20} | request_, method="band")
    assert "snapshots" not in pairs.info and pairs.info["finished_by"] == "polfed"
    target = levels[0] + request_.get("energy_density", 0.5) * np.ptp(levels)
    assert_eigenpairs(pairs, matrix, len(pairs.values), levels, target)


@pytest.mark.slow
def test_a_record_that_is_too_short_is_continued(monkeypatch):
    enough = assert_by_band(*example(), 150).info
    oversampling = design._oversampling
    monkeypatch.setattr(design, "_oversampling", lambda *arguments: 0.78 * oversampling(*arguments))
    info = assert_by_band(*example(), 150).info
    assert info["continuations"] and info["matvecs"] < 1.15 * enough["matvecs"]


@pytest.mark.parametrize("fault", ["lost", "doubled", "wrong"])
def test_a_faulty_part_does_not_reach_the_user(monkeypatch, fault):
    solve = Parts.solve

    def faulty(*arguments, **keywords):
        part, *others = solve(*arguments, **keywords)
        index, every = int(np.abs(part.offsets).argmin()), np.arange(len(part.offsets))
        if fault == "wrong":
            part.weights[:, index] += 1e-4 * part.weights[:, 0]
            return [part, *others]
        return [part.only(np.delete(every, index) if fault == "lost" else np.insert(every, index, index)), *others]

    monkeypatch.setattr(Parts, "solve", faulty)
    model, matrix, levels = example()
    pairs = pm.solve(model, 50, method="band")
    assert_eigenpairs(pairs, matrix, 50, levels)
    assert fault != "lost" or pairs.info["finished_by"] == "polfed"


def test_bounds_that_are_too_narrow_are_widened(monkeypatch):
    model, matrix, levels = example()
    narrow = Bounds(levels[0] + 0.3, levels[-1])
    monkeypatch.setattr("polfed_mpi.solvers.systems.hermitian.find_bounds", lambda _: narrow)
    assert_by_band(model, matrix, levels, 30, -1.0)


@pytest.mark.parametrize("seed", range(20))
def test_the_prefilter_passes_the_window_and_nothing_beyond_the_guards(seed):
    random = np.random.default_rng(seed)
    nev, sigma, density = int(10 ** random.uniform(0, 3.5)), random.uniform(-0.8, 0.8), 10 ** random.uniform(4.5, 5.3)
    radius = design.window_levels(nev) / (2 * density)
    band = chebyshev.design_band(Options(nev=nev), 4, sigma, radius, lambda _, within: 2 * density * within)

    def gain(energies):
        return np.abs(chebval((energies - band.shift) / (1 + abs(band.shift)), band.prefilter()))

    inside, everywhere = gain(sigma + np.linspace(-radius, radius, 50)), random.uniform(-1, 1, 500)
    assert inside.min() > 1e-4 * inside.max()
    assert gain(everywhere[np.abs(everywhere - sigma) > 1.1 * radius + 2.2 * band.guard]).max() < 1e-12 * inside.max()
    bins = band.bin_energies(band.snapshots)
    assert bins.min() < sigma - radius - band.guard and bins.max() > sigma + radius + band.guard


def test_auto_takes_a_band_for_a_large_matrix_unless_given_polfeds_options(monkeypatch):
    def method(**options):
        return pm.solve(example()[0], 10, **options).info["method"]

    assert method() == "polfed"
    monkeypatch.setattr("polfed_mpi.solvers.methods.choice._BAND_BREAK_EVEN", 1e6)
    assert method() == "band"
    for options in {"precision": "single"}, {"cutoff": 0.3}, {"block_size": 4}, {"energy_density": 0.0}:
        assert method(**options) == "polfed", options


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "band", "order": 50}, "belong to POLFED"),
        ({"method": "polfed", "scratch": "x"}, "only the method band"),
        ({"scratch": ""}, "must name a folder"),
        ({"scratch": __file__}, "it is a file"),
        ({"method": "band", "nev": 1000, "max_memory": "1G"}, "by band needs about .* --scratch"),
    ],
)
def test_refusals_come_before_assembly(monkeypatch, options, message):
    monkeypatch.setattr("polfed_mpi.models.problem.sources.assemble", None)
    with pytest.raises(pm.InputError, match=message):
        pm.solve(pm.models.xxz(20, 1.0), **options)
