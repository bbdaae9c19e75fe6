"""What the facts of a state file mean: which method's state they are, or a finished solve with its observables."""

from collections.abc import Mapping
from typing import Any

from ...arrays import Array
from ...filtering.bounds import Bounds
from ...solvers.band.design import Band
from ...solvers.band.state import BandState
from ...solvers.finished import Finished
from ...solvers.moments.state import MomentState
from ...solvers.polfed.snapshot import Snapshot
from ...solvers.resumable import State

Facts = dict[str, Any]
_MEASURED = "measured "  # begins the name of an observable


def is_finished(facts: Facts) -> bool:
    return "info" in facts


def _kind_of(facts: Facts) -> type[State]:
    return BandState if "band" in facts else MomentState if "moment_count" in facts else Snapshot


def state_in(facts: Facts) -> State | Finished:
    if is_finished(facts):
        return Finished(**{name: value for name, value in facts.items() if not name.startswith(_MEASURED)})
    fields: Facts = facts | {"bounds": Bounds(**facts["bounds"])}
    if "band" in fields:
        fields["band"] = Band(**fields["band"])
    return _kind_of(facts)(**fields)


def observables_in(facts: Facts) -> dict[str, Array]:
    return {name.removeprefix(_MEASURED): value for name, value in facts.items() if name.startswith(_MEASURED)}


def facts_of(finished: Finished, measured: Mapping[str, Array]) -> Facts:
    return vars(finished) | {_MEASURED + name: values for name, values in measured.items()}


def in_words(facts: Facts) -> str:
    if not is_finished(facts):
        return f"the solve up to {_kind_of(facts).step_name} {facts['steps']}"
    names = dict.fromkeys(key.split()[0] for key in observables_in(facts))  # without the versions of a user's code
    return "the finished solve" + f", and values of {', '.join(names)}" * bool(names)
