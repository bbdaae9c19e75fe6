"""On-site fields: drawn from a seed, given as numbers, or read from a file."""

import os
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from ...arrays import Array, as_sequence
from ...errors import InputError
from ...readers.field_lists import read_fields
from ...validation import random_seed, real_number
from ..operators import ZERO, Operator, Sz

Fields: TypeAlias = "ArrayLike | os.PathLike[str] | None"


def random_source(seed: int) -> np.random.Generator:
    """The generator that draws a model's disorder from its seed."""
    # Named outright, so that a new default in numpy cannot change anyone's disorder.
    return np.random.Generator(np.random.PCG64(random_seed(seed)))


def site_fields(count: int, W: float, seed: int, fields: Fields, *, box: float = 1.0) -> Array:
    """The given fields, or `count` numbers uniform in [−box W, box W]."""
    W = real_number("W", W, 0, 1e100)
    if fields is None:
        return random_source(seed).uniform(-box * W, box * W, count)
    if W:
        raise InputError("give either W or fields, not both")
    if isinstance(fields, str | os.PathLike):
        return read_fields(os.fspath(fields), count)
    listed = as_sequence(fields, "fields")
    try:
        given = np.array(listed)
    except ValueError:
        raise InputError(f"fields must be {count} real numbers, one a site, not lists of unequal lengths") from None
    if given.dtype.kind not in "iuf" or given.size != count or np.squeeze(given).ndim > 1:
        raise InputError(f"fields must be {count} real numbers, one a site, not {given.dtype} of shape {given.shape}")
    given = given.astype(float).ravel()
    for site in np.flatnonzero(~np.isfinite(given)):
        raise InputError(f"the field on site {site} is {given[site]}")
    return given


def zeeman(fields: Array, first_site: int = 0) -> Operator:
    """Σ h_i Sz_i."""
    return sum((h * Sz(site) for site, h in enumerate(fields, first_site)), ZERO)
