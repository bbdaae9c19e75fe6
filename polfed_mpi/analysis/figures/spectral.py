"""Figures of the form factor and the Thouless time."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import LogFormatterSciNotation

from ..estimates import from_draws
from ..findings import Family
from ..form_factor import fitted_form_factor, goe_form_factor
from .canvas import GUIDE, MARKERS, add_legend, colours_for, new_panels, plot_estimates, symbol


def form_factors(family: Family) -> Figure | None:
    points = [point for point in family.points if point.form_factor is not None]
    if not points:
        return None
    sizes = sorted({point.L for point in points})
    figure, panels = new_panels(len(sizes))
    colours = colours_for([point.W for point in points], "plasma")
    for point in points:
        axes, curve, colour = panels[sizes.index(point.L)], point.form_factor, colours[point.W]
        assert curve is not None
        axes.loglog(curve.tau, curve.K, color=colour, label=str(point.W))
        if (tau := curve.thouless.value) is not None:
            axes.plot(
                tau,
                np.exp(0.1) * goe_form_factor(tau),
                "o",
                color=colour,
                markeredgecolor="black",
                markersize=4.5,
                zorder=3,
            )
            if curve.fit is not None:
                visible = curve.tau[curve.tau > curve.hidden_below]
                axes.plot(visible, fitted_form_factor(visible, curve.fit), ":", color=colour)
        axes.plot(curve.tau, goe_form_factor(curve.tau), **GUIDE)
        axes.set(
            title=f"{symbol(family.axes.size)} = {point.L}, {point.nev} levels",
            xlabel=r"$\tau$",
            ylabel=r"$K(\tau)$",
            ylim=(8 / point.nev, 20),
        )
    add_legend(figure, panels, symbol(family.axes.disorder))
    return figure


def thouless_times(family: Family) -> Figure | None:
    if all(point.thouless_time.value is None for point in family.points):
        return None
    figure, (axes,) = new_panels(1)
    for index, (L, colour) in enumerate(colours_for(family.sizes, "viridis").items()):
        own = [point for point in family.points if point.L == L and point.heisenberg_time.value is not None]
        W, marker = [point.W for point in own], MARKERS[index % len(MARKERS)]
        scaled = [from_draws(point.thouless_time.draws / L**2, "") for point in own]
        plot_estimates(axes, W, scaled, color=colour, marker=marker, linestyle="", label=str(L))
        axes.plot(W, [point.heisenberg_time.draws[0] / L**2 for point in own], ":", color=colour)
    scale, omega = family.fits["t_0"].value, family.fits["Omega"].value
    if scale and omega:
        known = np.array([point.W for point in family.points if point.thouless_time.value is not None], float)
        ends = np.array([known.min(), known.max()])
        axes.plot(ends, scale * np.exp(ends / omega), **GUIDE)
    axes.set(xlabel=symbol(family.axes.disorder), ylabel=r"$t_{Th}/L^2$  (dotted: $t_H/L^2$)", yscale="log")
    axes.yaxis.set_minor_formatter(LogFormatterSciNotation(minor_thresholds=(1.5, 0.4)))
    add_legend(figure, [axes], symbol(family.axes.size))
    return figure
