"""What the realizations at one point of a study show."""

import re
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from ..arrays import Array
from .axes import Axes
from .fits.estimates import Curve, Estimate, from_draws, mean_estimate, unsupported
from .sources import Sample, Source, Stored
from .spectra import levels
from .spectra.ensembles import GOE, Ensemble
from .spectra.form_factor import smoothed_circular_form_factor, smoothed_form_factor
from .spectra.number_variance import number_variance_curve
from .spectra.thouless import thouless_tau_from
from .states.entropy import scaled_entropy
from .states.eth import Elements, variance_curve
from .states.means import Components, is_array_for_each_state, mean_from_sums, mean_over_states

FEWEST_LEVELS_TO_UNFOLD = 100
UNEVEN = "the phases are not spread evenly around the circle"
_STRETCHES_A_TERM = 8  # unfolding flattens the number variance on lengths near levels / its number of terms
_STRETCHES_ON_CIRCLE = 20  # and there, the fixed number of all phases does
# Of the summary. A user's function may have one of these names.
_OWN_COLUMNS = (
    "model", "L", "W", "realizations", "r", "s_E", "failed", "pending", "nev", "method", "t_H", "tau_Th", "t_Th",
    "notes",
)  # fmt: skip


@dataclass
class PointFindings:
    sample: Sample
    axes: Axes
    means: dict[str, Estimate] = field(default_factory=dict)  # r, s_E, and each observable that is one number
    observables: dict[str, Components] = field(default_factory=dict)
    elements: dict[str, Elements] = field(default_factory=dict)  # by operator
    unmeasured: int = 0  # the most realizations that lack an observable, as it was added later
    ratios: int = 0  # how many there are
    ratio_distribution: Curve | None = None
    ratio_by_energy_density: Curve | None = None
    form_factor: Curve | None = None
    number_variance: Curve | None = None
    heisenberg_time: Estimate = field(default_factory=lambda: unsupported("too few levels"))
    ensemble: Ensemble = GOE  # what its family is compared with

    @property
    def parameters(self) -> dict[str, Any]:
        return self.sample.parameters

    @property
    def realizations(self) -> int:
        return len(self.sample.spectra)

    @property
    def failed(self) -> int:
        return self.sample.failed

    @property
    def pending(self) -> int:
        return max(0, self.sample.facts["realizations"] - self.realizations - self.failed)

    @property
    def nev(self) -> int:
        """The number of levels; in an interval, that of the realization with the fewest."""
        return min(map(len, self.sample.spectra), default=self.sample.facts["nev"])

    @property
    def is_whole_circle(self) -> bool:
        return self.sample.are_phases and self.sample.is_whole

    @property
    def L(self) -> Any:
        if self.axes.size:
            return self.parameters[self.axes.size]
        return (self.sample.facts["spins"] or self.sample.facts["size"]) if self.axes.has_sizes else None

    @property
    def W(self) -> Any:
        return self.parameters[self.axes.disorder] if self.axes.disorder else None

    def parameters_but(self, *names: str | None) -> dict[str, Any]:
        return {name: value for name, value in self.parameters.items() if name not in names}

    @cached_property
    def thouless_tau(self) -> Estimate:
        if self.form_factor is None:
            return unsupported("too few levels")
        if self.heisenberg_time.note == UNEVEN:
            return self.heisenberg_time
        return thouless_tau_from(self.form_factor, self.realizations, self.nev, self.ensemble, self.is_whole_circle)

    @property
    def thouless_time(self) -> Estimate:
        tau = self.thouless_tau
        return tau if tau.value is None else from_draws(tau.draws * self.heisenberg_time.draws, "", tau.note)


def point_findings(source: Source, axes: Axes) -> list[PointFindings]:
    """The level statistics and the means of the observables at each point."""
    points = [PointFindings(sample, axes) for sample in source.samples]
    begun = [point for point in points if point.realizations]
    for point in begun:
        _add_gap_ratios(point)
        if point.nev >= FEWEST_LEVELS_TO_UNFOLD and point.means["r"].value is not None:
            (_add_circle if point.is_whole_circle else _add_unfolded)(point)
    for name in source.observables:
        is_summed = is_array_for_each_state(name)
        reduce = (lambda rows: rows.sum(axis=1)) if is_summed else np.asarray
        for point, stored in zip(points, source.read(name, reduce), strict=True):
            if point.realizations:
                _add_observable(point, name, stored, is_summed)
    if entropies := sorted(name for name in source.observables if re.fullmatch(r"entropy(_cut\d+)?", name)):
        for point in begun:
            scaled = scaled_entropy(point.means[entropies[0]], entropies[0], point.sample.facts)
            point.means = {"r": point.means["r"], "s_E": scaled} | point.means
    return points


def _add_gap_ratios(point: PointFindings) -> None:
    sample = point.sample
    phases = ("all" if sample.is_whole else "window") if sample.are_phases else None
    ratios = [levels.gap_ratios(row, phases) for row in sample.spectra]
    point.means["r"], point.ratios = levels.mean_of_ratios(ratios, sample.seed), sum(map(len, ratios))
    if point.means["r"].value is not None:
        point.ratio_distribution = levels.ratio_distribution(ratios, sample.seed)
        if sample.is_whole and not sample.are_phases:
            point.ratio_by_energy_density = levels.ratio_by_energy_density(sample.spectra, ratios, sample.seed)


def _add_circle(point: PointFindings) -> None:
    """As `_add_unfolded`, for all phases of a unitary, which need no unfolding if their density is flat."""
    phases, seed, count = point.sample.spectra, point.sample.seed, point.nev
    point.form_factor = smoothed_circular_form_factor(phases, seed)
    if levels.are_uneven(phases):
        point.heisenberg_time = unsupported(UNEVEN)
        return
    point.heisenberg_time = mean_estimate(np.full(len(phases), count), seed)
    unfolded = [row * count / (2 * np.pi) for row in phases]
    point.number_variance = number_variance_curve(unfolded, count / _STRETCHES_ON_CIRCLE, True, seed)


def _add_unfolded(point: PointFindings) -> None:
    """Unfolds the levels, and adds the form factor, the Heisenberg time and the number variance."""
    sample = point.sample
    spectra = [levels.cut_circle(row) for row in sample.spectra] if sample.are_phases else sample.spectra
    degree = 10 if point.nev > sample.facts["size"] / 4 and not sample.are_phases else 3
    fits = levels.staircases(spectra, degree)
    unfolded = [np.sort(fit(row)) for row, fit in zip(spectra, fits, strict=True)]
    point.form_factor = smoothed_form_factor(unfolded, sample.seed)
    point.heisenberg_time = levels.heisenberg_time_from(spectra, fits, sample.seed)
    longest = point.nev / (_STRETCHES_A_TERM * (degree + 1))
    point.number_variance = number_variance_curve(unfolded, longest, False, sample.seed)


def _add_observable(point: PointFindings, name: str, stored: Stored, is_summed: bool) -> None:
    """Adds an observable's means over the states and realizations."""
    (rows, owners), seed = stored, point.sample.seed
    point.unmeasured = max(point.unmeasured, point.realizations - len(owners))
    counts = np.array([len(point.sample.spectra[owner]) for owner in owners])
    if (of_operator := re.fullmatch(r"(matrix_elements|expectation)_(\w+)", name)) and counts.any():
        rows = _add_elements(point, of_operator[2], rows, owners, is_matrix=of_operator[1] == "matrix_elements")
    found = mean_from_sums(list(rows), counts, seed) if is_summed else mean_over_states(rows, counts, seed)
    point.observables[name] = found
    column = f"observable_{name}" if name in _OWN_COLUMNS else name
    if "" in found and not is_summed:
        point.means |= {f"{column}_{part}" if part else column: estimate for part, estimate in found.items()}


def _add_elements(point: PointFindings, operator: str, rows: Any, owners: Array, is_matrix: bool) -> Any:
    """Adds what the figures of the ETH need, and returns the diagonal elements."""
    sample = point.sample
    spectra = [sample.spectra[owner] for owner in owners]
    shapes = [(len(row),) * (1 + is_matrix) for row in spectra]
    if [np.shape(row) for row in rows] != shapes:  # a user's function that only has such a name
        return rows
    diagonals = [np.diagonal(row).copy() for row in rows] if is_matrix else rows
    if is_matrix or operator not in point.elements:
        variance = variance_curve(spectra, rows, sample.are_phases, sample.seed) if is_matrix else None
        first = next(place for place, row in enumerate(spectra) if len(row))
        point.elements[operator] = Elements(spectra[first], sample.ends[owners[first]], diagonals[first].real, variance)
    return diagonals
