"""Turns whatever the user hands to the solver into a Problem: sized and checked, not yet assembled."""

import os
import sys
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from ..arrays import Array
from ..backends.embedded.backend import EmbeddedBackend
from ..backends.interface import Backend
from ..backends.petsc.stack import load_bindings
from ..errors import InputError
from ..parallel.collective import for_large_objects, on_every_rank
from ..parallel.layout import RandomBlocks, RowLayout
from ..parallel.resources import MemoryBudget
from ..parallel.runtime import MPI, Comm, world
from ..validation import whole_number
from .basis import Basis
from .circuits.probes import USE_UNITARY
from .circuits.propagator import Propagator
from .circuits.unitary_model import UnitaryModel
from .hamiltonian import FunctionHamiltonian, Hamiltonian, assemble
from .likeness import Likeness, are_alike
from .matrix_free import block_product
from .matrix_model import MatrixModel, is_single, read_matrix, require_square, with_stored_diagonal
from .model import Model
from .operators import Operator

_FOR_PROBES = EmbeddedBackend(is_complex=True)
_PROBE_BYTES_PER_ROW = 256  # four complex probes, their images, and copies
_ASYMMETRY, _SINGLE_ASYMMETRY = 1e-11, 1e-5  # of a product, relative to its length, that is put down to rounding


@dataclass
class Problem:
    comm: Comm
    size: int
    nonzeros: int  # 0 if matrix-free
    build: Callable[[Backend], Hamiltonian]
    name: str = "matrix"
    parameters: dict[str, Any] = field(default_factory=dict)
    fields: Array = field(default_factory=lambda: np.empty(0))
    basis: Basis | None = None
    checksum: str = ""
    is_complex: bool = False
    operator: str = ""
    noise: float = 0.0  # the relative error of a product, if the operator works in single precision
    is_unitary: bool = False  # `build` then gives a Propagator
    has_time_reversal: bool = False  # and that is symmetric
    has_adjoint: bool = True  # and can apply U†
    likeness: Callable[[], Likeness | None] = lambda: None  # which decides where two checksums differ
    work: float = 0.0  # of a product with a unitary, as that of so many entries of a sparse matrix


def entries_fit_indices(nonzeros: int, ranks: int, backend: Backend) -> bool:
    """Rows differ in length, so this allows the fullest rank more than its share."""
    return nonzeros * min(1.0, 1.3 / ranks) <= backend.index_limit


def require_indexable(problem: Problem, backend: Backend) -> None:
    ranks, bits = problem.comm.size, 8 * backend.index.itemsize
    cure = ", --backend embedded, or a PETSc built --with-64-bit-indices" * (bits < 64)
    if problem.size > backend.index_limit:
        raise InputError(
            f"the matrix has {problem.size} rows, too many for {bits}-bit indices "
            f"(at most {backend.index_limit}); choose a smaller system{cure}"
        )
    if not entries_fit_indices(problem.nonzeros, ranks, backend):
        raise InputError(
            f"the matrix has {problem.nonzeros} entries, too many for {ranks} rank(s) with {bits}-bit indices; "
            f"use more ranks{cure}"
        )


def as_problem(source: Any, comm: Comm | None = None, size: int | None = None) -> Problem:
    """Collective."""
    if isinstance(source, Problem):
        return source
    petsc = sys.modules.get("petsc4py.PETSc")  # whoever passes its objects has loaded it
    if petsc and isinstance(source, petsc.Mat):
        if comm is not None and MPI.Comm.Compare(comm, source.comm.tompi4py()) not in (MPI.IDENT, MPI.CONGRUENT):
            raise InputError("a PETSc matrix brings its own communicator, and comm is another one")
        problem = _from_petsc(source)
    else:
        comm = world() if comm is None else comm.tompi4py() if petsc and isinstance(comm, petsc.Comm) else comm
        problem = _from_python(source, comm, size)
    if size is not None and size != problem.size:
        raise InputError(f"size is {size}, but the matrix has {problem.size} rows")
    return problem


def _from_python(source: Any, comm: Comm, size: int | None) -> Problem:
    if isinstance(source, str | os.PathLike):
        return _from_file(os.fspath(source), comm)
    if isinstance(source, Model):
        return _from_model(source, comm)
    if sparse.issparse(source) or isinstance(source, np.ndarray):
        return _from_model(on_every_rank(comm, lambda: MatrixModel(source)), comm)
    if isinstance(source, LinearOperator):
        require_square(source.shape, "the operator")
        return _from_function(block_product(source), source.shape[0], comm, is_single(source.dtype))
    if isinstance(source, Operator):
        raise InputError("an operator needs its sites: pass it to spin_model, boson_model or fermion_model")
    if hasattr(source, "tocsr"):  # QuSpin's Hamiltonians, among others
        return _from_python(source.tocsr(), comm, size)
    if hasattr(source, "shape") and hasattr(source, "matvec"):  # scipy takes these too
        return _from_python(aslinearoperator(source), comm, size)
    if callable(source):
        if size is None:
            raise InputError("a function does not tell the length of its vectors: pass size=N")
        return _from_function(source, whole_number("size", size, 1), comm)
    raise InputError(
        f"cannot solve an object of type {type(source).__name__}: pass a model, a scipy or numpy matrix, a PETSc Mat, "
        "a LinearOperator, a function or a file name"
    )


def _require_same_everywhere(comm: Comm, agrees: bool) -> None:
    if not comm.allreduce(agrees, MPI.LAND):
        raise InputError(
            "the ranks hold different Hamiltonians. Seed random numbers alike on every rank, "
            "or pass comm=MPI.COMM_SELF to give each rank a solve of its own."
        )


def _from_model(model: Model, comm: Comm) -> Problem:
    own_checksum = model.checksum()
    checksum = comm.bcast(own_checksum)
    if not comm.allreduce(checksum == own_checksum, MPI.LAND):
        own, own_form = model.likeness(), (model.nonzeros, model.is_complex)
        first, form = comm.bcast((own, own_form))
        _require_same_everywhere(comm, bool(form == own_form and first and own and are_alike(first, own)))
    model.share_choices(comm)

    def build(backend: Backend) -> Hamiltonian:
        layout = RowLayout.even(comm, model.size)
        if isinstance(model, UnitaryModel):
            return Propagator(model, layout, backend, problem.has_time_reversal)
        rows = on_every_rank(comm, lambda: model.rows(layout.start, layout.stop))
        return assemble(layout, rows, backend, model.is_complex)

    described = model.name, model.parameters, model.fields, model.basis
    problem = Problem(comm, model.size, model.nonzeros, build, *described, checksum, model.is_complex, model.operator)
    problem.likeness = model.likeness
    if isinstance(model, UnitaryModel):
        problem.is_unitary, problem.has_adjoint, problem.work = True, model.has_adjoint, model.work()
        problem.has_time_reversal = comm.allreduce(model.has_time_reversal, MPI.LAND)
    return problem


def _from_file(path: str, comm: Comm) -> Problem:
    """Rank 0 alone reads the file, and hands each rank its rows."""
    model: Any = on_every_rank(comm, lambda: read_matrix(path) if comm.rank == 0 else None)
    size, nonzeros, is_complex, checksum = comm.bcast(
        (model.size, model.nonzeros, model.is_complex, model.checksum()) if comm.rank == 0 else None
    )

    def build(backend: Backend) -> Hamiltonian:
        nonlocal model
        layout = RowLayout.even(comm, size)
        # Our own channel, away from the caller's messages, and for rows of over 2 GiB.
        channel = for_large_objects(comm.Dup())
        if comm.rank == 0:
            for rank in range(1, comm.size):
                channel.send(model.rows(*layout.offsets[rank : rank + 2]), rank)
            rows, model = model.rows(0, layout.stop), None
        else:
            rows = channel.recv(source=0)
        channel.Free()
        return assemble(layout, rows, backend, is_complex)

    return Problem(comm, size, nonzeros, build, parameters={"matrix": path}, checksum=checksum, is_complex=is_complex)


def _from_petsc(mat: Any) -> Problem:
    if obstacle := load_bindings():
        raise InputError(f"cannot take a PETSc matrix: {obstacle}")
    from ..backends.petsc.operators import BorrowedMat, rows_of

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


def _from_function(function: Callable[[Array], Any], size: int, comm: Comm, single: bool = False) -> Problem:
    def checked(block: Array) -> Array:
        # A real function gets real vectors, even on a complex build of PETSc.
        if np.iscomplexobj(block) and not block.imag.any():
            block = block.real
        image = np.asarray(function(block.copy()))
        if image.shape != block.shape or image.dtype.kind not in "iufc":
            raise InputError(
                f"the function must return H @ block: given shape {block.shape}, "
                f"it returned {image.dtype} of shape {image.shape}"
            )
        return image.real if np.iscomplexobj(image) and not image.imag.any() else image

    MemoryBudget(comm, None).require(
        _PROBE_BYTES_PER_ROW * size * comm.size, f"trying the operator on vectors of {size} rows", "Is size right?"
    )
    sample = on_every_rank(comm, lambda: checked(np.random.default_rng(0).standard_normal((size, 2))))
    sketch = sample.T @ np.cos(np.arange(size))
    _require_same_everywhere(comm, np.allclose(sketch, comm.bcast(sketch), rtol=1e-9, atol=0, equal_nan=True))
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
    keeps_lengths = np.allclose(layout.norms(np.clip(np.abs(images), 0, 1e100)), layout.norms(probes), 1e-11, 0)
    images = images / (max(layout.comm.allgather(np.abs(images).max(initial=0.0))) or 1.0)  # squares could overflow
    overlaps = layout.inner(probes, images)
    asymmetry = float(np.abs(overlaps - overlaps.conj().T).max() / (layout.norms(images).max() or 1.0))
    if asymmetry > (_SINGLE_ASYMMETRY if single else _ASYMMETRY):
        hint = USE_UNITARY * keeps_lengths
        raise InputError(f"{name} is not Hermitian: x†(Hy) and (Hx)†y differ for random x and y{hint}")
    return any(layout.comm.allgather(bool(images.imag.any()))), asymmetry if asymmetry > _ASYMMETRY else 0.0
