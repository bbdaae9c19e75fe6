"""Level statistics, on sampled random matrices and on spectra with known answers."""

import functools

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.linalg import eigvalsh_tridiagonal
from scipy.optimize import brentq
from scipy.stats import unitary_group

from polfed_mpi import InputError, analysis, solve
from polfed_mpi.analysis.fits.estimates import Curve
from polfed_mpi.analysis.spectra.ensembles import GOE, GUE, POISSON
from polfed_mpi.analysis.spectra.form_factor import smoothed_circular_form_factor
from polfed_mpi.analysis.spectra.levels import ratio_distribution
from polfed_mpi.analysis.spectra.number_variance import number_variance_curve
from polfed_mpi.analysis.spectra.thouless import arrival_times, thouless_tau_from


@functools.cache
def goe(count=500, size=400):
    """Dumitriu and Edelman's tridiagonal matrices have the GOE's levels, on a semicircle of radius 2 √size."""
    random = np.random.default_rng(0)
    degrees = np.arange(size - 1, 0, -1)
    return np.array(
        [eigvalsh_tridiagonal(random.normal(0, 2**0.5, size), random.chisquare(degrees) ** 0.5) for _ in range(count)]
    )


def poisson(count=500, size=400):
    return np.sort(np.random.default_rng(1).normal(size=(count, size)))


def test_gap_ratios_by_hand():
    np.testing.assert_allclose(analysis.gap_ratios([0, 1, 3, 3.5]), [0.5, 0.25])
    assert "degenerate" in analysis.mean_gap_ratio([[0, 1, 1, 1]] * 3).note


@pytest.mark.parametrize(("spectra", "known"), [(goe, 0.5307), (poisson, 2 * np.log(2) - 1)])
def test_known_gap_ratios(spectra, known):
    estimate = analysis.mean_gap_ratio(spectra()[:, 100:300])
    assert abs(estimate.value - known) < 3 * estimate.error < 0.004


def test_the_bootstrap_error_is_the_standard_error():
    values = np.random.default_rng(2).normal(5, 2, 400)
    estimate = analysis.mean_estimate(values)
    assert estimate.value == values.mean() and estimate.error == pytest.approx(0.1, rel=0.15)
    assert analysis.mean_estimate([3.0]).error is None
    few = [analysis.mean_estimate(four).error ** 2 / (four.var(ddof=1) / 4) for four in values[:80].reshape(-1, 4)]
    assert np.mean(few) == pytest.approx(1, abs=0.06)


@pytest.mark.slow
@pytest.mark.parametrize(("levels", "degree"), [(slice(None), 10), (slice(100, 300), 3)])
def test_known_form_factors_and_heisenberg_time(levels, degree):
    tau = np.array([0.08, 0.2, 0.5, 1.0, 2.0])
    measured = analysis.form_factor(analysis.unfold(goe()[:, levels], degree), tau, smoothing=0.1)
    np.testing.assert_allclose(measured, [0.1481, 0.3327, 0.6534, 0.9014, 0.9783], rtol=0.08)
    np.testing.assert_allclose(analysis.goe_form_factor(tau), [0.1481, 0.3327, 0.6534, 0.9014, 0.9783], atol=1e-4)
    np.testing.assert_allclose(
        analysis.form_factor(analysis.unfold(poisson()[:, levels], degree), tau, 0.1), 1, rtol=0.12
    )
    assert analysis.heisenberg_time(goe()[:, levels], degree).value == pytest.approx(2 * 400**0.5, rel=0.005)


def test_smoothing_is_the_mean_of_the_direct_sum():
    unfolded = analysis.unfold(poisson(3), 10)
    for tau in (0.03, 0.4, 2.5):
        direct = analysis.form_factor(unfolded, np.linspace(tau * np.exp(-0.2), tau * np.exp(0.2), 4000)).mean()
        assert analysis.form_factor(unfolded, [tau], 0.2)[0] == pytest.approx(direct, rel=0.01)


def test_the_fit_gives_back_its_parameters_and_time():
    tau = np.geomspace(0.002, 1.5, 60)

    def curve(tau):
        return analysis.goe_form_factor(tau) + 3 * np.exp(-25 * tau**0.6)

    np.testing.assert_allclose(analysis.fit_form_factor(tau, curve(tau)), [3, 25, 0.6], rtol=1e-3)
    exact = brentq(lambda tau: np.log(curve(tau) / analysis.goe_form_factor(tau)) - 0.1, 0.002, 1)
    excess = np.tile(curve(tau) / analysis.goe_form_factor(tau) - 1, (201, 1))
    assert arrival_times(tau, excess)[0] == pytest.approx(exact, rel=0.01)


@pytest.mark.slow
def test_thinned_goe_levels_give_back_their_thouless_time():
    """Keeping each level with the chance p turns K(τ) into 1 − p + p K(p τ), exactly."""
    random, K = np.random.default_rng(3), analysis.goe_form_factor
    truth = brentq(lambda tau: np.log((0.1 + 0.9 * K(0.9 * tau)) / K(tau)) - 0.1, 0.01, 1)
    thinned = [0.9 * levels[random.random(400) < 0.9] for levels in analysis.unfold(goe(), 10)]
    whole = analysis.thouless_tau(thinned)
    assert abs(whole.value - truth) < 3 * whole.error < 0.2 * truth
    parts = [analysis.thouless_tau(thinned[first::20]) for first in range(20)]
    values, errors = np.array([(part.value, part.error) for part in parts]).T
    assert values.mean() == pytest.approx(whole.value, rel=0.1)
    assert values.std(ddof=1) == pytest.approx(errors.mean(), rel=0.35)


@pytest.mark.slow
@pytest.mark.parametrize("noise", [0.01, 0.05])
def test_the_errors_of_thouless_times_cover_the_truth(noise):
    tau, random = np.geomspace(0.005, 1.5, 58), np.random.default_rng(0)

    def excess(tau):
        return 0.1 * np.exp(-tau / 0.04) / analysis.goe_form_factor(tau)

    truth = brentq(lambda tau: np.log1p(excess(tau)) - 0.1, 0.005, 1)
    scatter, misses = noise * (1 + excess(tau)) * np.sqrt(truth / tau), []
    for _ in range(60):
        resamples = np.r_[np.zeros((1, 58)), random.normal(size=(200, 58))]
        times = arrival_times(tau, excess(tau) + scatter * (random.normal(size=58) + resamples))
        misses.append(abs(times[0] - truth) / times[1:].std())
    assert 0.52 < np.mean(np.less(misses, 1)) < 0.84 and np.mean(np.less(misses, 2)) > 0.85


def test_the_heisenberg_time_is_that_of_the_levels_that_the_form_factor_weighs():
    skewed = np.log1p(3 * (np.arange(1000) + 0.5) / 1000)  # the density is 1000 exp(E) / 3
    assert analysis.heisenberg_time(skewed, 10).value == pytest.approx(2 * np.pi * 1000 * 2.5 / 3, rel=0.002)


@pytest.mark.slow
def test_no_thouless_time_without_support():
    for spectra, reason in ((goe(), "levels resolve"), (poisson(), "no GOE ramp"), (goe()[:3], "too few")):
        estimate = analysis.thouless_tau(analysis.unfold(spectra, 10))
        assert estimate.value is None and reason in estimate.note


@pytest.mark.slow
def test_noise_in_a_few_goe_spectra_is_not_taken_for_a_thouless_time():
    source = np.random.default_rng(0)

    def window():  # Dumitriu and Edelman's tridiagonal form of the GOE
        links = np.sqrt(source.chisquare(np.arange(399, 0, -1)))
        return eigvalsh_tridiagonal(np.sqrt(2) * source.standard_normal(400), links)[136:264]

    ensembles = (analysis.unfold([window() for _ in range(16)], 3) for _ in range(12))
    assert all(analysis.thouless_tau(ensemble).value is None for ensemble in ensembles)


@functools.cache
def circular(name, count=300, size=48):
    if name == "Poisson":
        return np.random.default_rng(0).uniform(-np.pi, np.pi, (count, size))
    unitaries = unitary_group.rvs(size, count, random_state=0)
    return np.angle(np.linalg.eigvals(unitaries @ unitaries.swapaxes(1, 2) if name == "GOE" else unitaries))


def test_gap_ratios_on_the_circle_by_hand():
    sixths = np.pi / 3 * np.array([-2.5, -1.5, 0.5])  # the gaps are 1, 2 and, across π, 3
    np.testing.assert_allclose(analysis.gap_ratios(sixths, "all"), [1 / 3, 1 / 2, 2 / 3])
    across = np.angle(np.exp(1j * (3 + np.array([0, 0.1, 0.3, 0.35]))))
    np.testing.assert_allclose(analysis.gap_ratios([across, across[::-1]], "window"), [[0.5, 0.25]] * 2)
    np.testing.assert_allclose(analysis.gap_ratios([0, 0.1, 0.3, 0.35], "window"), [0.5, 0.25])


@pytest.mark.slow
@pytest.mark.parametrize("ensemble", [POISSON, GOE, GUE], ids=lambda ensemble: ensemble.name)
def test_sampled_circular_ensembles_have_the_reference_statistics(ensemble):
    phases = np.sort(circular(ensemble.name))
    r = analysis.mean_gap_ratio(phases, "all")
    assert abs(r.value - ensemble.gap_ratio) < 3 * r.error < 0.01
    curves = [
        (ratio_distribution(list(analysis.gap_ratios(phases, "all")), 0), ensemble.gap_ratio_density, 0.04),
        (smoothed_circular_form_factor(list(phases)), ensemble.form_factor, 0.01),
        (number_variance_curve(list(phases * 24 / np.pi), 2, True, 0), ensemble.number_variance, 0.04),
    ]
    for curve, expected, finite_size in curves:
        assert (np.abs(curve.y - expected(curve.x)) < 4 * curve.error + finite_size).all()
        assert np.median(curve.error) < 0.05
    assert quad(lambda r: r * ensemble.gap_ratio_density(r), 0, 1)[0] == pytest.approx(ensemble.gap_ratio, abs=0.006)


def test_the_circular_form_factor_is_the_trace_of_the_powers():
    U = unitary_group.rvs(30, random_state=1)
    traces = [abs(np.trace(np.linalg.matrix_power(U, t))) ** 2 / 30 for t in range(70)]
    np.testing.assert_allclose(analysis.circular_form_factor(np.angle(np.linalg.eigvals(U)), 69), traces, atol=1e-9)
    many = np.random.default_rng(0).uniform(-np.pi, np.pi, 5000)
    assert analysis.circular_form_factor(many, 7)[7] == pytest.approx(abs(np.exp(7j * many).sum()) ** 2 / 5000)


def test_known_number_variances():
    lengths = np.array([0.5, 1, 2, 4])
    asymptote = 2 / np.pi**2 * (np.log(2 * np.pi * 50) + np.euler_gamma + 1 - np.pi**2 / 8)
    assert GOE.number_variance(np.array(50.0)) == pytest.approx(asymptote, abs=1e-3)
    measured = analysis.number_variance(analysis.unfold(goe(), 10), lengths)
    np.testing.assert_allclose(measured, GOE.number_variance(lengths), rtol=0.02)
    np.testing.assert_allclose(analysis.number_variance(analysis.unfold(poisson(), 10), lengths), lengths, rtol=0.08)
    assert analysis.number_variance(np.arange(100) + 0.0, [3]) == 0


def test_spectra_may_differ_in_length():
    estimate = analysis.mean_gap_ratio([[0, 1, 3, 3.5], [], [0, 1, 2], [0, 1, 2], [0, 2, 3], [0, 1, 2]])
    assert estimate.value == pytest.approx((0.5 + 0.25 + 1 + 1 + 0.5 + 1) / 6)


def test_pairs_of_equal_levels_are_pointed_out():
    assert "degenerate" in analysis.mean_gap_ratio(np.repeat(poisson(3, 50), 2, axis=1)).note


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: analysis.gap_ratios(solve(np.eye(3), 3)), "pass its levels"),
        (lambda: analysis.mean_gap_ratio([solve(np.eye(3), 3)]), "pass its levels"),
        (lambda: analysis.mean_estimate(np.ones((4, 3))), "one number for each realization"),
        (lambda: analysis.gap_ratios([1, 2, 3], phases=True), "choose from all, window"),
        (lambda: analysis.mean_gap_ratio([[1j, 2, 3]]), "real numbers"),
        (lambda: analysis.mean_gap_ratio(3), "one realization a row"),
        (lambda: analysis.number_variance(np.arange(40), [11]), "at most 10"),
        (lambda: analysis.circular_form_factor([0, 1], 2.5), "steps must be a whole number"),
        (lambda: analysis.unfold([np.arange(30), np.arange(31)], 3), "differ in length"),
        (lambda: analysis.off_diagonal_variance([1, 2], np.eye(3)), "each of the 2 levels"),
        (lambda: analysis.crossing([1, 2], [0.5, 0.4], [0.6, 0.3]), "list of Estimates"),
    ],
)
def test_wrong_arguments_are_named(call, message):
    with pytest.raises(InputError, match=message):
        call()


def test_no_thouless_time_whose_error_exceeds_it():
    tau = np.geomspace(0.002, 1.5, 60)
    times = np.r_[0.01, np.tile([0.01, 0.01, 0.01, 0.2], 50)]
    draws = analysis.goe_form_factor(tau) * (1 + 0.105 * (times[:, None] / tau).clip(0, 2) ** 2)
    assert "exceeds the time" in thouless_tau_from(Curve(tau, draws), 9, 500, GOE, on_circle=True).note


def test_a_form_factor_that_cannot_fit_is_refused(monkeypatch):
    monkeypatch.setattr("polfed_mpi.parallel.node.free_bytes", lambda: 10**9)
    with pytest.raises(InputError, match="at 100000000 steps needs about"):
        analysis.circular_form_factor([0, 1], 10**8)
