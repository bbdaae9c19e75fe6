"""Tables as pandas, R, numpy and spreadsheets write them: read by their header, or refused."""

import io

import numpy as np
import pytest

import polfed_mpi as pm
from polfed_mpi.models.matrix_model import read_matrix
from polfed_mpi.models.named.lattices import checked_bonds
from polfed_mpi.readers.field_lists import read_fields

pytestmark = pytest.mark.filterwarnings("error")

# Whole couplings below L, so that every order of the columns is a valid list of bonds.
BONDS = {"i": [0, 1, 2], "j": [1, 2, 3], "J": [5, 4, 5], "n": [3, 4, 0], "text": ["leg", "rung", "leg"]}
FIELDS = {"site": [2, 0, 1], "h": [3, 0.5, -1.25], "n": [0, 1, 2], "text": ["a", "b", "c"]}
MATRIX = [[0.5, 2], [2, -3]]
READERS = {
    "bonds": lambda path: checked_bonds(path, 6),
    "fields": lambda path: read_fields(path, 3).tolist(),
    "matrix": lambda path: read_matrix(path).to_scipy().toarray().tolist(),
}


@pytest.fixture
def read(tmp_path):
    def go(kind, text):
        (tmp_path / "table.csv").write_text(text, "utf-8")
        return READERS[kind](str(tmp_path / "table.csv"))

    return go


def table(header, data, columns, separator=","):
    rows = zip(*(data[name] for name in columns.split()), strict=True)
    return "\n".join([header.replace(",", separator), *(separator.join(map(str, row)) for row in rows)]) + "\n"


@pytest.mark.parametrize("separator", [",", ";", "\t", ", "])
@pytest.mark.parametrize(
    ("header", "columns"),
    [
        ("J,i,j", "J i j"),
        ("i,J,j", "i J j"),
        ("# J,i,j", "J i j"),
        ("# columns: J,i,j", "J i j"),
        ("Ladder of 6 sites\n# J,i,j\n# the legs first", "J i j"),
        ('"weight","source","target"', "J i j"),
        ("J_ij (meV),Site 1,Site 2", "J i j"),
        ("V,I,J", "J i j"),
        ("I,J,J", "i j J"),
        ("p,q,s", "i j J"),
        (",i,j,J", "n i j J"),
        (",0,1,2", "n i j J"),
        ('"","V1","V2","V3"', "n i j J"),
        ("Unnamed: 0,i,j,J", "n i j J"),
        ("#,i,j,J", "n i j J"),
        ("bond,i,j,distance,J", "n i j n J"),
        ("i,j,J,type", "i j J text"),
        ("type,J,i,j", "text J i j"),
        (",i,j", "n i j"),
        (",0,1", "n i j"),
        ("id,i,j", "n i j"),
        ("I,J", "i j"),
        ("r,c,v", "i j J"),
        ("w,s,t", "J i j"),
        ("u,v,weight", "i j J"),
    ],
)
def test_bonds_by_header(read, header, columns, separator):
    couplings = BONDS["J"] if "J" in columns else [1, 1, 1]
    expected = list(zip(BONDS["i"], BONDS["j"], couplings, strict=True))
    assert read("bonds", table(header, BONDS, columns, separator)) == expected


@pytest.mark.parametrize(
    "text",
    [
        "J i j\n5 0 1\n4 1 2\n",
        "# J [meV] i j\n5 0 1\n4 1 2\n",
        "coupling  site i  site j\n5 0 1\n4 1 2\n",
        '"i" "j" "J"\n"1" 0 1 5\n"7" 1 2 4\n',
        "0,1,2\n0.0,1.0,5.0\n1.0,2.0,4.0\n",
        ",,J,i,j,,\n,,5,0,1,,\n,,4,1,2,,\n",
        'J,i,j,note\n5,0,1,"weak, long"\n4,1,2,\n',
        "# bonds of ladder\n0 1 5\n1 2 4\n",
        "# J i j\n5 0 1\n4 1 2\n",
        "# i j\n0 1 5\n1 2 4\n",
        "#NOTE! was #N/A\n0 1 5 # was #DIV/0!\n######\n1 2 4 % 50%\n#2,3,1\n",
    ],
)
def test_bonds_from_other_writers(read, text):
    assert read("bonds", text) == [(0, 1, 5), (1, 2, 4)]


def test_a_title_that_starts_like_a_header_is_told_by_the_numbers(read):
    assert read("bonds", "Couplings of ladder\n0 1 0.5\n1 2 4\n") == [(0, 1, 0.5), (1, 2, 4)]
    assert read("bonds", "# bond i j\n0 1 0.5\n1 2 4\n") == [(0, 1, 0.5), (1, 2, 4)]
    assert read("bonds", "# bond i j\n0 0 1\n1 1 2\n") == [(0, 1, 1), (1, 2, 1)]
    assert read("bonds", "J von nach\n0.5 0 1\n4 1 2\n") == [(0, 1, 0.5), (1, 2, 4)]


@pytest.mark.parametrize("separator", [",", ";", "\t"])
@pytest.mark.parametrize(
    "title", ["Random fields,,", ",Couplings,", "Site,,", "Run 3,,\n,,", "Field,site,index\n,,", "L,4,\nseed,1,2"]
)
def test_titles_above_a_header(read, title, separator):
    above = title.replace(",", separator) + "\n"
    assert read("fields", above + table("site,h,note", FIELDS, "site h text", separator)) == [0.5, -1.25, 3]
    assert read("bonds", above + table("J,i,j", BONDS, "J i j", separator)) == [(0, 1, 5), (1, 2, 4), (2, 3, 5)]


def test_a_padded_title_is_no_header(read):
    assert read("bonds", "Couplings,,\n0,1,5\n1,2,4\n") == [(0, 1, 5), (1, 2, 4)]
    assert read("fields", "Random fields,\n0,5.5\n1,7\n2,3\n") == [5.5, 7, 3]
    assert read("bonds", "i,j,J\n0,1,2\n1,2,4\n") == [(0, 1, 2), (1, 2, 4)]
    assert read("bonds", "Coupling,von,nach\n0.5,0,1\n4,1,2\n") == [(0, 1, 0.5), (1, 2, 4)]


def test_headers_of_savetxt(read):
    for kind, data, header, expected in (
        ("bonds", BONDS, "J i j", [(0, 1, 5), (1, 2, 4), (2, 3, 5)]),
        ("fields", FIELDS, "h site", [0.5, -1.25, 3]),
    ):
        text = io.StringIO()
        np.savetxt(text, np.transpose([data[name] for name in header.split()]), header=header)
        assert read(kind, text.getvalue()) == expected


@pytest.mark.parametrize("separator", [",", ";", "\t"])
@pytest.mark.parametrize(
    ("header", "columns"),
    [
        ("site,h", "site h"),
        ("h,site", "h site"),
        ("Feld,i", "h site"),
        (",0", "site h"),
        ('"","x"', "site h"),
        (",site,field (T)", "n site h"),
        ("atom,site,x,h", "text site n h"),
    ],
)
def test_fields_by_header(read, header, columns, separator):
    assert read("fields", table(header, FIELDS, columns, separator)) == [0.5, -1.25, 3]


@pytest.mark.parametrize(
    "text",
    [
        "site,h\n0,5\n1,7\n2,3\n",
        ",0,1,2\n0,5,7,3\n",
        "0,1,2\n5.0,7.0,3.0\n",
        "0,1,2\n5,7,3\n",
        "seed,h10,h8,h9\n1,3,5,7\n",
        '"x"\n"1" 5\n"2" 7\n"3" 3\n',
        "Field list\n0 5\n1 7\n2 3\n",
        "# field values\n0 5\n1 7\n2 3\n",
    ],
)
def test_fields_from_other_writers(read, text):
    assert read("fields", text) == [5, 7, 3]


@pytest.mark.parametrize(
    "text",
    [
        ",0,1\n0,0.5,2\n1,2,-3\n",
        "\t0\t1\n0\t0.5\t2\n1\t2\t-3\n",
        "index,0,1\n0,0.5,2\n1,2,-3\n",
        "0,1\n0.5,2\n2,-3\n",
        '"","V1","V2"\n"1",0.5,2\n"2",2,-3\n',
        '"V1" "V2"\n"1" 0.5 2\n"2" 2 -3\n',
        "state,up,down\ndown,2,-3\nup,0.5,2\n",
        "up,down\n0.5,2\n2,-3\n",
    ],
)
def test_matrix_tables_with_labels(read, text):
    assert read("matrix", text) == MATRIX


@pytest.mark.parametrize(
    ("kind", "text", "expected", "warning"),
    [
        ("bonds", "i,j,Kopplung\n0,1,5\n", [(0, 1, 5)], "'Kopplung' is taken for the coupling"),
        ("bonds", "i,j,distance\n0,1,5\n", [(0, 1, 1)], "'distance' is ignored, and every coupling is 1"),
        ("bonds", "K,i,j,J\n2,0,1,5\n", [(0, 1, 5)], "'K' is ignored"),
        (
            "bonds",
            "0,1\n0,2\n1,2\n2,3\n",
            [(0, 1, 1), (0, 2, 1), (1, 2, 1), (2, 3, 1)],
            "pandas writes.*read as a bond",
        ),
        ("fields", "0\n0.5\n1.5\n2.0\n", [0.5, 1.5, 2], "header that pandas writes"),
    ],
)
def test_a_guess_is_told(read, kind, text, expected, warning):
    with pytest.warns(RuntimeWarning, match=warning):
        assert read(kind, text) == expected


@pytest.mark.parametrize(
    ("kind", "text", "message"),
    [
        ("bonds", "i,j,Jxy,Jz\n0,1,1,2\n", "line 1: .*header i, j, Jxy, Jz"),
        ("bonds", "i,j,delta\n0,1,2\n", "line 1: .*header"),
        ("bonds", "i,j,J1,J2\n0,1,1,2\n", "line 1: .*header"),
        ("bonds", "Kopplung,i,j\n5,0,1\n", "line 1: .*header"),
        ("bonds", "Coupling,von,nach\n5,0,1\n4,1,2\n", "header may be a title"),
        ("bonds", "Type,ladder,open\n0,1,5\n1,2,4\n", "header may be a title"),
        ("fields", "Fields, second run\n0, 5.0\n1, 7.0\n2, 3.0\n", "line 1 is ambiguous.*numbers the sites"),
        ("fields", "Random fields,,\n0,5,0.1\n1,7,0.2\n2,3,0.3\n", "3 × 3 table"),
        ("bonds", "0,1,2\n1,2,0.5\n2,3,0.5\n", "line 1: .*header that pandas writes"),
        ("bonds", 'Ladder,,\n"0";"1";"2"\n1;2;4\n', "line 2: .*header that pandas writes"),
        ("bonds", "todo,todo,2\n1,2,3\n", "line 1: 'todo' is not a number"),
        ("bonds", "site 0 1 0.5\n1 2 3\n", "line 1: 'site' is not a number"),
        ("bonds", "# i j J\nsite 0 1 0.5\n1 2 3\n", "line 2: 4 cell"),
        ("matrix", "ca. 1.5,3,0\n3,0,4\n0,4,2\n", "line 1: 'ca. 1.5' is not a number.*put # before it"),
        ("matrix", "not known\t3\t0\n3\t0\t4\n0\t4\t2\n", "line 1: 'not known' is not a number"),
        ("matrix", ",3,0\n3,0,4\n0,4,2\n", "line 2: 3 number"),
        ("bonds", "J von nach\n5 0 1\n4 1 2\n", "header may be a title"),
        ("bonds", "i j\n0 1 2\n1 2 3\n", "line 2: 3 cell.s., where the header names 2"),
        ("bonds", "i,j,J\n0,1\n1,2\n", "line 2: 2 cell.s., where the header names 3"),
        ("bonds", "i,j,J\n0,1,0,5\n1,2,1,5\n", "decimal commas"),
        ("bonds", "i,j,J\n0,1,2\n,2,3\n", "line 3: the column 'i' is empty"),
        ("bonds", "i\tj\tJ\n0\t\t2\n1\t\t3\n", "line 2: the column 'j' is empty"),
        ("bonds", "i,j,J\nNULL,NULL,2\n1,2,3\n", "line 2: 'NULL' is not a number"),
        ("bonds", "i,j,J\ntodo,todo,2\n1,2,3\n", "line 2: 'todo' is not a number"),
        ("bonds", "J,i,j\nabout 5,0,1\n1,2,3\n", "line 2: 'about 5' is not a number"),
        ("bonds", "J,i,j\n,0,1\n1,2,3\n", "line 2: the column 'J' is empty"),
        ("bonds", "j,i,j\n5,0,1\n", "two columns j"),
        ("bonds", "0 1 50%\n1 2 25%\n", "line 1: '50%' is not a number"),
        ("bonds", "0 1 1//2\n", "line 1: '1//2' is not a number"),
        ("fields", "1\n-1.#IND\n2\n", "line 2: '-1.#IND' is not a number"),
        ("fields", "site,h\n0,1.5\n2,2.5\n2,3.5\n", "each site once"),
        ("fields", "site,hx,hz\n0,1,2\n1,1,2\n2,1,2\n", "line 1: .*header"),
        ("fields", ",0,1\n0,1,2\n1,1,2\n2,1,2\n", "line 1: .*header"),
        ("fields", ",h0,h1\n0,1.5,2.5\n", "holds 2 field"),
        ("fields", "h\n0,5\n1,25\n2,75\n", "decimal commas"),
        ("matrix", "row,col,value\n0,0,1\n0,1,1\n1,1,1\n", "list of entries"),
        ("matrix", ",a,b\n0,1,2\n1,5,3\n2,3,4\n", "not square"),
    ],
)
def test_what_a_header_leaves_open_is_refused(read, kind, text, message):
    with pytest.raises(pm.InputError, match=message):
        read(kind, text)


ERROR_VALUES = [
    "#N/A", "#DIV/0!", "#VALUE!", "#REF!", "#NAME?", "#NUM!", "#NULL!", "#SPILL!", "#CALC!", "#ERROR!", "#GETTING_DATA",
    "Err:502", "#NV", "#WERT!", "#BEZUG!", "#ÜBERLAUF!", "#VALEUR!", "#NOM?", "#¡DIV/0!", "#¿NOMBRE?", "#N/D", "#N/B",
    "#DEEL/0!", "#I/T", "#Н/Д", "#ЗНАЧ!", "#ДЕЛ/0!", "#HIÁNYZIK", "#YOK", "#####",
]  # fmt: skip


@pytest.mark.slow
@pytest.mark.parametrize("error", ERROR_VALUES)
def test_error_values_in_any_cell(read, error):
    market = "%%MatrixMarket matrix coordinate real general\n3 3 3\n"
    for kind, opening in (("bonds", ""), ("fields", ""), ("matrix", ""), ("matrix", market)):
        for separator, quote in [(",", ""), (";", '"'), ("\t", ""), (" ", "")][: 3 if error == "#####" else 4]:
            for row, column in np.ndindex(3, 3):
                cells = [["1", "2", "3"] for _ in range(3)]
                cells[row][column] = error
                text = "".join(separator.join(quote + cell + quote for cell in line) + "\n" for line in cells)
                with pytest.raises(pm.InputError, match=f"line {row + 1 + opening.count(chr(10))}: .*error value"):
                    read(kind, opening + text)


def test_a_column_of_sites_alone_is_not_taken_for_fields(tmp_path):
    (tmp_path / "h.csv").write_text("site\n0\n1\n2\n")
    with pytest.raises(pm.InputError, match="line 1: the only column, 'site', numbers the sites"):
        pm.models.xxz(3, fields=tmp_path / "h.csv")


@pytest.mark.parametrize(
    ("kind", "text", "message"),
    [
        ("fields", "x,h\n2,3\n0,0.5\n1,-1.25\n", "'x' may number the sites"),
        ("fields", "site,W,draw\n0,3,0.5\n1,3,-1.25\n2,3,2\n", "only the strength"),
        ("matrix", "#1.5,7,9\n7,0.5,2\n9,2,-3\n", "marked as a comment"),
        ("bonds", "0, 1, 2\n1, 2, 0.5\n2, 3, 1.5\n", "pandas"),
    ],
)
def test_a_column_or_line_in_doubt_is_not_dropped(read, kind, text, message):
    with pytest.raises(pm.InputError, match=message):
        read(kind, text)


def test_other_names_of_the_sites(read):
    assert read("fields", table("x,h", FIELDS, "n h")) == FIELDS["h"]
    assert read("bonds", table("I,J,j", BONDS, "i j J")) == [(0, 1, 5), (1, 2, 4), (2, 3, 5)]


def test_a_header_of_pandas_between_spaces_gets_a_warning(read):
    with pytest.warns(RuntimeWarning, match="pandas"):
        read("bonds", "0 1 2\n1 2 0.5\n2 0 1.5\n")
