"""Every list argument of the analysis gives the same from any ordered collection, and refuses what it would misread."""

import numpy as np
import pytest

import polfed_mpi as pm
from polfed_mpi import analysis

SOURCE = np.random.default_rng(0)
SPECTRA, TAU = list(np.sort(SOURCE.uniform(0, 40, (5, 40)))), [0.1, 0.2, 0.4, 0.8]
SIZES, W = list(range(8, 17)), list(np.linspace(2, 4, 9))
CURVES = {L: [analysis.mean_estimate(SOURCE.normal(-L * (at - 3), 1, 50)) for at in W] for L in (8, 10, 12)}
RISING = [analysis.mean_estimate(SOURCE.normal(np.exp(at), 0.1, 50)) for at in W]
CALLS = {
    "circular_form_factor": (SPECTRA, 3),
    "critical_disorder": (SIZES, RISING),
    "crossing": (W, CURVES[8], CURVES[12]),
    "fit_form_factor": (TAU, [1, 0.6, 0.7, 0.9], [1, 2, 0.5]),
    "form_factor": (SPECTRA, TAU, 0.1),
    "gap_ratios": (W,),
    "goe_form_factor": (TAU,),
    "heisenberg_time": (SPECTRA, 3),
    "mean_estimate": (W, 1),
    "mean_gap_ratio": (SPECTRA, None, 1),
    "meeting_size": (SIZES, RISING, SIZES, RISING),
    "number_variance": (SPECTRA, [1, 2]),
    "off_diagonal_variance": (list(SPECTRA[0]), list(SOURCE.normal(size=(40, 40)))),
    "random_matrix_entropy": (SIZES,),
    "scaling_collapse": ([8] * 9 + [10] * 9 + [12] * 9, W * 3, CURVES[8] + CURVES[10] + CURVES[12]),
    "thouless_scaling": (SIZES, W, RISING),
    "thouless_tau": (SPECTRA,),
    "threshold_disorder": (W, CURVES[8], 0.5),
    "unfold": (SPECTRA, 3),
}


def test_no_function_is_left_out():
    assert {*CALLS, "Estimate"} == set(analysis.__all__)


@pytest.mark.parametrize("name", CALLS)
def test_each_argument(name):
    function, arguments = getattr(analysis, name), CALLS[name]

    def with_argument(place, value):
        return repr(function(*arguments[:place], value, *arguments[place + 1 :]))

    for place, given in enumerate(arguments):
        wrong = ["text", 10**2000]
        if isinstance(given, list):
            for same in (iter(given), np.array(given), dict(enumerate(given)).values()):
                assert with_argument(place, same) == with_argument(place, given)
            wrong += [dict(enumerate(given)), [10**400, *given[1:]], [None, *given[1:]]]
        for value in wrong:
            with pytest.raises(pm.InputError):
                with_argument(place, value)


def test_complex_levels_and_sets_of_paired_values_are_refused():
    with pytest.raises(pm.InputError, match="real numbers"):
        analysis.gap_ratios(np.exp(1j * np.arange(5)))
    with pytest.raises(pm.InputError, match="no order"):
        analysis.crossing(set(W), CURVES[8], CURVES[12])


def test_a_form_factor_too_large_for_the_memory():
    with pytest.raises(pm.InputError, match="of memory"):
        analysis.form_factor(SPECTRA, [1e15], smoothing=0.1)


@pytest.mark.parametrize("point", [analysis.Estimate(1.0, 0.1), analysis.mean_estimate([1e60, 2e60])])
def test_estimates_that_no_fit_can_use(point):
    with pytest.raises(pm.InputError, match="mean_estimate"):
        analysis.critical_disorder([8, 10, 12], [point] * 3)


def test_a_huge_abscissa_and_an_array_for_a_flag():
    curve = [analysis.mean_estimate([y, y + 0.1]) for y in (3, 2, 1)]
    with pytest.raises(pm.InputError, match="below 1e"):
        analysis.threshold_disorder([1, 2, 1e308], curve, 2.5)
    with pytest.raises(pm.InputError, match="rising must be True or False"):
        analysis.threshold_disorder([1, 2, 3], curve, 2.5, np.arange(3))
