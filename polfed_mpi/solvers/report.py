"""A result in words. A line is left out where `info` lacks its facts."""

from collections.abc import Mapping
from typing import Any

from ..arrays import Array
from ..units import format_bytes, format_seconds

Lines = dict[str, str]


def holds_phases(info: Mapping[str, Any]) -> bool:
    return bool(info.get("values_are") == "phases")


def describe_values(values: Array, info: Mapping[str, Any], digits: int) -> str:
    noun = "phases" if holds_phases(info) else "levels"
    return f"{len(values)} {noun} in {_span(values.min(), values.max(), digits)}" if len(values) else f"no {noun}"


def report_lines(values: Array, residuals: Array, info: Mapping[str, Any]) -> Lines:
    return _request(values, info) | _method(info) | _work(info) | _accuracy(residuals, info) | _cost(info)


def _span(low: float, high: float, digits: int = 10) -> str:
    return f"[{low:.{digits}g}, {high:.{digits}g}]"


def _request(values: Array, info: Mapping[str, Any]) -> Lines:
    found = f"{len(values)} in {_span(values.min(), values.max())}" if len(values) else "none"
    verdict = "complete" if info.get("complete") else "not shown to be complete"
    lines = {"phases" if holds_phases(info) else "levels": f"{found}, {verdict}"}
    within = ""
    if "spectrum_min" in info and not holds_phases(info):
        within = f" in the spectrum {_span(info['spectrum_min'], info['spectrum_max'])}"
    if info.get("interval") is not None:
        lines["interval"] = _span(*info["interval"]) + within
    elif info.get("target") is not None and not info.get("errors_are_estimates"):
        lines["target"] = f"{info['target']:.10g}{within}"
    return lines


def _method(info: Mapping[str, Any]) -> Lines:
    if "method" not in info:
        return {}
    lines = {"method": f"{info['method']} on {info.get('ranks', 1)} rank(s) × {info.get('threads', 1)} thread(s)"}
    lines["method"] += ", split recurrence" * (info.get("recurrence") == "split")
    lines["method"] += _phrases(info, backend=", {} back end", finished_by="; {} took over", slices=", in {} slice(s)")
    block = _phrases(info, block_size=", block size {}", grid=", grid {}", kernel=", {} kernel")
    if "order" in info:
        lines["filter"] = _phrases(info, order="order {}", cutoff=", cut-off {:.2f}", snapshots=", {} snapshot vectors")
        lines["filter"] += block + _phrases(info, precision=", {} precision")
    elif "moments" in info:
        lines["moments"] = f"{info['moments']}{block}" + _phrases(info, misfit=", misfit {:.1e}")
    if "ordering" in info:
        lines["factors"] = f"{info.get('factorizer', 'MUMPS')} with the {info['ordering']} ordering"
        lines["factors"] += _phrases(info, shift=", at {:.10g}")
    return lines


def _phrases(info: Mapping[str, Any], **templates: str) -> str:
    return "".join(template.format(info[name]) for name, template in templates.items() if name in info)


def _work(info: Mapping[str, Any]) -> Lines:
    if "matvecs" not in info:
        return {}
    lines = {"products": f"{info['matvecs']} with {'U' if holds_phases(info) else 'H'}"}
    if holds_phases(info) and info["matvecs"] and info.get("size"):
        lines["products"] += f" ({info['matvecs'] / info['size']:.2f} × the number of rows)"
    elif info.get("density"):
        lines["products"] += f" ({info['matvecs'] / info['density']:.2f} × the density of states)"
    if info.get("restarts"):
        lines["products"] += f", {info['restarts']} thick restart(s)"
    if info.get("resumes"):
        lines["resumed"] = f"{info['resumes']} time(s); the products and times include the earlier runs"
    return lines


def _accuracy(residuals: Array, info: Mapping[str, Any]) -> Lines:
    if not len(residuals):
        return {}
    text = f"{residuals.max():.1e}"
    half_width = (info.get("spectrum_max", 0) - info.get("spectrum_min", 0)) / 2
    if half_width and not holds_phases(info):
        text += f" ({residuals.max() / half_width:.1e} of the half-width)"
    return {"worst error estimate" if info.get("errors_are_estimates") else "worst residual": text}


def _cost(info: Mapping[str, Any]) -> Lines:
    lines = {}
    if total := info.get("total_seconds"):
        lines["time"] = format_seconds(total)
        for phase, seconds in sorted(info.get("phase_seconds", {}).items(), key=lambda item: -item[1]):
            lines[f"  {phase}"] = f"{format_seconds(seconds):>9} {seconds / total:4.0%}"
    if "peak_memory_bytes" in info:
        lines["peak memory"] = f"{format_bytes(info['peak_memory_bytes'])} over all ranks"
    return lines
