"""Models by name, for the command line: ours, or a user's `file.py:function`."""

import functools
import inspect
import numbers
import os
from collections.abc import Callable, Mapping, Set
from typing import Any, ParamSpec, TypeVar

import numpy as np

from ..arrays import as_sequence
from ..errors import InputError
from ..validation import is_list, one_of, suggestion
from .model import Model
from .user_modules import user_code, user_function

P = ParamSpec("P")
M = TypeVar("M", bound=Model)
NAMED_MODELS: dict[str, Callable[..., Model]] = {}
# Parameters that release 0.1.0 lacked. At these values its models record what they did then.
_UNRECORDED = {"spin": 0.5, "dimension": 3}
_MORE_THAN_FIELDS = ("kicked-ising", "anderson-rrg")  # W sets the couplings; the seed draws the graph


def named_model(build: Callable[P, M]) -> Callable[P, M]:
    """Offer `build` on the command line, and make its models record their arguments."""
    name = build.__name__.replace("_", "-")

    @functools.wraps(build)
    def recording(*args: P.args, **kwargs: P.kwargs) -> M:
        copied: Any = {key: _snapshot(value, key) for key, value in kwargs.items()}
        model = build(*args, **copied)
        _record(model, name, inspect.signature(build).bind(*args, **copied))
        model.parameters = {key: _storable(value) for key, value in model.parameters.items()}
        for key, default in _UNRECORDED.items():
            if model.parameters.get(key) == default:
                del model.parameters[key]
        return model

    NAMED_MODELS[name] = recording
    return recording


def _snapshot(value: Any, name: str, depth: int = 3) -> Any:
    """A copy of an argument, with lists for its generators, so that it can be recorded after it has been used."""
    if np.isscalar(value) or not depth:
        return value
    if isinstance(value, Mapping) and isinstance(value, Set):  # the edges of a networkx graph
        value = list(value)
    if isinstance(value, set | frozenset | Mapping) or hasattr(value, "columns"):  # the model takes or refuses these
        return value
    if not is_list(items := as_sequence(value, name, any_order=True)):
        return value
    if isinstance(items, np.ndarray) and items.dtype != object:
        return items.copy()
    copies = (_snapshot(item, name, depth - 1) for item in items)
    return tuple(copies) if isinstance(value, tuple) else list(copies)


def _storable(value: Any) -> Any:
    """An argument that a named model has accepted, in a form that comes back from JSON with the same meaning."""
    if isinstance(value, Mapping):  # only bonds may be one
        value = [(*sites, coupling) for sites, coupling in value.items()]
    if isinstance(value, list | tuple | set | frozenset):
        return (tuple if isinstance(value, tuple) else list)(map(_storable, value))
    if is_list(value):
        return np.asarray(value).real
    is_other_number = isinstance(value, numbers.Number) and not isinstance(value, numbers.Integral | float)
    return complex(value).real if is_other_number else value


def _record(model: Model, name: str, arguments: inspect.BoundArguments) -> None:
    """Notes on the model the name and the arguments that built it."""
    arguments.apply_defaults()
    given = {key: value for key, value in arguments.arguments.items() if value is not None}
    model.name, model.parameters = name, given
    declared = arguments.signature.parameters
    model.call = ", ".join(
        f"{key}={_in_brief(value)}" for key, value in given.items() if not _is_default(value, declared[key].default)
    )


def _is_default(value: Any, default: Any) -> bool:
    return value is default or (np.isscalar(value) and np.isscalar(default) and value == default)


def _in_brief(value: Any) -> str:
    if isinstance(value, str | os.PathLike):
        return repr(os.fspath(value))
    return str(value) if isinstance(value, numbers.Number) else "…"


def adds_random_fields(name: str) -> bool:
    """Whether this is a named model in which W and the seed do nothing but draw its `fields`."""
    is_simple = name in NAMED_MODELS and name not in _MORE_THAN_FIELDS
    return is_simple and "fields" in inspect.signature(NAMED_MODELS[name]).parameters


def build_model(name: str, parameters: Mapping[str, Any]) -> Any:
    """The named model, or whatever the user's function returns."""
    if ":" not in name and not name.endswith(".py"):
        build = NAMED_MODELS[one_of("the model", name.lower().replace("_", "-"), NAMED_MODELS)]
        _bind(build, name, parameters)
        return build(**parameters)
    path, function = user_function(name, "model")
    with user_code(path):
        arguments = _bind(function, name, parameters)
        built = function(**parameters)
    if isinstance(built, Model):
        _record(built, name, arguments)
    return built


def _bind(build: Callable[..., Any], name: str, parameters: Mapping[str, Any]) -> inspect.BoundArguments:
    """Matches the parameters to the function's own, and refuses those that are unknown or missing."""
    signature = inspect.signature(build)
    known = signature.parameters
    if not any(parameter.kind is parameter.VAR_KEYWORD for parameter in known.values()):
        for key in parameters:
            if key not in known:
                raise InputError(
                    f"the model {name} has no parameter {key}{suggestion(key, known)}; "
                    f"it takes {', '.join(known) or 'none'}"
                )
    try:
        return signature.bind(**parameters)
    except TypeError as error:
        raise InputError(f"the model {name} is {error}") from None
