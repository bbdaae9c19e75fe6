"""Tells the kinds of H apart, and makes the Problem of a model, a matrix or a file."""

import os
import sys
from typing import Any

from scipy.sparse.linalg import LinearOperator, aslinearoperator

from ...backends.interface import Backend
from ...errors import InputError
from ...parallel.collective import for_large_objects, on_every_rank
from ...parallel.layout import RowLayout
from ...parallel.runtime import MPI, Comm, world
from ...validation import as_communicator, require_square, whole_number
from ..circuits.propagator import Propagator
from ..circuits.unitary_model import UnitaryModel
from ..foreign import as_matrix, is_matrix
from ..hamiltonian import Hamiltonian, assemble
from ..likeness import are_alike
from ..matrix_free import block_product
from ..matrix_model import MatrixModel, is_single, read_matrix
from ..model import Model
from ..operators import Operator
from .facts import Problem, require_same_everywhere
from .probed import from_function, from_petsc


def as_problem(source: Any, comm: Comm | None = None, size: int | None = None) -> Problem:
    """The Problem of anything that `solve` takes as H. Collective."""
    if isinstance(source, Problem):
        return source
    comm = None if comm is None else as_communicator(comm)
    size = None if size is None else whole_number("size", size, 1)
    petsc = sys.modules.get("petsc4py.PETSc")  # whoever passes its objects has loaded it
    if petsc and isinstance(source, petsc.Mat):
        if comm is not None and MPI.Comm.Compare(comm, source.comm.tompi4py()) not in (MPI.IDENT, MPI.CONGRUENT):
            raise InputError("a PETSc matrix brings its own communicator, and comm is another one")
        problem = from_petsc(source)
    else:
        problem = _from_python(as_matrix(source), world() if comm is None else comm, size)
    if size is not None and size != problem.size:
        raise InputError(f"size is {size}, but the matrix has {problem.size} rows")
    return problem


def _from_python(source: Any, comm: Comm, size: int | None) -> Problem:
    """The Problem of anything but a PETSc matrix."""
    if isinstance(source, str | os.PathLike):
        return _from_file(os.fspath(source), comm)
    if isinstance(source, Model):
        return _from_model(source, comm)
    if is_matrix(source):
        return _from_model(on_every_rank(comm, lambda: MatrixModel(source)), comm)
    if isinstance(source, LinearOperator):
        require_square(source.shape, "the operator")
        return from_function(block_product(source), source.shape[0], comm, is_single(source.dtype))
    if isinstance(source, Operator):
        raise InputError("an operator needs its sites: pass it to spin_model, boson_model or fermion_model")
    if hasattr(source, "shape") and hasattr(source, "matvec"):  # scipy takes these too
        return _from_python(aslinearoperator(source), comm, size)
    if callable(source) and (size or not hasattr(source, "shape")):  # not an operator that depends on time
        if size is None:
            raise InputError("a function does not tell the length of its vectors: pass size=N")
        return from_function(source, size, comm)
    raise InputError(
        f"cannot solve an object of type {type(source).__name__}: pass a model, a scipy or numpy matrix, an "
        "operator of QuSpin, a Qobj, a SparsePauliOp, a PETSc Mat, a LinearOperator, a function or a file name"
    )


def _shared_checksum(model: Model, comm: Comm) -> str:
    """The checksum of rank 0's model. The other ranks' models may differ from it by rounding, and by no more."""
    own_checksum = model.checksum()
    checksum: str = comm.bcast(own_checksum)
    if not comm.allreduce(checksum == own_checksum, MPI.LAND):
        own, own_form = model.likeness(), (model.nonzeros, model.is_complex)
        first, form = comm.bcast((own, own_form))
        require_same_everywhere(comm, bool(form == own_form and first and own and are_alike(first, own)))
    return checksum


def _from_model(model: Model, comm: Comm) -> Problem:
    """The Problem of a model that every rank holds."""
    checksum = _shared_checksum(model, comm)
    model.share_choices(comm)

    def build(backend: Backend) -> Hamiltonian:
        layout = RowLayout.even(comm, model.size)
        if isinstance(model, UnitaryModel):
            return Propagator(model, layout, backend, problem.has_time_reversal)
        rows = on_every_rank(comm, lambda: model.rows(layout.start, layout.stop))
        return assemble(layout, rows, backend, model.is_complex)

    problem = Problem(
        comm, model.size, model.nonzeros, build, name=model.name, parameters=model.parameters, fields=model.fields,
        basis=model.basis, checksum=checksum, is_complex=model.is_complex, operator=model.operator,
        likeness=model.likeness,
    )  # fmt: skip
    if isinstance(model, UnitaryModel):
        problem.is_unitary, problem.has_adjoint, problem.work = True, model.has_adjoint, model.work()
        problem.has_time_reversal = comm.allreduce(model.has_time_reversal, MPI.LAND)
    return problem


def _from_file(path: str, comm: Comm) -> Problem:
    """The problem in a matrix file, which rank 0 alone reads before it hands each rank its rows."""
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
