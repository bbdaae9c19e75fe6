"""The benchmark's tables, and its plot of time against L."""

from pathlib import Path
from typing import Any

import numpy as np

from ..units import format_bytes, format_seconds

_LEGEND = {
    "auto": "polfed-mpi",
    "pardiso": "shift-invert on MKL PARDISO",
    "shift-invert": "shift-invert on MUMPS",
    "scipy": "scipy's eigsh",
    "dense": "dense LAPACK",
}


Row = dict[str, Any]
COMPARISONS = {"solve": "solves", "spectrum": "spectra", "assembly": "assemblies"}  # each suite's key in the results
_CAPTIONS = {
    "solve": "Whole solves. Memory ÷ 8·N·nev is above start-up; residuals of energies are in half-widths",
    "spectrum": "All levels. The deviation is the largest from the first contender's, in half-widths or radians",
    "assembly": "Building the matrix. Peak ÷ matrix is the memory above start-up, over that of the finished matrix",
}
_HEADINGS = (
    "model", "L", "nev", "contender", "cores", "outcome", "wall s", "CPU s", "vs first", "peak GB", "÷ 8·N·nev",
    "matrix MB", "peak ÷ matrix", "products ÷ ρ̃", "products ÷ N", "outside filter", "residual", "deviation",
)  # fmt: skip


def compared(results: Row) -> list[Row]:
    return [row for section in COMPARISONS.values() for row in results[section]]


def _model(row: Row) -> str:
    return " ".join([row["model"], *(f"{name}={value}" for name, value in row["parameters"].items())])


def series(row: Row) -> str:
    """Names all that a case has but its L."""
    return f"{_model(row)}, " + (f"nev = {row['nev']}" if "nev" in row else row["kind"])


def _outcome(row: Row) -> str:
    return row["status"] + (f": {row['reason']}" if "reason" in row else "")


def one_line(row: Row) -> str:
    case = f"{series(row)}, L = {row['L']}" + (f", {row['contender']}" if "contender" in row else "")
    return f"{case}: {format_seconds(row['wall_seconds']) + ', ' if 'wall_seconds' in row else ''}{_outcome(row)}"


def _markdown(header: list[str], rows: list[list[Any]]) -> str:
    cells = [[str(cell).replace("|", "\\|") for cell in row] + [""] * (len(header) - len(row)) for row in rows]
    widths = [max(map(len, column)) for column in zip(header, *cells, strict=True)]
    lines = [header, ["-" * width for width in widths], *cells]
    return "".join(f"| {' | '.join(map(str.ljust, line, widths))} |\n" for line in lines)


def _kernel_cells(row: Row) -> list[Any]:
    cells = [_model(row), row["L"]]
    if row["status"] != "ok":
        return [*cells, _outcome(row)]
    plain, *ours = row["nanoseconds"].values()
    cells += [f"{plain:.1f}", *(cell for time in ours for cell in (f"{time:.2f}", f"{plain / time:.1f}×"))]
    rates = ("kernel_bytes_per_second", "memory_bytes_per_second")
    return [*cells, *(f"{row[name] / 1e9:.1f}" for name in rates if name in row)]


def _figures(row: Row, first: Row) -> dict[str, str]:
    """By the heading of their column. A table has the columns that any of its rows fills."""
    figures = {"model": _model(row), "L": row["L"], "nev": row.get("nev"), "contender": row["contender"]}
    figures |= {"cores": row["cores"], "outcome": _outcome(row)}
    if "wall_seconds" in row:
        wall, peak = row["wall_seconds"], row["peak_memory_bytes"]
        gained, has_density = peak - row["startup_memory_bytes"], row.get("density") and not row["is_unitary"]
        figures |= {"wall s": _seconds(wall), "CPU s": _seconds(row["cpu_seconds"]), "peak GB": f"{peak / 1e9:.2f}"}
        if "wall_seconds" in first:
            figures["vs first"] = f"{wall / first['wall_seconds']:.2f}×"
        if "nev" in row:
            figures["÷ 8·N·nev"] = f"{gained / (8 * row['size'] * row['nev']):.2f}"
            figures["residual"] = f"{row['worst_residual'] / row['half_width']:.0e}"
        if "matrix_bytes" in row:
            figures["matrix MB"] = f"{row['matrix_bytes'] / 1e6:.1f}"
            figures["peak ÷ matrix"] = f"{gained / row['matrix_bytes']:.2f}"
        if has_density:
            figures["products ÷ ρ̃"] = f"{row['matvecs'] / row['density']:.2f}"
        if row["is_unitary"] and "matvecs" in row:
            figures["products ÷ N"] = f"{row['matvecs'] / row['size']:.2f}"
        if "filter" in row.get("phase_seconds", ()):
            figures["outside filter"] = f"{1 - row['phase_seconds']['filter'] / wall:.0%}"
        if row.get("deviation") is not None:
            figures["deviation"] = f"{row['deviation']:.0e}"
    return {heading: str(figure) for heading, figure in figures.items() if figure is not None}


def _seconds(seconds: float) -> str:
    return f"{seconds:.{1 if seconds >= 10 else 2 if seconds >= 0.1 else 3}f}"


def _comparison(rows: list[Row]) -> str:
    firsts = {(series(row), row["L"]): row for row in reversed(rows)}
    figures = [_figures(row, firsts[series(row), row["L"]]) for row in rows]
    header = [heading for heading in _HEADINGS if any(heading in cells for cells in figures)]
    return _markdown(header, [[cells.get(heading, "") for heading in header] for cells in figures])


def _study_cells(row: Row) -> list[Any]:
    cells = [row["kind"], row["model"], row["L"]]
    if row["status"] != "ok":
        return [*cells, _outcome(row)]
    ours, plain = row["seconds"], row["plain_seconds"]
    return [*cells, f"{1e3 * ours:.3g}", f"{1e3 * plain:.3g}", f"{ours / plain:.3g}"]


def tables(results: Row) -> str:
    text = (
        f"{results['processor']}, {results['cores']} core(s). "
        f"Caps for each run: {results['time_cap_seconds']:g} s and {format_bytes(results['memory_cap_bytes'])}.\n"
    )
    if results["kernel"]:
        plain = " or ".join(dict.fromkeys(row["plain"] for row in results["kernel"] if "plain" in row)) or "plain"
        header = ["model", "L", plain, "double", "gain", "single", "gain", "kernel GB/s", "memory GB/s"]
        text += "\nOne filter step, or period of a circuit, in nanoseconds per row and vector:\n\n"
        text += _markdown(header, [_kernel_cells(row) for row in results["kernel"]])
    if results["studies"]:
        text += "\nOne entropy against an SVD in the full space; one realization of a sweep against bare LAPACK:\n\n"
        header = ["what", "model", "L", "ms", "plain ms", "ratio"]
        text += _markdown(header, [_study_cells(row) for row in results["studies"]])
    for suite, section in COMPARISONS.items():
        if results[section]:
            text += f"\n{_CAPTIONS[suite]}:\n\n{_comparison(results[section])}"
    return text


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
