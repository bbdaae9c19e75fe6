"""The expectation of any spin operator."""

import numpy as np

from ..arrays import Array
from ..backends.embedded.backend import EmbeddedBackend
from ..models.algebra.assembly import is_hermitian, operator_rows
from ..models.hamiltonian import assemble
from ..models.model import Model
from ..models.operators import Operator
from .access import States, as_spin_pairs, batches

_COLUMNS_AT_ONCE = 16


def expectation(pairs: States, operator: Operator, *, model: Model | None = None) -> Array:
    """⟨u|operator|u⟩ for each eigenvector: real if the operator is Hermitian, and otherwise complex."""
    pairs, basis = as_spin_pairs(pairs, model, "expectation")
    layout, is_real = pairs._layout, is_hermitian(operator, basis)
    matrix = assemble(layout, operator_rows(operator, basis, layout.start, layout.stop), EmbeddedBackend(True), True)
    try:
        blocks = (block for _, block in batches(pairs, _COLUMNS_AT_ONCE))
        dots = [np.diag(layout.inner(block, matrix.apply(block))) for block in blocks]
        return np.concatenate(dots).real if is_real else np.concatenate(dots)
    finally:
        matrix.destroy()
