"""Other people's ways to get the same eigenvalues."""
