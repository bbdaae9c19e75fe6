"""Functions of eigenvectors: entanglement, expectation values and participation.

Each takes the result of `solve` or `load`. Under MPI all ranks must call it, and each gets the whole answer. Within a
degenerate level the eigenvectors are arbitrary, and so are their observables.

Each also takes one normalized vector, or an array of them as columns or as rows; a square array is read as columns.
An array does not tell what its entries stand for, so the functions about sites then need a `model` with its basis.
"""

from .diagonal import correlations, densities, ipr, participation_entropy, sz, szsz
from .entanglement import entanglement_spectrum, entropy, mutual_information
from .expectation import expectation, matrix_elements

__all__ = [
    "correlations",
    "densities",
    "entanglement_spectrum",
    "entropy",
    "expectation",
    "ipr",
    "matrix_elements",
    "mutual_information",
    "participation_entropy",
    "sz",
    "szsz",
]
