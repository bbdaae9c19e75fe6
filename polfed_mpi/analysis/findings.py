"""The whole analysis of a study or a result, before it is written as tables and figures."""

import json
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ..storage.study_plan import sort_key
from .axes import choose_axes
from .families import Family, RatioMap, families_of, maps_of
from .points import UNEVEN, PointFindings, point_findings
from .sources import read_folder, read_result
from .spectra.ensembles import GOE


@dataclass
class Findings:
    model: str
    points: list[PointFindings]
    families: list[Family]
    maps: list[RatioMap]

    def remarks(self) -> list[str]:
        """The lines that the command prints: warnings, and the main numbers."""
        total = sum(point.realizations for point in self.points)
        lines = [f"{self.model}: {total} realization(s) at {len(self.points)} point(s)"]
        for kind in ("failed", "pending"):
            if count := sum(getattr(point, kind) for point in self.points):
                lines.append(f"warning: {count} {kind} realization(s) are not in the averages; see the column '{kind}'")
        if count := sum(point.unmeasured for point in self.points):
            lines.append(f"warning: {count} realization(s) lack an observable; run the sweep again to measure it")
        if count := sum("degenerate" in point.means["r"].note for point in self.points if point.realizations):
            lines.append(
                f"warning: levels are degenerate at {count} point(s); level statistics need one symmetry sector"
            )
        if count := sum(point.heisenberg_time.note == UNEVEN for point in self.points):
            lines.append(f"warning: at {count} point(s) {UNEVEN}; use a window of them for Σ² and the times")
        lines += self.points[0].axes.remarks
        if len(self.points) == 1:
            lines += [f"{name}: {estimate}" for name, estimate in self.points[0].means.items()]
        for family in self.families:
            label = f" at {json.dumps(family.parameters)}" if len(self.families) > 1 else ""
            if family.ensemble != GOE:
                name = family.ensemble.label(family.are_phases)
                lines.append(f"r{label} rises above the value with time reversal, so the reference is the {name}")
            lines += [
                f"the data support no crossing of {name}{label} between any two sizes"
                for name, crossings in family.crossings.items()
                if crossings and all(crossing.fit is None for crossing in crossings.values())
            ]
            lines += [f"{name}{label}: {estimate}" for name, estimate in family.fits.items()]
        return lines


def findings_of(path: Path, allow_failed: bool, against: str | None = None, size: str | None = None) -> Findings:
    """Analyzes a study's folder, or a result file as a study of one realization."""
    is_result = os.path.isfile(path)  # noqa: PTH113 (it answers False where Path.is_file would raise)
    source = read_result(path) if is_result else read_folder(path, allow_failed)
    axes = choose_axes([(sample.parameters, sample.facts["size"]) for sample in source.samples], against, size)
    points = sorted(point_findings(source, axes), key=_table_order)
    return Findings(source.model, points, families_of(points), maps_of(points))


def _table_order(point: PointFindings) -> list[tuple[bool, Any]]:
    values = (*point.parameters_but(point.axes.size, point.axes.disorder).values(), point.L or 0, point.W or 0)
    return sort_key(values)
