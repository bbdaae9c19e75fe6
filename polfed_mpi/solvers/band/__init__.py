"""The band method: filter once, record the bare Chebyshev recurrence, and take the levels from the record."""
