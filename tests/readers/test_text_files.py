"""Field lists, bond lists and matrix text, as people save them."""

import gzip
import re

import numpy as np
import pytest

import polfed_mpi as pm
from polfed_mpi.models.matrix_model import read_matrix
from polfed_mpi.models.named.lattices import checked_bonds
from polfed_mpi.readers.field_lists import read_fields

BANNER = "%%MatrixMarket matrix coordinate real symmetric\n"
KINDS = {
    "fields": (lambda path: read_fields(path, 3).tolist(), "", "0 0.5\n1 -1.25e-01\n2 3\n", [0.5, -0.125, 3]),
    "column": (lambda path: read_fields(path, 3).tolist(), "", "0.5\n-1.25e-01\n3\n", [0.5, -0.125, 3]),
    "row": (lambda path: read_fields(path, 3).tolist(), "", "0.5 -1.25e-01 3\n", [0.5, -0.125, 3]),
    "bonds": (
        lambda path: checked_bonds(path, 3),
        "",
        "0 1 0.5\n1 2 -1.25e-01\n2 0 3\n",
        [(0, 1, 0.5), (1, 2, -0.125), (2, 0, 3)],
    ),
    "matrix": (
        lambda path: read_matrix(path).to_scipy().toarray().tolist(),
        BANNER + "2 2 3\n",
        "1 1 0.5\n2 1 -1.25e-01\n2 2 3\n",
        [[0.5, -0.125], [-0.125, 3]],
    ),
    "table": (
        lambda path: read_matrix(path).to_scipy().toarray().tolist(),
        "",
        "0.5 -1.25e-01\n-1.25e-01 3\n",
        [[0.5, -0.125], [-0.125, 3]],
    ),
}
STYLES = {
    "plain": lambda text: text,
    "commas": lambda text: text.replace(" ", ","),
    "commas and spaces": lambda text: text.replace(" ", ", "),
    "semicolons": lambda text: text.replace(" ", ";"),
    "tabs": lambda text: text.replace(" ", "\t"),
    "aligned": lambda text: "  " + text.replace(" ", "   ").replace("\n", " \n  "),
    "quoted": lambda text: re.sub(r"(\S+)", r'"\1"', text).replace(" ", ","),
    "empty columns": lambda text: text.replace(" ", ",").replace("\n", ",,\n,,,\n"),
    "comments": lambda text: "# 1,5 é\n% 2\n" + text.replace("\n", "  # 7 8\n! 9\n"),
    "blank lines": lambda text: "\n" + text.replace("\n", "\n\n"),
    "header": lambda text: "Values of this run\nsite_1, h0 (meV)\n" + text,
    "fortran": lambda text: text.replace("e-01", "D-01").replace("0.5", "+.5d0"),
    "unicode minus": lambda text: text.replace("-", "\u2212").replace(" ", "\u00a0"),
    "no last newline": lambda text: text.rstrip(),
}
ENCODINGS = {
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16 without a mark": lambda text: text.encode("utf-16-be"),
    "utf-32": lambda text: text.encode("utf-32"),
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "cr": lambda text: text.replace("\n", "\r").encode(),
    "code page": lambda text: (text + "% é\n").encode("cp1252"),
    "gzip": lambda text: gzip.compress(text.encode("utf-16")),
}


@pytest.fixture
def saved(tmp_path):
    def save(content):
        (tmp_path / "data.txt").write_bytes(content if isinstance(content, bytes) else content.encode())
        return str(tmp_path / "data.txt")

    return save


@pytest.mark.parametrize("style", STYLES)
@pytest.mark.parametrize("kind", KINDS)
def test_styles(saved, kind, style):
    read, opening, body, expected = KINDS[kind]
    assert read(saved(opening + STYLES[style](body))) == expected


@pytest.mark.parametrize("encoding", ENCODINGS)
@pytest.mark.parametrize("kind", KINDS)
def test_encodings(saved, kind, encoding):
    read, opening, body, expected = KINDS[kind]
    assert read(saved(ENCODINGS[encoding](opening + body))) == expected


@pytest.mark.parametrize(
    "text", ["0 1 1 2 2 3", "0\n1\n1\n2\n2\n3", "0,1\n1,2\n2,3", "i,j\n0,1\n1, 2\n2,3", "0 1 1.0 1 2 1.0 2 3 1.0"]
)
def test_bonds_in_any_shape(saved, text):
    assert checked_bonds(saved(text), 4) == [(0, 1, 1), (1, 2, 1), (2, 3, 1)]


def test_fields_and_bonds_reach_the_model(saved, tmp_path):
    (tmp_path / "bonds").write_text("0 1\n1 2\n")
    model = pm.models.bond_xxz(3, bonds=tmp_path / "bonds", fields=saved("1,-2,3"))
    expected = pm.models.xxz(3, fields=[1, -2, 3], boundary="open")
    np.testing.assert_array_equal(model.to_scipy().toarray(), expected.to_scipy().toarray())


@pytest.mark.parametrize(
    ("kind", "text", "message"),
    [
        ("column", "0,5\n-1,25\n3,0\n", "line 1: .*decimal commas"),
        ("column", "0,5\n1,25\n2,75\n", "line 1: .*decimal commas"),
        ("column", "1\n-1,25\n3\n", "line 2: .*decimal commas"),
        ("row", "0,5;-1,25;3\n", "line 1: .*decimal commas"),
        ("row", "0,5 -1,25 3\n", "line 1: .*decimal commas"),
        ("row", "0,5, -1,25, 3\n", "line 1: .*decimal commas"),
        ("row", '"0,5","1,25","3"\n', "line 1: .*decimal commas"),
        ("row", "0,5,1,25,3,5\n", "line 1: .*decimal commas"),
        ("row", "1.0,,2.0,3.0\n", "line 1: a cell is empty"),
        ("fields", "site,h\n0,\n1,\n2,\n", "line 2: the column 'h' is empty"),
        ("bonds", "i;j;J\n0;1;\n1;2;\n", "line 2: the column 'J' is empty"),
        ("column", "nan\n1\n2\n3\n", "line 1: nan is NaN"),
        ("column", "1\n#N/A\n2\n3\n", "line 2: .*error value"),
        ("column", "1\n1e999\n2\n", "line 2: 1e999 is too large"),
        ("column", "1\n2x\n3\n", "line 2: '2x' is not a number"),
        ("column", "O.5\n1\n2\n3\n", "line 1: 'O.5' is not a number"),
        ("column", "1\n2\n", "holds 2 field.s., and the model has 3 sites"),
        ("column", "1 2\n3 4\n", "2 × 2 table"),
        ("column", "", "no line of numbers"),
        ("column", b"\x00\x00\x01\x02\xff\x00\x00", "not a text file"),
        ("column", gzip.compress(b"1\n2\n3\n", mtime=0)[:-9], "truncated"),
        ("bonds", "0 1\n1 3\n", "line 2: there is no site 3; .*count from 0"),
        ("bonds", "0 1\n1 0\n", "line 2: the bond 1-0 is listed twice"),
        ("bonds", "0 1\n2 2\n", "line 2: site 2 is bonded to itself"),
        ("bonds", "0 1.5\n1 2\n", "line 1: there is no site 1.5"),
        ("bonds", "O 1\n1 2\n", "line 1: 'O' is not a number"),
        ("bonds", "0 1 0,5\n1 2 1\n", "line 1: .*decimal commas"),
        ("bonds", "0,1,0,5\n1,2,1,5\n", "line 1: .*decimal commas"),
        ("bonds", "0,1,0,5\n", "decimal commas|neither"),
        ("bonds", "0 1 1\n1 2\n", "line 2: 2 number.s., where the first row has 3"),
        ("bonds", "0 1 1 2 0 2", "ambiguous"),
        ("matrix", BANNER + "2 2 2\n1 1 0,5\n2 2 1\n", "line 3: .*decimal commas"),
        ("matrix", BANNER + "2 2 2\n1,1,0,5\n2,2,1\n", "line 3: .*decimal commas"),
        ("matrix", BANNER + "2 2 2\n1 1 1\n2 2 NaN\n", "line 4: NaN is NaN"),
        ("matrix", BANNER + "2 2 3\n1 1 1\n2 2 1\n", "truncated: it ends at line 4, after 2 of its 3"),
        ("matrix", BANNER + "2 2 2\n1 1 1\n2 2", "line 4: .*may be truncated"),
        ("matrix", BANNER + "2 2 1\n1 1 1\n2 2 1\n", "line 4: more entries than the 1"),
        ("matrix", BANNER + "2 2 2\n1 1 1\n3 1 1\n", "line 4: the index 3 is not one of 1 to 2"),
        ("matrix", BANNER + "2 2 1\n0 0 1\n", "line 3: the index 0"),
        ("matrix", BANNER + "2 2 1\n1 1 1 2\n", "line 3: 4 number"),
        ("matrix", BANNER + "2 2 2\n1 2 1\n2 1 1\n", r"holds both \(1, 2\) and \(2, 1\)"),
        ("matrix", BANNER + "2 3 1\n1 1 1\n", "line 2: the matrix is not square"),
        ("matrix", BANNER + "% nothing\n", "truncated"),
        ("matrix", BANNER + "99999999999999 99999999999999 1\n1 1 1\n", "line 2: .*needs about .* of memory"),
        ("matrix", BANNER + "9 9 99999999999999\n1 1 1\n", "line 2: .*needs about .* of memory"),
        (
            "matrix",
            BANNER.replace("symmetric", "general") + "2 2 2\n1 2 1\n2 1 3\n",
            r"not Hermitian: entry \(1, 2\) is 1.0",
        ),
        ("matrix", BANNER.replace("real", "complex") + "2 2 1\n2 1 1 1\n", "not Hermitian"),
        ("matrix", BANNER.replace("real", "rael") + "1 1 1\n1 1 1\n", "line 1: the banner has rael"),
        ("matrix", "%%MatrixMarket matrix array real general\n2 2\n1,5\n2\n2\n", "line 3: .*decimal commas"),
        ("table", "1 2 3\n2 1 0\n", "no %%MatrixMarket banner.*not square"),
    ],
)
def test_messages_name_the_file_the_cause_and_the_line(saved, kind, text, message):
    with pytest.raises(pm.InputError, match=message) as refusal:
        KINDS[kind][0](saved(text))
    assert "data.txt" in str(refusal.value)
