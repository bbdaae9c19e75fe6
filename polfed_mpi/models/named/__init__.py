"""The named Hamiltonians, and the fields and bonds that they take."""
