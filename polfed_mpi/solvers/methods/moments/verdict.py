"""What to do after a look at the record: go on, start again with more columns, or finish. Needs no MPI."""

import math
from typing import NamedTuple

from ....arrays import Array
from .check import MISFIT, Crowd, crowds_in, misfit, most_crowds, sums_agree, with_hidden_copies
from .settled import Levels
from .survey import Survey, degree_for

WIDEST_BLOCK = 64  # that is chosen unasked: a band then has 3000 vectors
_FIRST_GROWTH = 0.05  # of the degree, and twice that after each look that leaves doubtful levels
_LONG_DEGREE = 100_000  # from here on looks cost little, so the growth starts at half that and stays within it
_MOST_STALLS = 4  # before more columns are tried


class Longer(NamedTuple):
    degree: float
    stalls: int
    least_degree: float = 0.0  # that the open stretches will need in the end


class Wider(NamedTuple):
    columns: int  # may exceed WIDEST_BLOCK
    cause: str
    angle: float | None = None
    instead: Longer | None = None  # which may do as well


class Complete(NamedTuple):
    levels: Levels
    misfit: float
    inferred: int  # copies that the traces gave


def _wider(survey: Survey, levels: float, cause: str, angle: float | None = None) -> Wider:
    """`levels` is an estimate from the weights, so there are spare columns."""
    size = survey.measure.coordinates.block_size
    columns = max(2 * size, 8 * math.ceil((levels + 2 * math.sqrt(2 * levels / size) + 1) / 8))
    return Wider(min(columns, WIDEST_BLOCK) if max(size, levels) < WIDEST_BLOCK else columns, cause, angle)


def _for_crowd(survey: Survey, crowd: Crowd) -> Wider:
    return _wider(survey, crowd.weight, f"about {crowd.weight:.0f} levels are equal or nearly so", crowd.angle)


def on_crowds(survey: Survey, trace_count: int) -> Wider | None:
    """The traces tell the multiplicity of a level or two. Any others need more columns than they have copies."""
    crowds = sorted(survey.crowds(), key=lambda crowd: -crowd.weight)
    size, accepted = survey.measure.coordinates.block_size, crowds_in(survey.settled.levels, survey.measure.spacing)
    split = [crowd for crowd in accepted if crowd.weight > 3 * size and not crowd.is_within(survey.tolerance)]
    left = [*split, *crowds[most_crowds(trace_count) :]]
    return _for_crowd(survey, max(left, key=lambda crowd: crowd.weight)) if left else None


def on_open_stretches(survey: Survey, stalls: int) -> Longer | Wider:
    """`stalls` counts the looks in a row that should have sufficed."""
    measure, cluster = survey.measure, survey.densest_stretch()
    wanted, most = survey.wanted_degree(), 2 * measure.degree
    for_cluster = degree_for(cluster.density, measure.coordinates.block_size)
    if cluster.levels >= WIDEST_BLOCK and for_cluster > (1 + _FIRST_GROWTH) * measure.degree:
        return Longer(min(max(wanted, for_cluster), most), 0, for_cluster)  # too many levels for more columns to help
    doubled = 2.0 ** (stalls - 1)
    growth = 1 + _FIRST_GROWTH * (doubled if measure.degree < _LONG_DEGREE else min(doubled / 2, 1))
    longer = Longer(min(max(wanted, growth * measure.degree), most), stalls)
    if stalls < _MOST_STALLS:
        return longer
    if crowds := survey.open_crowds():
        lightest = min(crowds, key=lambda crowd: crowd.weight)
        is_one_level = lightest.weight >= WIDEST_BLOCK and lightest.is_within(survey.tolerance)
        return longer if is_one_level else _for_crowd(survey, lightest)  # then it is a neighbour that is too near
    unresolved = cluster.levels * (1 - measure.degree / max(for_cluster, measure.degree))
    wider = _wider(survey, min(unresolved, WIDEST_BLOCK - 1), "some levels stay doubtful", cluster.angle)
    return wider._replace(instead=longer)


def on_all_settled(survey: Survey, traces: Array) -> Complete | Wider | None:
    """The completeness check. None if it has opened stretches again."""
    levels: Levels | None = survey.settled.levels
    assert levels is not None
    misfits = misfit(survey.measure, levels)
    if not misfits.max() <= MISFIT:
        survey.reopen_misfits(misfits)
        return None
    seen, crowds = len(levels.angles), survey.crowds()
    if crowds and seen < traces[0]:
        levels = with_hidden_copies(levels, crowds, traces)
    if levels is not None and sums_agree(levels, traces) and levels.errors.max() <= survey.tolerance:
        return Complete(levels, float(misfits.max()), len(levels.angles) - seen)
    if crowds:
        return _for_crowd(survey, min(crowds, key=lambda crowd: crowd.weight))
    return _wider(survey, 0, f"the {seen} levels found do not give the count {traces[0]:.0f} and the traces")
