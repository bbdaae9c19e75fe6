"""From block moments to the spectral measure that they belong to, on a circle of angles. Needs no MPI.

A level at the angle θ, with eigenvector u, adds its residue a a† to the measure, where a = X†u for the start block X.
For a unitary operator θ is the phase. For a Hermitian one it is arccos of the rescaled energy, and has a twin at −θ.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import fft

from ....arrays import Array

BLUR = 7.0  # the blur's standard deviation times the degree: the moments beyond that would count for 2e-11


@dataclass(frozen=True)
class Coordinates:
    """Writes a Hermitian matrix as real numbers: its upper triangle's real parts, then perhaps the imaginary ones."""

    block_size: int
    has_imaginary: bool

    @cached_property
    def _triangles(self) -> tuple[tuple[Array, ...], tuple[Array, ...]]:
        return np.triu_indices(self.block_size), np.triu_indices(self.block_size, 1)

    @property
    def count(self) -> int:
        return self.block_size**2 if self.has_imaginary else self.block_size * (self.block_size + 1) // 2

    @property
    def diagonal(self) -> Array:
        return np.flatnonzero(np.equal(*self._triangles[0]))

    def of(self, matrices: Array) -> Array:
        """Linear, so the moments of a unitary operator, which are not Hermitian, have complex coordinates."""
        (i, j), (k, m) = self._triangles
        symmetric = (matrices[:, i, j] + matrices[:, j, i]) / 2
        if not self.has_imaginary:
            return symmetric
        return np.hstack([symmetric, (matrices[:, k, m] - matrices[:, m, k]) / 2j])

    def of_residues(self, amplitudes: Array) -> Iterator[Array]:
        """Each coordinate in turn, of a a† for each row a."""
        for part, triangle in zip((np.real, np.imag)[: 1 + self.has_imaginary], self._triangles, strict=False):
            for i, j in zip(*triangle, strict=True):
                yield part(amplitudes[:, i] * amplitudes[:, j].conj())

    def matrices(self, table: Array) -> Array:
        (i, j), (k, m) = self._triangles
        matrices = np.empty((len(table), self.block_size, self.block_size), complex if self.has_imaginary else float)
        matrices[:, i, j] = matrices[:, j, i] = table[:, : len(i)]
        if self.has_imaginary:
            matrices[:, k, m] += 1j * table[:, len(i) :]
            matrices[:, m, k] -= 1j * table[:, len(i) :]
        return matrices


class Measure:
    """Row k of `moments` has the coordinates of moment k. They are real if each level has a twin."""

    def __init__(self, moments: Array, coordinates: Coordinates) -> None:
        self._moments, self.coordinates = moments, coordinates
        self.degree = len(moments) - 1
        self.is_mirrored = not np.iscomplexobj(moments)
        self.node_count = 2 * fft.next_fast_len(self.degree + 1, real=True)
        self.spacing = 2 * np.pi / self.node_count
        self.blur = BLUR / self.degree
        self.stored_nodes = self.node_count // 2 + 1 if self.is_mirrored else self.node_count

    def _at_nodes(self, series: Array) -> Array:
        """Scaled so that the nodes near a level sum to its residue."""
        # scipy's transform would keep tables as long as the record, for each length that it has seen.
        return np.fft.hfft(series, self.node_count)[: self.stored_nodes] * ((1 + self.is_mirrored) / self.node_count)

    def stored_as(self, nodes: Array) -> Array:
        """Node n lies at n × spacing, for any whole number n. This is its index in the arrays over the nodes."""
        nodes = nodes % self.node_count
        return np.minimum(nodes, self.node_count - nodes) if self.is_mirrored else nodes

    def nodes_around(self, low: float, high: float, margin: int) -> Array:
        return np.arange(round(low / self.spacing) - margin, round(high / self.spacing) + margin + 1)

    def weights(self, wanted: Array) -> Array:
        """At these indices, of a quadrature that is exact for trigonometric polynomials up to the degree."""
        table = np.empty((len(wanted), self.coordinates.count))
        for column, series in zip(table.T, self._moments.T, strict=True):
            column[:] = self._at_nodes(series)[wanted]
        return table

    def _blurred(self, series: Array) -> Array:
        return self._at_nodes(series * np.exp(-0.5 * (self.blur * np.arange(self.degree + 1)) ** 2))

    def blurred_coordinates(self) -> Iterator[Array]:
        """Each in turn, at the nodes, with every level a Gaussian whose height is its residue."""
        for series in self._moments.T:
            yield self._blurred(series) * (np.sqrt(2 * np.pi) * self.blur / self.spacing)

    def density(self, size: int) -> Array:
        """An estimate of the levels per unit of angle, at the nodes."""
        trace = sum(self._moments[:, index] for index in self.coordinates.diagonal)
        return self._blurred(trace * (size / trace[0].real)) / self.spacing  # type: ignore[index]
