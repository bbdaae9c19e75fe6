"""U on whole vectors of one process, without the compiled kernel."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import partial, reduce

import numpy as np
from scipy.linalg.blas import zaxpy

from ...arrays import Array
from .gates import Gate, diagonal_on, in_layers

_CACHE_LINE = 64
_SITES_AT_ONCE = 4  # gates on so many neighbouring sites make one matrix product


class Evolution(ABC):
    """Applies U to `vectors`, which are the rows of a C-ordered complex array."""

    name: str  # for the report

    @abstractmethod
    def advance(self, vectors: Array, steps: int) -> None:
        """Replace the vectors by U^steps times them."""

    @abstractmethod
    def series(self, vectors: Array, weights: Array) -> Array:
        """Advance a step for each weight, and return Σ weights[k] U^(k + 1) times the vectors."""

    def product(self, block: Array) -> Array:
        """U times a vector, or times the columns of a block."""
        vectors = aligned_zeros(block.size // len(block), len(block))
        vectors[...] = block.T
        self.advance(vectors, 1)
        return vectors.T.reshape(block.shape)


class FunctionEvolution(Evolution):
    """Applies U by a Python function that takes one step."""

    def __init__(self, step: Callable[[Array], Array], name: str) -> None:
        self._step, self.name = step, name

    def advance(self, vectors: Array, steps: int) -> None:
        if len(vectors):
            vectors[...] = reduce(lambda current, _: self._step(current), range(steps), vectors)

    def series(self, vectors: Array, weights: Array) -> Array:
        current, total = vectors, np.zeros_like(vectors)
        for weight in weights if len(vectors) else ():
            current = self._step(current)
            zaxpy(current.ravel(), total.ravel(), a=weight)
        vectors[...] = current
        return total


def aligned_zeros(count: int, size: int) -> Array:
    """Vectors that start on a cache line. On others the kernel would take twice as long."""
    memory = np.zeros(16 * count * size + _CACHE_LINE, np.uint8)
    start = -memory.ctypes.data % _CACHE_LINE
    return memory[start : start + 16 * count * size].view(complex).reshape(count, size)


def numpy_evolution(gates: Sequence[Gate]) -> Evolution:
    """The plain reference path: a layer's diagonal gates are one array, and its others a few matrix products."""
    factors: list[Callable[[Array, Array], object]] = []
    for layer in in_layers(gates):
        if layer.diagonal:
            sites = _span(layer.diagonal)
            factors.append(partial(_times_diagonal, diagonal_on(layer.diagonal, sites), sites[0]))
        for group in _neighbours(layer.gates):
            if len(sites := _span(group)) > _SITES_AT_ONCE:
                ends = sites[0], sites[-1]
                factors.append(partial(_times_distant, group[0].on(ends), *ends))
            else:
                factors.append(partial(_times_matrix, reduce(np.matmul, (gate.on(sites) for gate in group)), sites[0]))

    buffers: list[Array] = []  # fresh arrays would cost more in page faults than the products do

    def step(vectors: Array) -> Array:
        if not buffers or buffers[0].shape != vectors.shape:
            buffers[:] = aligned_zeros(*vectors.shape), aligned_zeros(*vectors.shape)
        for factor in factors:
            image = buffers[vectors is buffers[0]]
            factor(vectors, image)
            vectors = image
        return vectors

    return FunctionEvolution(step, "numpy")


def _span(gates: list[Gate]) -> range:
    """The sites from the gates' lowest to their highest."""
    sites = [site for gate in gates for site in gate.sites]
    return range(min(sites), max(sites) + 1)


def _neighbours(gates: list[Gate]) -> list[list[Gate]]:
    """Groups the gates so that each group spans only a few sites, or is one gate."""
    groups: list[list[Gate]] = []
    for gate in sorted(gates, key=lambda gate: max(gate.sites)):
        if groups and len(_span([*groups[-1], gate])) <= _SITES_AT_ONCE:
            groups[-1].append(gate)
        else:
            groups.append([gate])
    return groups


def _times_diagonal(entries: Array, lowest: int, vectors: Array, image: Array) -> None:
    shape = -1, len(entries), 1 << lowest
    np.multiply(vectors.reshape(shape), entries[:, None], out=image.reshape(shape))


def _times_matrix(matrix: Array, lowest: int, vectors: Array, image: Array) -> None:
    if lowest:
        shape = -1, len(matrix), 1 << lowest
        np.matmul(matrix, vectors.reshape(shape), out=image.reshape(shape))
    else:
        np.matmul(vectors.reshape(-1, len(matrix)), matrix.T, out=image.reshape(-1, len(matrix)))


def _times_distant(matrix: Array, low: int, high: int, vectors: Array, image: Array) -> None:
    """Applies a gate on two sites that lie far apart."""
    shape = -1, 2, 1 << (high - low - 1), 2, 1 << low
    product = np.tensordot(matrix.reshape(2, 2, 2, 2), vectors.reshape(shape), ((2, 3), (1, 3)))
    image.reshape(shape)[...] = np.moveaxis(product, (0, 1), (1, 3))
