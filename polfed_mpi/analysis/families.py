"""What several points of a study show together."""

import itertools
import json
import math
from collections import defaultdict
from dataclasses import dataclass
from typing import Any

import numpy as np

from .fits import scaling
from .fits.collapse import find_collapse
from .fits.crossings import Crossing, find_crossing, threshold_disorder
from .fits.estimates import Curve, Estimate, spread
from .fits.polynomials import SIGNIFICANT
from .points import PointFindings
from .spectra.ensembles import GOE, GUE, Ensemble

ERGODIC_ENTROPY = 0.8  # W_T is where s_E falls through this
ERGODIC_RATIO = {GOE: 0.52, GUE: 0.59}  # or r through this
LATEST_FOR_LAW = 0.1  # in Heisenberg times; later Thouless times bend away from the law, as they cannot pass t_H
ENERGY_DENSITY = "energy_density"
_SPREAD_OF_A_RATIO = 0.3


class Family:
    """The points that differ only in L and W, and the finite-size scaling among them."""

    def __init__(self, parameters: dict[str, Any], points: list[PointFindings]) -> None:
        self.parameters, self.points, self.axes = parameters, points, points[0].axes
        self.are_phases, self.ensemble = points[0].sample.are_phases, _ensemble(points)
        for point in points:
            point.ensemble = self.ensemble
        self.sizes, self.swept = sorted({point.L for point in points}), sorted({point.W for point in points})
        self.limits = {"s_E": ERGODIC_ENTROPY, "r": ERGODIC_RATIO[self.ensemble]}
        self.quantities = [name for name in self.limits if any(name in point.means for point in points)]
        scaled = self.quantities if len(self.swept) > 1 else []
        self.crossings = {name: self._crossings(name) for name in scaled}
        self.thresholds = {
            name: {
                L: threshold_disorder(*self.curve(name, L), self.limits[name], self._rises(name)) for L in self.sizes
            }
            for name in scaled
        }
        self.collapses = {name: find_collapse(*self._table(name)) for name in scaled if self.axes.has_sizes}
        self.fits: dict[str, Estimate] = {}
        for name, collapse in self.collapses.items():
            positions = unzipped(self.positions(name))
            self.fits[f"W_C from {name}"] = scaling.critical_disorder(*positions)
            self.fits[f"L_0 from {name}"] = scaling.meeting_size(*positions, *unzipped(self.thresholds[name]))
            self.fits[f"W_c of the collapse of {name}"] = collapse.critical
            self.fits[f"nu of the collapse of {name}"] = collapse.exponent
        self.has_law = bool(self.collapses) and not self.are_phases and any(point.form_factor for point in points)
        if self.has_law:
            self.fits["t_0"], self.fits["Omega"] = scaling.thouless_scaling(*self.times_for_law())

    def has_values(self, name: str) -> bool:
        return any(name in point.means and point.means[name].value is not None for point in self.points)

    def curve(self, name: str, L: Any) -> tuple[list[float], list[Estimate]]:
        return unzipped({point.W: point.means[name] for point in self.points if point.L == L and name in point.means})

    def curve_in_size(self, name: str, W: Any) -> tuple[list[float], list[Estimate]]:
        return unzipped({point.L: point.means[name] for point in self.points if point.W == W and name in point.means})

    def _table(self, name: str) -> tuple[list[float], list[float], list[Estimate]]:
        known = [point for point in self.points if name in point.means]
        return [point.L for point in known], [point.W for point in known], [point.means[name] for point in known]

    def is_for_law(self, point: PointFindings) -> bool:
        """The law of the Thouless times is for chains that are neither near localization nor nearly clean.

        Weak disorder hardly breaks the symmetries of the clean chain, and there t_Th falls as the disorder grows.
        """
        if (point.thouless_tau.value or math.inf) > LATEST_FOR_LAW:
            return False
        stronger = (other for other in self.points if other.L == point.L and other.W > point.W)
        falls = (point.thouless_time.draws - other.thouless_time.draws for other in stronger)
        return not any(fall[0] > SIGNIFICANT * spread(fall) for fall in falls)

    def times_for_law(self) -> tuple[list[float], list[float], list[Estimate]]:
        kept = list(filter(self.is_for_law, self.points))
        return [point.L for point in kept], [point.W for point in kept], [point.thouless_time for point in kept]

    def _rises(self, name: str) -> bool:
        """Whether the ergodic side is at large values of the swept parameter, unlike that of a disorder."""
        curves = ([at.value for at in self.curve(name, L)[1] if at.value is not None] for L in self.sizes)
        return sum(values[-1] - values[0] for values in curves if values) > 0

    def size_pairs(self) -> dict[float, tuple[float, float]]:
        """By their mean L: the paper's L ∓ 1 for odd L and L ∓ 2 for even L, and the neighbours that these miss."""
        pairs = [
            (small, large)
            for small, large in itertools.combinations(self.sizes, 2)
            if small % 2 == 0 and large - small in (2, 4)
        ]
        pairs += [(small, large) for small, large in itertools.pairwise(self.sizes) if not pairs or large - small > 2]
        means = {sum(pair) / 2: pair for pair in pairs}
        return {int(L) if L.is_integer() else L: means[L] for L in sorted(means)}

    def _crossings(self, name: str) -> dict[float, Crossing]:
        """The crossing of a quantity's curves for each pair of sizes."""
        found = {}
        for L, pair in self.size_pairs().items():
            smaller, larger = (dict(zip(*self.curve(name, size), strict=True)) for size in pair)
            shared = [W for W in smaller if W in larger]
            curves = [smaller[W] for W in shared], [larger[W] for W in shared]
            found[L] = find_crossing(shared, *curves, self._rises(name))
        return found

    def positions(self, name: str) -> dict[float, Estimate]:
        return {L: crossing.position for L, crossing in self.crossings[name].items()}


def unzipped(curve: dict[Any, Estimate]) -> tuple[list[Any], list[Estimate]]:
    return list(curve), list(curve.values())


def _ensemble(points: list[PointFindings]) -> Ensemble:
    """GUE if a gap ratio is clearly above that of the GOE. A complex matrix may still have time reversal."""
    midway = (GOE.gap_ratio + GUE.gap_ratio) / 2
    ratios = [(point.means["r"].value or 0, point.ratios) for point in points if point.ratios]
    return GUE if any(r - 3 * _SPREAD_OF_A_RATIO / math.sqrt(count) > midway for r, count in ratios) else GOE


def _grouped(points: list[PointFindings], *varying: str | None) -> list[tuple[dict[str, Any], list[PointFindings]]]:
    groups = defaultdict(list)
    for point in points:
        groups[json.dumps(point.parameters_but(point.axes.size, point.axes.disorder, *varying))].append(point)
    return [(json.loads(key), members) for key, members in groups.items()]


def families_of(points: list[PointFindings]) -> list[Family]:
    return [Family(parameters, members) for parameters, members in _grouped(points)]


@dataclass(frozen=True)
class RatioMap:
    """The gap ratio against the energy density, for each size and value of the swept parameter."""

    parameters: dict[str, Any]
    columns: list[tuple[PointFindings, Curve]]  # with a point that stands for the column


def maps_of(points: list[PointFindings]) -> list[RatioMap]:
    """From whole spectra, or else from the windows along an axis `energy_density`."""
    maps = []
    for parameters, members in _grouped(points, ENERGY_DENSITY) if points[0].axes.disorder != ENERGY_DENSITY else ():
        by_column = defaultdict(list)
        for point in members:
            by_column[point.L, point.W].append(point)
        curves = [(column[0], _along_energy_density(column)) for column in by_column.values()]
        if columns := [(point, curve) for point, curve in curves if curve is not None and len(curve.x) > 1]:
            maps.append(RatioMap(parameters, columns))
    return maps


def _along_energy_density(column: list[PointFindings]) -> Curve | None:
    if column[0].sample.is_whole or ENERGY_DENSITY not in column[0].parameters:
        return column[0].ratio_by_energy_density
    known = {point.parameters[ENERGY_DENSITY]: point.means["r"] for point in column if point.ratio_distribution}
    rows = [np.r_[known[at].value, known[at].draws[1:]] for at in sorted(known)]
    return Curve(np.array(sorted(known), float), np.transpose(rows))
