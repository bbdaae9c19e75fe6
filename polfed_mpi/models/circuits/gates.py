"""Gates on one or two spins: their checks, and their arrangement in layers."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ...arrays import Array, as_sequence
from ...errors import InputError
from ...validation import is_list, whole_number
from ..foreign import as_matrix, is_matrix
from ..probes import UNITARY_ROUNDING, USE_POLAR

ROUNDING = 1e-14  # an entry of a gate that is this small counts as zero
_NOISE, _BRANCH_CUT = 1e-15, -3.1234567


class Gate(NamedTuple):
    """The first site is bit 0 of the matrix's indices, and 1 is up."""

    matrix: Array
    sites: tuple[int, ...]

    @property
    def is_diagonal(self) -> bool:
        return bool(np.abs(self.matrix - np.diag(np.diag(self.matrix))).max() <= ROUNDING)

    @property
    def is_symmetric(self) -> bool:
        return bool(np.abs(self.matrix - self.matrix.T).max() <= ROUNDING)

    def on(self, sites: Sequence[int]) -> Array:
        """The matrix on these sites, which include the gate's own."""
        states = np.arange(1 << len(sites))
        own = bits_of(states, [sites.index(site) for site in self.sites])
        others = bits_of(states, [bit for bit, site in enumerate(sites) if site not in self.sites])
        return self.matrix[np.ix_(own, own)] * (others[:, None] == others)


def bits_of(states: Array, bits: Iterable[int]) -> Array:
    """The numbers made of these bits of each state, the first being the lowest."""
    return sum(((states >> bit & 1) << place for place, bit in enumerate(bits)), np.zeros_like(states))


def adjoint(gates: Sequence[Gate]) -> list[Gate]:
    """The circuit that undoes these gates."""
    return [Gate(gate.matrix.conj().T, gate.sites) for gate in reversed(gates)]


def diagonal_on(gates: Iterable[Gate], sites: Sequence[int]) -> Array:
    """The product of diagonal gates, for each state of these sites."""
    product = np.ones((2,) * len(sites), complex)  # the first site is the last axis
    for gate in gates:
        axes = [len(sites) - 1 - sites.index(site) for site in reversed(gate.sites)]
        entries = np.diag(gate.matrix).reshape((2,) * len(axes)).transpose(np.argsort(axes))
        product *= entries.reshape([2 if axis in axes else 1 for axis in range(len(sites))])
    return product.ravel()


def steady_angle(numbers: Any) -> Array:
    """As `np.angle`, but rounding cannot make it jump at −1 or at 0, which are common in gates."""
    angles = np.where(np.abs(numbers) > _NOISE, np.angle(numbers), 0.0)
    return np.where(angles < _BRANCH_CUT, angles + 2 * np.pi, angles)


def euler_angles(gate: Gate) -> tuple[Gate, float, Gate]:
    """A gate on one site as a diagonal gate, then the rotation [[cos, −sin], [sin, cos]], then a diagonal gate."""
    root = np.exp(0.5j * steady_angle(np.linalg.det(gate.matrix)))
    stays, flips = gate.matrix[:, 0] / root
    first, last = (steady_angle(stays) + steady_angle(flips)) / 2, (steady_angle(stays) - steady_angle(flips)) / 2
    before, after = (np.diag(np.exp([1j * angle, -1j * angle])) for angle in (first, last))
    return Gate(before, gate.sites), float(np.arctan2(abs(flips), abs(stays))), Gate(root * after, gate.sites)


@dataclass
class Layer:
    """First diagonal gates, and then others that share no site."""

    diagonal: list[Gate] = field(default_factory=list)
    gates: list[Gate] = field(default_factory=list)


def in_layers(gates: Iterable[Gate]) -> list[Layer]:
    """Each gate goes in the earliest layer that it can."""
    layers: list[Layer] = []
    next_free: dict[int, int] = {}
    for gate in gates:
        depth = max(next_free.get(site, 0) for site in gate.sites)
        if depth == len(layers):
            layers.append(Layer())
        is_diagonal = gate.is_diagonal
        (layers[depth].diagonal if is_diagonal else layers[depth].gates).append(gate)
        next_free |= dict.fromkeys(gate.sites, depth if is_diagonal else depth + 1)
    return layers


def checked_gates(gates: Any, L: int) -> list[Gate]:
    """The gates of a user's list of (matrix, sites), each made exactly unitary."""
    gates = as_sequence(gates, "gates")
    if not is_list(gates):
        raise InputError(f"gates must be a list of (matrix, sites), not {type(gates).__name__}")
    checked = [_checked_gate(entry, f"gate {number}", L) for number, entry in enumerate(gates)]
    if not checked:
        raise InputError("the circuit has no gates")
    return checked


def _checked_gate(entry: Any, name: str, L: int) -> Gate:
    """The gate of a user's (matrix, sites). `name` is for messages."""
    try:
        given, sites = entry
        given = as_matrix(given)
        matrix: Any = given if is_matrix(given) else np.array(given, complex)
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"{name} must be a pair (matrix, sites), such as (numpy.eye(4), (0, 1))") from None
    listed = np.ravel(np.array(as_sequence(sites, f"the sites of {name}"), object))
    sites = tuple(whole_number(f"a site of {name} (with L = {L})", site, 0, L - 1) for site in listed)
    name = f"{name}, on site{'s' * (len(sites) > 1)} {' and '.join(map(str, sites)) or 'none'},"
    if len(sites) not in (1, 2) or len(set(sites)) < len(sites):
        raise InputError(f"{name} must act on one site, or on two different ones")
    size = 1 << len(sites)
    if matrix.shape != (size, size):
        raise InputError(f"{name} must be a {size} × {size} matrix, and has the shape {matrix.shape}")
    try:
        matrix = np.array(matrix.toarray() if sparse.issparse(matrix) else matrix, complex)
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"{name} must hold numbers that fit a float") from None
    if not np.isfinite(matrix).all():
        raise InputError(f"{name} holds NaN or infinity")
    with np.errstate(over="ignore", invalid="ignore"):
        excess = matrix.conj().T @ matrix - np.eye(size)
    if not (error := np.abs(excess).max()) <= UNITARY_ROUNDING:
        raise InputError(f"{name} is not unitary: G†G differs from 1 by {error:.2g}{USE_POLAR}")
    # A Newton step to the nearest unitary, as the error would grow with each of a million periods.
    return Gate(matrix - matrix @ excess / 2, sites)
