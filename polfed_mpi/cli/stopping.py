"""--checkpoint, --time-limit and --save-every, for the subcommands that write one result file."""

from pathlib import Path

from ..errors import InputError
from ..parallel.stop import StopRequest


def stop_request(
    output: Path, checkpoint: Path | None, time_limit: float | None, save_every: float | None
) -> StopRequest | None:
    """With a checkpoint, starts to listen for signals. Call it before the slow imports."""
    if checkpoint is None:
        if time_limit is not None or save_every is not None:
            raise InputError(f"{'--time-limit' if time_limit else '--save-every'} needs --checkpoint DIR to save in")
        return None
    if checkpoint.resolve().is_relative_to(output.resolve()):
        raise InputError(f"{output} cannot be both the result file and a folder for the checkpoint")
    return StopRequest.for_this_process(time_limit)
