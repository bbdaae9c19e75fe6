"""The names of the back ends, for those who must not load one."""

BACKENDS = ("auto", "petsc", "embedded")
