"""Crossings, extrapolations and collapses. Curves are sequences of Estimates, whose resamples carry the errors."""
