"""A piece of H, or of a circuit, that is quick to build, and whose products cost as much for their size."""

import math
from collections.abc import Callable

import numpy as np
from scipy import sparse

from ...arrays import Array
from ...filtering.splitting import Hopping
from ...models.circuits.circuit import Circuit
from ...models.circuits.unitary_model import UnitaryModel
from ...models.model import Model
from ...models.operator_model import OperatorModel

_MOST_ROWS = 400_000  # their blocks have left the cache, so a larger matrix runs little slower
_MOST_ENTRIES = 8e6
_MOST_STATES_TO_SIEVE = 5e7  # for the rows of a symmetry sector; it takes some seconds
_ROWS_TO_COLOUR = 100_000
_SHUFFLED_ROWS = 64
_MOST_SITES = 20  # a vector has then left the cache
_TILE_SITES, _NEW_SITES_OF_A_TILE = 15, 7  # in the gate kernel; its lowest 8 sites are always the same


def middle_block(model: Model) -> tuple[sparse.csr_array, bool]:
    """The square of H's middle rows, and whether that is all of H."""
    if not isinstance(model, OperatorModel):  # other matrices have no typical rows
        return model.to_scipy(), True
    source = model.without_symmetries() if model.basis.plain.size > _MOST_STATES_TO_SIEVE else model
    count = min(model.size, _MOST_ROWS, int(_MOST_ENTRIES * model.size / model.nonzeros))
    first = (source.size - count) // 2
    block = sparse.csr_array(source.rows(first, first + count)[:, first : first + count])
    return (block, count == model.size) if source is model else (_like_a_sector(block, model.is_complex), False)


def typical_rows(model: Model) -> Callable[[Array], sparse.csr_array] | None:
    """What gives any rows of a large model. None for a sector that would take long to list."""
    if isinstance(model, OperatorModel) and not (
        model.basis.symmetries and model.basis.plain.size > _MOST_STATES_TO_SIEVE
    ):
        return model.rows_at
    return None


def whole_hopping(model: Model, block: sparse.csr_array, of_block: Hopping) -> Hopping:
    """The hopping of H, from that of its middle block, whose rows have lost some entries."""
    rows_at = typical_rows(model)
    ratio = max(1.0, (model.nonzeros / model.size - 1) / max(block.nnz / block.shape[0] - 1, 1))
    has_colours = of_block.has_colours and rows_at is not None and not _meets_odd_loop(rows_at)
    return Hopping(has_colours, ratio * of_block.centre, ratio * of_block.norm, math.sqrt(ratio) * of_block.longest_row)


def _meets_odd_loop(rows_at: Callable[[Array], sparse.csr_array]) -> bool:
    """Whether an entry joins two rows at one distance from the first row. That has few neighbours, so this gets far."""
    earlier, shell = np.empty(0, int), np.zeros(1, int)
    seen = 0
    while len(shell) and (seen := seen + len(shell)) < _ROWS_TO_COLOUR:
        entries = rows_at(shell).tocoo()
        reached = np.unique(entries.col[(entries.col != shell[entries.row]) & (entries.data != 0)])
        if np.isin(reached, shell).any():
            return True
        earlier, shell = shell, np.setdiff1d(reached, earlier)
    return False


def sweeps_over_memory(model: UnitaryModel) -> int:
    """The sweeps that one product takes, if each can finish all gates on the sites of its tiles."""
    return 1 + math.ceil(max(0, math.log2(model.size) - _TILE_SITES) / _NEW_SITES_OF_A_TILE)


def _like_a_sector(block: sparse.csr_array, is_complex: bool) -> sparse.csr_array:
    """The kernel gains from equal entries and from neighbouring rows that are alike. A sector has neither."""
    source, count = np.random.default_rng(0), block.shape[0]
    order = np.lexsort((source.random(count), np.arange(count) // _SHUFFLED_ROWS))
    factors = np.exp(2j * np.pi * source.random(count)) if is_complex else source.choice([-1.0, 1.0], count)
    turn = sparse.csr_array((factors, (np.arange(count), order)), shape=block.shape)
    turned = sparse.csr_array(turn @ block @ turn.conj().T)
    turned.sort_indices()
    return turned


def first_sites(model: UnitaryModel) -> UnitaryModel:
    """A large circuit cut down to its first sites. If it has no gates there, its first gates are moved there."""
    if not isinstance(model, Circuit) or model.L <= _MOST_SITES:
        return model
    own = [gate for gate in model.gates if max(gate.sites) < _MOST_SITES]
    moved = [gate._replace(sites=tuple(range(len(gate.sites)))) for gate in model.gates[:_MOST_SITES]]
    return Circuit(_MOST_SITES, own or moved)
