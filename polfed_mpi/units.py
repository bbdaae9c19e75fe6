"""Sizes in bytes and durations, as people write and read them."""

import re

from .errors import InputError

_SIZE = re.compile(r"\s*(\d{1,20}(?:\.\d*)?|\.\d+)\s*([KMGT])(?:I?B)?\s*", re.IGNORECASE)
_SECONDS_IN = {"s": 1, "m": 60, "h": 3600, "d": 86400}


def parse_seconds(text: str) -> float:
    """Read a duration as SLURM does ("23:30:00", "2-12", or "90" for minutes), or with a unit ("90s", "1.5h")."""
    seconds = 0.0
    if match := re.fullmatch(r"\s*(\d{1,9}(?:\.\d*)?)\s*([smhd])\s*", text, re.IGNORECASE | re.ASCII):
        seconds = float(match[1]) * _SECONDS_IN[match[2].lower()]
    elif match := re.fullmatch(r"\s*(?:(\d{1,9})-)?(\d{1,9}(?::\d{1,9}){0,2})\s*", text, re.ASCII):
        parts = match[2].split(":")
        units = "hms" if match[1] or len(parts) == 3 else "ms"
        seconds = 86400 * int(match[1] or 0) + sum(int(n) * _SECONDS_IN[u] for n, u in zip(parts, units, strict=False))
    if not seconds:
        raise InputError(f"cannot read {text!r} as a time above zero: write it like 23:30:00, 2-12:00:00 or 90s")
    return seconds


def parse_bytes(text: str) -> int:
    """Read "8G", "1.5 GiB" or "500MB". Units are powers of 1024, as in SLURM."""
    match = _SIZE.fullmatch(text)
    if not match:
        raise InputError(f"cannot read {text!r} as an amount of memory: write it like 500M or 8G")
    return int(float(match[1]) * 1024 ** (1 + "KMGT".index(match[2].upper())))


def format_bytes(count: float) -> str:
    """A size in the unit that suits it, such as "1.5 GiB"."""
    power = next((p for p in (4, 3, 2) if count >= 1024**p), 1)
    amount = min(count, 1e300) / 1024**power
    digits = ".3g" if amount < 100 or amount >= 1e6 else ".0f"
    return f"{amount:{digits}} {' KMGT'[power]}iB"


def format_seconds(seconds: float) -> str:
    """A duration in seconds if it is short, and otherwise as hours:minutes:seconds."""
    if seconds < 100:
        return f"{seconds:.2f} s" if seconds < 10 else f"{seconds:.1f} s"
    minutes, rest = divmod(round(seconds), 60)
    return f"{minutes // 60}:{minutes % 60:02}:{rest:02}"
