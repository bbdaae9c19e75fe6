"""POLFED: block Lanczos on a Chebyshev filter, and the state that a checkpoint keeps of it."""
