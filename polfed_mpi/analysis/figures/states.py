"""Figures of the eigenstates: their stored observables, and how POLFED converged on them."""

from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ..families import Family
from ..fits.estimates import Curve
from ..points import PointFindings
from ..states.eth import Elements
from .canvas import (
    a_few,
    add_legend,
    colours_for,
    new_panels,
    number,
    plot_band,
    plot_estimates,
    plot_level,
    size_styles,
    symbol,
)

_MOST_COLUMNS = 3


def observables(family: Family) -> Figure | None:
    """Each observable that is one number, against the swept parameter or else the size."""
    names = dict.fromkeys(name for point in family.points for name in point.means if name not in family.limits)
    drawn = [name for name in names if family.has_values(name) and not name.startswith("matrix_elements_")]
    if not drawn or len(family.points) < 2:
        return None
    figure, panels = new_panels(len(drawn))
    for axes, name in zip(panels, drawn, strict=True):
        if len(family.swept) > 1:
            for L, style in size_styles(family.sizes).items():
                plot_estimates(axes, *family.curve(name, L), **style)
        else:
            plot_estimates(axes, *family.curve_in_size(name, family.swept[0]), marker="o")
            axes.set_xticks(family.sizes)
        axes.set(
            xlabel=symbol(family.axes.disorder if len(family.swept) > 1 else family.axes.size), ylabel=symbol(name)
        )
    add_legend(figure, panels, symbol(family.axes.size))
    return figure


def _by_operator(
    family: Family, is_drawn: Callable[[Elements], bool], draw: Callable[[Any, PointFindings, Elements, Any], None]
) -> Figure | None:
    """A row for each operator; a column for the least, a middling and the largest value of the swept parameter."""
    cases = [(point, *case) for point in family.points for case in point.elements.items() if is_drawn(case[1])]
    if not cases:
        return None
    operators, swept = sorted({operator for _, operator, _ in cases}), sorted({point.W for point, _, _ in cases})
    swept = a_few(swept, _MOST_COLUMNS)
    figure, panels = new_panels(len(operators) * len(swept), len(swept))
    styles = size_styles(family.sizes)
    for point, operator, elements in cases:
        if point.W in swept:
            axes = panels[operators.index(operator) * len(swept) + swept.index(point.W)]
            draw(axes, point, elements, styles[point.L])
            place = [f"{symbol(family.axes.disorder)} = {point.W}"] * (point.W is not None)
            axes.set_title(", ".join([f"$O$ = {operator.replace('_', ' ')}", *place]))
    add_legend(figure, panels, symbol(family.axes.size))
    return figure


def diagonal_elements(family: Family) -> Figure | None:
    """The diagonal elements against the energy, or for several sizes the energy density."""

    def draw(axes: Any, point: PointFindings, elements: Elements, style: Any) -> None:
        x, label = elements.levels, r"phase $\varphi_n$" if family.are_phases else "energy $E_n$"
        if len(family.sizes) > 1 and not family.are_phases:
            x, label = (x - elements.ends[0]) / np.ptp(elements.ends), r"energy density $\epsilon_n$"
        axes.plot(x, elements.diagonal, **style, linestyle="", markersize=2.2, markeredgewidth=0, alpha=0.8)
        axes.set(xlabel=label, ylabel=r"$\langle n|O|n\rangle$")

    return _by_operator(family, lambda _: True, draw)


def off_diagonal_elements(family: Family) -> Figure | None:
    """N times the variance of the other elements against the frequency. Under the ETH all sizes then agree."""

    def draw(axes: Any, point: PointFindings, elements: Elements, style: Any) -> None:
        assert elements.variance is not None
        scaled = Curve(elements.variance.x, elements.variance.draws * point.sample.facts["size"])
        axes.set(
            xscale="log", yscale="log", xlabel=r"frequency $\omega$", ylabel=r"$N\,\overline{|\langle m|O|n\rangle|^2}$"
        )
        plot_band(axes, scaled, **style, markersize=2.5)

    return _by_operator(family, lambda found: found.variance is not None and bool((found.variance.y > 0).any()), draw)


def convergence(points: list[PointFindings]) -> Figure | None:
    """How POLFED converged on the first realization of each point."""
    if not (recorded := [point for point in points if point.sample.convergence is not None]):
        return None
    counts, names = sorted({point.nev for point in recorded}), points[0].axes
    figure, panels = new_panels(len(counts))
    colours = colours_for([point.W for point in recorded], "plasma")
    for axes, nev in zip(panels, counts, strict=True):
        own = [point for point in recorded if point.nev == nev]
        for point in own:
            axes.plot(*np.asarray(point.sample.convergence).T, color=colours[point.W], label=number(point.W))
        plot_level(axes, nev, f"{nev} wanted", left=True)
        sizes = ", ".join(dict.fromkeys(number(point.L) for point in own))
        axes.set(
            title=sizes and f"{symbol(names.size)} = {sizes}", xlabel="Lanczos steps $m$", ylabel="converged pairs"
        )
    add_legend(figure, panels, symbol(names.disorder))
    return figure
