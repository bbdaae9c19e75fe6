"""Level statistics and finite-size scaling, as plain functions on arrays. Needs neither MPI nor PETSc."""

from .estimates import Estimate, mean_estimate
from .form_factor import fit_form_factor, form_factor, goe_form_factor, thouless_tau
from .levels import gap_ratios, heisenberg_time, mean_gap_ratio, unfold
from .random_states import random_matrix_entropy
from .scaling import critical_disorder, crossing, meeting_size, thouless_scaling, threshold_disorder

__all__ = [
    "Estimate",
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
    "random_matrix_entropy",
    "thouless_scaling",
    "thouless_tau",
    "threshold_disorder",
    "unfold",
]
