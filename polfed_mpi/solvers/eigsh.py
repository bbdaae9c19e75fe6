"""A stand-in for scipy.sparse.linalg.eigsh in shift-invert mode."""

from typing import Any

import numpy as np

from ..errors import InputError
from ..models.problem import as_problem
from ..parallel.collective import concatenated
from ..validation import real_number, whole_number
from .options import Options
from .solve import solve_problem


def eigsh(
    A: Any,
    k: int = 6,
    M: Any = None,
    sigma: float | None = None,
    which: str = "LM",
    v0: Any = None,
    ncv: int | None = None,
    maxiter: int | None = None,
    tol: float = 0,
    return_eigenvectors: bool = True,
    Minv: Any = None,
    OPinv: Any = None,
    mode: str = "normal",
    rng: Any = None,
) -> Any:
    """The k eigenvalues of A nearest sigma, ascending, and their eigenvectors as columns. Collective.

    Without sigma, `which` may be "SA", "LA" or "SM". Every rank gets the whole result, as from scipy;
    `solve` keeps the vectors distributed, and has the options for tuning.
    """
    unused = {"M": M, "v0": v0, "ncv": ncv, "maxiter": maxiter, "Minv": Minv, "OPinv": OPinv, "rng": rng}
    for name, value in unused.items():
        if value is not None:
            reason = (
                "it solves standard eigenproblems only"
                if name in ("M", "Minv")
                else "it is specific to ARPACK; omit it"
            )
            raise InputError(f"eigsh cannot honour {name}: {reason}")
    if mode != "normal":
        raise InputError(f"eigsh cannot honour mode={mode!r}, only 'normal'")
    targets = {"SA": -np.finfo(float).max, "LA": np.finfo(float).max, "SM": 0.0} if sigma is None else {"LM": sigma}
    if which not in targets:
        raise InputError(
            f"eigsh cannot honour which={which!r} {'without' if sigma is None else 'with'} sigma: it finds the "
            "levels nearest sigma (which='LM'), or without sigma those of which='SA', 'LA' or 'SM'"
        )
    # scipy's tol is an upper limit, and its 0 asks for the best.
    tolerance = float(np.clip(tol, 1e-14, 1e-10)) if real_number("tol", tol, 0) else None
    options = Options(
        nev=whole_number("k", k, 1), target=real_number("sigma", targets[which]), tol=tolerance, clamp_target=True
    )
    problem = as_problem(np.asarray(A) if isinstance(A, list) else A)
    if k > problem.size:
        raise InputError(f"k is {k}, but the matrix has only {problem.size} levels")
    pairs = solve_problem(problem, options)
    dtype = np.dtype(getattr(A, "dtype", float))
    dtype = np.result_type(
        dtype if dtype.kind in "fc" else float, np.complex64 if np.iscomplexobj(pairs.vectors) else np.float32
    )
    values = pairs.values.astype(np.finfo(dtype).dtype)
    return (
        (values, concatenated(problem.comm, pairs.vectors).astype(dtype, copy=False)) if return_eigenvectors else values
    )
