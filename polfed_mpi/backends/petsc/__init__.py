"""The back end on PETSc, SLEPc and MUMPS. Importing any module here but `stack` starts them."""
