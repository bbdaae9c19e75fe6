"""How POLFED converged on the first realization of each point."""

import numpy as np
from matplotlib.figure import Figure

from ..points import PointFindings
from .canvas import add_legend, colours_for, new_panels, number, plot_level, symbol


def convergence(points: list[PointFindings]) -> Figure | None:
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
