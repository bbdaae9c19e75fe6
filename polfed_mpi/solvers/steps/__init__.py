"""The steps that the methods share: the filter, Rayleigh–Ritz and the check for missing levels."""
