"""--checkpoint, --time-limit and --save-every."""

from functools import partial
from pathlib import Path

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
    )


def stop_request(
    output: Path, checkpoint: Path | None, time_limit: float | None, save_every: float | None
) -> StopRequest | None:
    """For a run with one result file. With a checkpoint it listens for signals, so call it before the slow imports."""
    if checkpoint is None:
        if time_limit is not None or save_every is not None:
            raise InputError(f"{'--time-limit' if time_limit else '--save-every'} needs --checkpoint DIR to save in")
        return None
    if checkpoint.resolve().is_relative_to(output.resolve()):
        raise InputError(f"{output} cannot be both the result file and a folder for the checkpoint")
    return StopRequest.for_this_process(time_limit)
