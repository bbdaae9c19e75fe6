"""What the methods do differently for a unitary operator. docs/explanation/unitary.md explains it.

A level is then a phase, taken within π of the target until the result is made, and the unit of tolerances is 1.
"""
