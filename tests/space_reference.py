"""Spins of any length, bosons and fermions as Kronecker products, and their symmetries. Does not import the package."""

import functools
import itertools

import numpy as np
from scipy import sparse


class FullSpace:
    """All states of L sites, with site 0 as the last factor. A mode has `levels` levels."""

    def __init__(self, kind, L, levels=2):
        self.kind, self.L, self.levels = kind, L, levels
        self.each = 2 if kind == "spinful-fermion" else 1
        self.modes = L * self.each
        self.digits = np.array(list(itertools.product(range(levels), repeat=self.modes)))[:, ::-1]
        self.occupations = self.digits.reshape(-1, L, self.each).sum(2)
        self.states = self.digits @ (2 ** (levels - 1).bit_length()) ** np.arange(self.modes)

    def raising(self, mode):
        S, below = (self.levels - 1) / 2, np.arange(self.levels - 1)
        squares = S * (S + 1) - (below - S) * (below - S + 1) if self.kind == "spin" else below + 1
        string = np.diag([1.0, -1.0]) if "fermion" in self.kind else np.eye(self.levels)
        factors = [np.eye(self.levels)] * (self.modes - 1 - mode) + [np.diag(np.sqrt(squares), -1)] + [string] * mode
        return functools.reduce(lambda a, b: sparse.kron(a, b, "csr"), factors, sparse.identity(1))

    def letter(self, name, site, spin=None):
        """The matrix of the package's operator of this name."""
        if self.each == 2 and name[0] == "S":
            up = self.raising(2 * site) @ self.raising(2 * site + 1).T
        elif name == "N":
            counts = self.occupations[:, site] if spin is None else self.digits[:, 2 * site + (spin == "down")]
            return sparse.diags(counts.astype(float)).tocsr()
        else:
            up = self.raising(self.each * site + (spin == "down"))
        spins = {"Sx": (up + up.T) / 2, "Sy": (up - up.T) / 2j, "Sz": (up @ up.T - up.T @ up) / 2}
        return spins.get(name, up if name in ("Sp", "Bdag", "Cdag") else up.T)

    def moving(self, images, flip=False):
        """The unitary that takes site i to images[i]."""
        modes = [
            self.each * image + (mode ^ flip if self.each == 2 else 0) for image in images for mode in range(self.each)
        ]
        if "fermion" in self.kind:
            columns = sparse.csr_matrix(([1.0], ([0], [0])), shape=(len(self.states), 1))
            # Column s is the product of the moved creation operators, with the highest mode acting first.
            for mode in reversed(modes):
                columns = sparse.hstack([columns, self.raising(mode) @ columns]).tocsc()
            return columns[:, self.digits @ 2 ** np.arange(self.modes)[::-1]]
        moved = np.empty_like(self.digits)
        moved[:, modes] = self.levels - 1 - self.digits if flip else self.digits
        rows = moved @ self.levels ** np.arange(self.modes)
        return sparse.csr_matrix((np.ones(len(rows)), (rows, np.arange(len(rows)))))

    def kept(self, nup=None, ndown=None, particles=None, conserved=(), at_most=()):
        """The rows of the states that obey these rules."""
        sums = [(self.digits[:, :: self.each].sum(1), nup), (self.digits[:, 1::2].sum(1), ndown)]
        sums += [
            (self.digits.sum(1), particles),
            *((self.occupations @ weights, total) for weights, total in conserved),
        ]
        tests = [found == total for found, total in sums if total is not None]
        tests += [self.occupations[:, list(sites)].sum(1) <= count for sites, count in at_most]
        return np.flatnonzero(np.all([np.ones(len(self.states), bool), *tests], axis=0))


def within(matrix, rows):
    return sparse.csr_matrix(matrix)[rows][:, rows].toarray()


def torus(width, height):
    """Its bonds, and its two translations. Site (x, y) is x + width y."""
    sites = [(x, y) for y in range(height) for x in range(width)]
    right = [(x + 1) % width + width * y for x, y in sites]
    up = [x + width * ((y + 1) % height) for x, y in sites]
    return [*enumerate(right), *enumerate(up)], right, up
