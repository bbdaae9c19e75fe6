"""PETSc's 32-bit indices, shrunk so that small problems meet them."""

import numpy as np
import pytest
from launch import assert_refused, polfed
from reference import assert_eigenpairs, chain
from under_test import BACKEND

import polfed_mpi as pm
from polfed_mpi.solvers.methods.choice import METHOD_TABLE
from polfed_mpi.solvers.methods.shift_invert import Factors
from polfed_mpi.solvers.steps import krylov_schur

pytestmark = pytest.mark.skipif(BACKEND.name != "petsc" or BACKEND.lacks_factorization, reason="SLEPc's own limit")
MODEL = pm.models.xxz(10, 3.0, 1)


def limit_to(columns, monkeypatch):
    monkeypatch.setattr(type(BACKEND), "index_limit", MODEL.size * columns)


@pytest.mark.parametrize("method", ["shift-invert", "krylov-schur"])
def test_the_refusal_comes_before_the_matrix_and_only_when_it_must(method, monkeypatch):
    limit_to(41, monkeypatch)
    with monkeypatch.context() as patch:
        patch.delattr(krylov_schur, "_by_thick_restart")
        assert_eigenpairs(pm.solve(MODEL, 10, method=method), chain(MODEL.fields), 10)
    monkeypatch.setattr(type(MODEL), "rows", None)
    with pytest.raises(pm.InputError, match="252 × 42 overflows"):
        pm.solve(MODEL, 11, method=method)


def test_an_interval_factorizes_only_for_slices_that_fit(monkeypatch):
    limit_to(30, monkeypatch)
    unchecked = METHOD_TABLE["shift-invert"]._replace(require_countable=lambda _: None)
    monkeypatch.setitem(METHOD_TABLE, "shift-invert", unchecked)
    monkeypatch.delattr(Factors, "__init__")
    with pytest.raises(pm.InputError, match="overflows"):
        pm.solve(MODEL, interval=(-0.2, 0.2), method="shift-invert")


@pytest.mark.parametrize("method", ["shift-invert", "krylov-schur"])
def test_later_searches_and_wide_blocks_stay_within_the_limit(method, monkeypatch):
    limit_to(51, monkeypatch)
    clean = pm.models.xxz(10, delta=0.0)
    assert_eigenpairs(pm.solve(clean, 19, 0.0, method=method), chain(np.zeros(10), delta=0.0), 19, target=0.0)


@pytest.mark.skipif(BACKEND.index.itemsize > 4, reason="64-bit indices")
def test_plan_knows_the_limit():
    line = "plan -L 24 -W 3 --nev 1000 --method shift-invert --nodes 4 --cores-per-node 64 --memory-per-node 240G"
    assert_refused(polfed(line), "2704156 × 1551 overflows")
