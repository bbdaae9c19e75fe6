"""The array type used in annotations, and arrays from what users pass."""

from collections.abc import Iterable, Mapping, Set
from itertools import islice
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from .errors import InputError

Array: TypeAlias = NDArray[Any]
LARGEST_DATUM = 1e50  # in a fit, whose powers and squares must not overflow
_LONGEST_LIST = 10**7  # an array may be longer; this ends an endless generator


def as_numbers(values: Any, what: str) -> Array:
    """A copy of real or complex numbers, as an array of their own type."""
    try:
        array = np.array(values)
    except ValueError:  # parts of unequal lengths
        array = np.array(None)
    if array.dtype.kind not in "biufc":
        raise InputError(f"{what} must be a number or an array of numbers, and this {type(values).__name__} is not")
    return array


def as_sequence(values: Any, what: str, any_order: bool = False) -> Any:
    """An array as it is, and any other iterable as a list. Refuses those whose members would be misread."""
    if isinstance(values, Mapping) and not isinstance(values, Set):  # the nodes or edges of a graph are both
        raise InputError(f"{what} cannot be a dict; pass a list of its values, or of its keys")
    if isinstance(values, Set) and not any_order and not hasattr(values, "mapping"):  # a dict's keys have an order
        raise InputError(f"{what} cannot be a set, which has no order; pass a list")
    if np.ma.is_masked(values):
        raise InputError(f"{what} cannot have masked entries; leave them out")
    if hasattr(values, "tocsr"):
        raise InputError(f"{what} cannot be a sparse matrix")
    if hasattr(values, "__array__"):  # a table of pandas would iterate over the names of its columns
        return np.asarray(values)
    if isinstance(values, list | tuple | str | bytes) or not isinstance(values, Iterable):
        return values
    if len(listed := list(islice(values, _LONGEST_LIST + 1))) > _LONGEST_LIST:
        raise InputError(f"{what} cannot be a {type(values).__name__} of over {_LONGEST_LIST:,} entries")
    return listed


def real_array(values: Any, what: str, any_order: bool = False, advice: str = "") -> Array:
    """Real numbers of any shape, as floats."""
    listed = as_sequence(values, what, any_order)
    try:
        array = np.asarray(listed)
        if array.dtype.kind in "biuf" or all(isinstance(entry, Real) for entry in array.flat):
            return array.astype(float, copy=False)
    except OverflowError:
        raise InputError(f"{what} cannot hold a number that is too large for a float") from None
    except ValueError:  # parts of unequal lengths
        pass
    raise InputError(f"{what} must be an array of real numbers, and this {type(values).__name__} is not{advice}")


def finite_list(values: Any, what: str) -> Array:
    """Finite real numbers along one axis, as floats. A single number is a list of one."""
    array = np.atleast_1d(real_array(values, what))
    if array.ndim != 1 or not (abs(array) < LARGEST_DATUM).all():
        raise InputError(f"{what} must be a list of finite real numbers, below {LARGEST_DATUM:g}")
    return array
