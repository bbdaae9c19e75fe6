"""What the steps that all methods share ask of a set of distributed vectors."""

from typing import Any, Protocol

import numpy as np

from ...arrays import Array
from ...parallel.layout import RowLayout


class Vectors(Protocol):
    """A Krylov basis, or the band method's store. The methods are collective."""

    layout: RowLayout
    scalar: np.dtype[Any]
    size: int
    unchanged: int  # a checkpoint sets this, and whatever alters a column lowers it to that column

    def columns(self, start: int, stop: int) -> Array: ...

    def project_out(self, block: Array) -> Array: ...

    def inner(self, start: int, stop: int, block: Array) -> Array: ...

    def rotate(self, start: int, weights: Array) -> None: ...
