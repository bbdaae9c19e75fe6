import numpy as np
import scales


def build(L, J, seed):
    energies = J * np.arange(L)
    energies[0] = J / 2
    return np.diag(scales.UNIT * energies + np.random.default_rng(seed).uniform(0, 0.1, L))
