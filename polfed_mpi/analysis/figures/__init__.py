"""The figures of an analysis, as PNG and PDF."""

import re
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.figure import Figure

from ...files.atomic import make_folder, remove_outdated, write_via_memory
from ..findings import Findings
from ..points import FEWEST_LEVELS_TO_UNFOLD
from . import spectral, states, transition
from .canvas import STYLE

_UNFOLDED = f"{FEWEST_LEVELS_TO_UNFOLD} levels or more, not degenerate"
_MAP = "gap_ratio_map"
# How each is drawn, and what it needs.
_FAMILY_FIGURES: dict[str, tuple[Callable[[Any], Figure | None], str]] = {
    "against_W": (transition.against_disorder, "r or s_E at two values of the swept parameter"),
    "against_L": (transition.against_size, "r or s_E at two sizes"),
    "crossings": (transition.crossings, "two sizes, and a swept parameter"),
    "extrapolation": (transition.extrapolation, "a value of W* or W_T; scaling.csv says why there is none"),
    "collapse": (transition.collapse, "three sizes that cross"),
    "gap_ratio_distribution": (spectral.ratio_distributions, "three levels or more, not degenerate"),
    "form_factor": (spectral.form_factors, _UNFOLDED),
    "thouless_time": (spectral.thouless_times, "a Thouless time"),
    "number_variance": (spectral.number_variances, f"{_UNFOLDED}; or all phases, evenly spread"),
    "observables": (states.observables, "an observable that is one number a state"),
    "eth_diagonal": (states.diagonal_elements, "an observable such as matrix_elements_Sz0 or expectation_Sz0"),
    "eth_off_diagonal": (states.off_diagonal_elements, "an observable such as matrix_elements_Sz0"),
}
_NEEDS = {name: need for name, (_, need) in _FAMILY_FIGURES.items()} | {
    _MAP: 'energies with nev = "all" or an axis energy_density, and a swept parameter'
}
_OF_ONE_POINT = ("gap_ratio_distribution", "form_factor", "number_variance", "eth_diagonal", "eth_off_diagonal")


def draw_figures(findings: Findings, folder: Path) -> list[str]:
    """Writes each figure that the data allow, removes outdated ones, and returns the names."""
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
    """What each missing figure needs."""
    kinds = {re.sub(r".*/|_\d+$", "", name) for name in drawn}
    wanted = _NEEDS if len(findings.points) > 1 else _OF_ONE_POINT
    return [f"not drawn: {name}, which needs {_NEEDS[name]}" for name in wanted if name not in kinds]


def _figures(findings: Findings) -> Iterator[tuple[str, Figure | None]]:
    """Every name that an earlier analysis may have used, with None where the data now give no figure."""
    yield "filter", None
    yield "convergence", states.convergence(findings.points)
    for name, (draw, _) in _FAMILY_FIGURES.items():
        yield from _numbered(findings, name, draw, findings.families)
    yield from _numbered(findings, _MAP, spectral.ratio_map, findings.maps)


def _numbered(
    findings: Findings, name: str, draw: Callable[[Any], Figure | None], groups: Sequence[Any]
) -> Iterator[tuple[str, Figure | None]]:
    """A figure for each group of points. Under other axes, there may have been as many groups as points."""
    names = [name] if len(groups) == 1 else [f"{name}_{number}" for number in range(1, len(groups) + 1)]
    for outdated in {name, *(f"{name}_{number}" for number in range(1, len(findings.points) + 1))} - set(names):
        yield outdated, None
    for own_name, group in zip(names, groups, strict=True):
        if (figure := draw(group)) is not None:
            title = ", ".join([findings.model, *(f"{key} = {value}" for key, value in group.parameters.items())])
            figure.suptitle(title, fontsize=10, parse_math=False)
        yield own_name, figure
