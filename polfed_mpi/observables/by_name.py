"""Observables by the names used on the command line, in study files and in result files."""

import re
from collections.abc import Callable, Iterable
from functools import partial

from ..arrays import Array
from ..errors import InputError
from ..models.basis import SpinBasis
from ..solvers.result import Eigenpairs
from ..validation import real_number, suggestion
from .access import require_spins
from .diagonal import ipr, participation_entropy, sz, szsz
from .entanglement import checked_cuts, entropy

Observable = Callable[[Eigenpairs], Array]
_FOR_ANY_MATRIX: dict[str, Observable] = {"ipr": ipr, "participation_entropy": participation_entropy}
_FOR_SPINS: dict[str, Observable] = {"sz": sz, "szsz": szsz}
_ENTROPY = re.compile(r"(?:entropy|renyi(\d+(?:\.\d+)?))(?:_cut(\d+))?", re.ASCII)
_EXAMPLES = ("entropy", "entropy_cut0", "renyi2", "renyi2_cut0", *_FOR_SPINS, *_FOR_ANY_MATRIX)


def observables_named(names: Iterable[str], basis: SpinBasis | None) -> dict[str, Observable]:
    """Checks the names against the model, so that a mistake shows before the solve."""
    return {name: _observable(name, basis) for name in names}


def _observable(name: str, basis: SpinBasis | None) -> Observable:
    if name in _FOR_ANY_MATRIX:
        return _FOR_ANY_MATRIX[name]
    if name in _FOR_SPINS:
        require_spins(basis, name)
        return _FOR_SPINS[name]
    if not (match := _ENTROPY.fullmatch(name)):
        raise InputError(
            f"there is no observable {name!r}{suggestion(name, _EXAMPLES)}; names look like {', '.join(_EXAMPLES)}"
        )
    cut = None if match[2] is None else int(match[2])
    checked_cuts(require_spins(basis, name), cut)
    return partial(entropy, cut=cut, alpha=real_number(f"the index of {name}", float(match[1] or 1), 0.01, 100))
