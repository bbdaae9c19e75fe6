"""Writing and locking files safely, and the layout of a result file. Nothing here knows of solvers."""
