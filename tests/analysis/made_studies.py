"""Study folders with made-up contents, and what the analysis writes for them."""

import csv

import numpy as np

from polfed_mpi.analysis.figures import _figures
from polfed_mpi.analysis.tables import write_tables
from polfed_mpi.storage.shards import ShardWriter
from polfed_mpi.storage.study_plan import point_key, write_plan


def write_study(folder, points, realization, observables=(), model="m.py:build"):
    """`points` are parameters and facts; realization(parameters, index) gives the levels and the observables."""
    common = {"realizations": 3, "nev": 10, "method": "dense", "spins": None}
    identity, facts = (
        {"model": model, "observables": list(observables)},
        {point_key(at): common | own for at, own in points},
    )
    write_plan(folder, {"identity": identity, "grid": {}, "points": facts})
    writer = ShardWriter(folder, 600)
    for at, _ in points:
        for index in range(facts[point_key(at)]["realizations"]):
            levels, observed = realization(at, index)
            record = {"index": index, "eigenvalues": np.sort(levels), "spectrum_min": -9.0, "spectrum_max": 9.0}
            writer.add(point_key(at), record | {f"observables/{name}": value for name, value in observed.items()})
    writer.save()


def store(folder, points, model="m.py:build", observable=None, entropies=None):
    """Poisson levels, and these values of one observable at each point."""
    source = np.random.default_rng(0)

    def realization(_, index):
        return source.random(levels), {observable: entropies[index::3]} if observable else {}

    levels = len(entropies) // 3 if observable else 10
    write_study(folder, points, realization, [observable] * bool(observable), model)


def figures_of(findings):
    return {name: figure for name, figure in _figures(findings) if figure is not None}


def table(findings, folder, name):
    write_tables(findings, folder)
    return list(csv.DictReader((folder / name).read_text(encoding="utf-8").splitlines()))
