"""Tables and figures of studies whose answers are known, and of one result."""

import numpy as np
import pytest
from launch import assert_refused, polfed
from made_studies import figures_of, table, write_study
from reference import chain
from scipy.linalg import eigvalsh_tridiagonal
from scipy.stats import unitary_group

import polfed_mpi as pm
from polfed_mpi.analysis.families import Family
from polfed_mpi.analysis.figures.spectral import thouless_times
from polfed_mpi.analysis.findings import findings_of


def column(rows, name):
    return np.array([float(row[name] or "nan") for row in rows])


def texts(figure):
    """Also fails on a label that cannot be set."""
    figure.draw_without_rendering()
    keys = [text for axes in figure.axes if axes.get_legend() for text in axes.get_legend().get_texts()]
    notes = [text for axes in figure.axes for text in (axes.title, *axes.texts)]
    return " | ".join(text.get_text() for text in keys + notes)


def goe(random, size):
    return eigvalsh_tridiagonal(random.normal(0, 2**0.5, size), random.chisquare(np.arange(size - 1, 0, -1)) ** 0.5)


@pytest.mark.slow
@pytest.mark.parametrize("sign", [1, -1])
def test_a_transition_is_found_drawn_and_labelled_whichever_way_it_runs(tmp_path, sign):
    random = np.random.default_rng(0)

    def realization(at, _):
        scaled = 0.5 - 0.5 * np.tanh((sign * at["g"] - 3) * at["L"] ** (1 / 1.25) / 10) + random.normal(0, 0.004, 3)
        return np.arange(3.0), {"entropy": scaled * pm.analysis.random_matrix_entropy(at["L"], "all")}

    sizes, swept = (8, 12, 16, 20), sign * np.arange(1, 5.1, 0.4).round(1)
    points = [({"L": L, "g": g}, {"spins": L, "size": 2**L, "realizations": 12}) for L in sizes for g in swept]
    write_study(tmp_path, points, realization, ["entropy"], "xxz")
    findings = findings_of(tmp_path, False)
    rows = {row["quantity"]: row for row in table(findings, tmp_path, "scaling.csv")}
    for quantity, truth in (
        ("W_C from", 3 * sign),
        ("W_c of the collapse of", 3 * sign),
        ("nu of the collapse of", 1.25),
    ):
        row = rows[f"{quantity} s_E"]
        assert abs(float(row["value"]) - truth) < 3 * float(row["value_err"]) < 0.3
    assert "the data support no crossing of r between any two sizes" in findings.remarks()
    if sign == 1:
        figures = figures_of(findings)
        assert "filter" not in figures
        for name, labels in {
            "against_W": ("random states", "GOE", "Poisson"),
            "crossings": ("fit of degree", "crossing at $g$ = ", "no crossing"),
            "extrapolation": ("linear in $1/L$: $W_C$", "linear in $L$"),
            "collapse": (r"$\nu$ = 1.2", "fitted curve"),
        }.items():
            found = texts(figures[name])
            assert all(label in found for label in labels), found
        low, high = figures["extrapolation"].axes[0].get_ylim()
        assert all(low < at.value - at.error < high for at in findings.families[0].thresholds["s_E"].values())
        for name in ("crossings", "extrapolation", "collapse"):
            assert any("Poly" in type(band).__name__ for band in figures[name].axes[0].collections)


@pytest.mark.slow
def test_the_map_of_whole_spectra_shows_a_mobility_edge(tmp_path):
    random = np.random.default_rng(0)

    def realization(at, _):  # GOE levels up to the energy density W, and uncorrelated ones above
        count = round(300 * at["W"])
        thermal = goe(random, 3 * count)[count : 2 * count]
        return np.r_[at["W"] * (thermal - thermal[0]) / np.ptp(thermal), random.uniform(at["W"], 1, 299 - count), 1], {}

    facts = {"size": 300, "nev": 300, "realizations": 40}
    write_study(tmp_path, [({"W": W}, facts) for W in (0.3, 0.6)], realization)
    findings = findings_of(tmp_path, False)
    rows = table(findings, tmp_path, "gap_ratio_map.csv")
    beyond, r, error = column(rows, "energy_density") - column(rows, "W"), column(rows, "r"), column(rows, "r_err")
    assert len(rows) == 42 and error.max() < 0.03
    assert (np.abs(r - np.where(beyond < 0, 0.5307, 0.3863)) < 4 * error)[np.abs(beyond) > 0.01].all()
    figures = figures_of(findings)
    np.testing.assert_allclose(figures["gap_ratio_map"].axes[0].collections[0].get_array().reshape(21, 2).T.ravel(), r)
    for name in ("gap_ratio_distribution", "number_variance", "form_factor"):
        assert "GOE | Poisson" in texts(figures[name])


def test_an_axis_of_energy_densities_gives_the_map_too(tmp_path):
    points = [({"W": W, "energy_density": at}, {"size": 99}) for W in (1, 2) for at in (0.2, 0.5, 0.7)]
    write_study(tmp_path, points, lambda at, _: (np.cumsum([0, 1, at["energy_density"] / at["W"]]), {}))
    findings = findings_of(tmp_path, False)
    rows = table(findings, tmp_path, "gap_ratio_map.csv")
    np.testing.assert_allclose(column(rows, "r"), [0.2, 0.5, 0.7, 0.1, 0.25, 0.35])
    assert len(findings.families) == 3 and len(findings.maps) == 1
    assert not findings_of(tmp_path, False, against="energy_density").maps


def test_the_law_leaves_out_late_times_and_the_nearly_clean_chain(tmp_path):
    random = np.random.default_rng(0)
    tau = {0.5: 0.03, 1: 0.01, 2: 0.01 * np.e, 3: 0.01 * np.e**2, 4: 0.12}  # Ω = 1, from W = 1 to 3
    write_study(tmp_path, [({"W": W}, {"size": 100, "nev": 100}) for W in tau], lambda *_: (random.random(100), {}))
    points = findings_of(tmp_path, False).points
    for point in points:
        point.thouless_tau = pm.analysis.mean_estimate(tau[point.W] * random.normal(1, 0.1, 100))
        point.heisenberg_time = pm.analysis.mean_estimate([100, 100])
    family = Family({}, points)
    assert family.times_for_law()[1] == [1, 2, 3] and family.fits["Omega"].value == pytest.approx(1, abs=0.025)
    assert r"$t_\mathrm{H}$ | outside the law's range | $t_0" in texts(thouless_times(family))


@pytest.mark.slow
@pytest.mark.parametrize(("symmetric", "name", "r"), [(True, "GOE", 0.5307), (False, "GUE", 0.5996)])
def test_phases_are_compared_with_their_circular_ensemble(tmp_path, symmetric, name, r):
    unitaries = unitary_group.rvs(100, 20, random_state=0)
    phases = np.angle(np.linalg.eigvals(unitaries @ unitaries.swapaxes(1, 2) if symmetric else unitaries))

    def realization(at, index):  # the window reaches across ±π
        return phases[index][np.argsort(-np.abs(phases[index]))[: at["W"]]], {}

    facts = {"size": 100, "values_are": "phases", "realizations": 20}
    write_study(tmp_path, [({"W": nev}, facts | {"nev": nev}) for nev in (6, 100)], realization)
    findings = findings_of(tmp_path, False)
    window, whole = findings.points
    arcs = np.sort(np.mod([realization({"W": 6}, index)[0] for index in range(20)], 2 * np.pi))
    assert window.means["r"].value == pytest.approx(pm.analysis.gap_ratios(arcs).mean())
    assert abs(whole.means["r"].value - r) < 3 * whole.means["r"].error and whole.ratios == 2000
    assert whole.ensemble.name == name and whole.heisenberg_time.value == 100
    assert any("the reference is the CUE" in line for line in findings.remarks()) != symmetric
    rows = table(findings, tmp_path, "form_factor.csv")
    assert column(rows, "K")[0] == pytest.approx(np.mean(np.abs(np.exp(1j * phases).sum(axis=1)) ** 2) / 100)
    assert np.median(column(rows, "K") / column(rows, f"K_{name}")) == pytest.approx(1, abs=0.06)
    assert "CUE | COE | Poisson" in texts(figures_of(findings)["form_factor"])


def test_every_observable_is_summarized_whatever_its_shape(tmp_path):
    def realization(_, index):
        states = np.arange(index + 3.0)  # as in an interval, each realization has its own number of levels
        observed = {
            "ipr": states,
            "sz": np.outer(states, [1, -1]),
            "r": index,
            "phase": 1j * states + 2,
            "pairs": index * np.array([[1, 2], [3, 4]]),
            "ragged": np.ones(7 + index),
            "broken": states * np.nan,
        }
        return states**2, observed | ({"late": states} if index else {})

    names = [*realization({}, 1)[1]]
    write_study(tmp_path, [({"W": 1}, {"size": 99, "nev": 0})], realization, names)
    findings = findings_of(tmp_path, False)
    rows = {(row["observable"], row["component"]): row for row in table(findings, tmp_path, "observables.csv")}
    mean = (3 + 6 + 10) / 12
    expected = {("ipr", ""): mean, ("sz", "1"): -mean, ("r", ""): 1, ("phase", "imag"): mean, ("pairs", "1,0"): 3}
    for key, value in (expected | {("phase", ""): 2, ("late", ""): 16 / 9}).items():
        assert float(rows[key]["mean"]) == pytest.approx(value)
    assert "shape differs" in rows["ragged", ""]["note"] and "not finite" in rows["broken", ""]["note"]
    (summary,) = table(findings, tmp_path, "summary.csv")
    assert (float(summary["observable_r"]), float(summary["ipr"])) == (1, pytest.approx(mean)) and "sz" not in summary
    assert any("1 realization(s) lack an observable" in line for line in findings.remarks())


def test_the_variance_of_elements_with_a_known_spectral_function():
    random = np.random.default_rng(0)
    levels = np.sort(random.uniform(-3, 3, 400))
    for on_circle in (False, True):
        omega = np.abs(levels[:, None] - levels)
        omega = np.abs(np.angle(np.exp(1j * omega))) if on_circle else omega
        elements = (random.normal(size=(400, 400)) + 1j * random.normal(size=(400, 400))) / np.sqrt(2 + 2 * omega)
        omega, variance = pm.analysis.off_diagonal_variance(
            levels, elements + 50 * np.eye(400), "all" if on_circle else None
        )
        np.testing.assert_allclose(variance[omega > 0.05], 1 / (1 + omega[omega > 0.05]), rtol=0.1)
        assert (omega.max() < np.pi) == on_circle and variance.max() < 2


@pytest.mark.slow
def test_one_result_gives_the_eth_figures(tmp_path):
    model = pm.models.xxz(8, 1.0, 1)
    pairs = pm.solve(model, 70)
    pairs.observables["matrix_elements_Sz0"] = pm.observables.matrix_elements(pairs, pm.models.Sz(0))
    pairs.save(tmp_path / "out.h5", vectors=False)
    levels, vectors = np.linalg.eigh(chain(model.fields))
    elements = vectors.T @ ((model.basis.states(0, 70) % 2 - 0.5)[:, None] * vectors)
    figures = figures_of(findings_of(tmp_path / "out.h5", False))
    drawn = figures["eth_diagonal"].axes[0].lines[0].get_xydata()
    np.testing.assert_allclose(drawn, np.c_[levels, np.diag(elements)], atol=1e-9)
    omega, variance = pm.analysis.off_diagonal_variance(levels, elements)
    np.testing.assert_allclose(figures["eth_off_diagonal"].axes[0].lines[0].get_xydata(), np.c_[omega, 70 * variance])
    assert "$O$ = Sz0" in texts(figures["eth_off_diagonal"])
    finished = polfed("analyze out.h5 --no-figures", cwd=tmp_path)
    assert f"r: {pm.analysis.gap_ratios(levels).mean():.4g}" in finished.stdout
    assert (tmp_path / "out-analysis" / "off_diagonal.csv").is_file()
    assert_refused(polfed("analyze out-analysis/summary.csv", cwd=tmp_path), "is not a result")


def test_phases_that_crowd_on_an_arc_get_no_number_variance(tmp_path):
    def realization(at, index):
        return np.sort(np.random.default_rng(index).uniform(-1, 1, 300) * np.pi / at["W"]), {}

    facts = {"size": 300, "nev": 300, "values_are": "phases", "realizations": 6}
    write_study(tmp_path, [({"W": W}, facts) for W in (1, 2)], realization)
    findings = findings_of(tmp_path, False)
    even, crowded = findings.points
    assert even.number_variance is not None and even.heisenberg_time.value == 300
    assert crowded.number_variance is None and crowded.heisenberg_time.value is crowded.thouless_time.value is None
    assert any("at 1 point(s) the phases are not spread evenly" in line for line in findings.remarks())
