"""Problems whose entries are not ours to read, so that random vectors check them: PETSc matrices and functions."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from ...arrays import Array
from ...backends.embedded import EmbeddedBackend
from ...backends.interface import Backend
from ...backends.petsc.stack import load_bindings
from ...errors import InputError
from ...parallel.collective import on_every_rank
from ...parallel.layout import RandomBlocks, RowLayout
from ...parallel.resources import MemoryBudget
from ...parallel.runtime import Comm
from ...validation import require_square
from ..hamiltonian import FunctionHamiltonian, Hamiltonian, assemble
from ..matrix_free import checked_product
from ..matrix_model import is_single, with_stored_diagonal
from ..probes import NEARLY_UNITARY, PROBE_BYTES_PER_ROW, USE_UNITARY
from .facts import Problem, require_same_everywhere

_FOR_PROBES = EmbeddedBackend(is_complex=True)
_ASYMMETRY, _SINGLE_ASYMMETRY = 1e-11, 1e-5  # of a product, relative to its length, that is put down to rounding


def from_petsc(mat: Any) -> Problem:
    """The Problem of a PETSc matrix, stored or not, on its own communicator. Collective."""
    if obstacle := load_bindings():
        raise InputError(f"cannot take a PETSc matrix: {obstacle}")
    from ...backends.petsc.operators import BorrowedMat, rows_of

    comm = mat.comm.tompi4py()
    require_square(mat.getSize(), "the PETSc matrix")
    if not mat.isAssembled():
        raise InputError("the PETSc matrix is not assembled: call its assemble()")
    # PETSc frees this communicator with its last object, and the result may outlive the caller's matrix.
    layout = RowLayout(comm, np.array(mat.getOwnershipRanges(), int), keeps_alive=mat.comm.duplicate())
    if not np.array_equal(layout.offsets, mat.getOwnershipRangesColumn()):
        raise InputError("the PETSc matrix must share its rows and its columns among the ranks alike")
    is_complex, _ = _probe(Hamiltonian(BorrowedMat(mat, layout), _FOR_PROBES, True), "the PETSc matrix")
    is_stored = any(storage in mat.getType() for storage in ("aij", "dense"))

    def build(backend: Backend) -> Hamiltonian:
        if not is_stored:
            return Hamiltonian(BorrowedMat(mat, layout), backend, is_complex)
        # A copy, so that shifts and factorizations leave the caller's matrix alone.
        general = mat.convert("aij", type(mat)())
        rows = with_stored_diagonal(rows_of(general, is_complex), layout.start)
        general.destroy()
        return assemble(layout, rows, backend, is_complex)

    nonzeros = max(layout.size, int(mat.getInfo()["nz_used"])) if is_stored else 0
    return Problem(comm, layout.size, nonzeros, build, "matrix" if is_stored else "operator", is_complex=is_complex)


def from_function(function: Callable[[Array], Any], size: int, comm: Comm, single: bool = False) -> Problem:
    """The Problem of a function that multiplies whole vectors by H. Collective."""

    def checked(block: Array) -> Array:
        # A real function gets real vectors, even on a complex build of PETSc.
        if np.iscomplexobj(block) and not block.imag.any():
            block = block.real
        image = checked_product(function, "H", block)
        return image.real if np.iscomplexobj(image) and not image.imag.any() else image

    MemoryBudget(comm, None).require(
        PROBE_BYTES_PER_ROW * size * comm.size, f"trying the operator on vectors of {size} rows", "Is size right?"
    )
    sample = on_every_rank(comm, lambda: checked(np.random.default_rng(0).standard_normal((size, 2))))
    sketch = sample.T @ np.cos(np.arange(size))
    require_same_everywhere(comm, np.allclose(sketch, comm.bcast(sketch), rtol=1e-9, atol=0, equal_nan=True))
    layout = RowLayout.even(comm, size)
    single = single or is_single(sample.dtype)
    is_complex, noise = _probe(FunctionHamiltonian(checked, layout, _FOR_PROBES, True), "the operator", single)
    build = partial(FunctionHamiltonian, checked, layout, is_complex=is_complex)
    return Problem(comm, size, 0, build, "operator", is_complex=is_complex, noise=noise)


def _probe(hamiltonian: Hamiltonian, name: str, single: bool = False) -> tuple[bool, float]:
    """Checks with random vectors that H is finite and Hermitian. Destroys H.

    Returns whether H is complex, and the relative error of its products if that is beyond double precision's.
    """
    layout = hamiltonian.layout
    probes = RandomBlocks(layout, 0).draw(4)
    try:
        images = hamiltonian.apply(probes)
    finally:
        hamiltonian.destroy()
    if not all(layout.comm.allgather(np.isfinite(images).all())):
        raise InputError(f"{name} holds NaN or infinity")
    keeps_lengths = np.allclose(
        layout.norms(np.clip(np.abs(images), 0, 1e100)), layout.norms(probes), NEARLY_UNITARY, 0
    )
    images = images / (max(layout.comm.allgather(np.abs(images).max(initial=0.0))) or 1.0)  # squares could overflow
    overlaps = layout.inner(probes, images)
    asymmetry = float(np.abs(overlaps - overlaps.conj().T).max() / (layout.norms(images).max() or 1.0))
    if asymmetry > (_SINGLE_ASYMMETRY if single else _ASYMMETRY):
        hint = USE_UNITARY * keeps_lengths
        raise InputError(f"{name} is not Hermitian: x†(Hy) and (Hx)†y differ for random x and y{hint}")
    return any(layout.comm.allgather(bool(images.imag.any()))), asymmetry if asymmetry > _ASYMMETRY else 0.0
