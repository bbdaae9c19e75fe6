"""Level statistics and finite-size scaling, as plain functions on arrays. Needs neither MPI nor PETSc."""

from .estimates import Estimate, mean_estimate
from .fits.collapse import scaling_collapse
from .fits.crossings import crossing, threshold_disorder
from .fits.scaling import critical_disorder, meeting_size, thouless_scaling
from .spectra.ensembles import goe_form_factor
from .spectra.form_factor import circular_form_factor, fit_form_factor, form_factor
from .spectra.levels import gap_ratios, heisenberg_time, mean_gap_ratio, unfold
from .spectra.number_variance import number_variance
from .spectra.thouless import thouless_tau
from .states.eth import off_diagonal_variance
from .states.random_states import random_matrix_entropy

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
