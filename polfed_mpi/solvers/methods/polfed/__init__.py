"""POLFED: block Lanczos on a Chebyshev filter."""
