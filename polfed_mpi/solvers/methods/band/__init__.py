"""The band method: filter once, record a bare recurrence, and take the levels from the record."""
