"""pairs.save and pm.load."""

import pickle
import shutil
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest
from launch import run
from reference import chain, whole_vectors

import polfed_mpi as pm
from polfed_mpi.models import Sx
from polfed_mpi.models.basis import Basis
from polfed_mpi.observables import entropy, expectation, ipr, matrix_elements, sz

RELEASED = Path(__file__).parents[1] / "released"


@pytest.fixture
def copy(tmp_path):
    return shutil.copyfile(RELEASED / "result-v1.h5", tmp_path / "out.h5")


@pytest.mark.ranks(1, 2, 3)
@pytest.mark.parametrize(
    "build",
    [lambda: pm.models.xxz(7, 2.0, 1), lambda: pm.models.xxz(8, momentum=1), lambda: pm.models.hubbard(3, 1.0, U=2.0)],
)
def test_a_result_comes_back_as_it_was_saved(comm, shared_path, build):
    pairs = pm.solve(build(), 5)
    pairs.observables["my entropy"] = entropy(pairs)
    pairs.save(shared_path / "out.h5")
    shared, alone = pm.load(shared_path / "out.h5", comm=comm), pm.load(str(shared_path / "out.h5"))
    assert shared.rows == pairs.rows and len(alone.rows) == pairs.info["size"]
    np.testing.assert_array_equal(alone.vectors, whole_vectors(pairs))
    for loaded in (shared, alone, pickle.loads(pickle.dumps(alone))):
        assert loaded.basis == pairs.basis and loaded.report() == pairs.report()
        assert loaded.info["model_parameters"] == pairs.info["model_parameters"]
        assert loaded.model.checksum() == build().checksum()
        np.testing.assert_allclose(entropy(loaded), loaded.observables["my entropy"], atol=1e-13)
        np.testing.assert_allclose(sz(loaded), sz(pairs), atol=1e-14)
        np.testing.assert_allclose(matrix_elements(loaded, loaded.model), np.diag(pairs.values), atol=1e-12)
    with pytest.raises(pm.InputError, match="overwrite=True"):
        shared.save(shared_path / "out.h5")
    shared.save(shared_path / "out.h5", vectors=False, overwrite=True)
    np.testing.assert_array_equal(shared.vectors, pairs.vectors)  # it outlives its file
    levels = pm.load(shared_path / "out.h5")
    assert levels.basis == pairs.basis and list(levels.observables) == ["my entropy"]
    with pytest.raises(pm.InputError, match=r"out.h5 holds no eigenvectors.*--vectors"):
        ipr(levels)


def test_a_released_file():
    pairs = pm.load(RELEASED / "result-v1.h5")
    assert pairs.basis == Basis(8, 4) and pairs.complete and pairs.info["options"]["nev"] == 6
    assert abs(pairs.model.to_scipy() - chain(pairs.fields)).max() < 1e-14
    np.testing.assert_allclose(expectation(pairs, chain(pairs.fields)), pairs.values, atol=1e-12)
    np.testing.assert_allclose(entropy(pairs), pairs.observables["entropy"], atol=1e-13)
    np.testing.assert_allclose(sz(pairs), pairs.observables["sz"], atol=1e-14)


@pytest.mark.parametrize(
    ("name", "basis"),
    [("own-model", Basis(5, 3)), ("full-space", Basis(4)), ("levels", Basis(5, 2)), ("anderson", None)],
)
def test_released_files_of_other_kinds(name, basis):
    pairs = pm.load(RELEASED / f"result-v1-{name}.h5")
    assert pairs.basis == basis and pairs.vectors.shape == (pairs.info["size"], 0 if name == "levels" else 3)
    for stored, values in pairs.observables.items():
        np.testing.assert_allclose(getattr(pm.observables, stored)(pairs), values, atol=1e-13)


def test_a_model_is_built_again_only_if_it_is_ours_and_the_same(copy, tmp_path):
    (tmp_path / "mine.py").write_text(f"open({str(tmp_path / 'ran')!r}, 'w')")
    with h5py.File(copy, "r+") as file:
        file.attrs["model_parameters"] = '{"L": 8, "W": 3.0, "seed": 2}'
    with pytest.raises(pm.InputError, match="no longer"):
        _ = pm.load(copy).model
    with h5py.File(copy, "r+") as file:
        file.attrs["model"] = f"{tmp_path / 'mine.py'}:chain"
    assert pm.load(copy).model is None and not (tmp_path / "ran").exists()


HUGE = """
import sys, h5py, numpy as np, polfed_mpi as pm
from polfed_mpi.models import Sx
from polfed_mpi.parallel.node import peak_resident_bytes
from polfed_mpi.storage.amending import add_observables

pairs = pm.load("huge.h5")
assert pairs.vectors.nbytes > 100e9 and pairs.vectors[7, -1] == 1 and pairs.basis.L == 26
add_observables(pairs._source, pairs, {"first": pairs.vectors[:9, -1]}, "")
assert pm.load("huge.h5").observables["first"][7] == 1 and peak_resident_bytes() < 400e6

small = pm.load("out.h5")
small._repr_html_(), pm.observables.entropy(small), pm.observables.matrix_elements(small, Sx(0) * Sx(1))
small.save("again.h5")
assert not {"mpi4py", "petsc4py"} & set(sys.modules)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="the file must stay sparse")
def test_a_file_of_100_gb_opens_and_grows_without_memory_disk_or_mpi(copy, tmp_path):
    basis = Basis(26, 13)
    with h5py.File(tmp_path / "huge.h5", "w", libver="earliest") as file:
        file.attrs.update(format_version=1, size=basis.size, model="xxz", model_parameters='{"L": 26}')
        file.update(eigenvalues=np.arange(1250.0), residuals=np.zeros(1250), fields=np.zeros(26))
        file.create_dataset("eigenvectors", (1250, basis.size), float)[-1, 7] = 1
    finished = run(sys.executable, "-c", HUGE, cwd=tmp_path)
    blocks = (tmp_path / "huge.h5").stat().st_blocks
    (tmp_path / "huge.h5").unlink()
    assert finished.returncode == 0 and blocks < 10_000, finished.stderr


def replace(name, value, **how):
    def change(file):
        del file[name]
        if how:
            file.create_dataset(name, **how)
        elif value is not None:
            file[name] = value

    return change


def of_a_later_layout(file):
    file.attrs.clear()
    file.attrs["format_version"] = 2
    file.move("eigenvalues", "levels")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda file: file.attrs.modify("format_version", 2), "format version 2.*upgrade"),
        (lambda file: (file.attrs.pop("method"), file.move("eigenvalues", "levels")), "it has no eigenvalues"),
        (of_a_later_layout, "format version 2.*upgrade"),
        (lambda file: file.attrs.pop("format_version"), "not a result of polfed-mpi"),
        (lambda file: file.attrs.pop("size"), "damaged: it lacks 'size'"),
        (lambda file: file.attrs.create("target", "middle"), "damaged"),
        (lambda file: file.attrs.create("model_parameters", "[1]"), "damaged"),
        (lambda file: file.attrs.create("basis", '{"kind": "spin"'), "damaged"),
        (replace("eigenvalues", None), "damaged: it lacks eigenvalues"),
        (replace("eigenvalues", np.full(6, np.nan)), "do not ascend"),
        (replace("eigenvalues", "text"), "no array of numbers"),
        (replace("residuals", np.zeros(5)), "one residual"),
        (replace("eigenvectors", np.zeros((70, 6))), r"shape \(70, 6\)"),
        (replace("basis_states", np.arange(70, dtype=np.uint64)), "basis has not 70 states"),
        (replace("fields", h5py.ExternalLink("other.h5", "fields")), "not followed"),
        (replace("fields", None, shape=(8,), dtype=float, external="other.bin"), "another file"),
        (replace("fields", None, shape=(2**50,), dtype=float, chunks=(8,)), "of memory"),
    ],
)
def test_a_changed_file_is_refused(copy, change, message):
    with h5py.File(copy, "r+") as file:
        change(file)
    with pytest.raises(pm.InputError, match=message):
        pm.load(copy)


def test_what_is_no_result_is_named(copy, tmp_path):
    whole = copy.read_bytes()
    for content, message in [(b"", "is empty"), (b"1 2 3\n", "not in HDF5"), (whole[:-9], "cut short")]:
        copy.write_bytes(content)
        with pytest.raises(pm.InputError, match=message):
            pm.load(copy)
    shard = next(RELEASED.glob("study-v1/shards/*.h5"))
    for path, message in [(tmp_path, "folder"), (tmp_path / "no.h5", "No such"), (shard, "shard"), (3, "name of a")]:
        with pytest.raises(pm.InputError, match=message):
            pm.load(path)


def test_a_changed_bit_in_a_level_or_an_observable_is_noticed(copy, tmp_path):
    pairs = pm.load(copy)
    pairs.save(tmp_path / "new.h5")
    whole = (tmp_path / "new.h5").read_bytes()
    for name, values in {"eigenvalues": pairs.values, "entropy": pairs.observables["entropy"]}.items():
        damaged = bytearray(whole)
        damaged[whole.index(values.tobytes())] ^= 1
        (tmp_path / "new.h5").write_bytes(damaged)
        with pytest.raises(pm.InputError, match=f"{name} fails its checksum"):
            pm.load(tmp_path / "new.h5")


@pytest.mark.timeout(60, method="thread")  # no signal gets through to HDF5's loop
def test_zeros_in_the_attributes_do_not_hang_hdf5(copy):
    damaged = bytearray(copy.read_bytes())
    place = damaged.index(b"GCOL") + 16
    damaged[place : place + 512] = bytes(512)
    copy.write_bytes(damaged)
    with pytest.raises(pm.InputError, match=r"damaged.*garbled"):
        pm.load(copy)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("garbage", [0.0, np.nan, 1e200])
def test_damaged_vectors_give_no_observable(copy, garbage):
    with h5py.File(copy, "r+") as file:
        file["eigenvectors"][4, 20:40] = garbage
    pairs = pm.load(copy)
    for observable in (ipr, sz, entropy, lambda each: matrix_elements(each, Sx(0) * Sx(1))):
        with pytest.raises(pm.InputError, match="damaged: eigenvector 4"):
            observable(pairs)


@pytest.mark.parametrize("how", [{"compression": "gzip"}, {"dtype": ">f8"}])
def test_repacked_vectors(copy, how):
    with h5py.File(copy, "r+") as file:
        replace("eigenvectors", None, data=file["eigenvectors"][:], **how)(file)
    np.testing.assert_array_equal(pm.load(copy).vectors, pm.load(RELEASED / "result-v1.h5").vectors)


@pytest.mark.parametrize("observables", [{"a/b": [1]}, {3: [1]}, {"text": "abc"}, {"ragged": [[1], [2, 3]]}])
def test_what_cannot_be_stored_is_refused(copy, tmp_path, observables):
    pairs = pm.load(copy)
    pairs.observables.update(observables)
    with pytest.raises(pm.InputError, match="observable"):
        pairs.save(tmp_path / "new.h5")
    assert list(tmp_path.iterdir()) == [copy]


def test_the_summary_in_a_notebook_keeps_text_as_text(copy):
    with h5py.File(copy, "r+") as file:
        file.attrs.update(model="<script>", model_parameters='{"<b>": "$x$"}')
    summary = pm.load(copy)._repr_html_()
    assert "6 levels" in summary and "entropy, sz" in summary and "&lt;script&gt;(&lt;b&gt;=" in summary
    assert "<script" not in summary and "$x$" not in summary
