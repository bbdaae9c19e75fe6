"""The method band: POLFED takes over wherever the band method does not suit, or falls short."""

from ..circle.step import PowerStep
from ..polfed.filtered import search_with
from ..polfed.search import LanczosSearch
from ..steps.engines import with_filters
from ..steps.filters import Filters
from ..steps.job import Job, Pairs
from .plan import plan_band
from .run import run_band
from .state import BandState
from .step import ChebyshevStep


def solve_by_band(job: Job) -> Pairs:
    """Collective."""
    return with_filters(job, _band_or_polfed)


def _band_or_polfed(job: Job, filters: Filters, block_size: int) -> Pairs:
    step = (PowerStep if job.is_unitary else ChebyshevStep)(filters, block_size)
    if job.resume_from is None:
        band = plan_band(step)
        job.details["method"] = "band" if band or job.options.method == "band" else "polfed"
    else:
        band = step.restored(job.resume_from.band) if isinstance(job.resume_from, BandState) else None
    if band is not None:
        outcome = run_band(step, band)
        if isinstance(outcome, Pairs):
            return outcome
        job.monitor.say(f"the band gave {len(outcome.values)} pairs but may lack a level: POLFED goes on from those")
        job.known, job.details["finished_by"] = outcome, "polfed"
        del outcome  # POLFED lets go of them once it has its copy
    elif job.resume_from is None:
        job.monitor.say("a band does not suit the spectrum near the target, or the memory: going on with POLFED")
        if job.options.method == "band":
            job.details["finished_by"] = "polfed"
    return search_with(LanczosSearch, job, filters, block_size)
