"""Operators of QuSpin, QuTiP and Qiskit, by stand-ins with their methods; and propagators that are nearly unitary."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy import sparse
from scipy.integrate import solve_ivp
from scipy.linalg import expm, polar

import polfed_mpi as pm

RANDOM = np.random.default_rng(3).normal(size=(4, 8)).view(complex)
H = RANDOM + RANDOM.conj().T
U = expm(-0.3j * H)
PHASES = np.sort(-0.3 * np.linalg.eigvalsh(H))


class Callable(SimpleNamespace):
    """A Qobj can be called, and is no function of arrays."""

    def __call__(self, _):
        raise TypeError("takes only its own kind")


KINDS = {
    "QuSpin": lambda A: SimpleNamespace(tocsr=lambda time=0: sparse.csr_matrix(A)),
    "sparse Qobj": lambda A: Callable(data=SimpleNamespace(as_scipy=lambda: sparse.csr_matrix(A))),
    "dense Qobj": lambda A: Callable(data=object(), full=A.copy),
    "Qiskit's Operator": lambda A: SimpleNamespace(data=A, to_matrix=lambda: A),
}


@pytest.mark.parametrize("kind", KINDS)
def test_they_serve_wherever_a_matrix_does(kind):
    wrapped, levels = KINDS[kind], np.linalg.eigvalsh(H)
    np.testing.assert_allclose(pm.solve(wrapped(H), 4).values, levels, atol=1e-12)
    np.testing.assert_allclose(pm.eigsh(wrapped(H), 2, which="SA")[0], levels[:2], atol=1e-12)
    for model in (pm.models.unitary(wrapped(U)), pm.models.circuit(2, [(wrapped(U), (0, 1))])):
        np.testing.assert_allclose(pm.spectrum(model).values, PHASES, atol=1e-12)


def integrated():
    run = solve_ivp(lambda _, y: (-1j * H @ y.reshape(4, 4)).ravel(), (0, 0.3), np.eye(4).ravel() + 0j, rtol=1e-6)
    return run.y[:, -1].reshape(4, 4)


@pytest.mark.parametrize("rough", [integrated(), U.astype(np.complex64), U.round(6)])
@pytest.mark.parametrize(
    "build", [pm.models.unitary, lambda A: pm.models.unitary(A.dot, 4), lambda A: pm.models.circuit(2, [(A, (0, 1))])]
)
def test_the_cure_for_a_rough_propagator_is_named_and_works(rough, build):
    with pytest.raises(pm.InputError, match=r"scipy.linalg.polar\(A.astype\(complex\)\)\[0\]"):
        build(rough)
    np.testing.assert_allclose(pm.spectrum(build(polar(rough.astype(complex))[0])).values, PHASES, atol=1e-5)
    with pytest.raises(pm.InputError, match=r"models\.unitary"):
        pm.solve(rough, 1)


def test_an_operator_that_cannot_give_its_matrix():
    def unbound(sparse=False):
        raise ValueError("a parameter has no value")

    with pytest.raises(pm.InputError, match="has no value"):
        pm.solve(SimpleNamespace(num_qubits=2, to_matrix=unbound))
    with pytest.raises(pm.InputError, match="60 qubits needs"):
        pm.solve(SimpleNamespace(num_qubits=60, to_matrix=unbound))
