"""The named circuits, time reversal, a user's own operators, and what is refused."""

import numpy as np
import pytest
from floquet_reference import (
    SIGMA_X,
    SIGMA_Z,
    circuit_matrix,
    free_fermion_phases,
    haar,
    kicked_ising_matrix,
    phases_of,
)
from scipy import sparse
from scipy.linalg import expm
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import polfed_mpi as pm
from polfed_mpi.models import brickwork, circuit, kicked_ising, unitary

RANDOM = np.random.default_rng(0)
U16 = haar(RANDOM, 16)
CHAIN = [(site, site + 1) for site in range(5)]
HADAMARD, CZ, SWAP = np.array([[1, 1], [1, -1]]) / np.sqrt(2), np.diag([1, 1, 1, -1]), np.eye(4)[[0, 2, 1, 3]]


def matrix_of(model, **how):
    return model.evolution(**how).product(np.eye(model.size))


def close(first, second):
    np.testing.assert_allclose(first, second, rtol=0, atol=1e-12)


def coe():
    return (gate := haar(RANDOM, 4)) @ gate.T


@pytest.mark.parametrize("L", [2, 7])
@pytest.mark.parametrize("boundary", ["periodic", "open"])
def test_the_kicked_ising_chain(L, boundary):
    model = kicked_ising(L, 1.7, 3, boundary=boundary)
    close(model.fields, np.random.default_rng(3).uniform(0, 2 * np.pi, L))
    close(matrix_of(model), kicked_ising_matrix(L, 1 / 1.7, 1 / 1.7, model.fields, boundary == "periodic"))
    assert model.basis.size == 2**L and model.has_time_reversal


def test_without_fields_the_chain_is_free_fermions():
    g, J = np.linspace(0.3, 2.9, 7), np.linspace(-1, 0.8, 6)
    model = kicked_ising(7, g=g, J=J, fields=np.zeros(7), boundary="open")
    close(phases_of(matrix_of(model)), free_fermion_phases(7, g, J))


def test_the_brickwork_has_haar_gates_in_turn_on_even_and_odd_bonds():
    assert [gate.sites for gate in brickwork(4, depth=3).gates] == [(0, 1), (2, 3), (1, 2), (3, 0), (0, 1), (2, 3)]
    traces = np.array([np.trace(gate.matrix) for gate in brickwork(4, seed=1, depth=1000).gates])
    assert abs(traces.mean()) < 0.07 and abs(np.mean(np.abs(traces) ** 2) - 1) < 0.07  # three standard errors
    assert brickwork(6, seed=1).checksum() == brickwork(6, seed=1).checksum() != brickwork(6, seed=2).checksum()
    assert not brickwork(6).has_time_reversal


FIELDS = [(expm(1j * h * SIGMA_Z), (site,)) for site, h in enumerate(RANDOM.uniform(0, 6, 6))]
FIRST_HALF = [(haar(RANDOM, 4), bond) for bond in CHAIN]
REVERSIBLE = {
    "a time crystal": kicked_ising(6, g=np.pi / 2, J=np.pi / 2).gates,
    "the kick first": kicked_ising(6, 2).gates[::-1],
    "any kick": [*((CZ, bond) for bond in CHAIN), *((haar(RANDOM, 2), (site,)) for site in range(6)), *FIELDS],
    "a cluster state": [*((HADAMARD, (site,)) for site in range(6)), *((CZ, bond) for bond in CHAIN)],
    "Ising along x": [*((expm(0.4j * np.kron(SIGMA_X, SIGMA_X)), bond) for bond in CHAIN), *FIELDS],
    "two symmetric layers": [(SWAP, (1, 0)), *((coe(), bond) for bond in CHAIN[2::2] + CHAIN[1::2])],
    "a palindrome": FIRST_HALF + [(gate.T, bond) for gate, bond in FIRST_HALF[::-1]],
}


@pytest.mark.parametrize("name", REVERSIBLE)
def test_time_reversal_is_found(name):
    model = circuit(6, REVERSIBLE[name])
    S, F = matrix_of(model, symmetric=True), model.frame().product(np.eye(64))
    assert model.has_time_reversal
    close(S, S.T)
    close(F @ S @ F.conj().T, circuit_matrix(6, REVERSIBLE[name]))


def test_time_reversal_is_never_claimed_wrongly():
    random, found = np.random.default_rng(1), 0
    choices = [HADAMARD, SIGMA_X, haar(random, 2), SIGMA_Z, CZ, SWAP, coe(), np.kron(SIGMA_X, SIGMA_Z), haar(random, 4)]
    for _ in range(150):
        matrices = [choices[k] for k in random.integers(len(choices), size=random.integers(1, 7))]
        gates = [(matrix, tuple(random.choice(3, len(matrix) // 2, replace=False))) for matrix in matrices]
        model = circuit(3, gates)
        S, F = matrix_of(model, symmetric=True), model.frame().product(np.eye(8))
        close(F @ S @ F.conj().T, circuit_matrix(3, gates))
        if model.has_time_reversal:
            close(S, S.T)
            found += 1
    assert 30 < found < 120


@pytest.mark.parametrize(
    ("source", "has_adjoint"),
    [
        (U16, True),
        (sparse.csr_matrix(U16), True),
        (aslinearoperator(U16), True),
        (LinearOperator((16, 16), U16.__matmul__), False),
        (LinearOperator((16, 16), U16.__matmul__, U16.T.__matmul__), False),
        (U16.__matmul__, False),
    ],
)
def test_a_users_operator(source, has_adjoint):
    model = unitary(source, L=4)
    close(model @ np.eye(16), U16)
    assert (model.has_adjoint, model.has_time_reversal, model.basis.L) == (has_adjoint, False, 4)
    if has_adjoint:
        close(matrix_of(model, inverse=True), U16.conj().T)


def test_a_symmetric_function_and_a_file(tmp_path):
    model = unitary((U16 @ U16.T).__matmul__, 16)
    assert model.has_time_reversal and model.basis is None
    close(matrix_of(model, inverse=True), np.linalg.inv(U16 @ U16.T))
    sparse.save_npz(tmp_path / "U.npz", sparse.csr_array(U16))
    assert unitary(tmp_path / "U.npz").checksum() == unitary(U16).checksum() != model.checksum()


ONE_BAD_ROW = sparse.diags(np.r_[1 + 1e-8, np.ones(9999)])
REFUSED = {
    "gate 1, on sites 2 and 0, is not unitary": lambda: circuit(3, [(CZ, (0, 1)), (2 * CZ, (2, 0))]),
    "11 digits.*polar": lambda: circuit(3, [(HADAMARD.astype(np.float32), 0)]),
    "gate 0, on site 1, must be a 2 × 2": lambda: circuit(3, [(CZ, 1)]),
    "two different ones": lambda: circuit(3, [(CZ, (1, 1))]),
    "must act on one site": lambda: circuit(3, [(np.eye(8), (0, 1, 2))]),
    "a site of gate 0 .* from 0 to 2, not 3": lambda: circuit(3, [(CZ, (2, 3))]),
    "gate 0 must be a pair": lambda: circuit(3, [CZ]),
    "gate 0, on site 0, holds NaN": lambda: circuit(3, [(np.nan * HADAMARD, 0)]),
    "no gates": lambda: circuit(3, []),
    "either W > 0": lambda: kicked_ising(4),
    "or both g and J": lambda: kicked_ising(4, 2, g=1, J=1),
    "J must be one number, or 3": lambda: kicked_ising(4, 2, J=[1] * 4, boundary="open"),
    "the matrix is not unitary": lambda: unitary(1.001 * U16),
    "not unitary: row 0 .*11 digits": lambda: unitary(ONE_BAD_ROW),
    "the function is not unitary": lambda: unitary(np.conj, 16),
    "the function holds NaN": lambda: unitary(lambda block: np.nan * block, 16),
    "must return U @ block": lambda: unitary(lambda block: block[:, 0], 16),
    "size=N": lambda: unitary(U16.__matmul__),
    "L = 3 spins have 8 states": lambda: unitary(U16, L=3),
    "not square": lambda: unitary(U16[:3]),
    "never formed": lambda: kicked_ising(4, 2).to_scipy(),
    "entry.*models.unitary": lambda: pm.solve(U16, 2),
    "operator is not Hermitian.*models.unitary": lambda: pm.solve(aslinearoperator(U16), 2),
}


@pytest.mark.parametrize("message", REFUSED)
def test_refusals(message):
    with pytest.raises(pm.InputError, match=message):
        REFUSED[message]()
