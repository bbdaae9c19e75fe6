from math import comb

import numpy as np
import pytest
from reference import sector_states

from polfed_mpi.models.basis import Basis


@pytest.mark.parametrize(("L", "nup"), [(1, 0), (1, 1), (5, 2), (13, 6), (14, 0), (14, 14), (6, None)])
def test_states_are_the_ascending_integers(L, nup):
    basis, expected = Basis(L, nup), sector_states(L, nup)
    assert basis.states(0, basis.size).tolist() == expected
    assert basis.indices(np.array(expected, np.uint64)).tolist() == list(range(len(expected)))


@pytest.mark.parametrize("seed", range(12))
def test_ranking_matches_exact_integers_up_to_64_sites(seed):
    random = np.random.default_rng(seed)
    L = 64 if seed < 3 else int(random.integers(25, 65))
    nup = int(random.integers(1, L))
    sites = [*sorted(random.choice(L - 1, nup - 1, replace=False).tolist()), L - 1]
    state, index = sum(1 << site for site in sites), sum(comb(site, k) for k, site in enumerate(sites, 1))
    basis = Basis(L, nup)
    assert basis.states(index, index + 1).tolist() == [state]
    assert basis.indices(np.array([state], np.uint64)).tolist() == [index]
