"""Every pair between two energies, as a row of ordinary solves. docs/intervals.md explains it."""
