"""The band method's check for missing phases. It needs no products with U†."""

import math

import numpy as np

from ...arrays import Array
from ...parallel.layout import RandomBlocks
from ..steps.completeness import least_weight
from ..steps.job import Job
from ..steps.vectors import Vectors
from .phases import cosine_series, turns

_SEED = 10
_MARGIN = 4  # by which the probes' weight should fall below the bound
_HIGHEST_PEAK = 9.0  # the logarithm of a filter's largest value, which magnifies the errors of the vectors
_SPARE_ROUNDS, _LEAST_FALL = 4, 10


def none_within(job: Job, basis: Vectors, radius: float, covered: float, probe_count: int) -> bool:
    """Whether the basis holds every phase within `radius` of the target. It has most up to `covered`. Collective.

    Gaussian probes pass a filter of magnitude at least 1 within the radius, and are projected off the basis.
    A missing eigenvector would keep its χ² weight in them, so the answer is yes once less than that is left.
    """
    operator, layout, covered = job.unitary, basis.layout, min(covered, np.pi / 2)
    if covered <= radius:
        return False
    probes = RandomBlocks(layout, _SEED).draw(probe_count)
    if not operator.is_symmetric:  # a complex probe counts for two
        probes = probes[:, : probe_count // 2] + 1j * probes[:, -(probe_count // 2) :]
        probe_count -= probe_count % 2
    weight, too_small = float(probe_count * layout.size), least_weight(probe_count)
    gain = math.sqrt(_MARGIN * weight / too_small)
    at_edge, at_centre = _growth(radius, covered), _growth(0.0, covered)
    rounds = math.ceil(math.acosh(gain) * (at_centre / at_edge - 1) / _HIGHEST_PEAK) or 1
    degree = math.ceil(math.acosh(gain ** (1 / rounds)) / at_edge)
    if rounds * degree > layout.size:  # POLFED would be quicker
        return False
    coefficients = _dolph(degree, covered) / math.cosh(degree * at_edge)
    for round_number in range(rounds + _SPARE_ROUNDS):
        with job.monitor.phase("filter"):
            if operator.is_symmetric:
                probes = cosine_series(operator, job.target, coefficients * (2 - (np.arange(degree + 1) == 0)), probes)
            else:  # the same filter times U^degree
                weights = np.r_[coefficients[:0:-1], coefficients] * turns(job.target, np.arange(2 * degree + 1))
                probes = weights[0] * probes + operator.series(probes, weights[1:])[1]
        probes = basis.project_out(probes)
        before, weight = weight, float(layout.column_dots(probes, probes).sum())
        if weight < too_small or (round_number >= rounds and not weight < before / _LEAST_FALL):
            break
    return weight < too_small


def _growth(offset: float, covered: float) -> float:
    """At this offset from the target, the filter is cosh(degree × growth)."""
    return 2 * math.acosh(math.cos(offset / 2) / math.cos(covered / 2))


def _dolph(degree: int, covered: float) -> Array:
    """The Fourier coefficients of T_2degree(cos(δ/2) / cos(covered/2)), which is at most 1 beyond `covered`."""
    x = np.cos(np.pi * np.arange(degree + 1) / (2 * degree + 1)) / math.cos(covered / 2)
    values = np.cos(2 * degree * np.arccos(x.astype(complex))).real
    return np.fft.irfft(values, 2 * degree + 1)[: degree + 1]
