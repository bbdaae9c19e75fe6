"""Fields and dense matrices in .npy files."""

import os

import numpy as np
import pytest

import polfed_mpi as pm
from polfed_mpi.models.matrix_model import read_matrix

MATRIX = np.array([[1, 2 + 3j, 0], [2 - 3j, -4, 5], [0, 5, 6]])


def saved(folder, array, version=None):
    with (folder / "array.dat").open("wb") as file:
        np.lib.format.write_array(file, np.asanyarray(array), version)
    return str(folder / "array.dat")


@pytest.mark.parametrize("scalar", ["<f8", ">f8", "f4", "f2", "g", "i2", ">i8", "c8", ">c16"])
@pytest.mark.parametrize(("order", "version"), [("C", (1, 0)), ("F", (2, 0)), ("F", (3, 0))])
def test_a_dense_matrix(tmp_path, scalar, order, version):
    matrix = MATRIX if "c" in scalar else MATRIX.real
    model = read_matrix(saved(tmp_path, np.array(matrix, scalar, order=order), version))
    assert (model.to_scipy().toarray() == matrix).all()


@pytest.mark.parametrize(("shape", "scalar"), [(4, "f8"), ((4, 1), ">f4"), ((1, 4), "i4")])
def test_fields(tmp_path, shape, scalar):
    path = saved(tmp_path, np.array([1, -2, 0, 7], scalar).reshape(shape))
    assert pm.models.xxz(4, fields=path).checksum() == pm.models.xxz(4, fields=[1, -2, 0, 7]).checksum()


def test_fields_still_come_through_a_pipe():
    reader, writer = os.pipe()
    os.write(writer, b"1 2 3\n")
    os.close(writer)
    assert pm.models.xxz(3, fields=f"/dev/fd/{reader}").fields.tolist() == [1, 2, 3]
    os.close(reader)


@pytest.mark.parametrize(
    ("array", "as_fields", "as_matrix"),
    [
        (np.ones((2, 2)) * [1, 2], r"shape \(2, 2\), and the model needs a list of 4", "not Hermitian"),
        (np.ones(3), r"shape \(3,\)", "not square"),
        (np.ones((0, 0)), "shape", "is empty"),
        (np.ones(4, complex), "fields are real", "not square"),
        ([0, 1, np.nan, 2], "site 2 is nan", "not square"),
        (np.array({"a": 1}), "not plain numbers", "save_npz"),
        (np.array(["1", "2", "3", "4"]), "not plain numbers", "not plain numbers"),
        (np.zeros(4, [("h", float)]), "not plain numbers", "not plain numbers"),
    ],
)
def test_other_arrays_are_refused(tmp_path, array, as_fields, as_matrix):
    path = saved(tmp_path, array)
    with pytest.raises(pm.InputError, match=as_fields):
        pm.models.xxz(4, fields=path)
    with pytest.raises(pm.InputError, match=as_matrix):
        read_matrix(path)


def test_a_damaged_file_is_refused(tmp_path):
    path, whole = saved(tmp_path, MATRIX), (tmp_path / "array.dat").read_bytes()
    huge = whole.replace(b"(3, 3), }" + b" " * 16, b"(300000000, 300000000), }")
    garbled = [whole.replace(b"}", b" "), whole.replace(b"descr", b"\xff\x00scr"), whole.replace(b"<c16", b"<q99")]
    for content in [*(whole[:length] for length in range(6, len(whole), 7)), 2 * whole, huge, *garbled]:
        (tmp_path / "array.dat").write_bytes(content)
        with pytest.raises(pm.InputError, match="damaged"):
            read_matrix(path)
