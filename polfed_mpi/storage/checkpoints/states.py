"""What the facts of a state file mean: which method's state they are, or a finished solve with its observables."""

from collections.abc import Mapping
from typing import Any

from ...arrays import Array
from ...filtering.bounds import Bounds
from ...solvers.methods.band.record import BandState
from ...solvers.methods.moments.record import MomentState
from ...solvers.methods.polfed.state import PolfedState
from ...solvers.systems.saving import Finished, SavedState

Facts = dict[str, Any]
_MEASURED = "measured "  # begins the name of an observable


def is_finished(facts: Facts) -> bool:
    return "info" in facts


def _kind_of(facts: Facts) -> type[SavedState]:
    return BandState if "band" in facts else MomentState if "moment_count" in facts else PolfedState


def state_in(facts: Facts) -> SavedState | Finished:
    fields = {name: value for name, value in facts.items() if name != "fingerprint" and not name.startswith(_MEASURED)}
    if is_finished(facts):
        return Finished(**fields)
    fields["bounds"] = Bounds(**facts["bounds"])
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
