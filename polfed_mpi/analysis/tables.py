"""The CSV tables of an analysis."""

import csv
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

from ..storage.atomic import check_writable, remove_outdated, write_atomically
from .estimates import Estimate
from .findings import Findings, PointFindings
from .form_factor import goe_form_factor

Row = dict[str, Any]
_SUMMARY_START = ("model", "L", "W", "realizations", "r", "r_err", "s_E", "s_E_err")


def write_tables(findings: Findings, folder: Path) -> list[str]:
    tables = {
        "summary.csv": [_summary_row(findings.model, point) for point in findings.points],
        "form_factor.csv": list(_form_factor_rows(findings)),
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
    """A spreadsheet would run text that starts like a formula."""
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
    row: Row = dict.fromkeys(_SUMMARY_START) | {
        "model": model,
        "L": point.parameters.get("L"),
        "W": point.parameters.get("W"),
        "realizations": point.realizations,
    }
    row |= {"failed": point.failed, "pending": point.pending, "nev": point.nev, "method": point.method}
    estimates = dict(point.means)
    if point.form_factor is not None:
        estimates |= {"t_H": point.heisenberg_time, "tau_Th": point.form_factor.thouless, "t_Th": point.thouless_time}
    for name, estimate in estimates.items():
        row |= _cells(name, estimate)
    row["notes"] = "; ".join(
        f"{name}: {estimate.note}" for name, estimate in estimates.items() if estimate.note and name != "tau_Th"
    )
    return _with_parameters(row, point.parameters_but("L", "W"))


def _form_factor_rows(findings: Findings) -> Iterator[Row]:
    for point in findings.points:
        if (curve := point.form_factor) is not None:
            for values in zip(curve.tau, curve.K, curve.error, goe_form_factor(curve.tau), strict=True):
                numbers = dict(zip(("tau", "K", "K_err", "K_GOE"), map(float, values), strict=True))
                row = {"model": findings.model} | {name: point.parameters.get(name) for name in "LW"}
                yield _with_parameters(row | numbers, point.parameters_but("L", "W"))


def _scaling_rows(findings: Findings) -> Iterator[Row]:
    for family in findings.families:
        entries: list[tuple[str, int | None, Estimate]] = [
            (f"{symbol} from {name}", L, estimate)
            for symbol, curves in (("W*", family.crossings), ("W_T", family.thresholds))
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
