"""`plan` for whole spectra, intervals, unitary operators and every space: its counts against those of real runs."""

import json

import numpy as np
import pytest
from click.testing import CliRunner
from scipy import sparse

import polfed_mpi as pm
from polfed_mpi.cli.plan import plan
from polfed_mpi.models.algebra.assembly import Assembly
from polfed_mpi.models.matrix_model import MatrixModel
from polfed_mpi.models.operators import Sx, Sz
from polfed_mpi.parallel.runtime import MPI
from polfed_mpi.planning.plan import make_plan
from polfed_mpi.planning.report import describe
from polfed_mpi.planning.samples import calibration, stand_in
from polfed_mpi.solvers.request.options import Options, SpectrumOptions

GIB = 1 << 30


@pytest.fixture(autouse=True)
def no_timings(monkeypatch):
    monkeypatch.setattr(calibration, "_seconds_for", lambda work, duration: 1e-3)


def planned(model, options, memory=64 * GIB):
    return make_plan(model, options, MPI.COMM_SELF, 1, None, None, memory)


@pytest.mark.parametrize("name", ["xxz", "kicked_ising"])
def test_the_products_of_a_whole_spectrum(name):
    model = getattr(pm.models, name)(14 if name == "xxz" else 10, 2.0, 1)
    forecast = planned(model, SpectrumOptions(method="moments")).forecast
    assert forecast.matvecs == pytest.approx(pm.spectrum(model, method="moments").info["matvecs"], rel=0.25)
    assert planned(getattr(pm.models, name)(6, 2.0), SpectrumOptions()).forecast.method == "dense"


@pytest.mark.parametrize(
    ("name", "method"), [("kicked_ising", "band"), ("kicked_ising", "polfed"), ("brickwork", "polfed")]
)
def test_the_products_of_a_window_of_phases(name, method):
    model = pm.models.kicked_ising(12, 2.0, 1) if name == "kicked_ising" else pm.models.brickwork(10, seed=1)
    plan, solved = planned(model, Options(nev=40, method=method)), pm.solve(model, 40, method=method).info
    assert plan.forecast.method == solved["method"] and "finished_by" not in solved
    assert plan.forecast.matvecs == pytest.approx(solved["matvecs"], rel=0.2)
    assert "with U" in describe(plan, None, 0)


def test_an_interval_is_counted_and_cut_into_slices_where_memory_is_short():
    model, interval = pm.models.xxz(13, 3.0, 1), (-0.2, 0.2)
    plan, solved = planned(model, Options(interval=interval)), pm.solve(model, interval=interval).info
    assert plan.nev == pytest.approx(solved["nev"], rel=0.15) and plan.forecast.slices == solved["slices"] == 1
    assert plan.forecast.matvecs == pytest.approx(solved["matvecs"], rel=0.2)
    assert planned(model, Options(interval=(100, 101))).nev == 0
    model, options = pm.models.kicked_ising(18, 2.0), Options(interval=(3.1, 3.16))
    roomy, tight = planned(model, options), planned(model, options, 13 * GIB)
    assert roomy.nev == round(2**18 * 0.06 / (2 * np.pi))
    assert tight.forecast.fits and tight.forecast.memory_bytes <= 13 * GIB < roomy.forecast.memory_bytes
    assert tight.forecast.slices > roomy.forecast.slices and tight.forecast.matvecs > roomy.forecast.matvecs


@pytest.mark.slow
@pytest.mark.parametrize("name", ["sector", "hubbard"])
def test_sampled_rows_give_the_density_in_other_spaces(monkeypatch, name):
    model = pm.models.xxz(18, j2=0.3, momentum=1) if name == "sector" else pm.models.hubbard(8, 1.0, 1, U=4.0)
    options = Options(nev=100, method="polfed")
    whole = planned(model, options)
    monkeypatch.setattr(stand_in, "_MOST_ROWS", 1000)
    monkeypatch.setattr(stand_in, "_MOST_STATES_TO_SIEVE", 0)
    sectors, rows = [], Assembly.rows
    monkeypatch.setattr(Assembly, "rows", lambda *given: (sectors.append(given[0] is model._assembly), rows(*given))[1])
    part = planned(model, options)
    assert part.sampled and not whole.sampled and sectors == [name != "sector"]
    assert part.forecast.matvecs == pytest.approx(whole.forecast.matvecs, rel=0.12)


@pytest.mark.parametrize("rows", [100, 1000])
def test_a_huge_offset_changes_no_plan(monkeypatch, rows):
    monkeypatch.setattr(stand_in, "_MOST_ROWS", rows)
    chain = sum(Sz(i) * Sz((i + 1) % 9) + 0.7 * Sx(i) + 0.1 * i * Sz(i) for i in range(9))
    plain, shifted = (
        planned(pm.models.spin_model(chain + offset, 9), Options(nev=20, target=offset + 1, method="polfed")).forecast
        for offset in (0, 1e13)
    )
    assert shifted.matvecs == pytest.approx(plain.matvecs, rel=0.02)


@pytest.mark.parametrize("size", [300, 3000])
def test_hard_walls_are_planned_for_the_method_that_solves_them(size):
    onsite = np.where(np.arange(size) % 50, np.random.default_rng(0).uniform(-1, 1, size), 1e12)
    matrix = sparse.diags([np.ones(size - 1), onsite, np.ones(size - 1)], [-1, 0, 1], format="csr")
    forecast = planned(MatrixModel(matrix), Options(nev=5, target=0.3)).forecast
    assert forecast.method == pm.solve(matrix, 5, 0.3).info["method"] == "shift-invert"


def test_a_circuit_of_any_length_is_planned_from_its_first_sites(monkeypatch):
    monkeypatch.setattr(stand_in, "_MOST_SITES", 8)
    forecast = planned(pm.models.kicked_ising(34, 2.0), Options(nev=200)).forecast
    assert not forecast.fits and forecast.memory_bytes > 16 * 200 * 2**34


def test_the_command_plans_a_spectrum_and_refuses_what_does_not_apply():
    def run(line):
        return CliRunner().invoke(plan, f"-L 8 {line}")

    facts = json.loads(run("--method moments --json").stdout)
    assert (facts["wanted"], facts["method"], facts["nev"]) == ("spectrum", "moments", 70)
    assert "all 70 levels" in run("--spectrum").stdout
    for line in ("--spectrum --nev 100", "--spectrum --vectors", "--model brickwork --energy-density 0.5"):
        assert isinstance(run(line).exception, pm.InputError)
