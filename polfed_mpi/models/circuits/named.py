"""The named circuits."""

import math

import numpy as np
from numpy.typing import ArrayLike

from ...arrays import Array, as_sequence
from ...errors import InputError
from ...validation import real_number, whole_number
from ..named.disorder import Fields, random_source, site_fields
from ..named.lattices import is_periodic
from ..registry import named_model
from .circuit import Circuit
from .gates import Gate
from .unitary_model import MAX_SITES, UnitaryModel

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
) -> UnitaryModel:
    """The kicked Ising chain, a periodically driven system that is chaotic at small W and localized at large W.

    With σx_j and σz_j the Pauli matrices on site j (σz = +1 for up), one period is the unitary operator::

        U = exp(−i Σ_j g_j σx_j) exp(−i Σ_j (J_j σz_j σz_{j+1} + h_j σz_j))

    The factor on the right acts first. Give either `W`, or both `g` and `J`.

    Args:
        L: The number of sites, which count from 0.
        W: Sets `g` and `J` to 1/W, where they are not given.
        seed: Draws the fields h_j uniformly from [0, 2π].
        fields: The h_j themselves: L numbers, or the name of a file of them.
        g: The kick g_j: one number, or one for each site.
        J: The coupling J_j: one number, or one for each bond.
        boundary: "periodic" for a ring, or "open".

    Returns:
        The unitary model, for `solve` or `spectrum`. Its rows are all 2^L states.

    Example:
        >>> U = pm.models.kicked_ising(L=6, W=2.0, seed=1)
        >>> len(pm.spectrum(U).values)  # the phases φ in U u = exp(iφ) u
        64
    """
    L, W = whole_number("L", L, 2, MAX_SITES), real_number("W", W, 0)
    bonds = _bonds(L, boundary)
    if (g is None or J is None) != bool(W):
        raise InputError("kicked-ising takes either W > 0, which sets g and J to 1/W where not given, or both g and J")
    kicks = _one_for_each("g", 1 / W if g is None else g, L, "site")
    couplings = _one_for_each("J", 1 / W if J is None else J, len(bonds), "bond")
    h = random_source(seed).uniform(0, 2 * math.pi, L) if fields is None else site_fields(L, 0.0, seed, fields)
    gates = [_phase_gate(each * np.kron(_SIGMA_Z, _SIGMA_Z), bond) for each, bond in zip(couplings, bonds, strict=True)]
    gates += [_phase_gate(h[site] * _SIGMA_Z, (site,)) for site in range(L)]
    gates += [_kick(angle, site) for site, angle in enumerate(kicks)]
    return Circuit(L, gates, h)


@named_model
def brickwork(L: int, *, seed: int = 0, depth: int = 2, boundary: str = "periodic") -> UnitaryModel:
    """A random circuit on a chain of spins ½, whose gates are laid like bricks.

    With G(i, j) a gate on the sites i and j, one period of two layers is the unitary operator::

        U = (G(1, 2) G(3, 4) …) (G(0, 1) G(2, 3) …)

    The layer on the right acts first. Each gate is drawn on its own from the Haar measure, which is uniform over all
    4 × 4 unitary matrices. A ring also has the bond (L − 1, 0), which for odd L comes last in the layer of (0, 1).

    Args:
        L: The number of sites, which count from 0.
        seed: Chooses the gates.
        depth: The number of layers in a period, at least 2. They take the even and the odd bonds in turn.
        boundary: "periodic" for a ring, or "open".

    Returns:
        The unitary model, for `solve` or `spectrum`. Its rows are all 2^L states.
    """
    L, random = whole_number("L", L, 2, MAX_SITES), random_source(seed)
    bonds = _bonds(L, boundary)
    layers = range(whole_number("depth", depth, 2, 1000))
    return Circuit(L, [Gate(_haar(random), bond) for layer in layers for bond in bonds[layer % 2 :: 2]])


def _bonds(L: int, boundary: str) -> list[tuple[int, int]]:
    return [(site, (site + 1) % L) for site in range(L if is_periodic(boundary) else L - 1)]


def _one_for_each(name: str, value: ArrayLike, count: int, place: str) -> Array:
    """An array of `count` numbers, from as many or from one."""
    given = np.array(as_sequence(value, name), object)
    if given.shape not in ((), (count,)):
        raise InputError(f"{name} must be one number, or {count} of them, one a {place}")
    return np.array([real_number(name, number) for number in np.broadcast_to(given, count)])


def _phase_gate(angles: Array, sites: tuple[int, ...]) -> Gate:
    """The diagonal gate exp(−i angles)."""
    return Gate(np.diag(np.exp(-1j * angles)), sites)


def _kick(angle: float, site: int) -> Gate:
    """exp(−i angle σx)."""
    return Gate(np.cos(angle) * np.eye(2) - 1j * np.sin(angle) * np.eye(2)[::-1], (site,))


def _haar(random: np.random.Generator) -> Array:
    """The QR factorization of a Gaussian matrix, made unique by a positive diagonal."""
    unitary, triangle = np.linalg.qr(random.standard_normal((4, 8)).view(complex))
    return unitary * np.exp(1j * np.angle(np.diag(triangle)))
