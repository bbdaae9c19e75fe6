"""Seeded draws of awkward matrices and requests, each judged against LAPACK.

    python tests/solvers/awkward.py FIRST COUNT      # also under mpirun

runs the draws from FIRST on, prints each that fails, and ends with a tally.
"""

import faulthandler
import importlib.util
import os
import sys
import time
import traceback
import warnings
from collections import Counter
from contextlib import ExitStack
from dataclasses import dataclass, field
from unittest import mock

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

import polfed_mpi as pm
from polfed_mpi.errors import MethodUnsuited
from polfed_mpi.parallel.runtime import world
from polfed_mpi.solvers.request.options import METHODS

ALWAYS_ANSWER = ("auto", "dense", "shift-invert", "eigsh")
HAS_PETSC = importlib.util.find_spec("petsc4py") is not None
SECONDS_TO_A_HANG = 120


def _few_levels(random, size):
    return random.choice(random.integers(-4, 5, random.integers(1, 6)), size).astype(float)


def _flat_band(random, size):
    band = np.linspace(random.choice([-1, 0, 0.01, 0.3]), 1, size)
    return np.where(random.random(size) < random.uniform(0.1, 0.95), 0.0, band)


def _gapped(random, size):
    edges = random.choice([-1, 1], size) * (1.5 - np.cos(np.linspace(0, np.pi, size)) ** random.choice([1, 3]))
    return np.where(np.arange(size) < random.integers(4), 0.0, edges)


def _clustered(random, size):
    centres = random.uniform(-1, 1, random.integers(2, 12))
    return random.choice(centres, size) + 10.0 ** random.uniform(-15, -2) * random.normal(size=size)


SPECTRA = {
    "smooth": lambda random, size: random.normal(size=size),
    "few levels": _few_levels,
    "multiplets": lambda random, size: np.round(random.normal(size=size), 1),
    "flat band": _flat_band,
    "gapped": _gapped,
    "clustered": _clustered,
    "low rank": lambda random, size: random.normal(size=size) * (np.arange(size) < random.integers(1, 12)),
    "decades": lambda random, size: np.logspace(-random.uniform(2, 12), 0, size),
    "outlier": lambda random, size: np.r_[random.random(size - 1), 10.0 ** random.uniform(1, 7)],
}


def with_levels(levels, random, is_complex):
    """A sparse matrix: the levels, mixed by a few layers of rotations in random planes."""
    size, matrix = len(levels), sparse.diags(levels, format="csr")
    for _ in range(random.integers(5) if size > 1 else 0):
        order = random.permutation(size)
        left, right = order[: size // 2], order[size // 2 : size // 2 * 2]
        angles, cosines = random.uniform(0, 2 * np.pi, size // 2), np.ones(size)
        cosines[left] = cosines[right] = np.cos(angles)
        sines = np.sin(angles) * (np.exp(2j * np.pi * random.random(size // 2)) if is_complex else 1)
        upper = sparse.csr_array((sines, (left, right)), shape=(size, size))
        rotation = sparse.diags(cosines) + upper - upper.conj().T
        matrix = rotation @ matrix @ rotation.conj().T
    return matrix


def chain(onsite, hopping=-1.0):
    links = np.resize(hopping, len(onsite) - 1)
    return sparse.csr_array(sparse.diags([links, onsite, links], [-1, 0, 1]))


def three_site_lattice(cells, kagome):
    """The Lieb lattice, or with bonds between its edge sites the kagome lattice, on a torus of cells × cells."""
    x, y = np.divmod(np.arange(cells**2), cells)
    here, right, up = (3 * ((x + dx) % cells * cells + (y + dy) % cells) for dx, dy in ((0, 0), (1, 0), (0, 1)))
    bonds = [(here, here + 1), (right, here + 1), (here, here + 2), (up, here + 2)]
    bonds += [(here + 1, here + 2), (up + 1, right + 2)] * kagome
    rows, columns = np.hstack(bonds)
    hops = sparse.csr_array((-np.ones(len(rows)), (rows, columns)), shape=(3 * cells**2,) * 2)
    return hops + hops.T


def _bipartite(random, size):
    hops = sparse.random(size - size // 3, size // 3, min(1, 6 / size), random_state=random.integers(2**31))
    return sparse.bmat([[None, hops], [hops.T, None]])


def _walled(random, size):
    return chain(np.where(random.random(size) < 0.05, 10.0 ** random.uniform(3, 9), random.uniform(-1, 1, size)))


LATTICES = {
    "clean chain": lambda random, size: chain(np.zeros(size)),
    "dimerized chain": lambda random, size: chain(np.zeros(size), [random.uniform(0, 1.5), 1.0]),
    "square": lambda random, size: sparse.kronsum(*[chain(np.zeros(int(size**0.5)))] * 2),
    "Lieb": lambda random, size: three_site_lattice(int((size / 3) ** 0.5), kagome=False),
    "kagome": lambda random, size: three_site_lattice(int((size / 3) ** 0.5), kagome=True),
    "bipartite": _bipartite,
    "hard walls": _walled,
}


@dataclass
class Draw:
    """The solver gets unit × (matrix + offset), and the target in the same units."""

    seed: int
    kind: str
    method: str
    backend: str
    form: str
    nev: int
    unit: float
    offset: float
    pretends_large: bool  # so that `auto` does not simply take dense
    request: dict
    matrix: object = field(repr=False)
    levels: object = field(repr=False)


def draw(seed):
    random = np.random.default_rng([11, seed])

    def pick(*choices):
        return choices[random.integers(len(choices))]

    kind, is_complex = pick(*SPECTRA, *LATTICES), random.random() < 0.3
    size = int(pick(random.integers(1, 30), random.integers(30, 150), random.integers(150, 400)))
    if kind in SPECTRA:
        matrix = with_levels(SPECTRA[kind](random, size), random, is_complex)
    else:
        matrix = LATTICES[kind](random, max(size, 12))
        gauge = sparse.diags(1j ** random.integers(4, size=matrix.shape[0]) if is_complex else np.ones(matrix.shape[0]))
        matrix = gauge @ matrix @ gauge.conj()
    matrix = sparse.csr_array(pick(1, -1) * (matrix + matrix.conj().T) / 2)
    size, form = matrix.shape[0], pick("sparse", "sparse", "sparse", "array", "operator")
    unit = pick(1.0, 1.0, 1.0, 2.0 ** int(random.integers(-60, 60)), 2.0**530, 2.0**-530)
    offset = pick(0.0, 0.0, 0.0, 3.25, pick(1, -1) * 10.0 ** random.integers(2, 4 if form == "operator" else 11))
    identity = sparse.identity(size)
    matrix = sparse.csr_array((matrix + offset * identity) - offset * identity)  # what survives the offset
    levels = np.linalg.eigvalsh(matrix.toarray())
    nev = min(size, int(pick(1, random.integers(1, 12), random.integers(1, 12), random.integers(1, 60))))
    # The band method shares POLFED's draws, so that the seeds that once showed faults still give the same cases.
    method = pick(*(name for name in METHODS if name != "band"), "auto", "eigsh", "eigsh")
    method = "band" if method == "polfed" and seed % 2 else method
    request = _scipy_request(random, pick, levels) if method == "eigsh" else _request(random, pick, levels)
    backend = pick("auto", "embedded") if HAS_PETSC else "embedded"
    return Draw(seed, kind, method, backend, form, nev, unit, offset, random.random() < 0.8, request, matrix, levels)


def _energy(random, pick, levels):
    """Anywhere, on a level, just beside one, between two, or at an end."""
    level, width = random.choice(levels), np.ptp(levels)
    beside = level + pick(1, -1) * width * 10.0 ** random.uniform(-13, -1)
    anywhere, between = levels[0] + width * random.random(), (level + random.choice(levels)) / 2
    return float(np.clip(pick(anywhere, level, beside, beside, between, levels[0], levels[-1]), *levels[[0, -1]]))


def _request(random, pick, levels):
    energy = {"target": _energy(random, pick, levels)}
    return pick(energy, energy, energy, energy, {"energy_density": 0}, {"energy_density": 1}, {})


def _scipy_request(random, pick, levels):
    beyond = pick(1, -1) * (np.abs(levels).max() + 10.0 ** random.uniform(-6, 6))
    sigma = pick(None, beyond, _energy(random, pick, levels), _energy(random, pick, levels))
    mode = pick("normal", "normal", "buckling", "cayley")
    return {"sigma": sigma, "which": pick("LM", "LM", "SM", "LA", "SA", "BE"), "mode": mode}


def _source(case):
    matrix = sparse.csr_array(case.unit * (case.matrix + case.offset * sparse.identity(len(case.levels))))
    if case.form == "operator":
        return LinearOperator(matrix.shape, lambda vector: matrix @ vector.reshape(len(vector)), dtype=matrix.dtype)
    return matrix.toarray() if case.form == "array" else matrix


def _solve(case):
    """Values and whole vectors, and the target or sigma: all without the unit and the offset."""
    request = dict(case.request)
    name = "sigma" if case.method == "eigsh" else "target"
    if request.get(name) is not None:
        request[name] = case.unit * (request[name] + case.offset)
    with ExitStack() as stack:
        stack.enter_context(mock.patch.dict(os.environ, POLFED_MPI_BACKEND=case.backend))
        for module in ("methods.choice", "eigsh") if case.pretends_large else ():
            stack.enter_context(mock.patch(f"polfed_mpi.solvers.{module}.prefers_dense", lambda size, nev: False))
        if case.method == "eigsh":
            request["mode"] = request["mode"] if request["sigma"] else "normal"
            values, vectors = pm.eigsh(_source(case), case.nev, **request)
        else:
            pairs = pm.solve(_source(case), case.nev, method=case.method, **request)
            values, vectors = pairs.values, np.column_stack([pairs.whole_vector(i) for i in range(case.nev)])
            request.setdefault(name, pairs.info["target"])
    aim = None if request[name] is None else request[name] / case.unit - case.offset
    return values / case.unit - case.offset, vectors, aim, request.get("mode")


def scipy_choice(levels, k, which, sigma, mode, origin=0.0):
    """The levels that scipy's documentation promises, ascending. The matrix's zero lies at `origin`."""
    levels = levels.astype(np.longdouble)
    w = levels - origin
    if sigma is not None:
        numerator = {"normal": 1, "buckling": w, "cayley": w + (sigma - origin)}[mode]
        w = numerator / np.where(levels == sigma, np.longdouble(1e-300), levels - sigma)
    order = np.argsort(np.abs(w) if which in ("LM", "SM") else w, kind="stable")
    both = np.r_[order[: k // 2], order[k // 2 - k :]]
    return np.sort(levels[both if which == "BE" else order[:k] if which[0] == "S" else order[-k:]]).astype(float)


def _is_right_choice(case, values, aim, mode, error):
    levels = case.levels
    if case.method != "eigsh":
        aim = {0: levels[0], 1: levels[-1]}.get(case.request.get("energy_density"), aim)
        assert case.request or abs(aim - (levels[0] + levels[-1]) / 2) <= error + 1e-4 * np.ptp(levels)
        return np.abs(np.sort(abs(values - aim)) - np.sort(abs(levels - aim))[: case.nev]).max() <= error
    which, origin = case.request["which"], -case.offset
    if which in ("LM", "SM"):  # two levels may tie, so compare their ranks in |w|
        wanted = scipy_choice(levels, case.nev, which, aim, mode, origin)
        zero = origin if aim is None or mode == "buckling" else 2 * origin - aim

        def ranks(energies, shift):
            above = 1.0 if aim is not None and mode == "normal" else np.maximum(abs(energies - zero) + shift, 0)
            return np.sort(above / (1.0 if aim is None else np.maximum(abs(energies - aim) - shift, 1e-290)))

        return (ranks(values, -error) <= ranks(wanted, error)).all() and (
            ranks(wanted, -error) <= ranks(values, error)
        ).all()
    # A level within the error of sigma may count on either side.
    close = [] if aim is None else levels[abs(levels - aim) <= error]
    sigmas = [aim, *close, *np.nextafter(close, np.inf)]
    # The order of w depends on sigma's distance from the origin only through its sign, which must stay.
    origins = [origin if aim is None else sigma - np.sign(aim - origin) for sigma in sigmas]
    choices = (scipy_choice(levels, case.nev, which, s, mode, o) for s, o in zip(sigmas, origins, strict=True))
    return any(np.abs(values - wanted).max() <= 2 * error for wanted in choices)


def judge(case):
    """ "answered" or "gave up". A wrong answer, or giving up where that is not allowed, raises."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            values, vectors, aim, mode = _solve(case)
    except MethodUnsuited as error:
        assert case.method not in ALWAYS_ANSWER and "--method shift-invert" in str(error)
        return "gave up"
    half_width, magnitude = np.ptp(case.levels) / 2, np.abs(case.levels + case.offset).max()
    # The promise is the tolerance, and the rounding of the values themselves. Operators add that of their products.
    error = 2e-10 * half_width + (1e-13 if case.form == "operator" else 2e-14) * magnitude
    assert values.shape == (case.nev,) and (np.diff(values) >= 0).all()
    assert np.abs(vectors.conj().T @ vectors - np.eye(case.nev)).max() < 1e-8
    assert np.linalg.norm(case.matrix @ vectors - vectors * values, axis=0).max() <= error
    assert _is_right_choice(case, values, aim, mode, error), f"other levels than those asked for: {values}"
    return "answered"


def main(first, count):
    tally, comm, started = Counter(), world(), time.process_time()
    for seed in range(first, first + count):
        case, trouble, before = draw(seed), "", time.process_time()
        faulthandler.dump_traceback_later(SECONDS_TO_A_HANG, exit=True)
        try:
            outcome = judge(case)
        except Exception:
            outcome, trouble = "FAILED", traceback.format_exc(-2)
        tally[case.method, outcome] += 1
        if comm.rank == 0 and (trouble or time.process_time() - before > 5):
            print(f"{outcome} in {time.process_time() - before:.0f} s, {len(case.levels)} rows: {case}", flush=True)
            print(trouble, end="", flush=True)
    if comm.rank == 0:
        print("; ".join(f"{method} {outcome}: {n}" for (method, outcome), n in sorted(tally.items())))
        print(f"{count} draws on {comm.size} rank(s) in {time.process_time() - started:.0f} CPU seconds of rank 0")
    return int(any(outcome == "FAILED" for _, outcome in tally))


if __name__ == "__main__":
    sys.exit(main(int(sys.argv[1]), int(sys.argv[2])))
