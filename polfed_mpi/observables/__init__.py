"""Functions of eigenvectors. Each takes the result of `solve`, is collective, and gives every rank its answer."""

from .diagonal import ipr, participation_entropy, sz, szsz
from .entanglement import entropy
from .expectation import expectation

__all__ = ["entropy", "expectation", "ipr", "participation_entropy", "sz", "szsz"]
