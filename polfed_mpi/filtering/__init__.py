"""Spectral bounds, the density of states, and the polynomial filter with its kernel."""
