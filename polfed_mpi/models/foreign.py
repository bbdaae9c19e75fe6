"""Operators of other libraries, such as QuSpin, QuTiP and Qiskit, as scipy or numpy matrices."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from ..errors import InputError
from ..parallel.node import require_free

_BYTES_PER_ROW = 32  # of a sparse matrix with one complex entry a row
# The sparse forms come first, since a dense one may not fit in memory.
_CONVERSIONS: tuple[Callable[[Any], Any], ...] = (
    lambda operator: operator.tocsr(),  # QuSpin
    lambda operator: operator.data.as_scipy(),  # QuTiP 5
    lambda operator: operator.data.tocsr(),  # QuTiP 4
    lambda operator: operator.to_matrix(sparse=True),  # Qiskit's sums of Pauli strings
    lambda operator: operator.to_matrix(),  # Qiskit's other operators, and its gates
    lambda operator: operator.full(),  # QuTiP
    lambda operator: operator.toarray(),
)


def is_matrix(value: Any) -> bool:
    """Whether it is a numpy array or a sparse matrix of scipy."""
    return isinstance(value, np.ndarray) or sparse.issparse(value)


def as_matrix(value: Any) -> Any:
    """The scipy or numpy matrix of an object that can convert itself to one. Anything else is returned as it is.

    The matrix may share its memory with the object.
    """
    if not is_matrix(value):
        if isinstance(qubits := getattr(value, "num_qubits", None), int):  # Qiskit aborts when it lacks memory
            require_free(_BYTES_PER_ROW * 2.0 ** min(qubits, 99), f"the matrix of an operator on {qubits} qubits")
        for convert in _CONVERSIONS:
            try:
                if is_matrix(matrix := convert(value)):
                    return matrix
            except (AttributeError, TypeError):  # it has no such method, or none with these arguments
                pass
            except ValueError as error:  # as with a parameter that has no value yet
                raise InputError(f"this {type(value).__name__} cannot give its matrix: {error}") from None
    return value
