"""Figures of the level statistics."""

from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import LogFormatterSciNotation, MaxNLocator

from ..families import Family, RatioMap
from ..fits.estimates import Curve, from_draws
from ..fits.scaling import thouless_line
from ..points import PointFindings
from ..spectra.ensembles import GOE, GUE, POISSON, Ensemble
from ..spectra.thouless import THRESHOLD
from .canvas import (
    a_few,
    add_legend,
    colours_for,
    new_panels,
    number,
    plot_band,
    plot_estimates,
    reference,
    size_styles,
    size_title,
    symbol,
    with_error,
)

_LINES = {GOE: "--", GUE: "-.", POISSON: ":"}
_MOST_DISTRIBUTIONS = 5
_Panels = list[tuple[Any, list[PointFindings]]]


def ensembles_for(family: Family) -> list[Ensemble]:
    """Circuits are as often without time reversal as with it."""
    return [GUE, GOE, POISSON] if family.are_phases or family.ensemble == GUE else [GOE, POISSON]


def _curves_by_size(
    family: Family, curve_of: Callable[[PointFindings], Curve | None], statistic: str, scale: str
) -> tuple[Figure, _Panels] | None:
    """A panel for each size, with a band for each value of the swept parameter, beside the ensembles' `statistic`."""
    curves = [(point, curve) for point in family.points if (curve := curve_of(point)) is not None]
    if not curves:
        return None
    sizes = sorted({point.L for point, _ in curves})
    figure, panels = new_panels(len(sizes))
    colours, filled = colours_for(family.swept, "plasma"), []
    for axes, L in zip(panels, sizes, strict=True):
        own = [(point, curve) for point, curve in curves if point.L == L]
        known = np.concatenate([curve.x for _, curve in own])
        x = np.geomspace(known.min(), known.max(), 200) if scale == "log" else np.linspace(0, 1, 200)
        axes.set(title=size_title(family.axes, L), xscale=scale, yscale=scale, xlim=(x[0], x[-1]))
        for point, curve in own:
            plot_band(axes, curve, colours[point.W], label=number(point.W))
        for ensemble in ensembles_for(family):
            style = reference(ensemble.label(family.are_phases), _LINES[ensemble])
            axes.plot(x, getattr(ensemble, statistic)(x), **style)
        filled.append((axes, [point for point, _ in own]))
    return figure, filled


def _finished(family: Family, drawn: tuple[Figure, _Panels], place: str, **settings: Any) -> Figure:
    figure, panels = drawn[0], [axes for axes, _ in drawn[1]]
    for axes in panels:
        axes.set(**settings)
    add_legend(figure, panels, symbol(family.axes.disorder), place)
    return figure


def ratio_distributions(family: Family) -> Figure | None:
    swept = a_few(sorted({point.W for point in family.points if point.ratio_distribution}), _MOST_DISTRIBUTIONS)
    drawn = _curves_by_size(
        family, lambda point: point.ratio_distribution if point.W in swept else None, "gap_ratio_density", "linear"
    )
    return drawn and _finished(family, drawn, "upper right", xlabel="gap ratio $r$", ylabel="$P(r)$", ylim=(0, None))


def number_variances(family: Family) -> Figure | None:
    if (drawn := _curves_by_size(family, lambda point: point.number_variance, "number_variance", "log")) is None:
        return None
    for axis in (axis for axes, _ in drawn[1] for axis in (axes.xaxis, axes.yaxis)):
        axis.set_major_formatter("{x:g}")
        axis.set_minor_formatter(lambda x, _: f"{x:g}" if f"{x:e}"[0] == "3" else "")
    return _finished(family, drawn, "upper left", xlabel=r"$\ell$ (mean spacings)", ylabel=r"$\Sigma^2(\ell)$")


def form_factors(family: Family) -> Figure | None:
    """K(τ) for each size, with the Thouless times marked."""
    if (drawn := _curves_by_size(family, lambda point: point.form_factor, "form_factor", "log")) is None:
        return None
    colours = colours_for(family.swept, "plasma")
    for axes, points in drawn[1]:
        dot = reference(r"$\tau_\mathrm{Th}$", "") | {"marker": "o", "markersize": 4.5, "zorder": 3}
        for point in points:
            if (tau := point.thouless_tau.value) is not None:
                height = np.exp(THRESHOLD) * family.ensemble.form_factor(np.array(tau))
                axes.plot(tau, height, **dot | {"label": ""}, markerfacecolor=colours[point.W])
        if any(point.thouless_tau.value for point in family.points):
            axes.plot([], [], **dot, markerfacecolor="white")
        levels = max(point.nev for point in points)
        if points[0].is_whole_circle:
            axes.set(xlabel=r"$\tau = t/N$", ylabel=r"$\langle|\mathrm{Tr}\,U^t|^2\rangle/N$")
        else:
            axes.set(xlabel=r"$\tau = t/t_\mathrm{H}$", ylabel=r"$K(\tau)$")
        highest = max(4, *(1.5 * point.form_factor.y.max() for point in points if point.form_factor))
        axes.set(
            ylim=(0.7 / levels, highest) if points[0].is_whole_circle else (6 / levels, 4),
            title=size_title(family.axes, points[0].L, f"{levels} levels"),
        )
    return _finished(family, drawn, "lower right")


def thouless_times(family: Family) -> Figure | None:
    """The Thouless and Heisenberg times against the swept parameter."""
    if family.axes.disorder is None or all(point.thouless_tau.value is None for point in family.points):
        return None
    figure, (axes,) = new_panels(1)
    figure.set_size_inches(5, 3.8)
    for L, style in size_styles(family.sizes).items():
        own = [point for point in family.points if point.L == L and point.heisenberg_time.value is not None]
        unit = L**2 if family.has_law else 1
        axes.plot([p.W for p in own], [p.heisenberg_time.value / unit for p in own], ":", color=style["color"])  # type: ignore[operator]
        for point in own:
            is_left_out = family.has_law and not family.is_for_law(point)
            time = from_draws(point.thouless_time.draws / unit, "")
            fill = {"markerfacecolor": "white", "label": ""} if is_left_out else {"label": ""}
            plot_estimates(axes, [point.W], [time], **style | fill, linestyle="")
        if own:
            axes.plot([], [], **style, linestyle="")
    axes.plot([], [], **reference(r"$t_\mathrm{H}$", ":"))
    if family.has_law:
        _plot_law(axes, family)
    axes.set(
        xlabel=symbol(family.axes.disorder), ylabel=r"$t_\mathrm{Th}" + "/L^2" * family.has_law + "$", yscale="log"
    )
    low, high = axes.get_ylim()
    axes.set_ylim(low * (low / high) ** 0.2, high)  # room for the key
    axes.yaxis.set_minor_formatter(LogFormatterSciNotation(minor_thresholds=(1.5, 0.4)))
    add_legend(figure, [axes], symbol(family.axes.size), "lower right")
    return figure


def _plot_law(axes: Any, family: Family) -> None:
    axes.plot([], [], **reference("outside the law's range", ""), marker="o", markerfacecolor="white")
    line, omega = thouless_line(*family.times_for_law()), family.fits["Omega"]
    if line is not None and omega.value is not None:
        logarithm = line.at(np.linspace(line.x[0], line.x[-1], 50))
        label = rf"$t_0\,e^{{W/\Omega}}$, $\Omega$ = {with_error(omega)}, $\chi^2$/dof = {line.quality.reduced:.1f}"
        plot_band(axes, Curve(logarithm.x, np.exp(logarithm.draws)), **reference(label, "-"))


def ratio_map(found: RatioMap) -> Figure | None:
    """The gap ratio as a colour, against the swept parameter and the energy density."""
    first = found.columns[0][0]
    sizes = sorted({point.L for point, _ in found.columns})
    if len({point.W for point, _ in found.columns}) < 2:
        return None
    figure, panels = new_panels(len(sizes))
    ensemble = GUE if any(point.ensemble == GUE for point, _ in found.columns) else GOE
    swept = np.unique([point.W for point, _ in found.columns])
    densities = np.unique(np.concatenate([curve.x for _, curve in found.columns]))
    for axes, L in zip(panels, sizes, strict=True):
        cells = np.full((len(densities), len(swept)), np.nan)
        for point, curve in found.columns:
            if point.L == L:
                cells[np.searchsorted(densities, curve.x), np.searchsorted(swept, point.W)] = curve.y
        image = axes.pcolormesh(
            swept, densities, cells, shading="nearest", vmin=POISSON.gap_ratio, vmax=ensemble.gap_ratio, rasterized=True
        )
        axes.set(
            title=size_title(first.axes, L), xlabel=symbol(first.axes.disorder), ylabel=r"energy density $\epsilon$"
        )
        axes.set_ylim(0, 1)
    bar = figure.colorbar(image, ax=panels, extend="both", label=r"$\overline{r}$", aspect=25)
    low, high = POISSON.gap_ratio, ensemble.gap_ratio
    between = [tick for tick in MaxNLocator(4).tick_values(low, high) if low + 0.015 < tick < high - 0.015]
    bar.set_ticks([low, *between, high], labels=[POISSON.name, *(f"{tick:.2f}" for tick in between), ensemble.name])
    return figure
