"""The benchmark's plot: a panel of time against L for each comparison, and one for the kernel."""

from pathlib import Path
from typing import Any

import numpy as np

from .report import Row, compared, series

_LEGEND = {
    "auto": "polfed-mpi",
    "pardiso": "shift-invert on MKL PARDISO",
    "shift-invert": "shift-invert on MUMPS",
    "scipy": "scipy's eigsh",
    "dense": "dense LAPACK",
}


def plot(results: Row, path: Path) -> None:
    from matplotlib.figure import Figure
    from matplotlib.ticker import MaxNLocator

    cases = list(dict.fromkeys(map(series, compared(results))))
    panels = len(cases) + bool(results["kernel"])
    columns = min(panels, 2)
    figure = Figure((5.2 * columns, 3.6 * -(-panels // columns)), layout="constrained")
    for index in range(panels):
        axes = figure.add_subplot(-(-panels // columns), columns, index + 1, xlabel="L", yscale="log")
        if index < len(cases):
            _plot_comparison(axes, results, cases[index])
        else:
            _plot_kernel(axes, [row for row in results["kernel"] if row["status"] == "ok"])
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
        if index in (0, len(cases)) and axes.get_legend_handles_labels()[0]:
            axes.legend(fontsize="small", loc="lower right" if index < len(cases) else "best")
    figure.savefig(path, format="png", dpi=110)


def _plot_comparison(axes: Any, results: Row, case: str) -> None:
    names = list(dict.fromkeys(row["contender"] for row in compared(results)))
    for index, name in enumerate(names):
        rows = [row for row in compared(results) if (series(row), row["contender"]) == (case, name)]
        done = np.array([(row["L"], row["wall_seconds"]) for row in rows if row["status"] == "ok"]).reshape(-1, 2)
        axes.plot(*done.T, "o-", color=f"C{index}", label=_legend(name), linewidth=1.5 if index else 3)
        for row in (row for row in rows if row["status"] == "time cap"):
            place = row["L"] + 0.09 * (index - len(names) / 2)
            axes.plot(place, row["time_cap_seconds"], "^", color=f"C{index}", markerfacecolor="none")
    if any(row["status"] == "time cap" for row in compared(results)):
        axes.plot([], [], "^", color="grey", markerfacecolor="none", label="stopped at its time cap")
    axes.set(title=case, ylabel="wall time (s)")
    axes.grid(alpha=0.3)


def _legend(label: str) -> str:
    name, *settings = label.split(":")
    return ", ".join(
        [_LEGEND.get(name, name), *(each for each in settings if not each.startswith(("time_cap", "time-cap")))]
    )


def _plot_kernel(axes: Any, rows: list[Row]) -> None:
    for index, model in enumerate(dict.fromkeys(row["model"] for row in rows)):
        own = [row for row in rows if row["model"] == model]
        for name, style in zip(own[0]["nanoseconds"], ("s:", "o-", "^--"), strict=False):
            times = [row["nanoseconds"][name] for row in own]
            label = own[0].get("plain", name) if name == "petsc" else name
            axes.plot([row["L"] for row in own], times, style, color=f"C{index}", label=f"{model}, {label}")
    axes.set(title="one filter step", ylabel="ns per row and vector")
