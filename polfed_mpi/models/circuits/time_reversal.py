"""Looks for a change of basis that makes a circuit a symmetric matrix, whose eigenvectors are real."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import schur

from .gates import ROUNDING, Gate, adjoint, euler_angles, steady_angle

_TIE = 1e-9  # between gaps, which another processor must resolve alike
_QUARTER_TURN = np.diag([1, 1j])  # about z: turns a rotation about y into one about x, which is symmetric


class SymmetricForm(NamedTuple):
    """U = F S F†, where S is symmetric."""

    gates: list[Gate]  # S
    frame: list[Gate]  # F


def symmetric_form(gates: Sequence[Gate]) -> SymmetricForm | None:
    """The circuit as a symmetric one in another basis. None does not prove that there is no such form."""
    if all(_is_transpose(first, last) for first, last in zip(gates, reversed(gates), strict=True)):
        return SymmetricForm(list(gates), [])
    factors = [factor for gate in gates for factor in _symmetric_factors(gate)]
    if not all(factor.is_symmetric for factor in factors) or not (groups := _commuting_groups(factors)):
        return None
    # U = C B A, where A and C commute. So S = √(AC) B √(AC), and F = √C √A†.
    first, middle, last = groups
    first, last = [_square_root(gate) for gate in first], [_square_root(gate) for gate in last]
    return SymmetricForm([*first, *last, *middle, *first, *last], [*adjoint(first), *last])


def _is_transpose(first: Gate, second: Gate) -> bool:
    return set(first.sites) == set(second.sites) and np.abs(first.matrix - second.on(first.sites).T).max() <= ROUNDING


def _symmetric_factors(gate: Gate) -> Iterator[Gate]:
    """A gate on one site as a product of three symmetric ones. Any other stays as it is."""
    if len(gate.sites) > 1 or gate.is_symmetric:
        yield gate
        return
    before, angle, after = euler_angles(gate)
    cos, sin = np.cos(angle), np.sin(angle)
    yield Gate(_QUARTER_TURN.conj() @ before.matrix, gate.sites)
    yield Gate(np.array([[cos, -1j * sin], [-1j * sin, cos]]), gate.sites)
    yield Gate(after.matrix @ _QUARTER_TURN, gate.sites)


def _commuting_groups(gates: list[Gate]) -> tuple[list[Gate], list[Gate], list[Gate]] | None:
    """A, B and C, in order of time. Gates commute within each group, and those of A with those of C."""
    for diagonal_ends in (True, False):  # diagonal ends cost the kernel nothing
        first: list[Gate] = []
        middle: list[Gate] = []
        last: list[Gate] = []
        for gate in gates:
            fits_ends = (gate.is_diagonal or not diagonal_ends) and _commutes(gate, first + last)
            fits_middle = _commutes(gate, middle)
            if fits_ends:
                (first if fits_middle else last).append(gate)
            elif fits_middle and _commutes(gate, last):
                middle.append(gate)
            else:
                break
        else:
            return first, middle, last
    return None


def _commutes(gate: Gate, others: list[Gate]) -> bool:
    """Whether the gate commutes with each of the others."""
    for other in others:
        if set(gate.sites) & set(other.sites) and not (gate.is_diagonal and other.is_diagonal):
            sites = sorted({*gate.sites, *other.sites})
            left, right = gate.on(sites), other.on(sites)
            if np.abs(left @ right - right @ left).max() > ROUNDING:
                return False
    return True


def _square_root(gate: Gate) -> Gate:
    """A function of the gate, so it is symmetric and commutes with all that the gate does."""
    triangle, vectors = schur(gate.matrix, output="complex")
    # The branch cut lies in the widest gap, so that rounding cannot part equal eigenvalues.
    phases = np.sort(steady_angle(np.diag(triangle)))
    gaps = np.diff(phases, append=phases[0] + 2 * np.pi)
    widest = int((gaps > gaps.max() - _TIE).argmax())
    cut = phases[widest] + gaps[widest] / 2
    roots = np.exp(0.5j * (cut + (np.angle(np.diag(triangle)) - cut) % (2 * np.pi)))
    return Gate(vectors * roots @ vectors.conj().T, gate.sites)
