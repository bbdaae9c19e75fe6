"""The CSV tables of an analysis."""

import csv
import math
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

from ..files.atomic import check_writable, remove_outdated, write_atomically
from .families import ENERGY_DENSITY
from .findings import Findings
from .fits.estimates import Curve, Estimate
from .points import PointFindings
from .spectra.ensembles import GOE, GUE, POISSON

Row = dict[str, Any]
_SUMMARY_START = ("model", "L", "W", "realizations", "r", "r_err", "s_E", "s_E_err")


def write_tables(findings: Findings, folder: Path) -> list[str]:
    """Writes each table that has rows, removes outdated ones, and returns the names."""
    tables = {
        "summary.csv": [_summary_row(findings.model, point) for point in findings.points],
        **{name: _point_rows(findings, rows_of) for name, rows_of in _POINT_TABLES.items()},
        "gap_ratio_map.csv": list(_map_rows(findings)),
        "scaling.csv": list(_scaling_rows(findings)),
    }
    for name, rows in tables.items():
        check_writable(folder / name, overwrite=True)
        if rows:
            write_atomically(folder / name, partial(_write_csv, rows), overwrite=True)
        else:
            remove_outdated(folder / name)
    return [name for name, rows in tables.items() if rows]


def _as_text(cell: Any) -> Any:
    """Quotes text that a spreadsheet would run as a formula."""
    return f"'{cell}" if isinstance(cell, str) and cell.startswith(("=", "+", "-", "@", "\t", "\r")) else cell


def _write_csv(rows: list[Row], path: Path) -> None:
    columns = list(dict.fromkeys(name for row in rows for name in row))
    with path.open("w", newline="", encoding="utf-8") as file:
        lines: list[list[Any]] = [columns, *([row.get(name) for name in columns] for row in rows)]
        csv.writer(file, lineterminator="\n").writerows(map(_as_text, line) for line in lines)


def _cells(name: str, estimate: Estimate) -> Row:
    return {name: estimate.value, f"{name}_err": estimate.error}


def _with_parameters(row: Row, parameters: dict[str, Any]) -> Row:
    return row | {f"model_{name}" if name in row else name: value for name, value in parameters.items()}


def _summary_row(model: str, point: PointFindings) -> Row:
    row: Row = dict.fromkeys(_SUMMARY_START) | _place(model, point) | {"realizations": point.realizations}
    row |= {"failed": point.failed, "pending": point.pending, "nev": point.nev, "method": point.sample.method}
    estimates = dict(point.means)
    if point.form_factor is not None:
        estimates |= {"t_H": point.heisenberg_time, "tau_Th": point.thouless_tau, "t_Th": point.thouless_time}
    for name, estimate in estimates.items():
        row |= _cells(name, estimate)
    row["notes"] = "; ".join(
        f"{name}: {estimate.note}" for name, estimate in estimates.items() if estimate.note and name != "tau_Th"
    )
    return _with_parameters(row, point.parameters_but("L", "W"))


def _place(model: str, point: PointFindings) -> Row:
    return {"model": model} | {name: point.parameters.get(name) for name in "LW"}


def _point_rows(findings: Findings, rows_of: Callable[[PointFindings], Iterable[Row]]) -> list[Row]:
    return [
        _with_parameters(_place(findings.model, point) | row, point.parameters_but("L", "W"))
        for point in findings.points
        for row in rows_of(point)
    ]


def _curve_rows(curve: Curve | None, x: str, y: str, reference: str | None = None) -> list[Row]:
    """`reference` names the member of each ensemble that is set beside the curve."""
    if curve is None:
        return []
    columns = {x: curve.x, y: curve.y, f"{y}_err": curve.error}
    if reference:
        columns |= {f"{y}_{each.name}": getattr(each, reference)(curve.x) for each in (GOE, GUE, POISSON)}
    return [
        {name: float(value) if math.isfinite(value) else None for name, value in zip(columns, values, strict=True)}
        for values in zip(*columns.values(), strict=True)
    ]


def _observable_rows(point: PointFindings) -> Iterator[Row]:
    for name, components in point.observables.items():
        for index, estimate in components.items():
            yield {"observable": name, "component": index, **_cells("mean", estimate), "note": estimate.note}


def _off_diagonal_rows(point: PointFindings) -> Iterator[Row]:
    for operator, elements in point.elements.items():
        yield from ({"operator": operator} | row for row in _curve_rows(elements.variance, "omega", "variance"))


_POINT_TABLES: dict[str, Callable[[PointFindings], Iterable[Row]]] = {
    "observables.csv": _observable_rows,
    "gap_ratio_distribution.csv": lambda point: _curve_rows(point.ratio_distribution, "r", "P", "gap_ratio_density"),
    "form_factor.csv": lambda point: _curve_rows(point.form_factor, "tau", "K", "form_factor"),
    "number_variance.csv": lambda point: _curve_rows(point.number_variance, "length", "Sigma2", "number_variance"),
    "off_diagonal.csv": _off_diagonal_rows,
}


def _map_rows(findings: Findings) -> Iterator[Row]:
    for ratio_map in findings.maps:
        for point, curve in ratio_map.columns:
            others = point.parameters_but("L", "W", ENERGY_DENSITY)
            for row in _curve_rows(curve, ENERGY_DENSITY, "r"):
                yield _with_parameters(_place(findings.model, point) | row, others)


def _scaling_rows(findings: Findings) -> Iterator[Row]:
    for family in findings.families:
        positions = {name: family.positions(name) for name in family.crossings}
        entries: list[tuple[str, float | None, Estimate]] = [
            (f"{symbol} from {name}", L, estimate)
            for symbol, curves in (("W*", positions), ("W_T", family.thresholds))
            for name, curve in curves.items()
            for L, estimate in curve.items()
        ]
        for quantity, L, estimate in entries + [(name, None, estimate) for name, estimate in family.fits.items()]:
            row = {
                "model": findings.model,
                "quantity": quantity,
                "L": L,
                **_cells("value", estimate),
                "note": estimate.note,
            }
            yield _with_parameters(row, family.parameters)
