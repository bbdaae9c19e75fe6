"""The matrix and the panels of vectors: on PETSc and SLEPc, or on scipy and numpy."""
