"""The saved state of a solve, from which it goes on after a stop or a kill."""
