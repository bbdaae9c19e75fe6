"""Whatever part of a result or a shard is damaged, what is read from it is right or refused."""

import zlib

import h5py
import numpy as np
import pytest

import polfed_mpi as pm
from polfed_mpi.storage.amending import add_observables
from polfed_mpi.storage.shards import ShardWriter, read_shards


@pytest.fixture
def path(tmp_path):
    pairs = pm.solve(pm.models.xxz(6, 2.0, 1), 5)
    pairs.observables.update(ipr=pm.observables.ipr(pairs), single=np.array(2.5))
    pairs.save(tmp_path / "out.h5")
    return tmp_path / "out.h5"


def everything_in(path):
    pairs = pm.load(path)
    with h5py.File(path) as file:
        arrays = [pairs.values, pairs.residuals, pairs.fields, pairs.vectors, file["basis_states"][:]]
    return (
        pairs.info,
        pairs.basis,
        list(pairs.observables),
        [a.tolist() for a in (*arrays, *pairs.observables.values())],
    )


def count_refusals(path, read, flips):
    """Zeroes each block in turn, and then flips single bits."""
    whole, intact, source, refusals = path.read_bytes(), read(), np.random.default_rng(0), 0
    changes = [(start, bytes(length)) for length in (512, 4096) for start in range(0, len(whole), length)]
    for place in source.choice(np.flatnonzero(np.frombuffer(whole, np.uint8)), flips):
        changes.append((place, bytes([whole[place] ^ 1 << source.integers(8)])))
    for start, change in changes:
        path.write_bytes((whole[:start] + change + whole[start + len(change) :])[: len(whole)])
        try:
            assert read() == intact, start
        except pm.InputError:
            refusals += 1
    return refusals


@pytest.mark.parametrize("amended", [False, True])
@pytest.mark.slow
def test_a_result(path, amended):
    if amended:
        add_observables(path, pm.load(path), {"later": np.arange(1.0, 700.0)}, "the command")
    assert count_refusals(path, lambda: everything_in(path), 150) > 100


def test_a_shard(tmp_path):
    (tmp_path / "shards").mkdir()
    writer = ShardWriter(tmp_path, 100)
    for index in range(3):
        writer.add('{"W": 1}', {"index": index, "method": "dense", "eigenvalues": np.arange(1.0, 5) + index}, np.eye(2))
    writer.add_failure('{"W": 1}', 7, "a reason")
    (shard,) = (tmp_path / "shards").iterdir()
    assert count_refusals(shard, lambda: repr(read_shards(tmp_path, ["method", "eigenvalues"])), 150) > 100


def test_zeros_that_cover_an_array_and_its_fletcher_checksum(path):
    whole, values = path.read_bytes(), pm.load(path).observables["ipr"].tobytes()
    start, length = whole.index(values), len(values) + 4
    path.write_bytes(whole[:start] + bytes(length) + whole[start + length :])
    with pytest.raises(pm.InputError, match="observables/ipr fails its checksum"):
        pm.load(path)


@pytest.mark.ranks(1, 2, 3)
def test_vectors_that_keep_their_lengths_but_change_places(comm, shared_path):
    pairs, path = pm.solve(pm.models.xxz(6, 2.0, 1), 5), shared_path / "out.h5"
    pairs.save(path)
    if comm.rank == 0:
        with h5py.File(path, "r+") as file:
            vectors = file["eigenvectors"]
            assert vectors.attrs["crc32"] == sum(zlib.crc32(row.tobytes(), n) for n, row in enumerate(vectors))
            vectors[3:] = vectors[3:][::-1]
    comm.Barrier()
    with pytest.raises(pm.InputError, match=r"eigenvectors fail their checksum.*verify=False"):
        pm.load(path, comm=comm)
    np.testing.assert_array_equal(pm.load(path, comm=comm, verify=False).values, pairs.values)


def test_what_a_user_adds_replaces_or_deletes_is_no_damage(path):
    with h5py.File(path, "r+") as file:
        del file["eigenvectors"], file["observables/ipr"], file.attrs["operator"]
        file["observables/ipr"], file.attrs["note"] = [1, 2], "mine"
        file.move("observables/single", "observables/renamed")
    pairs = pm.load(path)
    assert {name: values.tolist() for name, values in pairs.observables.items()} == {"ipr": [1, 2], "renamed": 2.5}
    assert pairs.info["note"] == "mine" and pairs.vectors.shape == (20, 0)
