"""The levels in a record, from its sketch alone, a part of the band at a time.

A cosine transform along the snapshots sorts them into bins of energy. The bins of a part and of a guard on either
side span that part's eigenvectors, so each part is a small eigenproblem of its own.
"""

import math
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import LinAlgError, eig, get_lapack_funcs, solve_triangular

from ....arrays import Array
from ....parallel.collective import for_large_objects
from ....parallel.runtime import Comm
from ...steps.ritz import nearest
from ...systems.system import Job
from .design import CORE_GUARDS, Band

_SEAM_GUARDS = 0.1  # how far the cut between two parts may move, to lie in a gap
_OFF_CENTRE = 0.0618  # guards: a shift on the zero modes of a symmetric spectrum would hide them
_QR_BLOCK = 64
_SAME_LEVEL = 3e-12  # in H̃: about how far a residual at the default tolerance splits two copies
SECOND_FILTER_GAIN = 10.0  # on the recurrence's own error, which is spread over all energies
_UNDERESTIMATE = 2.0  # the fit has used up part of the sketch, so a true residual is larger than the sketch's
_SPARE_ERROR = 1e-12  # half-widths: how far one rough vector may move a missing level in the check


class Part(NamedTuple):
    """Pairs, in ascending order. Vector i is the sum of the transform's `columns` with the weights in column i."""

    columns: slice
    weights: Array
    offsets: Array  # from sigma, in H̃
    residuals: Array  # as the sketch sees them

    def only(self, kept: Array) -> "Part":
        return Part(self.columns, self.weights[:, kept], self.offsets[kept], self.residuals[kept])


class SketchedLevels:
    """What the sketch shows, over all parts in ascending order. Residuals up to `accuracy` are good enough."""

    def __init__(self, parts: list[Part], band: Band, nev: int, accuracy: float) -> None:
        self.parts, self.ends = parts, np.cumsum([len(part.offsets) for part in parts])
        self.offsets = np.concatenate([part.offsets for part in parts])
        self.residuals = _UNDERESTIMATE * band.residual_gain * np.concatenate([part.residuals for part in parts])
        self.wanted = nearest(self.offsets, nev, 0.0)
        own = _UNDERESTIMATE * band.own_residuals(self.offsets)  # a second filter lowers these, and no longer record
        allowed = np.minimum(accuracy + own, SECOND_FILTER_GAIN * accuracy)
        self.rough = self.wanted[(self.residuals > allowed)[self.wanted]]
        self.shortfall = len(self.rough) + nev - len(self.wanted)  # the levels that are rough or missing
        self.worst = float(self.residuals[self.wanted].max(initial=0.0))

    def parts_with_rough_levels(self) -> list[int]:
        return list(np.unique(np.searchsorted(self.ends, self.rough, side="right")).tolist())

    def parts_with_only(self, is_kept: Array) -> list[Part]:
        return [part.only(kept) for part, kept in zip(self.parts, np.split(is_kept, self.ends[:-1]), strict=True)]


def is_sound(job: Job, residuals: Array, beyond_window: Array) -> Array:
    """Which pairs are accurate, or so far outside the window that they can hide no level inside. In units of H̃."""
    accurate = job.residual_limit / job.bounds.scale
    return residuals <= np.maximum(accurate, spare_residual(beyond_window))


def spare_residual(beyond_window: Any) -> Any:
    """The largest residual with which a pair so far outside the window is sound, whatever the tolerance."""
    return np.sqrt(_SPARE_ERROR * np.maximum(beyond_window, 0))


class Parts:
    """The parts of one record's sketch. All methods are collective."""

    def __init__(self, band: Band, sigma: float, sketches: list[Array], comm: Comm) -> None:
        self._band, self._comm = band, comm
        self._bins = band.to_bins(np.array(sketches))
        self._bin_offsets = band.bin_energies(len(sketches)) - sigma
        count = math.ceil(2 * band.radius / (CORE_GUARDS * band.guard))
        self._edges = np.linspace(-band.radius, band.radius, count + 1)
        self._solved: dict[int, Part] = {}

    def __len__(self) -> int:
        return len(self._edges) - 1

    def solve(self, which: list[int], guards: float) -> list[Part]:
        """Solve these parts, a rank each, with so many guards. Returns all, cut so that no level is in two."""
        for first in range(0, len(which), self._comm.size):
            turn = which[first : first + self._comm.size]
            spans = [self._bins_of(index, guards) for index in turn]
            shares = [self._bins[span] for span in spans] + [None] * (self._comm.size - len(turn))
            received, own = self._comm.alltoall(shares), None
            if self._comm.rank < len(turn):
                own = self._solve_here(turn[self._comm.rank], spans[self._comm.rank], np.concatenate(received, axis=-1))
            self._solved.update(zip(turn, for_large_objects(self._comm).allgather(own), strict=False))
        return self._cut([self._solved[index] for index in range(len(self))])

    def _reach(self, index: int, inward: float, outward: float) -> tuple[float, float]:
        """A part's own offsets, widened by so many guards toward its neighbours, and at the window's ends."""
        low, high = (outward if is_end else inward for is_end in (index == 0, index == len(self) - 1))
        return self._edges[index] - low * self._band.guard, self._edges[index + 1] + high * self._band.guard

    def _bins_of(self, index: int, guards: float) -> slice:
        low, high = self._reach(index, guards, np.inf)
        inside = np.flatnonzero((low <= self._bin_offsets) & (self._bin_offsets <= high))
        return slice(int(inside[0]), int(inside[-1]) + 1)

    def _solve_here(self, index: int, bins: slice, sketch: Array) -> Part:
        width = self._band.block_size
        vectors, images = (sketch[:, which].reshape(-1, sketch.shape[-1]).T for which in (0, 1))
        shift = self._edges[index : index + 2].mean() + _OFF_CENTRE * self._band.guard
        weights = _harmonic_ritz(vectors, images - shift * vectors, np.array(self._reach(index, 0.5, 1.5)) - shift)
        vectors, images = vectors @ weights, images @ weights
        lengths = np.linalg.norm(vectors, axis=0)
        offsets = np.einsum("ij,ij->j", vectors.conj(), images).real / lengths**2
        residuals = np.linalg.norm(images - vectors * offsets, axis=0) / lengths
        part = Part(slice(bins.start * width, bins.stop * width), weights / lengths, offsets, residuals)
        return part.only(np.argsort(offsets))

    def _cut(self, parts: list[Part]) -> list[Part]:
        reach, leeway = self._band.radius + self._band.spare_guards * self._band.guard, _SEAM_GUARDS * self._band.guard
        seams = [
            _widest_gap(np.r_[left.offsets, right.offsets], edge - leeway, edge + leeway)
            for (left, right), edge in zip(pairwise(parts), self._edges[1:], strict=False)
        ]
        return [
            part.only((low <= part.offsets) & (part.offsets < high))
            for part, (low, high) in zip(parts, pairwise([-reach, *seams, reach]), strict=True)
        ]


def _harmonic_ritz(vectors: Array, images: Array, wanted: Array) -> Array:
    """Weights y with images · y ≈ offset × vectors · y, for the offsets between the two `wanted`.

    The columns are nearly dependent, and what they leave is rounding noise from all over the spectrum. Testing
    with the images makes an eigenvalue 1 / offset, and that of the noise about 1, so no threshold is needed.
    """
    try:
        triangle, projected = _qr_and_project(images, vectors)
        inverses, weights = eig(solve_triangular(triangle, projected.T, trans="T").T, overwrite_a=True)
    except (LinAlgError, ValueError):  # exactly dependent columns: H has too few distinct levels for a band
        return np.empty((vectors.shape[1], 0), vectors.dtype)
    if not np.iscomplexobj(vectors):  # two copies of a level may come as a complex pair
        weights = np.where(inverses.imag < 0, weights.imag, weights.real)
    inside = (inverses.real * wanted[0] >= 1) | (inverses.real * wanted[1] >= 1)
    return solve_triangular(triangle, _with_copies_apart(weights[:, inside], 1 / inverses.real[inside]))


def _with_copies_apart(weights: Array, offsets: Array) -> Array:
    """Orthogonalize the copies of each degenerate level, for which rounding may pick nearly parallel vectors."""
    order = np.argsort(offsets)
    for copies in np.split(order, 1 + np.flatnonzero(np.diff(offsets[order]) > _SAME_LEVEL)):
        if len(copies) > 1:
            weights[:, copies] = np.linalg.qr(weights[:, copies])[0]
    return weights


def _qr_and_project(matrix: Array, other: Array) -> tuple[Array, Array]:
    """R and Q† other, for Q R = matrix. LAPACK's recursive QR is twice as fast as the one that scipy calls."""
    factorize, multiply = get_lapack_funcs(("geqrt", "gemqrt"), (matrix,))
    columns = matrix.shape[1]
    reflectors, blocks, _ = factorize(min(_QR_BLOCK, columns), matrix, overwrite_a=True)
    projected = multiply(reflectors, blocks, other, trans="C" if np.iscomplexobj(matrix) else "T")[0]
    return np.triu(reflectors[:columns]), projected[:columns]


def _widest_gap(offsets: Array, low: float, high: float) -> float:
    points = np.sort(np.r_[low, offsets[(low < offsets) & (offsets < high)], high])
    widest = int(np.diff(points).argmax())
    return float(points[widest : widest + 2].mean())
