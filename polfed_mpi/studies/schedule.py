"""Who does which realization. Every rank works out the same answer, so no rank has to coordinate."""

import heapq
import re
from collections import Counter
from collections.abc import Iterator, Mapping
from typing import NamedTuple

from ..arrays import Array
from ..errors import InputError

HEADROOM = 1.3  # over the least memory of a solve, so that it seldom has to restart
USABLE_MEMORY = 0.9  # of a group's share; the rest is for its records and the libraries' buffers
Indices = range | Array  # of a point's realizations


class Share(NamedTuple):
    """One of several jobs, from 0, as in a SLURM array."""

    job: int = 0
    jobs: int = 1


def parse_share(text: str | None, environment: Mapping[str, str]) -> Share:
    """The share that --share names, or else this job's place in its SLURM array."""
    if text is not None:
        match = re.fullmatch(r"(\d{1,18})/(\d{1,18})", text)
        if not match or int(match[1]) >= int(match[2]):
            raise InputError(f"--share takes I/N with I from 0 to N − 1, such as 0/4, not {text!r}")
        return Share(int(match[1]), int(match[2]))
    if "SLURM_ARRAY_TASK_ID" not in environment:
        return Share()
    task, lowest, highest, count = (
        int(environment.get(f"SLURM_ARRAY_TASK_{name}", -1)) for name in ("ID", "MIN", "MAX", "COUNT")
    )
    step = (highest - lowest) // (count - 1) if count > 1 else 1
    if (
        count < 1
        or step != int(environment.get("SLURM_ARRAY_TASK_STEP", step))
        or highest != lowest + step * (count - 1)
    ):
        raise InputError("this SLURM array is not an evenly spaced range, so give each job its share with --share I/N")
    return Share((task - lowest) // step, count)


def own_indices(counts: Mapping[str, int], costs: Mapping[str, float], share: Share) -> dict[str, range]:
    """Deals all realizations round the jobs, dearest first. Jobs start at different times, so "done" cannot count."""
    indices, dealt = {}, 0
    for key in sorted(counts, key=lambda key: (-costs[key], key)):
        indices[key] = range((share.job - dealt) % share.jobs, counts[key], share.jobs)
        dealt += counts[key]
    return indices


def deal(missing: Mapping[str, Indices], costs: Mapping[str, float], groups: int, group: int) -> dict[str, Indices]:
    """One group's realizations. The dearest go first to whichever group has least, so that all end together."""
    loads, own = [(0.0, number) for number in range(groups)], {}
    for key in sorted(missing, key=lambda key: (-costs[key], key)):
        counts: Counter[int] = Counter()
        left = len(missing[key])
        while left:
            # Batches shrink to single realizations, so millions are dealt quickly and still evenly.
            batch, (load, number) = max(1, left // (2 * groups)), loads[0]
            heapq.heapreplace(loads, (load + batch * costs[key], number))
            counts[number] += batch
            left -= batch
        if counts[group]:
            first = sum(count for number, count in counts.items() if number < group)
            own[key] = missing[key][first : first + counts[group]]
    return own


def interleave(hand: Mapping[str, Indices]) -> Iterator[tuple[str, int]]:
    """Advances all points together, so that a sweep cut short is a smaller study, not a lopsided one."""

    def by_progress(key: str) -> Iterator[tuple[float, str, int]]:
        return ((place / len(hand[key]), key, int(index)) for place, index in enumerate(hand[key]))

    return ((key, index) for _, key, index in heapq.merge(*map(by_progress, hand)))
