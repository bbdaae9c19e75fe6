"""The look that all figures share."""

from collections.abc import Sequence
from typing import Any

import matplotlib
import numpy as np
from matplotlib.figure import Figure

from ..axes import Axes
from ..fits.estimates import Curve, Estimate

STYLE = {
    "font.family": "STIXGeneral",
    "mathtext.fontset": "stix",
    "font.size": 10,
    "legend.fontsize": 8,
    "legend.frameon": False,
    "axes.titlesize": 10,
    "lines.linewidth": 1.1,
    "lines.markersize": 3.5,
    "xtick.direction": "in",
    "ytick.direction": "in",
    "xtick.top": True,
    "ytick.right": True,
    "pdf.fonttype": 42,
    "axes.formatter.use_mathtext": True,
    "axes.formatter.limits": (-3, 4),
}
MARKERS = "osD^v<>ph"
_REFERENCE = "reference"  # marks what the key inside a panel explains; the legend beside the panels has the data
_ROWS_OF_LEGEND = 12


def new_panels(count: int, columns: int | None = None) -> tuple[Figure, list[Any]]:
    columns = min(count, columns or (2 if count in (2, 4) else 3))
    rows = -(-count // columns)
    figure = Figure(((3.3 if columns < 3 else 2.8) * columns + 0.9, 2.6 * rows + 0.3), layout="constrained")
    return figure, [figure.add_subplot(rows, columns, index + 1) for index in range(count)]


def colours_for(values: Sequence[Any], palette: str) -> dict[Any, Any]:
    distinct = sorted(set(values))
    return dict(zip(distinct, matplotlib.colormaps[palette](np.linspace(0, 0.85, len(distinct))), strict=True))


def a_few(values: Sequence[Any], most: int) -> list[Any]:
    """Evenly picked from the first to the last, where all would crowd a figure."""
    return [values[round(place)] for place in np.linspace(0, len(values) - 1, min(most, len(values)))]


def size_styles(sizes: Sequence[Any]) -> dict[Any, dict[str, Any]]:
    """Each size has one colour and marker in all figures."""
    return {
        L: {"color": colour, "marker": MARKERS[index % len(MARKERS)], "label": number(L)}
        for index, (L, colour) in enumerate(colours_for(sizes, "viridis").items())
    }


def plot_estimates(axes: Any, x: Sequence[float], estimates: Sequence[Estimate], **style: Any) -> None:
    known = [
        (at, estimate.value, estimate.error or 0.0)
        for at, estimate in zip(x, estimates, strict=True)
        if estimate.value is not None
    ]
    if known:
        axes.errorbar(*np.transpose(known), capsize=1.5, elinewidth=0.8, **style)


def plot_points(axes: Any, curve: Curve, **style: Any) -> None:
    axes.errorbar(curve.x, curve.y, np.nan_to_num(curve.error), capsize=1.5, elinewidth=0.8, linestyle="", **style)


def plot_band(axes: Any, curve: Curve, color: Any, **style: Any) -> None:
    """A line, with a band of one error on each side."""
    axes.plot(curve.x, curve.y, color=color, **style)
    low = curve.y - curve.error
    if axes.get_yscale() == "log":  # where the error is as large as the value, the band would run off the axis
        low = curve.y**2 / np.maximum(curve.y + curve.error, np.finfo(float).tiny)
    axes.fill_between(curve.x, low, curve.y + curve.error, color=color, alpha=0.22, linewidth=0)


def reference(label: str, linestyle: str = "--") -> dict[str, Any]:
    """The style of a line that is no data."""
    return {"color": "0.15", "linestyle": linestyle, "linewidth": 0.9, "label": label, "gid": _REFERENCE, "zorder": 2.5}


def plot_level(axes: Any, value: float, label: str, below: bool = False, left: bool = False) -> None:
    """A horizontal line with its name on it."""
    axes.axhline(value, color="0.35", linestyle="--", linewidth=0.8, label=f"_{label}")
    axes.annotate(
        label, (0.03 if left else 0.97, value), (0, -2 if below else 2), axes.get_yaxis_transform(), "offset points",
        ha="left" if left else "right", va="top" if below else "bottom", fontsize=8, color="0.25",
    )  # fmt: skip
    axes.margins(y=0.1)


def add_legend(figure: Figure, panels: Sequence[Any], title: str, place: str = "best") -> None:
    """The data beside the panels; the reference lines at `place` in each panel, unless the last had the same."""
    data: dict[str, Any] = {}
    explained = None
    for axes in panels:
        entries = {label: handle for handle, label in zip(*axes.get_legend_handles_labels(), strict=True)}
        lines = {label: line for label, line in entries.items() if getattr(line, "get_gid", str)() == _REFERENCE}
        if lines and list(lines) != explained:
            axes.legend(lines.values(), lines, loc=place, frameon=True, edgecolor="0.85", fancybox=False)
            explained = list(lines)
        data |= {label: handle for label, handle in entries.items() if label not in lines}
    if labels := sorted(data, key=float):
        columns = 1 + (len(labels) - 1) // _ROWS_OF_LEGEND
        figure.legend([data[label] for label in labels], labels, title=title, loc="outside right center", ncols=columns)


def number(value: Any) -> str:
    return "" if value is None else str(value)


def with_error(estimate: Estimate) -> str:
    """Such as 2.74 ± 0.13: the error has two digits, and the value as many decimals."""
    decimals = max(0, 1 - int(np.floor(np.log10(estimate.error or 1e-3))))
    return rf"{estimate.value:.{decimals}f} $\pm$ {estimate.error or 0:.{decimals}f}"


def symbol(name: str | None) -> str:
    """A parameter's name as a label. Only a single letter is set as mathematics: a longer name may hold anything."""
    if name is None:
        return "size"
    return f"${name}$" if len(name) == 1 and name.isascii() and name.isalpha() else name.replace("$", r"\$")


def size_title(axes: Axes, L: Any, *more: str) -> str:
    return ", ".join([f"{symbol(axes.size)} = {L}"] * (L is not None) + list(more))
