"""Flat bands, gaps, crowded ends, hard walls, offsets and scales: who answers them, and how well."""

import functools
import warnings

import numpy as np
import pytest
from awkward import chain, three_site_lattice
from reference import assert_eigenpairs, assert_nearest, needs_mumps, needs_petsc4py
from scipy import sparse
from scipy.linalg import eigvalsh_tridiagonal
from scipy.sparse.linalg import aslinearoperator

import polfed_mpi as pm
from polfed_mpi.backends.embedded import EmbeddedBackend
from polfed_mpi.errors import MethodUnsuited
from polfed_mpi.filtering.bounds import find_bounds
from polfed_mpi.models.problem import as_problem
from polfed_mpi.parallel.node import resident_bytes
from polfed_mpi.parallel.runtime import MPI, world
from polfed_mpi.solvers.methods.polfed.lanczos_search import LanczosSearch
from polfed_mpi.solvers.systems.scales import Units, is_plain, survey

FACTORIZERS = ["embedded", pytest.param("petsc", marks=[needs_petsc4py, needs_mumps])]
ONSITE = np.random.default_rng(3).uniform(-1, 1, 1500)


def chain_levels(matrix):
    return eigvalsh_tridiagonal(matrix.diagonal(), matrix.diagonal(1))


@functools.cache
def hard_case(name):
    """A matrix too large for `auto` to take dense at once, its levels, nev and a target."""
    if name in ("beside a flat band", "at a flat top"):
        matrix = three_site_lattice(20, kagome=name == "at a flat top")
        return matrix, np.linalg.eigvalsh(matrix.toarray()), 12, 0.03 if name == "beside a flat band" else 2.0
    if name == "gap with edge modes":
        matrix = chain(np.zeros(1600), [0.4, 1.0])
        return matrix, chain_levels(matrix), 8, 0.0
    levels, nev, target = {
        "between two flat bands": (np.repeat([-1.0, 0.0, 2.0], 500), 20, 1.0),
        "null space beyond the window": (np.r_[np.zeros(1300), np.linspace(0.01, 1, 200)], 7, 0.031),
        "null space on the edge": (np.r_[np.zeros(1300), np.linspace(0.01, 1, 200)], 30, 0.031),
        "nearly flat band": (np.r_[1e-8 * np.sort(ONSITE[:800]), np.linspace(0.05, 1, 700)], 6, 0.01),
    }[name]
    return sparse.diags(levels, format="csr"), levels, nev, target


FLAT = [
    "beside a flat band", "at a flat top", "between two flat bands", "null space beyond the window",
    "null space on the edge",
]  # fmt: skip
CROWDED = [pytest.param("gap with edge modes", marks=pytest.mark.slow), "nearly flat band"]


@pytest.mark.parametrize("name", FLAT)
def test_polfed_answers_flat_bands_by_itself(name):
    matrix, levels, nev, target = hard_case(name)
    assert_eigenpairs(pm.solve(matrix, nev, target, method="polfed"), matrix, nev, levels, target)


@pytest.mark.parametrize("backend", FACTORIZERS)
@pytest.mark.parametrize("name", FLAT + CROWDED)
@pytest.mark.slow
def test_shift_invert_answers_all(name, backend):
    matrix, levels, nev, target = hard_case(name)
    pairs = pm.solve(matrix, nev, target, method="shift-invert", backend=backend)
    assert_eigenpairs(pairs, matrix, nev, levels, target)


@pytest.mark.parametrize("method", ["polfed", "krylov-schur"])
def test_a_forced_filter_gives_up_early_and_names_the_cure(method):
    matrix, _, nev, target = hard_case("nearly flat band")
    columns = []
    with pytest.raises(MethodUnsuited, match="--method shift-invert"):
        pm.solve(lambda block: columns.append(block.shape[1]) or matrix @ block, nev, target, method=method, size=1500)
    assert sum(columns) < 100 * 1500


@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize("wrap", [sparse.csr_array, aslinearoperator, lambda matrix: aslinearoperator(gauged(matrix))])
@pytest.mark.slow
def test_auto_goes_on_with_a_direct_method(wrap):
    matrix, levels, nev, target = hard_case("nearly flat band")
    source = wrap(matrix + 1e-12 * chain(np.zeros(1500)))
    pairs = pm.solve(source, nev, target)
    assert pairs.info["method"] in ("shift-invert", "dense") and "order" not in pairs.info
    assert_eigenpairs(pairs, source, nev, levels, target)


def gauged(matrix):
    phases = sparse.diags(np.exp(1j * np.arange(matrix.shape[0]) ** 2))
    return sparse.csr_array(phases @ matrix @ phases.conj())


def test_a_filter_option_rules_out_other_methods():
    matrix, _, nev, target = hard_case("nearly flat band")
    with pytest.raises(MethodUnsuited):
        pm.solve(matrix, nev, target, block_size=8)


@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize("is_resumed", [False, True])
@pytest.mark.slow
def test_a_solve_with_a_checkpoint_falls_back_too(monkeypatch, shared_path, is_resumed):
    matrix, levels, nev, target = hard_case("nearly flat band")
    if is_resumed:
        with monkeypatch.context() as patch, pytest.raises(pm.Stopped, match="up to Lanczos step"):
            step = LanczosSearch._step
            patch.setattr(LanczosSearch, "_step", lambda *all: stop() if all[1].steps == 2 else step(*all))
            pm.solve(matrix, nev, target, method="polfed", checkpoint=shared_path)
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        pairs = pm.solve(matrix, nev, target, checkpoint=shared_path)
    assert world().rank or any("saves nothing in the checkpoint" in str(each.message) for each in said)
    assert pairs.info["method"] in ("shift-invert", "dense") and pairs.info["resumes"] == is_resumed
    assert_eigenpairs(pairs, matrix, nev, levels, target)
    assert np.array_equal(pm.solve(matrix, nev, target, checkpoint=shared_path).values, pairs.values)


def stop():
    raise pm.Stopped("in time")


@pytest.mark.slow
def test_auto_sees_early_that_a_long_chain_is_cheap_to_factorize():
    size = 60_000
    pairs = pm.solve(chain(np.zeros(size)), 5, 0.3)
    assert pairs.info["method"] == "shift-invert" and pairs.info["matvecs"] < size / 5
    assert_nearest(pairs.values, -2 * np.cos(np.pi * np.arange(1, size + 1) / (size + 1)), 0.3, 5)


def test_auto_keeps_the_filter_for_a_spin_chain_given_as_a_matrix():
    assert pm.solve(pm.models.xxz(15, 3.0, 1).to_scipy(), 2).info["method"] == "polfed"


def test_auto_falls_back_on_dense_if_the_factors_do_not_fit(monkeypatch):
    monkeypatch.setattr("polfed_mpi.backends.embedded._FACTORS_AND_GROWTH", 1e15)
    matrix, levels, nev, target = hard_case("nearly flat band")
    pairs = pm.solve(matrix, nev, target, backend="embedded")
    assert pairs.info["method"] == "dense"
    assert_eigenpairs(pairs, matrix, nev, levels, target)


def test_superlu_is_refused_before_it_allocates(monkeypatch):
    monkeypatch.setattr("polfed_mpi.backends.embedded.splu", lambda matrix: pytest.fail("it was called"))
    limit = resident_bytes() + (300 << 20)
    with pytest.raises(
        pm.InputError, match=r"SuperLU's factorization of 48620 rows needs about .* GiB.*--method polfed"
    ):
        pm.solve(pm.models.xxz(18, 3.0), 5, method="shift-invert", backend="embedded", max_memory=limit)


@pytest.mark.parametrize("method", ["polfed", "krylov-schur", pytest.param("shift-invert", marks=needs_mumps)])
@pytest.mark.parametrize("end", [0, 1])
def test_an_end_is_that_end_however_uncertain_the_bounds(monkeypatch, end, method):
    monkeypatch.setattr("polfed_mpi.filtering.bounds._MOST_STEPS", 40)
    found = []
    monkeypatch.setattr(
        "polfed_mpi.solvers.systems.hermitian.find_bounds", lambda H: found.append(find_bounds(H)) or found[0]
    )
    matrix = chain(np.zeros(600))
    levels = chain_levels(matrix)
    pairs = pm.solve(matrix, 3, energy_density=end, method=method)
    assert levels[2] < found[0].lowest
    assert_eigenpairs(pairs, matrix, 3, levels, levels[-end])
    assert pairs.info["target"] == pytest.approx(levels[-end], abs=1e-12)


@pytest.mark.parametrize("size", [300, pytest.param(1500, marks=pytest.mark.slow)])
@pytest.mark.parametrize("wall", [1e7, 1e15, pytest.param(1e40, marks=pytest.mark.slow)])
def test_hard_walls_cost_no_accuracy(wall, size):
    """The walls cut the chain into pieces. Second-order tunnelling is all that they add."""
    is_wall = np.arange(size) % 50 == 0
    pieces = ONSITE[:size].reshape(-1, 50)[:, 1:].copy()
    pieces[:, 0] -= 1 / wall
    pieces[:-1, -1] -= 1 / wall
    levels = np.sort(np.concatenate([eigvalsh_tridiagonal(piece, -np.ones(48)) for piece in pieces]))
    matrix = chain(np.where(is_wall, wall, ONSITE[:size]))
    assert_nearest(pm.eigsh(matrix, 6, sigma=0.3)[0], levels, 0.3, 6, tolerance=1e-11)
    np.testing.assert_allclose(pm.eigsh(matrix, 4, which="SA")[0], levels[:4], rtol=0, atol=1e-11)


@functools.cache
def zero_modes_beside(tiny):
    """A chiral matrix with 60 zero modes, and 40 rows that hold nothing but entries of the size `tiny`."""
    hops = sparse.random(150, 90, 0.2, random_state=2)
    frozen = sparse.diags(tiny * np.random.default_rng(2).uniform(1, 2, 40))
    return sparse.block_diag([sparse.bmat([[None, hops], [hops.T, None]]), frozen], format="csr")


@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize("wrap", [sparse.csr_array, aslinearoperator])
@pytest.mark.parametrize(("tiny", "zero_modes"), [(1e-16, 100), (1e-40, 100), (1e-9, 60)])
def test_tiny_rows_hide_no_zero_modes(tiny, zero_modes, wrap):
    matrix = zero_modes_beside(tiny)
    levels = np.linalg.eigvalsh(matrix.toarray())
    assert len(pm.solve(wrap(matrix), interval=(0, 0)).values) == zero_modes
    assert abs(pm.eigsh(wrap(matrix), 5, sigma=0, which="LA")[0]).max() < 1e-14
    below = pm.eigsh(wrap(matrix), 5, sigma=0, which="SA")[0]
    np.testing.assert_allclose(below, levels[levels < -1e-6][-5:], rtol=0, atol=1e-12)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("matrix", [zero_modes_beside(1e-17), np.diag(np.r_[1e-17, -3e-17, np.arange(1.0, 30)])])
def test_rows_of_rounding_are_no_walls(matrix):
    pm.spectrum(matrix)
    assert pm.solve(matrix, 4, 0.0).info["method"] == "dense"


@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize("coupling", [0, 1e-17])
def test_zero_modes_of_a_matrix_in_its_eigenbasis(coupling):
    noise = np.random.default_rng(4).normal(size=(60, 60))
    matrix = np.diag(np.r_[-5:0, 1:16, 1e-17 * noise[0, :40]]) + coupling * (noise + noise.T)
    assert len(pm.solve(matrix, interval=(0, 0)).values) == 40
    np.testing.assert_allclose(pm.eigsh(matrix, 2, sigma=0, which="SA")[0], [-2, -1])


@pytest.mark.slow
def test_a_well_in_joules_between_walls_of_one():
    matrix = 1e-20 * chain(np.where(np.arange(100) < 40, ONSITE[:100], 1e20))
    levels = chain_levels(chain(ONSITE[:40]))
    found = pm.solve(matrix, interval=(0, 1e-20)).values
    np.testing.assert_allclose(1e20 * found, levels[abs(levels - 0.5) < 0.5], atol=1e-11)


def test_walls_on_most_rows_are_still_walls():
    matrix = chain(np.where(np.arange(300) < 40, ONSITE[:300], 1e20))
    levels = chain_levels(chain(ONSITE[:40]))
    assert_nearest(pm.solve(matrix, 5, 0.3).values, levels, 0.3, 5, tolerance=1e-11)
    np.testing.assert_allclose(pm.solve(matrix, interval=(0, 1)).values, levels[abs(levels - 0.5) < 0.5], atol=1e-11)


@pytest.mark.parametrize("seed", range(20))
def test_a_matrix_that_counts_as_plain_has_no_offset_unit_or_walls(seed):
    """A sweep's short cut relies on this."""
    random = np.random.default_rng(seed)
    walls = (random.random(60) < random.choice([0, 0.05, 0.9])) * 10 ** random.uniform(0, 9)
    matrix = chain(ONSITE[:60] + walls + random.choice([0, 10 ** random.uniform(0, 5)])) * 2.0 ** random.choice([0, 70])
    hamiltonian = as_problem(matrix, MPI.COMM_SELF).build(EmbeddedBackend(False))
    assert survey(hamiltonian) == (Units(), None) or not is_plain(matrix.toarray())
    assert is_plain(chain(ONSITE[:60] + seed).toarray())


def test_a_residual_just_above_the_tolerance_is_mended():
    model = pm.models.xxz(11, 100.0, 12, delta=0.0)
    matrix = 1e-6 * model.to_scipy()
    pairs = pm.solve(matrix, 25, energy_density=1, method="polfed")
    levels = np.linalg.eigvalsh(matrix.toarray())
    np.testing.assert_allclose(pairs.values, levels[-25:], rtol=0, atol=1e-13 * np.ptp(levels))
    assert pairs.residuals.max() <= 1e-10 * np.ptp(levels) / 2


def test_levels_that_walls_blur_are_not_returned_in_silence():
    matrix = chain(np.where(np.arange(300) % 50, ONSITE[:300], 1e14))
    with pytest.raises(MethodUnsuited, match="--method shift-invert"):
        pm.solve(matrix, 3, energy_density=0, method="polfed")
    random = np.random.default_rng(0).permutation(300)
    with pytest.warns(RuntimeWarning, match="blur these levels"):
        pm.solve(matrix[random][:, random], 3, energy_density=0, method="dense")


@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize("method", ["polfed", pytest.param("shift-invert", marks=needs_mumps), "dense"])
@pytest.mark.parametrize(("unit", "offset"), [(1e160, 0.0), (1e-160, 0.0), (1.0, -1e9), (1e200, 1e9)])
def test_units_and_offsets_only_move_the_levels(unit, offset, method):
    plain = chain(ONSITE[:300])
    pairs = pm.solve(unit * chain(ONSITE[:300] + offset), 6, unit * (offset + 0.3), method=method)
    rounding, levels = 1e-12 + 4 * np.spacing(abs(offset)), chain_levels(plain)
    assert_nearest(pairs.values / unit - offset, levels, 0.3, 6, rounding)
    reported = np.array([pairs.info[name] for name in ("spectrum_min", "target", "spectrum_max")])
    np.testing.assert_allclose(reported / unit - offset, [levels[0], 0.3, levels[-1]], rtol=0, atol=1e-8 + rounding)
    assert pairs.residuals.max() / unit < 1e-9 + rounding


def test_a_message_gives_energies_in_the_users_units():
    with pytest.raises(pm.InputError, match=r"outside the spectrum \[1e\+200, 3e\+200\]"):
        pm.solve(np.diag([1e200, 3e200]), 1, 4e200)


def test_an_operator_whose_products_lose_digits_says_so():
    operator = aslinearoperator(chain(ONSITE[:300] + 1e8))
    with pytest.warns(RuntimeWarning, match="limits the tolerance"):
        pairs = pm.solve(operator, 4, 1e8, method="polfed")
    assert_nearest(pairs.values - 1e8, chain_levels(chain(ONSITE[:300])), 0.0, 4, 1e-6)
    assert pairs.residuals.max() < 3 * pairs.info["tol"]
    with pytest.raises(pm.InputError, match="Subtract that constant"):
        pm.solve(operator, 4, tol=1e-10)


@pytest.mark.parametrize(("unit", "offset", "where"), [(1e160, 0.0, 0.5), (1.0, 1e9, 0.5), (1.0, 0.0, 1)])
def test_a_checkpoint_keeps_the_units_and_the_end(monkeypatch, tmp_path, unit, offset, where):
    matrix, step = unit * chain(ONSITE[:400] + offset), LanczosSearch._step
    request = {"nev": 8, "energy_density": where}

    def stop_at_the_fifth(search, lanczos, basis):
        if lanczos.steps == 5:
            raise pm.Stopped("in time")
        step(search, lanczos, basis)

    with monkeypatch.context() as patch, pytest.raises(pm.Stopped):
        patch.setattr(LanczosSearch, "_step", stop_at_the_fifth)
        pm.solve(matrix, checkpoint=tmp_path / "saved", **request)
    pairs, levels = pm.solve(matrix, checkpoint=tmp_path / "saved", **request), chain_levels(chain(ONSITE[:400]))
    assert pairs.info["resumes"] == 1
    assert_nearest(pairs.values / unit - offset, levels, levels[0] + where * np.ptp(levels), 8, 1e-10 + 1e-15 * offset)


def test_a_sweep_gets_the_fallback_too(tmp_path):
    import h5py

    from polfed_mpi.studies.schedule import Share
    from polfed_mpi.studies.sweep import SweepSettings, run_sweep

    (tmp_path / "decades.py").write_text(
        "import numpy as np, scipy.sparse\n"
        "def build(seed):\n    return scipy.sparse.diags(1 + np.logspace(-9, 0, 1500))\n"
    )
    (tmp_path / "study.toml").write_text(
        f'model = {{name = "{tmp_path}/decades.py:build"}}\nsolve = {{nev = 4, target = 1.0000001}}\n'
        "ensemble = {realizations = 1}\n"
    )
    run_sweep(tmp_path / "study.toml", tmp_path / "out", SweepSettings(share=Share()))
    with h5py.File(next((tmp_path / "out/shards").glob("*.h5"))) as shard:
        (point,) = shard.values()
        assert_nearest(point["eigenvalues"][0], 1 + np.logspace(-9, 0, 1500), 1.0000001, 4, 1e-12)
