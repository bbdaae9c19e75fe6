"""Functions of eigenvectors. Each takes the result of `solve` or `load`, is collective, and answers every rank.

Each also takes an array of whole vectors. Those about sites then need a `model` for the basis.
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
