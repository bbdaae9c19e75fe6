"""The operator made ready for any method, with all that differs between a Hermitian and a unitary one."""
