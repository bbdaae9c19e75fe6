"""The paper's kinds of figure, as PNG and PDF."""

import re
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import matplotlib
from matplotlib.figure import Figure

from ...storage.atomic import make_folder, remove_outdated, write_via_memory
from ..findings import Findings
from .canvas import STYLE
from .method import convergence, filter_beside_shift_invert
from .spectral import form_factors, thouless_times
from .transition import against_disorder, against_size, crossings, extrapolation


def draw_figures(findings: Findings, folder: Path) -> list[str]:
    make_folder(folder)
    names = []
    with matplotlib.rc_context(STYLE):
        for name, figure in _figures(findings):
            for ending in ("png", "pdf"):
                path = folder / f"{name}.{ending}"
                if figure is None:
                    remove_outdated(path)
                else:
                    write_via_memory(path, partial(figure.savefig, format=ending, dpi=200))
            if figure is not None:
                names.append(f"{folder.name}/{name}")
    return names


def not_drawn(findings: Findings, drawn: list[str]) -> list[str]:
    """What each missing figure needs. Where there is no family at all, the findings' remarks say why."""
    kinds = {re.sub(r".*/|_\d+$", "", name) for name in drawn}
    return [
        f"not drawn: {name}, which needs {need}"
        for name, need in _NEEDS.items()
        if findings.families and name not in kinds
    ]


def _figures(findings: Findings) -> Iterator[tuple[str, Figure | None]]:
    """Every name that an earlier analysis may have used, with None where the data now give no figure."""
    yield "filter", filter_beside_shift_invert()
    has_convergence = any(point.convergence is not None for point in findings.points)
    yield "convergence", convergence(findings.points) if has_convergence else None
    if len(findings.families) != 1:
        yield from dict.fromkeys(_FAMILY_FIGURES).items()
    for number, family in enumerate(findings.families, 1):
        title = ", ".join([findings.model, *(f"{name} = {value}" for name, value in family.parameters.items())])
        for name, draw in _FAMILY_FIGURES.items():
            if (figure := draw(family)) is not None:
                figure.suptitle(title, fontsize=10, parse_math=False)
            yield name + (f"_{number}" if len(findings.families) > 1 else ""), figure


_FAMILY_FIGURES = {
    "against_W": against_disorder,
    "against_L": against_size,
    "crossings": crossings,
    "extrapolation": extrapolation,
    "form_factor": form_factors,
    "thouless_time": thouless_times,
}
_NEEDS = {
    "against_L": "two sizes",
    "crossings": "two sizes L ∓ 1 about an odd L, or L ∓ 2 about an even one",
    "extrapolation": "a value of W* or W_T; scaling.csv says why there is none",
    "form_factor": "100 levels or more, not degenerate",
    "thouless_time": "a Thouless time",
}
