"""The automatic grid, and the limits that the machine sets."""

import numpy as np
import pytest

import polfed_mpi as pm
from polfed_mpi.parallel import collective, node
from polfed_mpi.parallel.resources import oversubscription_warning
from polfed_mpi.solvers.request.options import Options
from polfed_mpi.solvers.request.tuning import choose_shape
from polfed_mpi.units import parse_bytes


@pytest.mark.parametrize(("ranks", "nev", "column_groups"), [(1, 1000, 1), (2, 1000, 2), (16, 2000, 16), (7, 1000, 7)])
def test_few_ranks_split_the_columns(ranks, nev, column_groups):
    assert choose_shape(Options(nev=nev), 10**6, [ranks], "both", False)[:2] == (column_groups, 4 * column_groups)


@pytest.mark.parametrize("ranks", [64, 128, 512])
def test_many_ranks_split_the_rows_too(ranks):
    assert 16 <= choose_shape(Options(nev=1000), 10**7, [ranks], "both", False).block_size <= 125


@pytest.mark.parametrize("on_nodes", [[64] * 4, [64] * 16, [48] * 3, [8] * 40, [1] * 20, [32, 64], [24] * 7])
@pytest.mark.parametrize("options", [{"nev": 20}, {"nev": 2000}, {"nev": 100, "block_size": 40}])
def test_no_column_group_spans_two_nodes(on_nodes, options):
    shape = choose_shape(Options(**options), 10**7, on_nodes, "both", False)
    node_of_rank = np.repeat(np.arange(len(on_nodes)), on_nodes)
    assert not np.ptp(node_of_rank.reshape(shape.column_groups, -1), axis=1).any()
    assert shape.column_groups <= shape.block_size <= max(40, options["nev"] / 8, 4 * len(on_nodes))


def test_nodes_that_no_grid_suits_do_not_get_a_huge_block():
    assert choose_shape(Options(nev=1000), 10**7, [64, 63, 63, 62], "both", False).block_size <= 125


def test_one_vector_cannot_be_split_by_columns():
    assert choose_shape(Options(nev=100, method="krylov-schur"), 10**6, [4], "both", False)[:2] == (1, 1)


def test_oversubscription(comm, monkeypatch):
    monkeypatch.setattr(node, "usable_cores", lambda: {0, 1})
    assert oversubscription_warning(comm, 2) is None
    assert "3 thread(s) share 2 core(s)" in oversubscription_warning(comm, 3)


@pytest.mark.parametrize(
    ("membership", "folder", "limit", "used"),
    [
        ("0::/job/step", "job", "memory.max", "anon"),
        ("4:cpu,memory:/job/step", "memory/job", "memory.limit_in_bytes", "total_rss"),
    ],
)
def test_control_groups_limit_the_free_memory(tmp_path, membership, folder, limit, used):
    (tmp_path / folder / "step").mkdir(parents=True)
    (tmp_path / folder / "step" / limit).write_text("max\n")
    (tmp_path / folder / limit).write_text("1000\n")
    (tmp_path / folder / "memory.stat").write_text(f"file 500\n{used} 300\n")
    (tmp_path / "cgroup").write_text(f"7:pids:/other\n{membership}\n")
    assert list(node.cgroup_headrooms(tmp_path / "cgroup", tmp_path)) == [700]


@pytest.mark.parametrize(
    ("text", "size"), [("8G", 8 << 30), ("1.5 GiB", 3 << 29), ("500mb", 500 << 20), ("2T", 2 << 40)]
)
def test_memory_sizes(text, size):
    assert parse_bytes(text) == size


@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize(
    ("L", "options", "message"),
    [
        (8, {"nev": 71}, "only 70 levels"),
        (8, {"nev": 0}, "nev must be"),
        (8, {"nev": 2.5}, "nev must be"),
        (8, {"target": float("nan")}, "target must be a finite"),
        (8, {"target": "midle"}, "did you mean middle"),
        (8, {"target": 0.0, "energy_density": 0.5}, "not both"),
        (8, {"energy_density": 1.5}, "between 0 and 1"),
        (8, {"method": "lanczos"}, "choose from"),
        (8, {"cutoff": 0.1}, "cutoff must be"),
        (8, {"cutoff": 0.3, "order": 9}, "either the order or the cutoff"),
        (8, {"method": "dense", "precision": "single"}, "does not apply"),
        (8, {"precision": "single", "tol": 1e-12}, "tol must be"),
        (8, {"grid": "3x5"}, "needs 15 rank"),
        (8, {"grid": "2,1"}, "cannot read the grid"),
        (8, {"max_memory": "8"}, "like 500M or 8G"),
        (8, {"petsc_options": "eps_view"}, "follows no option"),
        (20, {"nev": 1000, "max_memory": "1G"}, "left under --max-memory 1 GiB"),
        (26, {"nev": 10**6, "method": "polfed"}, "needs about .* TiB"),
        (24, {"method": "dense"}, "dense matrix of 2704156 rows needs about"),
        (64, {}, "bit indices|needs about"),
    ],
)
def test_requests_are_refused_before_assembly(monkeypatch, L, options, message):
    monkeypatch.setattr("polfed_mpi.models.problem.sources.assemble", None)
    with pytest.raises(pm.InputError, match=message):
        pm.solve(pm.models.xxz(L, 1.0), **{"nev": 5} | options)


@pytest.mark.parametrize(("method", "nev"), [("dense", 10), ("polfed", 30_000)])
def test_what_would_overflow_lapacks_counts_is_refused_even_if_it_fits(method, nev, monkeypatch):
    monkeypatch.setattr(node, "free_bytes", lambda processes=1: 1 << 50)
    with pytest.raises(pm.InputError, match="LAPACK's 32-bit counts"):
        pm.solve(pm.models.xxz(18, 1.0), nev, method=method)


@pytest.mark.ranks(2)
def test_arrays_too_long_for_one_message_go_in_several(comm, monkeypatch):
    monkeypatch.setattr(collective, "_LARGEST_MESSAGE", 4)
    whole = np.arange(21.0).reshape(7, 3)
    np.testing.assert_array_equal(collective.concatenated(comm, np.split(whole, [5])[comm.rank]), whole)
