"""A stand-in for scipy.sparse.linalg.eigsh."""

from .arguments import eigsh

__all__ = ["eigsh"]
