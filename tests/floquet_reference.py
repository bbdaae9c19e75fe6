"""Unitary operators and their phases by other means than the package's, which this file does not import."""

from functools import reduce

import numpy as np
from scipy.linalg import expm

SIGMA_X, SIGMA_Z = np.array([[0.0, 1.0], [1.0, 0.0]]), np.diag([-1.0, 1.0])  # down, up


def on_sites(L, factors):
    """The Kronecker product of {site: 2 × 2 matrix}. Site i is bit i."""
    return reduce(np.kron, [factors.get(site, np.eye(2)) for site in reversed(range(L))])


def circuit_matrix(L, gates):
    """For [(matrix, sites)], where the first gate acts first. Quick up to L = 8."""
    units = np.eye(4).reshape(2, 2, 2, 2)  # units[a, b] is |a⟩⟨b|
    U = np.eye(2**L, dtype=complex)
    for matrix, sites in gates:
        if len(sites) == 1:
            U = on_sites(L, {sites[0]: matrix}) @ U
        else:
            blocks = np.reshape(matrix, (2, 2, 2, 2))  # the second site is the higher bit
            terms = ({sites[1]: units[a, b], sites[0]: blocks[a, :, b]} for a, b in np.ndindex(2, 2))
            U = sum(on_sites(L, term) for term in terms) @ U
    return U


def kicked_ising_matrix(L, g, J, fields, periodic=True):
    """g and J are numbers, or one for each site and bond."""
    z = [reduce(np.kron, [np.diag(SIGMA_Z) if i == site else [1, 1] for i in reversed(range(L))]) for site in range(L)]
    bonds = enumerate(np.broadcast_to(J, L if periodic else L - 1))
    energies = sum(J * z[site] * z[(site + 1) % L] for site, J in bonds) + np.dot(fields, z)
    kick = on_sites(L, {site: expm(-1j * g * SIGMA_X) for site, g in enumerate(np.broadcast_to(g, L))})
    return kick * np.exp(-1j * energies)


def phases_of(U):
    return np.sort(np.angle(np.linalg.eigvals(U)))


def free_fermion_phases(L, g, J):
    """All 2^L phases, ascending, of the open kicked Ising chain without longitudinal fields.

    σx_j and σz_j σz_j+1 are products of neighbours in a chain of 2L Majorana operators, which U rotates.
    Its rotation has the eigenvalues exp(±iε), and the phases are the sums of ±ε/2, with one sign for each ε.
    That fixes U up to a sign, which its trace settles. Disorder in g and J keeps the phases apart.
    """
    kick, bonds = np.zeros((2, 2 * L, 2 * L))
    kick[2 * np.arange(L), 2 * np.arange(L) + 1] = 2 * np.asarray(g)
    bonds[2 * np.arange(L - 1) + 1, 2 * np.arange(L - 1) + 2] = 2 * np.asarray(J)
    rotation = expm(kick - kick.T) @ expm(bonds - bonds.T)
    energies = np.sort(np.abs(np.angle(np.linalg.eigvals(rotation))))[::2]
    levels = np.exp(1j * reduce(lambda sums, energy: np.r_[sums - energy / 2, sums + energy / 2], energies, 0.0))
    trace = np.prod(np.cos(np.broadcast_to(g, L))) * np.prod(np.cos(np.broadcast_to(J, L - 1)))  # ÷ 2^L
    return np.sort(np.angle(levels * np.copysign(1, trace * levels.sum().real)))


def circle_distance(first, second):
    return np.abs(np.angle(np.exp(1j * (np.asarray(first) - second))))


def haar(random, size):
    unitary, triangle = np.linalg.qr(random.normal(size=(size, size)) + 1j * random.normal(size=(size, size)))
    return unitary * np.diag(triangle) / np.abs(np.diag(triangle))
