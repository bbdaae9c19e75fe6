"""Every pair between two energies, as a row of ordinary solves. docs/how-to/levels.md explains it."""
