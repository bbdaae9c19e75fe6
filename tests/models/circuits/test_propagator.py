"""The distributed unitary, against Kronecker products."""

import numpy as np
import pytest
from floquet_reference import circuit_matrix, kicked_ising_matrix

from polfed_mpi.backends.embedded import EmbeddedBackend
from polfed_mpi.errors import Stopped
from polfed_mpi.models import brickwork, kicked_ising, unitary
from polfed_mpi.models.problem import as_problem

pytestmark = pytest.mark.ranks(1, 3)
L = 7


@pytest.fixture(params=["kicked", "numpy", "brickwork", "matrix"])
def case(request, comm):
    """The propagator, and the matrix that it should be."""
    if request.param == "brickwork":
        model = brickwork(L, seed=1)
        U = circuit_matrix(L, model.gates)
    else:
        model = kicked_ising(L, 1.3, 2)
        U = kicked_ising_matrix(L, 1 / 1.3, 1 / 1.3, model.fields)
    problem = as_problem(unitary(U) if request.param == "matrix" else model, comm)
    assert problem.is_unitary and problem.has_time_reversal == (request.param in ("kicked", "numpy"))
    propagator = problem.build(EmbeddedBackend(is_complex=not problem.has_time_reversal))
    propagator.use(compiled=request.param != "numpy", threads=1)
    frame = np.vstack(comm.allgather(propagator.to_users_frame(np.eye(2**L)[own(propagator)])))
    yield propagator, frame.conj().T @ U @ frame
    propagator.destroy()


def own(propagator):
    return slice(propagator.layout.start, propagator.layout.stop)


def close(first, second):
    np.testing.assert_allclose(first, second, rtol=0, atol=1e-11)


@pytest.mark.parametrize("width", [1, 4])
def test_powers_series_and_moments(case, width):
    propagator, U = case
    random, rows = np.random.default_rng(0), own(propagator)
    block, weights = random.normal(size=(2**L, 2 * width)).view(complex), random.normal(size=10).view(complex)
    powers = [np.linalg.matrix_power(U, k) @ block for k in range(1, 11)]
    given = block[rows].copy()
    close(propagator.dense(), U)
    close(propagator.apply(given.real), (U @ block.real)[rows])
    close(propagator.power(given, 5), powers[4][rows])
    last, total = propagator.series(given, weights)
    close(last, powers[4][rows])
    close(total, np.tensordot(weights, powers[:5], 1)[rows])
    last, moments = propagator.moments(given, 5, start=given)
    close(last, powers[4][rows])
    close(moments, block.conj().T @ np.array(powers[:5]))
    assert propagator.products == 16 * width and np.array_equal(given, block[rows])
    close(propagator.power(powers[4][rows], 5, adjoint=True), given)
    close(propagator.series(powers[4][rows], weights[:1], adjoint=True)[1], weights[0] * powers[3][rows])
    if propagator.is_symmetric:
        close(U, U.T)
        close(propagator.moments(given, 5)[1], block.T @ np.array(powers))


def test_a_long_power_polls_for_a_stop(case, monkeypatch):
    propagator, polls = case[0], iter(range(3))
    monkeypatch.setattr("polfed_mpi.models.circuits.propagator._WORK_BETWEEN_STOPS", 1)

    def stop_at_the_fourth():
        if next(polls, None) is None:
            raise Stopped

    propagator.stop_if_asked = stop_at_the_fourth
    with pytest.raises(Stopped):
        propagator.power(np.ones((propagator.layout.local_size, 2)), 4)
