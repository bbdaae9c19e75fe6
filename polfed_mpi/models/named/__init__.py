"""The named Hamiltonians. docs/how-to/models.md gives each formula."""

from .lattices import is_periodic
from .spins import xxz

__all__ = ["is_periodic", "xxz"]
