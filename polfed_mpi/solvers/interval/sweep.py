"""Solves slice after slice, from the interval's lower end upward. All collective."""

import math
from contextlib import ExitStack, closing
from dataclasses import replace

from ...errors import InputError
from ..methods import Answer, Saving, find_pairs
from ..request.options import Options
from ..request.prepared import Prepared
from ..steps.job import Pairs
from .found import CURE, Found
from .resume import SliceCheckpoint
from .slices import NARROWEST_SLICE, Slice, Slicer


def solve_interval(prepared: Prepared, options: Options, saving: Saving | None) -> Answer:
    with ExitStack() as cleanup:
        return _Sweep(prepared, options, saving, cleanup).solve()


class _Sweep:
    def __init__(self, prepared: Prepared, options: Options, saving: Saving | None, cleanup: ExitStack) -> None:
        self._prepared, self._options, self._saving = prepared, options, saving
        self._slicer = slicer = Slicer(prepared, options)
        if saving and saving.saved:
            self._piece, self._slices = SliceCheckpoint.slice_in(saving.saved)
        else:
            self._piece, self._slices = slicer.starting_at(slicer.low), 0
        is_cut = self._piece.stop < slicer.high or self._slices
        self._found = cleanup.enter_context(closing(Found(prepared, options, self._room_for_all() if is_cut else 0)))

    def _room_for_all(self) -> int:
        """Refuses a result that cannot fit. Returns about how many pairs it has."""
        prepared, levels = self._prepared, self._slicer.census(self._slicer.low, self._slicer.high)
        if not self._options.scratch:
            needed = (levels - math.sqrt(levels)) * prepared.problem.size * prepared.hamiltonian.backend.scalar.itemsize
            prepared.memory.require(needed, f"keeping the interval's {levels:.0f} or so eigenvectors", CURE)
        return round(levels)

    def solve(self) -> Answer:
        while (answer := self._advance()) is None:
            pass
        assert self._options.interval is not None
        (low, high), job = self._options.interval, answer.job
        details = job.details | {"interval": [low, high], "slices": self._slices, "nev": len(answer.pairs.values)}
        options, middle = replace(self._options, tol=job.options.tol), self._prepared.units.inward(low / 2 + high / 2)
        return answer._replace(job=replace(job, options=options, target=middle, end=0, details=details))

    def _advance(self) -> Answer | None:
        """Solves one slice. After the last, returns all pairs."""
        slicer, piece, is_resumed = self._slicer, self._piece, bool(self._saving and self._saving.saved)
        try:
            answer = self._solve(piece)
        except InputError:  # most likely the memory, as when POLFED must take over from a band on a disk
            if is_resumed or piece.nev < 2 * NARROWEST_SLICE:
                raise
            self._piece = slicer.smaller_than(piece)
            if self._piece.nev >= piece.nev:
                raise
            return None
        values = answer.pairs.values
        seam = slicer.high if answer.method == "dense" else slicer.seam(piece, values)
        if seam is None:
            self._prepared.monitor.say("the slice holds more levels than expected: solving it again")
            del answer  # its memory counts for the next plan
            self._piece = slicer.after_too_few(piece)
            return None
        self._slices += 1
        own = slice(values.searchsorted(piece.start), values.searchsorted(seam, "right"))
        answer = answer._replace(pairs=Pairs(*(part[..., own] for part in answer.pairs)))
        if seam == slicer.high and not self._found.store.size:
            return answer
        self._found.add(answer.job, answer.pairs)
        if seam == slicer.high:
            return answer._replace(pairs=self._found.release())
        del answer
        self._piece = slicer.starting_at(seam)
        return None

    def _solve(self, piece: Slice) -> Answer:
        prepared, saving, method = self._prepared, self._saving, self._slicer.method_for(piece)
        if method != "dense":
            prepared.monitor.say(
                f"slice {self._slices + 1}: {piece.nev} pairs for [{piece.start:.6g}, {piece.stop:.6g}] by {method}"
            )
        if saving is not None:
            checkpoint = SliceCheckpoint(saving.checkpoint, self._found, piece, self._slices)
            if saving.saved:
                with prepared.monitor.phase("checkpoint"):
                    checkpoint.take_up(saving.saved)
            saving, self._saving = saving._replace(checkpoint=checkpoint), saving._replace(saved=None)
        return find_pairs(prepared, self._slicer.options_for(piece), method, saving)
