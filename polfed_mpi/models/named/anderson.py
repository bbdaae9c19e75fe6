"""One particle on a graph with random site energies. A row is a site, so these need no basis."""

import hashlib

import numpy as np
from scipy import sparse

from ...arrays import Array
from ...parallel.node import require_free
from ...validation import whole_number
from ..likeness import Likeness, likeness
from ..matrix_model import MatrixModel
from ..model import Model
from ..registry import named_model
from .disorder import Fields, random_source, site_fields
from .lattices import is_periodic, random_regular_graph

_HIGHEST_DIMENSION = 30
_BYTES_PER_EDGE_END = 100  # while the graph is drawn and checked


@named_model
def anderson(
    L: int, W: float = 0.0, seed: int = 0, *, fields: Fields = None, boundary: str = "periodic", dimension: int = 3
) -> Model:
    """The Anderson model: one particle on a cubic lattice with random site energies.

    With `|r⟩` the state on site r, and ⟨rs⟩ running over the pairs of neighbours, the Hamiltonian is::

        H = −Σ_⟨rs⟩ (|r⟩⟨s| + |s⟩⟨r|) + Σ_r ε_r |r⟩⟨r|

    The site (x, y, z) is row x + L y + L² z, and likewise in other dimensions.

    Args:
        L: The number of sites along each side.
        W: The strength of the disorder: the site energies ε_r are uniform in [−W/2, W/2].
        seed: Chooses the realization of the disorder.
        fields: The ε_r themselves, in place of `W`: a number for each site, or the name of a file of them.
        boundary: "periodic" or "open", in all directions.
        dimension: The number of directions.

    Returns:
        The model, for `solve` or `spectrum`. A row is a site, so it has no `basis`.

    Example:
        >>> pm.models.anderson(L=10, W=16.5, seed=1)
        <anderson model of 1000 rows: L=10, W=16.5, seed=1>
    """
    dimension = whole_number("dimension", dimension, 1, _HIGHEST_DIMENSION)
    L = whole_number("L", L, 1, 10**9)
    require_free(8 * L**dimension, f"the Anderson model with L = {L}")
    return _CubicLattice(L, dimension, site_fields(L**dimension, W, seed, fields, box=0.5), is_periodic(boundary))


@named_model
def anderson_rrg(L: int, W: float = 0.0, seed: int = 0, *, fields: Fields = None, degree: int = 3) -> Model:
    """The Anderson model on a random regular graph, in which all sites have equally many neighbours.

    With `|r⟩` the state on site r, and ⟨rs⟩ running over the bonds, the Hamiltonian is::

        H = −Σ_⟨rs⟩ (|r⟩⟨s| + |s⟩⟨r|) + Σ_r ε_r |r⟩⟨r|

    The ends of the bonds are paired at random, and loops and double bonds are paired again. So all graphs are close to
    equally likely, but not exactly so.

    Args:
        L: The number of sites, which count from 0.
        W: The strength of the disorder: the site energies ε_r are uniform in [−W/2, W/2].
        seed: Chooses both the site energies and the graph.
        fields: The ε_r themselves, in place of `W`: a number for each site, or the name of a file of them.
        degree: The number of neighbours of each site. L × degree must be even.

    Returns:
        The model, for `solve` or `spectrum`. A row is a site, so it has no `basis`.
    """
    L = whole_number("L", L, 2, 10**9)
    degree = whole_number(f"degree (with L = {L})", degree, 1, L - 1)
    require_free(_BYTES_PER_EDGE_END * L * degree, f"a random regular graph with L = {L}")
    energies = site_fields(L, W, seed, fields, box=0.5)
    edges = random_regular_graph(L, degree, np.random.Generator(np.random.PCG64(random_source(seed).integers(2**63))))
    hops = sparse.coo_array((np.full(len(edges), -1.0), tuple(edges.T)), shape=(L, L))
    return MatrixModel(hops + hops.T + sparse.diags_array(energies), fields=energies)


class _CubicLattice(Model):
    """The Anderson model on a cube, whose rows are built as they are asked for."""

    def __init__(self, L: int, dimension: int, energies: Array, periodic: bool) -> None:
        super().__init__(len(energies), (2 * dimension + 1) * len(energies), False, energies)
        self._L, self._dimension, self._periodic = L, dimension, periodic

    def checksum(self) -> str:
        shape = [self._periodic] + [self._dimension] * (self._dimension != 3)  # release 0.1.0 had only cubes
        return hashlib.sha256(self.fields.tobytes() + bytes(shape)).hexdigest()

    def likeness(self) -> Likeness:
        return likeness(f"cube {self._L} {self._dimension} {self._periodic}", self.fields, unit=1.0)

    def rows(self, start: int, stop: int) -> sparse.csr_array:
        L, sites = self._L, np.arange(start, stop)
        rows, columns, values = [sites], [sites], [self.fields[start:stop]]
        for stride in (L**axis for axis in range(self._dimension)):
            here = sites // stride % L
            for there in (here - 1, here + 1):
                linked = self._periodic | ((there >= 0) & (there < L))
                rows.append(sites[linked])
                columns.append((sites + (there % L - here) * stride)[linked])
                values.append(np.full(linked.sum(), -1.0))
        where = np.concatenate(rows) - start, np.concatenate(columns)
        return sparse.csr_array((np.concatenate(values), where), shape=(stop - start, self.size))
