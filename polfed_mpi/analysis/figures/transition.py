"""Figures of s_E and r, their crossings and the extrapolations."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from .. import scaling
from ..findings import Family, unzipped
from ..levels import GOE_GAP_RATIO, POISSON_GAP_RATIO
from .canvas import GUIDE, MARKERS, add_legend, colours_for, new_panels, plot_estimates, symbol

_SYMBOLS = {"s_E": "$s_E$", "r": r"$\overline{r}$"}


def _quantity_panels(family: Family, xlabel: str) -> tuple[Figure, dict[str, Any]]:
    figure, panels = new_panels(len(family.quantities))
    for name, axes in zip(family.quantities, panels, strict=True):
        axes.set(xlabel=xlabel, ylabel=_SYMBOLS[name])
        for guide in (GOE_GAP_RATIO, POISSON_GAP_RATIO) if name == "r" else (1.0,):
            axes.axhline(guide, **GUIDE)
    return figure, dict(zip(family.quantities, panels, strict=True))


def against_disorder(family: Family) -> Figure | None:
    if not family.quantities:
        return None
    figure, panels = _quantity_panels(family, symbol(family.axes.disorder))
    for name, axes in panels.items():
        for index, (L, colour) in enumerate(colours_for(family.sizes, "viridis").items()):
            plot_estimates(
                axes, *family.curve(name, int(L)), color=colour, marker=MARKERS[index % len(MARKERS)], label=str(L)
            )
    add_legend(figure, list(panels.values()), symbol(family.axes.size))
    return figure


def against_size(family: Family) -> Figure | None:
    if not family.quantities or len(family.sizes) < 2:
        return None
    figure, panels = _quantity_panels(family, symbol(family.axes.size))
    for name, axes in panels.items():
        for W, colour in colours_for([point.W for point in family.points], "plasma").items():
            curve = {point.L: point.means[name] for point in family.points if point.W == W and name in point.means}
            plot_estimates(axes, *unzipped(curve), color=colour, marker="o", label=str(W))
        axes.set_xticks(family.sizes)
    add_legend(figure, list(panels.values()), symbol(family.axes.disorder))
    return figure


def crossings(family: Family) -> Figure | None:
    """Neighbouring sizes only, as in the paper; the tables have the others."""
    pairs = family.size_pairs()
    pairs = {L: pair for L, pair in pairs.items() if L % 2} or pairs
    if not pairs or not family.quantities:
        return None
    figure, panels = new_panels(len(pairs) * len(family.quantities), len(family.quantities))
    cases = [(L, name) for L in pairs for name in family.quantities]
    for axes, (L, name) in zip(panels, cases, strict=True):
        found = family.crossings[name][L]
        curves = [dict(zip(*family.curve(name, size), strict=True)) for size in pairs[L]]
        shared = [W for W in curves[0] if all(W in curve and curve[W].error is not None for curve in curves)]
        if found.value is not None:
            shared = scaling.points_near_crossing(shared, *([curve[W] for W in shared] for curve in curves))
            axes.axvspan(found.value - (found.error or 0), found.value + (found.error or 0), color="0.85", linewidth=0)
            axes.axvline(found.value, **GUIDE)
        for index, (size, curve) in enumerate(zip(pairs[L], curves, strict=True)):
            plot_estimates(
                axes,
                shared,
                [curve[W] for W in shared],
                color=f"C{index}",
                marker=MARKERS[index],
                linestyle="",
                label=f"{symbol(family.axes.size)} = {size}",
            )
            if found.value is not None:
                weights = 1 / np.array(
                    [np.hypot(curves[0][W].error or 1e-12, curves[1][W].error or 1e-12) for W in shared]
                )
                axes.plot(
                    *np.polynomial.Polynomial.fit(shared, [curve[W].draws[0] for W in shared], 3, w=weights).linspace(),
                    color=f"C{index}",
                )
        outcome = ": no supported crossing" if found.value is None else rf" = {found.value:.2f} $\pm$ {found.error:.2f}"
        axes.set(title=f"$W^*({L})${outcome}", xlabel=symbol(family.axes.disorder), ylabel=_SYMBOLS[name])
        if shared:
            axes.legend()
    return figure


def extrapolation(family: Family) -> Figure | None:
    curves = [*family.crossings.values(), *family.thresholds.values()]
    values = [estimate.value for curve in curves for estimate in curve.values() if estimate.value is not None]
    if not values:
        return None
    figure, (axes,) = new_panels(1)
    x = np.linspace(1e-3, 1.1 / family.sizes[0], 300)
    for index, name in enumerate(family.quantities):
        for kind, curve, fit, variable, marker in (
            ("$W^*$", family.crossings[name], scaling.line_in_inverse_size, x, "o"),
            ("$W_T$", family.thresholds[name], scaling.line_in_size, 1 / x, "s"),
        ):
            style = {
                "color": f"C{index}",
                "marker": marker,
                "linestyle": "",
                "markerfacecolor": None if marker == "o" else "white",
            }
            plot_estimates(
                axes, [1 / L for L in curve], list(curve.values()), label=f"{kind} from {_SYMBOLS[name]}", **style
            )
            if (line := fit(*unzipped(curve))) is not None:
                axes.plot(
                    x, line.intercept[0] + line.slope[0] * variable, "--" if marker == "o" else ":", color=f"C{index}"
                )
        values.append(family.fits[f"W_C from {name}"].value or 0.0)
    axes.set(
        xlabel=f"1/{symbol(family.axes.size)}",
        ylabel=symbol(family.axes.disorder),
        xlim=(0, x[-1]),
        ylim=(0, 1.2 * max(values)),
    )
    add_legend(figure, [axes], "")
    return figure
