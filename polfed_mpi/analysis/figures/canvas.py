"""The look that all figures share."""

from collections.abc import Sequence
from typing import Any

import matplotlib
import numpy as np
from matplotlib.figure import Figure

from ..estimates import Estimate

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
}
MARKERS = "osD^v<>ph"
GUIDE = {"color": "0.35", "linestyle": "--", "linewidth": 0.8}


def new_panels(count: int, columns: int = 2) -> tuple[Figure, list[Any]]:
    columns = min(count, columns)
    rows = -(-count // columns)
    figure = Figure((max(3.5 * columns, 4.2), 2.7 * rows + 0.2), layout="constrained")
    return figure, [figure.add_subplot(rows, columns, index + 1) for index in range(count)]


def colours_for(values: Sequence[float], palette: str) -> dict[float, Any]:
    distinct = sorted(set(values))
    return dict(zip(distinct, matplotlib.colormaps[palette](np.linspace(0, 0.88, len(distinct))), strict=True))


def plot_estimates(axes: Any, x: Sequence[float], estimates: Sequence[Estimate], **style: Any) -> None:
    known = [
        (at, estimate.value, estimate.error or 0.0)
        for at, estimate in zip(x, estimates, strict=True)
        if estimate.value is not None
    ]
    if known:
        axes.errorbar(*np.transpose(known), capsize=1.5, elinewidth=0.8, **style)


def add_legend(figure: Figure, panels: Sequence[Any], title: str) -> None:
    entries = {
        label: handle for axes in panels for handle, label in zip(*axes.get_legend_handles_labels(), strict=True)
    }
    if entries:
        figure.legend(entries.values(), entries, title=title, loc="outside right center", ncols=1 + len(entries) // 14)


def symbol(name: str | None) -> str:
    """A parameter's name as a label. Only a single letter is set as mathematics: a longer name may hold anything."""
    if name is None:
        return "size"
    return f"${name}$" if len(name) == 1 and name.isascii() and name.isalpha() else name.replace("$", r"\$")
