"""Hamiltonians and circuits: named models, and the operators to write your own.

A named model, such as `xxz`, takes its size and parameters. For your own, write a formula in site operators such as
`Sz`, and pass it to `spin_model`, `boson_model` or `fermion_model`. `circuit` and `unitary` do the same for unitary
operators. Each returns a model, which is what `solve` and `spectrum` take.
"""

from .builders import boson_model, fermion_model, spin_model
from .circuits.circuit import circuit
from .circuits.named import brickwork, kicked_ising
from .circuits.users_unitary import unitary
from .named.anderson import anderson, anderson_rrg
from .named.particles import bose_hubbard, hubbard, t_v
from .named.quantum_sun import quantum_sun
from .named.transverse import ising, pxp
from .named.xxz import bond_xxz, j1j2, power_law, quasiperiodic, xxz
from .operators import B, Bdag, C, Cdag, N, Sm, Sp, Sx, Sy, Sz

__all__ = [
    "B", "Bdag", "C", "Cdag", "N", "Sm", "Sp", "Sx", "Sy", "Sz",
    "anderson", "anderson_rrg", "bond_xxz", "bose_hubbard", "boson_model", "brickwork", "circuit", "fermion_model",
    "hubbard", "ising", "j1j2", "kicked_ising", "power_law", "pxp", "quantum_sun", "quasiperiodic", "spin_model",
    "t_v", "unitary", "xxz",
]  # fmt: skip
