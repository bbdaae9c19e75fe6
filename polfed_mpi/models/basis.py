"""The basis, under the names by which results that were pickled in releases 0.1.0 and 0.2.0 look for it."""

from .spaces.basis import MAX_SITES, Basis

__all__ = ["MAX_SITES", "Basis", "SpinBasis"]

SpinBasis = Basis
