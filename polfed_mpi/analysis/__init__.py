"""Level statistics and finite-size scaling, as plain functions on arrays. They need neither MPI nor PETSc.

A realization is one draw of the disorder, L is the size of the system, and W is the strength of the disorder or any
other parameter that is swept. The references are the Gaussian orthogonal and unitary ensembles of random matrices
(GOE and GUE), which chaotic systems follow with and without time reversal, and uncorrelated (Poisson) levels, which
localized and integrable systems have.

A number with an error is an `Estimate`, and a curve is a list of them. Where the data do not support a number, a
function returns an `Estimate` without a value, whose note says why.
"""

from .fits.collapse import scaling_collapse
from .fits.crossings import crossing, threshold_disorder
from .fits.estimates import Estimate, mean_estimate
from .fits.scaling import critical_disorder, meeting_size, thouless_scaling
from .spectra.ensembles import goe_form_factor
from .spectra.form_factor import circular_form_factor, fit_form_factor, form_factor
from .spectra.levels import gap_ratios, heisenberg_time, mean_gap_ratio, unfold
from .spectra.number_variance import number_variance
from .spectra.thouless import thouless_tau
from .states.entropy import random_matrix_entropy
from .states.eth import off_diagonal_variance

__all__ = [
    "Estimate",
    "circular_form_factor",
    "critical_disorder",
    "crossing",
    "fit_form_factor",
    "form_factor",
    "gap_ratios",
    "goe_form_factor",
    "heisenberg_time",
    "mean_estimate",
    "mean_gap_ratio",
    "meeting_size",
    "number_variance",
    "off_diagonal_variance",
    "random_matrix_entropy",
    "scaling_collapse",
    "thouless_scaling",
    "thouless_tau",
    "threshold_disorder",
    "unfold",
]
