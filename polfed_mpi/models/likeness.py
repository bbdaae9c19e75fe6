"""Tells whether two models are the same but for rounding.

Processors differ in the last bits of a cosine, a power or a LAPACK call, so one program can give two checksums.
"""

import hashlib
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..arrays import Array

Likeness = Mapping[str, Any]  # can be stored as JSON
_ROUNDING = 3e-14  # of an entry, relative to itself or to the median entry
_SUMS, _AT_ONCE = 4, 1 << 18
_COEFFICIENT = re.compile(r"(?:^|(?<= \+ ))[^* ]+")


def likeness(shape: str | bytes, numbers: Array, unit: float | None = None, rounding: float = _ROUNDING) -> Likeness:
    """A fingerprint of a model that rounding hardly changes.

    `shape` must be equal, and of the numbers a few random sums are kept. `unit` is by default their median size.
    """
    sample = np.abs(numbers[:: len(numbers) // _AT_ONCE + 1])
    unit = unit or (float(np.median(sample[sample > 0])) if sample.any() else 1.0)
    random, sums = np.random.Generator(np.random.PCG64(0)), np.zeros(_SUMS, complex)
    for first in range(0, len(numbers), _AT_ONCE):
        part = numbers[first : first + _AT_ONCE]
        weights = random.random((_SUMS, len(part))) - 0.5
        sums += weights @ _tamed(part.real, unit) + 1j * (weights @ _tamed(part.imag, unit) if part.imag.any() else 0)
    return {
        "shape": hashlib.sha256(shape.encode() if isinstance(shape, str) else shape).hexdigest()[:32],
        "sums": [float(np.log(unit)), *sums.real.tolist(), *sums.imag.tolist()],
        "slack": rounding * (max(len(numbers), 1) ** 0.5 + abs(float(np.log(unit))) / 32),
    }


def _tamed(numbers: Array, unit: float) -> Array:
    """The numbers with large ones shrunk to their logarithm, so that a hard wall does not drown the rest."""
    with np.errstate(over="ignore"):
        return np.arcsinh(np.clip(numbers / unit, -1e300, 1e300))


def likeness_of_formula(space: str, operator: str) -> Likeness:
    """The likeness of a model's terms, from their text, which all result files hold."""
    return likeness(
        f"{space} {_COEFFICIENT.sub('', operator)}", np.array([*map(complex, _COEFFICIENT.findall(operator))])
    )


def are_alike(one: Likeness, other: Likeness) -> bool:
    """Whether two models differ by no more than rounding."""
    return bool(
        one["shape"] == other["shape"] and np.abs(np.subtract(one["sums"], other["sums"])).max() <= one["slack"]
    )
