"""The named circuits. docs/how-to/floquet.md gives each formula, in Pauli matrices σ."""

import math

import numpy as np
from numpy.typing import ArrayLike

from ...arrays import Array
from ...errors import InputError
from ...validation import real_number, whole_number
from ..model import Model
from ..named.disorder import Fields, random_source, site_fields
from ..named.lattices import is_periodic
from ..registry import named_model
from .circuit import Circuit
from .gates import Gate
from .unitary_model import MAX_SITES

_SIGMA_Z = np.array([-1.0, 1.0])  # down, up


@named_model
def kicked_ising(
    L: int,
    W: float = 0.0,
    seed: int = 0,
    *,
    fields: Fields = None,
    g: ArrayLike | None = None,
    J: ArrayLike | None = None,
    boundary: str = "periodic",
) -> Model:
    """U = exp(−i Σ g σx_j) exp(−i Σ (J σz_j σz_j+1 + h_j σz_j)), with `fields` h_j uniform in [0, 2π].

    g and J are 1/W unless given, each as one number or as one for each site or bond.
    """
    L, W = whole_number("L", L, 2, MAX_SITES), real_number("W", W, 0)
    bonds = _bonds(L, boundary)
    if (g is None or J is None) != bool(W):
        raise InputError("kicked-ising takes either W > 0, which sets g and J to 1/W where not given, or both g and J")
    kicks = _each("g", 1 / W if g is None else g, L, "site")
    couplings = _each("J", 1 / W if J is None else J, len(bonds), "bond")
    h = random_source(seed).uniform(0, 2 * math.pi, L) if fields is None else site_fields(L, 0.0, seed, fields)
    gates = [_phases(J * np.kron(_SIGMA_Z, _SIGMA_Z), bond) for J, bond in zip(couplings, bonds, strict=True)]
    gates += [_phases(h[site] * _SIGMA_Z, (site,)) for site in range(L)]
    gates += [Gate(np.cos(g) * np.eye(2) - 1j * np.sin(g) * np.eye(2)[::-1], (site,)) for site, g in enumerate(kicks)]
    return Circuit(L, gates, h)


@named_model
def brickwork(L: int, *, seed: int = 0, depth: int = 2, boundary: str = "periodic") -> Model:
    """Independent Haar-random gates on the even bonds of a chain, then on the odd ones, for `depth` layers."""
    L, random = whole_number("L", L, 2, MAX_SITES), random_source(seed)
    bonds = _bonds(L, boundary)
    layers = range(whole_number("depth", depth, 2, 1000))
    return Circuit(L, [Gate(_haar(random), bond) for layer in layers for bond in bonds[layer % 2 :: 2]])


def _bonds(L: int, boundary: str) -> list[tuple[int, int]]:
    return [(site, (site + 1) % L) for site in range(L if is_periodic(boundary) else L - 1)]


def _each(name: str, value: ArrayLike, count: int, place: str) -> Array:
    given = np.array(value, object)
    if given.shape not in ((), (count,)):
        raise InputError(f"{name} must be one number, or {count} of them, one a {place}")
    return np.array([real_number(name, number) for number in np.broadcast_to(given, count)])


def _phases(angles: Array, sites: tuple[int, ...]) -> Gate:
    return Gate(np.diag(np.exp(-1j * angles)), sites)


def _haar(random: np.random.Generator) -> Array:
    """The QR factorization of a Gaussian matrix, made unique by a positive diagonal."""
    unitary, triangle = np.linalg.qr(random.standard_normal((4, 8)).view(complex))
    return unitary * np.exp(1j * np.angle(np.diag(triangle)))
