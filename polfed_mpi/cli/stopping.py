"""--checkpoint, --time-limit, --save-every and --stop-file."""

from functools import partial
from pathlib import Path

import click

from ..errors import InputError
from ..parallel.stop import StopRequest
from .declaring import Decorator, option, together
from .values import DURATION, PATH, seconds_from

_stopping = partial(option, section="Stopping and resuming")


def stopping_options(
    checkpoint: str = "Save the work in this folder as it goes. The same command then resumes from there.",
    pause: str = "so that saving takes about 2% of the time",
) -> Decorator:
    return together(
        _stopping("--checkpoint DIR", f"{checkpoint}  [default: none]", type=PATH),
        _stopping(
            "--time-limit TIME",
            "Save and exit with status 75 before this much time has passed. Write it as 23:30:00, 1.5h or 90s; a bare "
            "number is minutes, as in SLURM.  [default: none]",
            type=DURATION,
        ),
        _stopping("--save-every SECONDS", f"Wait this long between saves.  [default: {pause}]", type=seconds_from(0)),
        _stopping(
            "--stop-file FILE",
            "Create this file just before exiting with status 75. A job script can test for it where the launcher "
            "hides that status.  [default: none]",
            type=PATH,
            expose_value=False,
            callback=_note_stop_file,
        ),
    )


def _note_stop_file(context: click.Context, _: click.Parameter, path: Path | None) -> None:
    """Hands the path to `main`, which alone learns how a command ends."""
    context.ensure_object(dict)["stop_file"] = path


def stop_request(
    output: Path, checkpoint: Path | None, time_limit: float | None, save_every: float | None
) -> StopRequest | None:
    """Checks these options, and starts to listen for signals if there is a checkpoint. Call it before slow imports."""
    if checkpoint is None:
        if time_limit is not None or save_every is not None:
            raise InputError(f"{'--time-limit' if time_limit else '--save-every'} needs --checkpoint DIR to save in")
        return None
    if checkpoint.resolve().is_relative_to(output.resolve()):
        raise InputError(f"{output} cannot be both the result file and a folder for the checkpoint")
    return StopRequest.for_this_process(time_limit)
