"""Whole spectra against LAPACK, free fermions and diagonal matrices."""

import functools
import re

import numpy as np
import pytest
from floquet_reference import circuit_matrix, free_fermion_phases, kicked_ising_matrix, phases_of
from reference import chain, free_fermion_levels
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

import polfed_mpi as pm
from polfed_mpi.backends.choice import petsc_or_reason
from polfed_mpi.filtering.bounds import Bounds
from polfed_mpi.parallel.runtime import MPI
from polfed_mpi.solvers.methods.moments import recipe, survey
from polfed_mpi.solvers.systems import hermitian

REFERENCE_ERROR = 2e-14  # half-widths: LAPACK's own


def assert_spectrum(result, exact, method="moments", tolerance=1e-9):
    """Every estimate is within the tolerance, and covers its level's true error."""
    half_width = np.ptp(exact) / 2 or 1.0
    assert result.complete and result.info["method"] == method and result.vectors.shape[1] == 0
    assert len(result.values) == len(exact) and (np.diff(result.values) >= 0).all()
    assert (np.abs(result.values - np.sort(exact)) <= result.residuals + REFERENCE_ERROR * half_width).all()
    assert result.residuals.max() <= tolerance * half_width


def by_moments(levels, **options):
    return pm.spectrum(sparse.diags(levels).tocsr(), **{"method": "moments"} | options)


def scattered(count, seed=0):
    return np.random.default_rng(seed).normal(size=count)


@functools.cache
def small_chain(is_complex=False):
    matrix = chain(np.random.default_rng(2).uniform(-3, 3, 10))
    if is_complex:
        matrix = matrix + 0.4j * (np.triu(matrix, 1) - np.tril(matrix, -1))
    return matrix, np.linalg.eigvalsh(matrix)


@pytest.mark.parametrize("W", [0.5, 3, 20])
@pytest.mark.slow
def test_free_fermions_at_every_disorder(W):
    model = pm.models.xxz(14, W, seed=1, delta=0, boundary="open")
    result = pm.spectrum(model)
    assert_spectrum(result, free_fermion_levels(model.fields))
    assert result.info["block_size"] == 4
    assert result.info["matvecs"] < (5 if W > 1 else 6) * result.info["density"]  # weak disorder leaves clusters
    assert np.median(result.residuals) < 1e-11 * np.ptp(result.values)


@pytest.mark.ranks(1, 3)
@pytest.mark.parametrize("kind", ["real", "complex", "function"])
def test_every_kind_of_operator(kind):
    matrix, levels = small_chain(kind == "complex")
    source = matrix.__matmul__ if kind == "function" else matrix
    assert_spectrum(pm.spectrum(source, size=len(levels), method="moments"), levels)
    assert_spectrum(pm.spectrum(source, size=len(levels)), levels, "dense")


def test_a_petsc_shell_matrix():
    matrix, levels = small_chain()
    if isinstance(reason := petsc_or_reason(), str):
        pytest.skip(reason)
    from petsc4py import PETSc

    class Product:
        def mult(self, _, vector, image):
            image.array[:] = matrix @ vector.array_r

    shell = PETSc.Mat().createPython(matrix.shape, Product())
    shell.setUp()
    shell.assemble()
    assert_spectrum(pm.spectrum(shell, method="moments"), levels)
    shell.destroy()


@pytest.mark.ranks(2)
def test_column_groups():
    matrix, levels = small_chain()
    result = pm.spectrum(matrix, grid="1x2")
    assert_spectrum(result, levels)
    assert (result.info["grid"], result.info["block_size"]) == ("1x2", 8)


@pytest.mark.parametrize("options", [{"threads": 2}, {"kernel": "petsc"}, {"block_size": 5}, {"tol": 1e-11}], ids=str)
@pytest.mark.filterwarnings("ignore:cores are oversubscribed")
def test_the_options(options):
    matrix, levels = small_chain()
    result = pm.spectrum(matrix, method="moments", **options)
    assert_spectrum(result, levels, tolerance=options.get("tol", 1e-9))
    block_size = options.get("block_size", 4)
    assert re.search(rf"\nmoments +\d+, block size {block_size}, grid 1x1, \w+ kernel, misfit ", result.report())


def test_the_dense_estimate_covers_lapacks_error():
    model = pm.models.xxz(12, 3, seed=1, delta=0, boundary="open")
    result = pm.spectrum(model, method="dense")
    assert (np.abs(result.values - free_fermion_levels(model.fields)) <= result.residuals).all()
    assert result.residuals.max() < 1e-12


AWKWARD = {
    "gaps": np.r_[0.02 * scattered(150) - 1, 0.01 * scattered(150, 1) + 1],
    "a far level": np.r_[scattered(150), 60],
    "tiny unit": 1e-200 * scattered(100),
    "close pairs": np.r_[scattered(100), scattered(100) + 1e-11],
    "triples": np.repeat(scattered(60), 3),
    "evenly spaced": np.linspace(-1, 1, 201),
    "two levels": np.array([2.0, 3.0]),
    "one level": np.array([-4.0]),
}


@pytest.mark.parametrize("name", AWKWARD)
def test_awkward_spectra(name):
    result = by_moments(AWKWARD[name])
    assert_spectrum(result, AWKWARD[name])
    assert result.info["block_size"] == 4


def test_the_anderson_model():
    model = pm.models.anderson(8, 16, seed=0)
    assert_spectrum(pm.spectrum(model, method="moments"), np.linalg.eigvalsh(model.to_scipy().toarray()))


@pytest.mark.parametrize("matrix_free", [False, True])
def test_a_huge_offset_costs_only_its_own_rounding(matrix_free):
    levels = 1e9 + scattered(150)
    source = (lambda block: levels[:, None] * block) if matrix_free else sparse.diags(levels).tocsr()
    assert np.array_equal(pm.spectrum(source, size=150, method="moments").values, np.sort(levels))


def test_an_operator_in_single_precision_is_stored_first():
    matrix = small_chain()[0].astype(np.float32)
    operator = LinearOperator(matrix.shape, lambda vector: matrix @ vector.astype(np.float32), dtype=np.float32)
    assert_spectrum(pm.spectrum(operator, method="moments"), np.linalg.eigvalsh(matrix.astype(float)))


def test_bounds_that_are_too_narrow_are_widened(monkeypatch):
    matrix, levels = small_chain()
    monkeypatch.setattr(hermitian, "find_bounds", lambda _: Bounds(levels[1], levels[-2]))
    assert_spectrum(pm.spectrum(matrix, method="moments"), levels)


def test_a_record_that_is_too_short_is_continued(monkeypatch):
    monkeypatch.setattr(survey, "MARGIN", 1.0)
    levels = scattered(500)
    result = by_moments(levels)
    assert_spectrum(result, levels)
    assert result.info["continuations"] and result.info["block_size"] == 4


@pytest.mark.ranks(1, 2)
def test_a_clean_chain_gets_more_columns():
    result = pm.spectrum(pm.models.xxz(10, 0, delta=0), method="moments")
    assert_spectrum(result, np.linalg.eigvalsh(chain(np.zeros(10), delta=0)))
    assert result.info["widenings"] and result.info["block_size"] > 4


def test_the_zero_modes_of_pxp():
    result = pm.spectrum(pm.models.pxp(12, boundary="open"), method="moments")
    assert len(result.values) == 377 and (np.abs(result.values) < 1e-9).sum() == 13


@pytest.mark.parametrize("copies", [(5000,), (700, 90), (5,)], ids=str)
def test_the_traces_count_the_copies_in_flat_bands(copies):
    levels = np.r_[scattered(200), np.repeat([0.3, -1.0][: len(copies)], copies)]
    result = by_moments(levels)
    assert_spectrum(result, levels)
    assert (result.info["block_size"], result.info["inferred_copies"]) == (4, sum(copies) - 4 * len(copies))


def test_levels_that_are_nearly_equal_are_not_taken_for_copies():
    levels = np.r_[scattered(200), 0.3 + 1e-7 * scattered(6, 1)]
    result = by_moments(levels)
    assert_spectrum(result, levels)
    assert result.info["widenings"] and not result.info["inferred_copies"]


HOPELESS = {
    "three flat bands": (
        np.repeat([0.3, -1.0, 2.0], [300, 200, 100]),
        r"about \d+ levels are equal .* near 2, .* symm",
    ),
    "a nearly flat band": (0.3 + 1e-8 * scattered(200, 1), r"equal or nearly so near 0\.(3|29)"),
    "one copy astray": (np.r_[[0.3] * 100, 0.3 + 1e-7], r"equal or nearly so near 0\.3"),
    "a hard wall": (np.array([1e9]), "largest entries of H dwarf"),
    "a narrow band": (0.3 + 3e-5 * scattered(400, 1), "too close together .* --method dense"),
}


@pytest.mark.parametrize("name", HOPELESS)
def test_what_columns_cannot_resolve_is_refused_early(monkeypatch, name):
    shares, look = [], recipe.transform_record

    def counted(run):
        shares.append(run.goal * run.block_size / recipe._most_products(run))
        return look(run)

    monkeypatch.setattr(recipe, "transform_record", counted)
    with pytest.raises(pm.SolverError, match=HOPELESS[name][1]):
        by_moments(np.r_[scattered(100), HOPELESS[name][0]])
    assert max(shares) < 0.1  # of the products that a run may take


def test_auto_turns_to_dense_where_the_moments_give_up(monkeypatch, capsys):
    monkeypatch.setattr("polfed_mpi.solvers.methods.dense._CUBE_FLOPS", 4000)
    levels = np.r_[scattered(100), HOPELESS["three flat bands"][0]]
    assert_spectrum(by_moments(levels, method="auto", progress=True), levels, "dense")
    assert "levels are equal or nearly so" in capsys.readouterr().err


def assert_phases(result, exact, method="moments"):
    assert result.info["values_are"] == "phases" and result.info["method"] == method
    assert len(result.values) == len(exact) and (np.diff(result.values) >= 0).all()
    assert -np.pi < result.values[0] and result.values[-1] <= np.pi and result.residuals.max() <= 1e-9
    found, exact = (np.mod(phases - 0.123, 2 * np.pi) for phases in (result.values, exact))  # a cut that no level is on
    order = np.argsort(found)
    assert (np.abs(found[order] - np.sort(exact)) <= result.residuals[order] + 1e-13).all()


@pytest.mark.ranks(1, 2, 3)
@pytest.mark.parametrize("time_reversal", [True, False])
def test_all_phases_of_a_circuit(time_reversal):
    model = pm.models.kicked_ising(7, 2, seed=1) if time_reversal else pm.models.brickwork(7, seed=1)
    matrix = kicked_ising_matrix(7, 0.5, 0.5, model.fields) if time_reversal else circuit_matrix(7, model.gates)
    assert_phases(pm.spectrum(model, method="moments"), phases_of(matrix))
    assert_phases(pm.spectrum(model), phases_of(matrix), "dense")


def test_time_reversal_halves_the_products():
    result = pm.spectrum(pm.models.kicked_ising(12, 2, seed=1))
    assert len(result.values) == 2**12 and result.info["matvecs"] < 2**12


def test_the_clustered_phases_of_free_fermions():
    model = pm.models.kicked_ising(10, g=0.4, J=0.8, fields=np.zeros(10), boundary="open")
    assert_phases(pm.spectrum(model, method="moments"), free_fermion_phases(10, 0.4, 0.8))


def test_the_copies_of_a_phase_at_pi_stay_together():
    phases = np.r_[np.full(15, np.pi), np.full(15, -np.pi), np.random.default_rng(0).uniform(-3, 3, 100)]
    found = pm.spectrum(pm.models.unitary(np.diag(np.exp(1j * phases))), method="moments").values
    assert found[0] > -3 and np.abs(found[100:] - np.pi).max() < 1e-12


def test_phases_at_the_cuts_of_the_circle():
    phases = np.r_[np.pi, np.pi, -3.0, np.zeros(30), np.random.default_rng(0).uniform(-np.pi, np.pi, 100)]
    assert_phases(pm.spectrum(pm.models.unitary(np.diag(np.exp(1j * phases))), method="moments"), phases)


@pytest.mark.ranks(2)
def test_the_smooth_density_is_the_same_on_any_ranks():
    matrix = small_chain()[0]
    for source, size in [(matrix, None), (matrix.__matmul__, len(matrix)), (pm.models.brickwork(6, seed=1), None)]:
        alone = pm.density_of_states(source, size=size, probes=6, comm=MPI.COMM_SELF)
        np.testing.assert_allclose(pm.density_of_states(source, size=size, probes=6), alone, rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize(
    ("options", "complaint"),
    [
        ({"method": "polfed"}, "auto, moments"),
        ({"tol": 1e-13}, "tol"),
        ({"block_size": 2}, "block size"),
        ({"method": "dense", "block_size": 8}, "does not apply"),
        ({"method": "dense", "checkpoint": "unused"}, "cannot be saved"),
        ({"grid": "2x2"}, "needs 4 rank"),
        ({"time_limit": 5}, "needs a checkpoint"),
        ({"max_memory": "1M"}, "needs about"),
    ],
    ids=str,
)
def test_bad_requests(options, complaint):
    with pytest.raises(pm.InputError, match=complaint):
        pm.spectrum(pm.models.xxz(8, 1), **options)


def test_a_dense_matrix_that_cannot_fit_is_refused():
    with pytest.raises(pm.InputError, match="--method moments"):
        pm.spectrum(pm.models.xxz(24, 1), method="dense")
