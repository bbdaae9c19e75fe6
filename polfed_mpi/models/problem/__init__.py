"""Turns whatever the user hands to the solver into a Problem: sized and checked, not yet assembled."""

from .facts import Problem, entries_fit_indices, require_indexable
from .sources import as_problem

__all__ = ["Problem", "as_problem", "entries_fit_indices", "require_indexable"]
