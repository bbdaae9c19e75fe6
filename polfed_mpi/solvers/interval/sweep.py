"""Solves slice after slice, from the interval's lower end upward. All collective."""

from contextlib import closing
from dataclasses import replace

from ...errors import InputError
from ..methods.fallback import Answer, find_pairs
from ..request.options import Options
from ..systems.saving import Saving
from ..systems.system import Pairs, System
from .finished import FinishedSlices, SliceCheckpoint
from .slices import NARROWEST_SLICE, Slice, Slicer


def solve_interval(system: System, options: Options, saving: Saving | None) -> Answer:
    """All pairs in the interval. Each slice is an ordinary window, of which the part up to a seam is kept."""
    slicer, saved = Slicer(system, options), saving.saved if saving else None
    piece, count = SliceCheckpoint.slice_in(saved) if saved else (slicer.starting_at(slicer.low), 0)
    expected = slicer.census(slicer.low, slicer.high) if piece.stop < slicer.high or count else 0.0
    with closing(FinishedSlices(system, options, expected)) as finished:
        while True:
            answer, seam = _solve_slice(system, slicer, piece, count, finished, saving)
            count, saving = count + 1, saving and saving._replace(saved=None)
            if seam == slicer.high and not finished.store.size:
                if options.scratch and not answer.job.options.scratch:
                    system.monitor.warn(
                        f"{answer.method} solves the whole interval in memory, and not in the scratch folder"
                    )
                return _for_whole_interval(answer, options, count)
            finished.add(answer.job, answer.pairs)
            if seam == slicer.high:
                return _for_whole_interval(answer._replace(pairs=finished.release()), options, count)
            del answer  # its memory counts for the next plan
            piece = slicer.starting_at(seam)


def _solve_slice(
    system: System, slicer: Slicer, piece: Slice, count: int, finished: FinishedSlices, saving: Saving | None
) -> tuple[Answer, float]:
    """The pairs from this slice's start up to a seam, and the seam. `count` slices have come before it.

    A slice that does not fit in memory is made smaller, and one that shows no seam is solved again.
    """
    while True:
        if (method := slicer.method_for(piece)) != "dense":
            system.monitor.say(
                f"slice {count + 1}: {piece.nev} pairs for [{piece.start:.6g}, {piece.stop:.6g}] by {method}"
            )
        own = saving and _saving_for_slice(system, saving, SliceCheckpoint(saving.checkpoint, finished, piece, count))
        saving = saving and saving._replace(saved=None)
        try:
            answer = find_pairs(system, slicer.options_for(piece), method, own)
        except InputError:  # most likely the memory, as when POLFED must take over from a band on a disk
            if (
                (own and own.saved)
                or piece.nev < 2 * NARROWEST_SLICE
                or (smaller := slicer.smaller_than(piece)).nev >= piece.nev
            ):
                raise
            piece = smaller
            continue
        values = answer.pairs.values
        if (seam := slicer.high if answer.method == "dense" else slicer.seam(piece, values)) is not None:
            kept = slice(values.searchsorted(piece.start), values.searchsorted(seam, "right"))
            return answer._replace(pairs=Pairs(*(part[..., kept] for part in answer.pairs))), seam
        system.monitor.say("the slice holds more levels than expected: solving it again")
        del answer
        piece = slicer.after_too_few(piece)


def _saving_for_slice(system: System, saving: Saving, checkpoint: SliceCheckpoint) -> Saving:
    if saving.saved:
        with system.monitor.phase("checkpoint"):
            checkpoint.resume(saving.saved)
    return saving._replace(checkpoint=checkpoint)


def _for_whole_interval(answer: Answer, options: Options, slices: int) -> Answer:
    """The last slice's job stands for the whole request in the report."""
    job, (low, high) = answer.job, options.interval
    job.details |= {"interval": [low, high], "slices": slices, "nev": len(answer.pairs.values)}
    job.options, job.target, job.end = (
        replace(options, tol=job.options.tol),
        job.system.units.inward(low / 2 + high / 2),
        0,
    )
    return answer
