"""Hamiltonians: named models, and the spin operators to write your own."""

from .anderson import anderson
from .named import bond_xxz, ising, j1j2, power_law, quantum_sun, quasiperiodic, xxz
from .operators import Sm, Sp, Sx, Sy, Sz
from .spin_model import spin_model

__all__ = [
    "Sm",
    "Sp",
    "Sx",
    "Sy",
    "Sz",
    "anderson",
    "bond_xxz",
    "ising",
    "j1j2",
    "power_law",
    "quantum_sun",
    "quasiperiodic",
    "spin_model",
    "xxz",
]
