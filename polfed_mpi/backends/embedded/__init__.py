"""The back end on scipy and numpy, for where PETSc is missing or has the wrong scalars."""
