"""Models by name, for the command line: ours, or a user's `file.py:function`."""

import functools
import inspect
import runpy
import signal
import sys
import traceback
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, ParamSpec

from ..errors import InputError, PolfedError, Stopped
from ..validation import one_of, suggestion
from .model import Model
from .user_modules import imports_from_source

P = ParamSpec("P")
NAMED_MODELS: dict[str, Callable[..., Model]] = {}
# Parameters that release 0.1.0 lacked. At these values its models record what they did then.
_UNRECORDED = {"spin": 0.5, "dimension": 3}
_MORE_THAN_FIELDS = ("kicked-ising", "anderson-rrg")  # W sets the couplings; the seed draws the graph


def named_model(build: Callable[P, Model]) -> Callable[P, Model]:
    """Offer `build` on the command line, and make its models record their arguments."""
    name = build.__name__.replace("_", "-")

    @functools.wraps(build)
    def recording(*args: P.args, **kwargs: P.kwargs) -> Model:
        # An iterator could be neither recorded nor pickled.
        listed: Any = {key: list(value) if isinstance(value, Iterator) else value for key, value in kwargs.items()}
        model = build(*args, **listed)
        _record(model, name, inspect.signature(build).bind(*args, **listed))
        for key, default in _UNRECORDED.items():
            if model.parameters.get(key) == default:
                del model.parameters[key]
        return model

    NAMED_MODELS[name] = recording
    return recording


def _record(model: Model, name: str, arguments: inspect.BoundArguments) -> None:
    arguments.apply_defaults()
    given = {key: value for key, value in arguments.arguments.items() if value is not None}
    model.name, model.parameters = name, given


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


def user_function(name: str, role: str) -> tuple[Path, Callable[..., Any]]:
    """The file and the function that `file.py:function` names. Call the function within `user_code`."""
    path, _, function = name.rpartition(":")
    if not path or not function:
        raise InputError(f"name a function too, as in {name.rstrip(':')}:FUNCTION")
    if not Path(path).is_file():
        raise InputError(f"the {role} file {path} does not exist")
    with user_code(Path(path)):
        defined = {key: value for key, value in runpy.run_path(path).items() if callable(value)}
    if function not in defined:
        raise InputError(f"{path} has no function {function}{suggestion(function, defined)}")
    return Path(path), defined[function]


def _bind(build: Callable[..., Any], name: str, parameters: Mapping[str, Any]) -> inspect.BoundArguments:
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


@contextmanager
def user_code(path: Path) -> Iterator[None]:
    """Lets the file import its neighbours, and reports its exceptions by line."""
    folder = str(path.resolve().parent)
    sys.path.insert(0, folder)
    try:
        with imports_from_source():
            yield
    except (Exception, SystemExit) as error:
        if isinstance(error, SystemExit) and error.code == 128 + signal.SIGTERM:  # the command line's own
            raise
        if isinstance(error, Stopped):
            raise
        lines = [frame.lineno for frame in traceback.extract_tb(error.__traceback__) if Path(frame.filename) == path]
        if isinstance(error, PolfedError) and not lines:
            raise
        cause = str(error) if isinstance(error, PolfedError) else f"{type(error).__name__}: {error}"
        raise InputError(f"{path}, line {lines[-1]}: {cause}" if lines else f"{path}: {cause}") from error
    finally:
        sys.path.remove(folder)
