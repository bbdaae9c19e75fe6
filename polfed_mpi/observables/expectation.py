"""The expectation of any spin operator."""

import numpy as np

from ..arrays import Array
from ..backends.embedded.backend import EmbeddedBackend
from ..errors import InputError
from ..models.hamiltonian import assemble
from ..models.model import Model
from ..models.operators import SpinOperator, terms_of
from ..models.spin_model import spin_model
from ..solvers.result import Eigenpairs
from .access import States, as_spin_pairs, batches

_COLUMNS_AT_ONCE = 16


def expectation(pairs: States, operator: SpinOperator, *, model: Model | None = None) -> Array:
    """⟨u|operator|u⟩ for each eigenvector: real if the operator is Hermitian, and otherwise complex."""
    pairs, basis = as_spin_pairs(pairs, model, "expectation")
    if not isinstance(operator, SpinOperator):
        raise InputError(f"expectation takes a sum of Sx, Sy, Sz, Sp and Sm, not {type(operator).__name__}")
    skew = (operator - operator.adjoint()) / 2j
    real_part = _hermitian_expectation(pairs, (operator + operator.adjoint()) / 2, basis.L, basis.nup)
    return real_part + 1j * _hermitian_expectation(pairs, skew, basis.L, basis.nup) if terms_of(skew) else real_part


def _hermitian_expectation(pairs: Eigenpairs, operator: SpinOperator, L: int, nup: int | None) -> Array:
    spin_model(operator, L)  # refuses sites beyond L, even in terms that are dropped next
    # Terms that leave the sector have no expectation in it, nor has the imaginary part in a real vector.
    kept = {
        word: value if np.iscomplexobj(pairs.vectors) else value.real
        for word, value in terms_of(operator).items()
        if nup is None or word.plus.bit_count() == word.minus.bit_count()
    }
    layout, model = pairs._layout, spin_model(SpinOperator(kept), L, nup)
    matrix = assemble(
        layout, model.rows(layout.start, layout.stop), EmbeddedBackend(model.is_complex), model.is_complex
    )
    try:
        blocks = (block for _, block in batches(pairs, _COLUMNS_AT_ONCE))
        return np.concatenate([layout.column_dots(block, matrix.apply(block)) for block in blocks])
    finally:
        matrix.destroy()
