"""Functions of eigenvectors. Each takes the result of `solve`, is collective, and gives every rank its answer.

Each also takes an array of whole vectors. Those about spins then need a `model` for the basis.
"""

from .diagonal import ipr, participation_entropy, sz, szsz
from .entanglement import entropy
from .expectation import expectation

__all__ = ["entropy", "expectation", "ipr", "participation_entropy", "sz", "szsz"]
