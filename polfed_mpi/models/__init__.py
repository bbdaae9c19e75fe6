"""Hamiltonians and circuits: named models, and the operators to write your own."""

from .circuits.named import brickwork, kicked_ising
from .circuits.unitary_model import circuit, unitary
from .named.anderson import anderson, anderson_rrg
from .named.particles import bose_hubbard, hubbard, t_v
from .named.spins import bond_xxz, ising, j1j2, power_law, pxp, quantum_sun, quasiperiodic, xxz
from .operator_model import boson_model, fermion_model, spin_model
from .operators import B, Bdag, C, Cdag, N, Sm, Sp, Sx, Sy, Sz

__all__ = [
    "B", "Bdag", "C", "Cdag", "N", "Sm", "Sp", "Sx", "Sy", "Sz",
    "anderson", "anderson_rrg", "bond_xxz", "bose_hubbard", "boson_model", "brickwork", "circuit", "fermion_model",
    "hubbard", "ising", "j1j2", "kicked_ising", "power_law", "pxp", "quantum_sun", "quasiperiodic", "spin_model",
    "t_v", "unitary", "xxz",
]  # fmt: skip
