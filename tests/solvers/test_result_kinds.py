"""Results without vectors, without levels, and with phases."""

from dataclasses import replace

import h5py
import numpy as np
import pytest

import polfed_mpi as pm
from polfed_mpi.models import Sx
from polfed_mpi.observables import entropy, expectation, ipr, sz, szsz

pytestmark = pytest.mark.ranks(1, 2)


@pytest.fixture
def pairs():
    return pm.solve(pm.models.xxz(6, 2.0, 1), 4)


def test_levels_without_vectors(pairs, shared_path):
    levels = replace(pairs, vectors=pairs.vectors[:, :0])
    assert "no vectors" in repr(levels) and "4 in [" in levels.report()
    for call in (ipr, entropy, lambda each: each.whole_vector(0)):
        with pytest.raises(pm.InputError, match="no eigenvectors"):
            call(levels)
    levels.save(shared_path / "out.h5")
    with h5py.File(shared_path / "out.h5", locking=False) as file:
        assert set(file) == {"eigenvalues", "residuals", "fields"}


def test_an_empty_interval(pairs, shared_path):
    info = pairs.info | {"interval": (0.5, 0.75), "target": None}
    empty = replace(pairs, values=np.empty(0), residuals=np.empty(0), vectors=pairs.vectors[:, :0], info=info)
    assert "no levels" in repr(empty) and "none, complete" in empty.report() and "[0.5, 0.75]" in empty.report()
    assert [each(empty).shape for each in (ipr, entropy, sz, szsz)] == [(0,), (0,), (0, 6), (0, 6, 6)]
    assert expectation(empty, Sx(0) * Sx(1)).shape == (0,)
    empty.observables["sz"] = sz(empty)
    empty.save(shared_path / "out.h5")
    with h5py.File(shared_path / "out.h5", locking=False) as file:
        assert file["eigenvectors"].shape == (0, 20) and file.attrs["interval"].tolist() == [0.5, 0.75]


def test_phases_are_called_phases(pairs, shared_path):
    phases = replace(pairs, info=pairs.info | {"values_are": "phases"})
    assert "4 phases" in repr(phases) and "with U" in phases.report() and "half-width" not in phases.report()
    phases.save(shared_path / "out.h5", vectors=False)
    with h5py.File(shared_path / "out.h5", locking=False) as file:
        assert file.attrs["values_are"] == "phases"
