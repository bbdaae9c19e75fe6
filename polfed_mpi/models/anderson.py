"""One particle on a cubic lattice with random site energies."""

import hashlib

import numpy as np
from scipy import sparse

from ..arrays import Array
from ..parallel.node import require_free
from ..validation import whole_number
from .disorder import Fields, site_fields
from .model import Model
from .named import is_periodic
from .registry import named_model


@named_model
def anderson(L: int, W: float = 0.0, seed: int = 0, *, fields: Fields = None, boundary: str = "periodic") -> Model:
    """The 3D Anderson model on L³ sites: hopping −1, site energies uniform in [−W/2, W/2]."""
    L = whole_number("L", L, 1, 10**6)
    require_free(8 * L**3, f"the Anderson model with L = {L}")
    return _CubicLattice(L, site_fields(L**3, W, seed, fields, box=0.5), is_periodic(boundary))


class _CubicLattice(Model):
    def __init__(self, L: int, energies: Array, periodic: bool) -> None:
        super().__init__(L**3, 7 * L**3, False, energies)
        self._L, self._periodic = L, periodic

    def checksum(self) -> str:
        return hashlib.sha256(self.fields.tobytes() + bytes([self._periodic])).hexdigest()

    def rows(self, start: int, stop: int) -> sparse.csr_array:
        L, sites = self._L, np.arange(start, stop)
        rows, columns, values = [sites], [sites], [self.fields[start:stop]]
        for stride in (1, L, L * L):
            here = sites // stride % L
            for there in (here - 1, here + 1):
                linked = self._periodic | ((there >= 0) & (there < L))
                rows.append(sites[linked])
                columns.append((sites + (there % L - here) * stride)[linked])
                values.append(np.full(linked.sum(), -1.0))
        where = np.concatenate(rows) - start, np.concatenate(columns)
        return sparse.csr_array((np.concatenate(values), where), shape=(stop - start, self.size))
