"""Figures of the method itself."""

import numpy as np
from matplotlib.figure import Figure

from ...filtering.polynomial import FilterPolynomial
from ..findings import PointFindings
from .canvas import GUIDE, add_legend, colours_for, new_panels, symbol


def filter_beside_shift_invert() -> Figure:
    figure, (inverse, polynomial) = new_panels(2)
    x, filter_ = np.linspace(-1, 1, 2001), FilterPolynomial(0.0, 22)
    radius = filter_.reach(0.17)
    for side in (x[x < 0], x[x > 0]):
        inverse.plot(side, -1 / side, color="C0")
    for sign in (-1, 1):
        inverse.axhspan(sign / radius, sign * 25, color="C1", alpha=0.2, linewidth=0)
    inverse.set(
        title="shift-invert", ylabel=r"$(\sigma-\epsilon)^{-1}$", xlabel=r"$\epsilon$", xlim=(-1, 1), ylim=(-25, 25)
    )
    polynomial.plot(x, filter_(x))
    polynomial.axhspan(0.17, 1.05, color="C1", alpha=0.2, linewidth=0)
    polynomial.set(
        title="POLFED, $K=22$", ylabel=r"$P_\sigma^K(\epsilon)$", xlabel=r"$\epsilon$", xlim=(-1, 1), ylim=(-0.3, 1.05)
    )
    return figure


def convergence(points: list[PointFindings]) -> Figure:
    recorded = [point for point in points if point.convergence is not None]
    counts, names = sorted({point.nev for point in recorded}), points[0].axes
    figure, panels = new_panels(len(counts))
    colours = colours_for([point.W or 0 for point in recorded], "plasma")
    for axes, nev in zip(panels, counts, strict=True):
        own = [point for point in recorded if point.nev == nev]
        for point in own:
            axes.plot(
                *np.asarray(point.convergence).T, color=colours[point.W or 0], label=names.disorder and str(point.W)
            )
        axes.axhline(nev, **GUIDE)
        sizes = ", ".join(dict.fromkeys(str(point.L) for point in own))
        axes.set(
            title=f"{symbol(names.size)} = {sizes}, $N_{{ev}}$ = {nev}",
            xlabel="Lanczos steps $m$",
            ylabel="converged pairs",
        )
    add_legend(figure, panels, symbol(names.disorder))
    return figure
