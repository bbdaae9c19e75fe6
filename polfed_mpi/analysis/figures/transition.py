"""Figures of s_E and r, their crossings, the extrapolations and the collapse."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ..families import Family, unzipped
from ..fits import scaling
from ..fits.crossings import Crossing
from ..fits.estimates import Curve, Estimate
from ..spectra.ensembles import POISSON
from .canvas import (
    add_legend,
    colours_for,
    new_panels,
    number,
    plot_band,
    plot_estimates,
    plot_level,
    plot_points,
    reference,
    size_styles,
    symbol,
    with_error,
)
from .spectral import ensembles_for

_SYMBOLS = {"s_E": "s_E", "r": r"\overline{r}"}


def _quantity_panels(family: Family, xlabel: str) -> tuple[Figure, dict[str, Any]] | None:
    if not (names := [name for name in family.quantities if family.has_values(name)]):
        return None
    figure, panels = new_panels(len(names))
    for name, axes in zip(names, panels, strict=True):
        axes.set(xlabel=xlabel, ylabel=f"${_SYMBOLS[name]}$")
        if name == "s_E":
            plot_level(axes, 1, "random states")
        for ensemble in ensembles_for(family) if name == "r" else ():
            is_low = ensemble == POISSON
            plot_level(axes, ensemble.gap_ratio, ensemble.label(family.are_phases), below=is_low, left=is_low)
    return figure, dict(zip(names, panels, strict=True))


def against_disorder(family: Family) -> Figure | None:
    """s_E and r against the swept parameter, for each size."""
    if len(family.swept) < 2 or not (drawn := _quantity_panels(family, symbol(family.axes.disorder))):
        return None
    figure, panels = drawn
    for name, axes in panels.items():
        for L, style in size_styles(family.sizes).items():
            plot_estimates(axes, *family.curve(name, L), **style)
    add_legend(figure, list(panels.values()), symbol(family.axes.size))
    return figure


def against_size(family: Family) -> Figure | None:
    """s_E and r against the size, for each value of the swept parameter."""
    if len(family.sizes) < 2 or not (drawn := _quantity_panels(family, symbol(family.axes.size))):
        return None
    figure, panels = drawn
    for name, axes in panels.items():
        for W, colour in colours_for(family.swept, "plasma").items():
            plot_estimates(axes, *family.curve_in_size(name, W), color=colour, marker="o", label=number(W))
        axes.set_xticks(family.sizes)
    add_legend(figure, list(panels.values()), symbol(family.axes.disorder))
    return figure


def crossings(family: Family) -> Figure | None:
    """The differences between the curves of neighbouring sizes, as in the paper. The tables have the other pairs."""
    pairs = {L: pair for L, pair in family.size_pairs().items() if np.ptp([*map(family.sizes.index, pair)]) == 1}
    pairs, names = pairs or family.size_pairs(), [name for name in family.crossings if family.has_values(name)]
    if not pairs or not names:
        return None
    figure, panels = new_panels(len(pairs) * len(names), len(names) if len(names) > 1 else None)
    for axes, (L, name) in zip(panels, [(L, name) for L in pairs for name in names], strict=True):
        (small, large), y = pairs[L], _SYMBOLS[name]
        _plot_crossing(axes, family.crossings[name][L], symbol(family.axes.disorder))
        axes.set(xlabel=symbol(family.axes.disorder), ylabel=f"${y}({large}) - {y}({small})$")
    add_legend(figure, panels, "")
    return figure


def _plot_crossing(axes: Any, found: Crossing, swept: str) -> None:
    plot_points(axes, found.difference, color="C0", marker="o")
    plot_level(axes, 0, "equal", below=True, left=True)
    if found.fit is None:
        axes.set_title("no crossing that the data support")
        return
    fit = found.fit.at(np.linspace(found.fit.x[0], found.fit.x[-1], 100))
    label = rf"fit of degree {found.fit.degree}, $\chi^2$/dof = {found.fit.quality.reduced:.1f}"
    plot_band(axes, fit, **reference(label, "-") | {"color": "C1"})
    axes.errorbar(found.position.value, 0, xerr=found.position.error, color="C3", marker="D", capsize=2, zorder=4)
    axes.set_title(f"crossing at {swept} = {with_error(found.position)}")


def extrapolation(family: Family) -> Figure | None:
    """The crossings and thresholds against 1/L, with their fitted lines."""
    curves = {name: (family.positions(name), family.thresholds[name]) for name in family.collapses}
    known = {name: _ends([*first.values(), *second.values()]) for name, (first, second) in curves.items()}
    if not (names := [name for name in curves if known[name]]):
        return None
    figure, panels = new_panels(len(names))
    x = np.linspace(0, 1.1 / family.sizes[0], 300)
    for axes, name in zip(panels, names, strict=True):
        (positions, thresholds), critical = curves[name], family.fits[f"W_C from {name}"]
        _plot_against_inverse(axes, positions, "crossings $W^*$", "C0", "o")
        if (line := scaling.line_in_inverse_size(*unzipped(positions))) is not None:
            label = f"linear in $1/L$: $W_C$ = {with_error(critical)}"
            plot_band(axes, line.at(x), **reference(label, "-") | {"color": "C0"})
            known[name] += _ends([critical])
        _plot_against_inverse(axes, thresholds, f"$W_T$, where ${_SYMBOLS[name]}$ = {family.limits[name]}", "C1", "s")
        if (line := scaling.line_in_size(*unzipped(thresholds))) is not None:
            meeting = family.fits[f"L_0 from {name}"]
            label = "linear in $L$" + ("" if meeting.value is None else f": $L_0$ = {with_error(meeting)}")
            plot_band(axes, Curve(x[1:], line.at(1 / x[1:]).draws), **reference(label) | {"color": "C1"})
        low, high = min(known[name]), max(known[name])
        margin = 0.15 * (high - low or abs(high) or 1)
        axes.set(
            title=f"from ${_SYMBOLS[name]}$",
            xlabel=f"1/{symbol(family.axes.size)}",
            ylabel=symbol(family.axes.disorder),
            xlim=(0, x[-1]),
            ylim=(low - margin, high + 4 * margin),
        )
    add_legend(figure, panels, "")
    return figure


def _ends(estimates: list[Estimate]) -> list[float]:
    """The lower and upper ends of the estimates' error bars."""
    return [each.value + sign * (each.error or 0) for each in estimates if each.value is not None for sign in (-1, 1)]


def _plot_against_inverse(axes: Any, curve: dict[float, Estimate], label: str, colour: str, marker: str) -> None:
    style = {"color": colour, "marker": marker}
    plot_estimates(axes, [1 / L for L in curve], list(curve.values()), linestyle="", **style)
    if any(estimate.value is not None for estimate in curve.values()):
        axes.plot([], [], **reference(label, "") | style)


def collapse(family: Family) -> Figure | None:
    """All sizes against the scaling variable, with the fitted curve."""
    found = {name: each for name, each in family.collapses.items() if each.exponent.value is not None}
    if not found:
        return None
    figure, panels = new_panels(len(found))
    styles, swept, size = size_styles(family.sizes), symbol(family.axes.disorder), symbol(family.axes.size)
    for axes, (name, each) in zip(panels, found.items(), strict=True):
        assert each.master is not None and each.quality is not None
        for L, points in each.points.items():
            plot_points(axes, points, **styles[L])
        plot_band(axes, each.master, **reference(rf"fitted curve, $\chi^2$/dof = {each.quality.reduced:.1f}", "-"))
        axes.set(
            title=rf"{swept}$_c$ = {with_error(each.critical)},  $\nu$ = {with_error(each.exponent)}",
            xlabel=rf"({swept} $-$ {swept}$_c$) {size}$^{{1/\nu}}$",
            ylabel=f"${_SYMBOLS[name]}$",
        )
    add_legend(figure, panels, size)
    return figure
