"""The benchmark's tables and plot."""

from pathlib import Path
from typing import Any

import numpy as np

from ..units import format_bytes, format_seconds

Row = dict[str, Any]


def _outcome(row: Row) -> str:
    return row["status"] + (f": {row['reason']}" if "reason" in row else "")


def one_line(row: Row) -> str:
    case = f"{row['model']}, L = {row['L']}, " + (
        f"nev = {row['nev']}, {row['contender']}" if "nev" in row else row["kind"]
    )
    return f"{case}: {format_seconds(row['wall_seconds']) + ', ' if 'wall_seconds' in row else ''}{_outcome(row)}"


def _markdown(header: list[str], rows: list[list[Any]]) -> str:
    cells = [[str(cell).replace("|", "\\|") for cell in row] + [""] * (len(header) - len(row)) for row in rows]
    widths = [max(map(len, column)) for column in zip(header, *cells, strict=True)]
    lines = [header, ["-" * width for width in widths], *cells]
    return "".join(f"| {' | '.join(map(str.ljust, line, widths))} |\n" for line in lines)


def _kernel_cells(row: Row) -> list[Any]:
    if row["status"] != "ok":
        return [row["model"], row["L"], _outcome(row)]
    petsc, double, single = (row["nanoseconds"][name] for name in ("petsc", "double", "single"))
    times = [f"{petsc:.1f}", f"{double:.2f}", f"{petsc / double:.1f}×", f"{single:.2f}", f"{petsc / single:.1f}×"]
    rates = [f"{row[name] / 1e9:.1f}" for name in ("kernel_bytes_per_second", "memory_bytes_per_second")]
    return [row["model"], row["L"], *times, *rates]


def _solve_cells(row: Row, first: Row) -> list[Any]:
    cells = [row["model"], row["L"], row["nev"], row["contender"], row["cores"], _outcome(row)]
    if "wall_seconds" not in row:
        return cells
    wall, peak = row["wall_seconds"], row["peak_memory_bytes"]
    filtered = "density" in row
    return [
        *cells,
        f"{wall:.1f}",
        f"{row['cpu_seconds']:.1f}",
        f"{wall / first['wall_seconds']:.2f}×" if "wall_seconds" in first else "",
        f"{peak / 1e9:.2f}",
        f"{(peak - row['startup_memory_bytes']) / (8 * row['size'] * row['nev']):.2f}",
        f"{row['matvecs'] / row['density']:.2f}" if filtered and row["density"] else "",
        f"{1 - row['phase_seconds'].get('filter', 0) / wall:.0%}" if filtered else "",
        f"{row['worst_residual'] / row['half_width']:.0e}",
        f"{row['deviation']:.0e}" if row.get("deviation") is not None else "",
    ]


def _study_cells(row: Row) -> list[Any]:
    cells = [row["kind"], row["model"], row["L"]]
    if row["status"] != "ok":
        return [*cells, _outcome(row)]
    ours, plain = row["seconds"], row["plain_seconds"]
    return [*cells, f"{1e3 * ours:.3g}", f"{1e3 * plain:.3g}", f"{ours / plain:.3g}"]


def _case(row: Row) -> tuple[str, int, int]:
    return row["model"], row["L"], row["nev"]


def tables(results: Row) -> str:
    text = (
        f"{results['processor']}, {results['cores']} core(s). "
        f"Caps for each run: {results['time_cap_seconds']:g} s and {format_bytes(results['memory_cap_bytes'])}.\n"
    )
    if results["kernel"]:
        plain = results["kernel"][0].get("plain", "PETSc")
        header = ["model", "L", plain, "double", "gain", "single", "gain", "kernel GB/s", "memory GB/s"]
        text += "\nOne filter step, in nanoseconds per row and vector:\n\n"
        text += _markdown(header, [_kernel_cells(row) for row in results["kernel"]])
    if results["studies"]:
        text += "\nOne entropy against an SVD in the full space; one realization of a sweep against bare LAPACK:\n\n"
        header = ["what", "model", "L", "ms", "plain ms", "ratio"]
        text += _markdown(header, [_study_cells(row) for row in results["studies"]])
    if results["solves"]:
        header = ["model", "L", "nev", "contender", "cores", "outcome", "wall s", "CPU s", "vs first", "peak GB"]
        header += ["÷ 8·N·nev", "products ÷ ρ̃", "outside filter", "residual", "deviation"]
        firsts = {_case(row): row for row in reversed(results["solves"])}
        text += "\nWhole solves. Memory ÷ 8·N·nev is above start-up; residuals are in half-widths:\n\n"
        text += _markdown(header, [_solve_cells(row, firsts[_case(row)]) for row in results["solves"]])
    return text


def plot(results: Row, path: Path) -> None:
    from matplotlib.figure import Figure
    from matplotlib.ticker import MaxNLocator

    cases = list(dict.fromkeys((row["model"], row["nev"]) for row in results["solves"]))
    panels = len(cases) + bool(results["kernel"])
    columns = min(panels, 2)
    figure = Figure((5.2 * columns, 3.6 * -(-panels // columns)), layout="constrained")
    for index in range(panels):
        axes = figure.add_subplot(-(-panels // columns), columns, index + 1, xlabel="L", yscale="log")
        if index < len(cases):
            _plot_solves(axes, results, *cases[index])
        else:
            _plot_kernel(axes, [row for row in results["kernel"] if row["status"] == "ok"])
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
        if index in (0, len(cases)) and axes.get_legend_handles_labels()[0]:
            axes.legend(fontsize="small", loc="lower right" if index < len(cases) else "best")
    figure.savefig(path, format="png", dpi=110)


def _plot_solves(axes: Any, results: Row, model: str, nev: int) -> None:
    cap = results["time_cap_seconds"]
    names = list(dict.fromkeys(row["contender"] for row in results["solves"]))
    for index, name in enumerate(names):
        rows = [row for row in results["solves"] if (row["model"], row["nev"], row["contender"]) == (model, nev, name)]
        done = np.array([(row["L"], row["wall_seconds"]) for row in rows if row["status"] == "ok"]).reshape(-1, 2)
        axes.plot(*done.T, "o-", color=f"C{index}", label=name)
        capped = [row["L"] + 0.09 * (index - len(names) / 2) for row in rows if row["status"] == "time cap"]
        axes.plot(capped, [cap] * len(capped), "^", color=f"C{index}", markerfacecolor="none")
    axes.axhline(cap, color="grey", linestyle=":", label="time cap (△: stopped there)")
    axes.set(title=f"{model}, nev = {nev}", ylabel="wall time (s)")


def _plot_kernel(axes: Any, rows: list[Row]) -> None:
    for index, model in enumerate(dict.fromkeys(row["model"] for row in rows)):
        own = [row for row in rows if row["model"] == model]
        for name, style in (("petsc", "s:"), ("double", "o-"), ("single", "^--")):
            times = [row["nanoseconds"][name] for row in own]
            label = own[0].get("plain", name) if name == "petsc" else name
            axes.plot([row["L"] for row in own], times, style, color=f"C{index}", label=f"{model}, {label}")
    axes.set(title="one filter step", ylabel="ns per row and vector")
