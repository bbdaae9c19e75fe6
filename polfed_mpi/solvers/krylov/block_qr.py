"""QR factorizations of distributed blocks. All collective."""

import numpy as np
from scipy.linalg import qr

from ...arrays import Array
from ...parallel.collective import on_root
from ...parallel.layout import RandomBlocks, RowLayout
from .basis import Basis

_BREAKDOWN = 1e-14  # the filter's norm is about 1, so a direction this short is rounding noise
_SHORT = 1e-12  # a squared length below which normalizing would magnify a direction's overlap with the basis
_MOST_PASSES, _LITTLE_CANCELLED = 4, 0.7  # a pass of Gram–Schmidt that leaves this much of every direction was exact


def block_qr(layout: RowLayout, block: Array) -> tuple[Array, Array]:
    """Householder QR on each rank, then of the stacked R factors: stable at any condition number."""
    if len(block):
        q, r = qr(block, mode="economic", check_finite=False)
    else:
        q, r = block[:, :0], block
    if layout.comm.size == 1:
        return q, r
    factors = layout.comm.gather(r)
    shares = None
    if layout.comm.rank == 0:
        q_of_stack, r = qr(np.vstack(factors), mode="economic", check_finite=False)
        shares = [(rows, r) for rows in np.split(q_of_stack, np.cumsum([len(f) for f in factors])[:-1])]
    rows, r = layout.comm.scatter(shares)
    return (rows.T @ q.T).T, r


def orthonormalize_against(basis: Basis, q: Array) -> tuple[Array, Array]:
    """Q and R with Q R = q less its components along the basis, for columns q of about unit length."""
    total = np.eye(q.shape[1])
    for _ in range(_MOST_PASSES):
        q, r = block_qr(basis.layout, basis.project_out(q))
        total = r @ total
        if np.linalg.svd(r, compute_uv=False).min() > _LITTLE_CANCELLED:
            break
    return q, total


def fresh_block(basis: Basis, random: RandomBlocks, width: int) -> Array:
    """Random orthonormal directions outside the basis; fewer than `width` if the space runs out."""
    width = min(width, basis.layout.size - basis.size)
    return orthonormalize_against(basis, block_qr(basis.layout, random.draw(width))[0])[0]


def next_block(basis: Basis, random: RandomBlocks, remainder: Array) -> tuple[Array, Array]:
    """Q and B with Q B = remainder. Where it has lost rank, Q gets fresh directions and B zero rows."""
    layout = basis.layout
    width = min(remainder.shape[1], layout.size - basis.size)
    if width == 0:
        return remainder[:, :0], np.zeros((0, remainder.shape[1]))
    gram = layout.inner(remainder, remainder)
    squares = np.linalg.eigvalsh(gram)
    if width == len(gram) and squares[0] > max(squares[-1] / 100, _SHORT):
        # The usual case. At a condition number below 10, Cholesky QR is as exact, and much cheaper.
        r = np.linalg.cholesky(gram).conj().T
        return (np.linalg.inv(r).T @ remainder.T).T, r
    if width == len(gram) and squares[0] > _SHORT:
        return block_qr(layout, remainder)
    # Some direction is short, so remove its overlap with the basis first.
    q, r = block_qr(layout, basis.project_out(basis.project_out(remainder)))
    left, lengths, right = on_root(layout.comm, lambda: np.linalg.svd(r))
    q, coupling = (q @ left)[:, :width], (lengths[:, None] * right)[:width]
    lost = lengths[:width] < _BREAKDOWN
    coupling[lost] = 0
    if lost.any():
        q[:, lost] = random.draw(int(lost.sum())) / np.sqrt(layout.size)
    q, correction = orthonormalize_against(basis, q)
    return q, correction @ coupling
