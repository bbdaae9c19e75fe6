"""The arguments `checkpoint` and `time_limit` of the package's functions."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

from ...errors import InputError
from ...models.problem import Problem
from ...parallel.stop import StopRequest
from ...solvers.request.options import Options
from ...units import parse_seconds
from ...validation import real_number
from .checkpoint import open_checkpoint

T = TypeVar("T")


def run_resumably(
    run: Callable[..., T], check: Callable[[Problem, Any], object], make_problem: Callable[[], Problem],
    options: Options, checkpoint: object, time_limit: str | float | None,
) -> T:  # fmt: skip
    """`run` takes the problem, the options, and perhaps `stop` and `checkpoint`. `check` comes before any file is made.

    Collective.
    """
    if checkpoint is None:
        if time_limit is not None:
            raise InputError("time_limit needs a checkpoint, or the work would be lost")
        return run(make_problem(), options)
    if not isinstance(checkpoint, str | os.PathLike):
        raise InputError(f"checkpoint must name a folder, not {checkpoint!r}")
    if isinstance(time_limit, str):
        time_limit = parse_seconds(time_limit)
    stop = StopRequest(None if time_limit is None else real_number("time_limit", time_limit, 0))
    with stop.listening():
        problem, options = make_problem(), options.resumable()
        check(problem, options)
        with open_checkpoint(Path(checkpoint), problem, options, stop) as folder:
            return run(problem, options, stop=stop, checkpoint=folder)
