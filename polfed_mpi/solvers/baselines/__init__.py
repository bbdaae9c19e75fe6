"""The methods to compare with and to fall back on: dense, shift-invert and Krylov–Schur."""
