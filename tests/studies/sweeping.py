"""Writes study files from Python values, and sweeps them."""

import json

from polfed_mpi.parallel.runtime import MPI
from polfed_mpi.studies.schedule import Share
from polfed_mpi.studies.sweep import SweepSettings, run_sweep

CHAIN = {"name": "xxz", "L": 8, "W": 2.0}


def study_text(model=CHAIN, realizations=3, **solve):
    tables = {"model": model, "solve": {"nev": 6} | solve, "ensemble": {"realizations": realizations}}
    return "".join(
        f"[{name}]\n" + "".join(f"{key} = {json.dumps(value)}\n" for key, value in table.items() if value is not None)
        for name, table in tables.items()
    )


def sweep(folder, *arguments, settings=(), **solve):
    """On all ranks. The study file lies beside the folder."""
    path, comm = folder.with_suffix(".toml"), MPI.COMM_WORLD
    if comm.rank == 0:
        path.write_text(study_text(*arguments, **solve))
    tally = run_sweep(path, folder, SweepSettings(**{"share": Share()} | dict(settings)), comm)
    comm.Barrier()
    return tally


def rows(table):
    return [dict(zip(table, values, strict=True)) for values in zip(*table.values(), strict=True)]
