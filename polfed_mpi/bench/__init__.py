"""The benchmark: contenders, timing and reports."""
