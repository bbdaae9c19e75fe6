"""Result files, and what becomes of them when writing goes wrong."""

import errno
import json

import h5py
import numpy as np
import pytest
from reference import chain, sector_states

import polfed_mpi as pm
from polfed_mpi.files import results
from polfed_mpi.parallel.layout import RowLayout

pytestmark = pytest.mark.ranks(1, 2, 3)


@pytest.fixture
def pairs():
    return pm.solve(pm.models.j1j2(9, 2.0, 3, boundary="open"), 11, method="polfed")


def test_the_file_holds_the_pairs_and_all_that_repeats_the_run(monkeypatch, shared_path, pairs):
    monkeypatch.setattr(results, "_BYTES_AT_ONCE", 3 * 8 * 126)
    results.write_result(shared_path / "out.h5", pairs._contents(), overwrite=False)
    with h5py.File(shared_path / "out.h5", locking=False) as file:
        values, vectors, attributes = file["eigenvalues"][:], file["eigenvectors"][:], dict(file.attrs)
        assert file["basis_states"][:].tolist() == sector_states(9, 4)
        matrix = chain(file["fields"][:], 0.55, 1.0, "open")
        residuals = np.linalg.norm(vectors @ matrix - values[:, None] * vectors, axis=1)
        np.testing.assert_allclose(residuals, file["residuals"][:], atol=1e-13)
    np.testing.assert_allclose(vectors @ vectors.T, np.eye(11), atol=1e-10)
    assert (attributes["format_version"], attributes["method"], attributes["complete"]) == (1, "polfed", True)
    assert attributes["spectrum_min"] < attributes["target"] < attributes["spectrum_max"]
    assert 0 < attributes["filter_seconds"] < attributes["total_seconds"]
    assert attributes["matvecs"] > attributes["order"] and attributes["peak_memory_bytes"] > 1e7
    model = getattr(pm.models, attributes["model"])(**json.loads(attributes["model_parameters"]))
    again = pm.solve(model, **json.loads(attributes["options"]))
    assert again.info["matrix_checksum"] == attributes["matrix_checksum"]
    np.testing.assert_allclose(again.values, values, rtol=0, atol=1e-13)


def test_vectors_of_any_shape_land_where_hdf5_reads_them_and_never_pass_through_it(comm, monkeypatch, shared_path):
    source, images, put_image = np.random.default_rng(0), [], results._Writer._put_image
    monkeypatch.setattr(results, "_BYTES_AT_ONCE", 50_000)
    monkeypatch.setattr(results._Writer, "_put_image", lambda writer: put_image(writer) or images.append(writer._image))
    for case in range(40):
        size, nev = (int(10 ** source.uniform(0, most)) for most in (4, 1.5))
        layout, whole = RowLayout.even(comm, size), source.standard_normal((size, nev))
        whole = whole * 1j**0.5 if case % 2 else whole
        values, info = np.arange(float(nev)), {f"fact {n}": "x" * int(source.integers(900)) for n in range(case)}
        pairs = pm.Eigenpairs(values, values, whole[layout.start : layout.stop], values, info, layout, None)
        pairs.observables["sz"] = values
        pairs.save(shared_path / f"{case}.h5")
        with h5py.File(shared_path / f"{case}.h5", locking=False) as file:
            np.testing.assert_array_equal(file["eigenvectors"], whole.T)
            np.testing.assert_array_equal(file["observables/sz"], values)
            assert info.items() <= dict(file.attrs).items()
    assert all(len(image.getvalue()) < 150_000 for image in images)


def test_a_file_that_appeared_meanwhile_is_kept_and_so_is_the_result(comm, shared_path, pairs):
    if comm.rank == 0:
        (shared_path / "out.h5").write_text("another job's")
    with pytest.raises(pm.SolverError, match="this result is in") as failure:
        results.write_result(shared_path / "out.h5", pairs._contents(vectors=False), overwrite=False)
    assert (shared_path / "out.h5").read_text() == "another job's"
    with h5py.File(str(failure.value).split()[-1], locking=False) as file:
        np.testing.assert_array_equal(file["eigenvalues"], pairs.values)


@pytest.mark.parametrize("existing", [False, True])
def test_a_full_disk_keeps_the_old_file_and_the_eigenvalues(comm, monkeypatch, shared_path, pairs, existing):
    def full(*arguments):
        raise OSError(errno.ENOSPC, "full")

    if existing and comm.rank == 0:
        (shared_path / "out.h5").write_text("earlier")
    monkeypatch.setattr(results._Writer, "_put_vectors", full)
    with pytest.raises(pm.SolverError, match=r"No space left.*saved the eigenvalues") as failure:
        results.write_result(shared_path / "out.h5", pairs._contents(), overwrite=True)
    comm.Barrier()
    with h5py.File(str(failure.value).split()[-1], locking=False) as file:
        assert set(file) == {"eigenvalues", "residuals", "fields"}
    assert len(list(shared_path.iterdir())) == 1 + existing
    assert not existing or (shared_path / "out.h5").read_text() == "earlier"


class Unprintable:
    def __str__(self):
        raise RuntimeError


def test_no_parameter_or_fact_costs_the_result(shared_path, pairs):
    circle = [1]
    circle.append(circle)
    stored_as = [
        ({(0, 1): 2.0, np.int64(3): 1j}, {"(0, 1)": 2.0, "3": "1j"}),
        ({(0, 1)}, [[0, 1]]),
        (range(3), [0, 1, 2]),
        (range(10**30), f"range(0, {10**30})"),
        (np.array([1j]), ["1j"]),
        (np.longdouble(0.5), 0.5),
        (circle, [1, "..."]),
        (10**30, 10**30),
        (Unprintable(), "<Unprintable>"),
    ]
    pairs.info["model_parameters"] = {f"p{place}": value for place, (value, _) in enumerate(stored_as)}
    pairs.info.update({"sites": {4}, "note": "a\0b", "thing": Unprintable(), (1, 2): 3, "long": [10**5000]})
    pairs.save(shared_path / "out.h5")
    info = pm.load(shared_path / "out.h5").info
    assert list(info["model_parameters"].values()) == [expected for _, expected in stored_as]
    assert (info["sites"], info["note"], info["(1, 2)"]) == ([4], "a\\0b", 3)


def test_a_model_with_a_set_of_bonds_comes_back(shared_path):
    model = pm.models.pxp(7, W=1, bonds={(4, 5), (0, 1), (1, 2)})
    pm.solve(model, 2).save(shared_path / "out.h5")
    assert abs(pm.load(shared_path / "out.h5").model.to_scipy() - model.to_scipy()).max() == 0
