import csv
import io
from math import inf

import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from simulator.errors import InputError
from simulator.files.table import read_table


@pytest.fixture
def table(tmp_path):
    def read(text, **keys):
        (tmp_path / "t.csv").write_bytes(text.encode())
        return read_table(tmp_path / "t.csv", **keys)

    return read


@pytest.mark.parametrize("expect", [(), ("node", "r")])
@pytest.mark.parametrize(
    "text",
    [
        "node,r\n007,0.5\nNA,1250\n",
        "node;r\r\n007;0,5\r\nNA;1.250",
        'node,r\n="007","0,5"\nNA,1250\n',
        "\ufeff Node \t R\t\t\n007 \t.5\t\t\n\t\t\t\n\nNA\t1,250.0\t\t\n",
        "sep=|\nnode|r\n007|5e-1\nNA|1 250\n",
        "Feeder north;\n;\nnode;r\n007;0,5\nNA;1250\n",
        "# saved by me\n,node,r\n0,007,0.5\n# a remark\n1,NA,1250\n",
        "node,r\n007,0.5,\nNA,1250,\nTotal,1250.5,\n",
    ],
)
def test_saved_forms_read_the_same(table, text, expect):
    found = table(text, expect=expect)
    assert found.columns == ("node", "r")
    assert found.text(" NODE") == ["007", "NA"]
    assert found.numbers("r").tolist() == [0.5, 1250]


def test_expected_names_find_a_header_below_a_full_title(table):
    found = table("Feeder,north\n\nnode,r\na,1\n", expect=["node"])
    assert len(found) == 1
    assert found.place(0).endswith("t.csv, line 4")
    assert found.has("R") and not found.has("x")


def test_blanks_and_infinity(table):
    assert table("n,r\na,\nb,inf\nc,−2\n").numbers("r", blank=7).tolist() == [7, inf, -2]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "empty"),
        ("n,r,R \na,1,2\n", "two columns are named 'r'"),
        ("n,r\na,1\nb,1,5\n", "line 3 ends at column 3"),
        ("n,r,x\na,1,2\nb,1\n", "line 3 ends at column 2"),
        ("n,r,\na,1,5\n", "line 2 has '5' in column 3"),
        ('n,r\n"a,1\nb,2\n', "line 2.*quote"),
        ("n,r\na,\n", "line 2, column 'r': the cell is blank"),
        ("n,r\na,nan\n", "'nan' is not a number"),
        ("n,r\na,1_0\n", "'1_0' is not a number"),
        ("n;r\na;1.234\n", "could be 1.234 or 1234"),
        ("n;r\na;0,5\nb;0,6\nc;0.7\n", "line 4.*decimal mark"),
        ("n;x;r\na;0.1;1.234\nb;0.2;0,5\n", "line 2.*could be"),
        ("node,rr\na,1\n", "Did you mean 'rr'"),
    ],
)
def test_faults_are_named(table, text, message):
    with pytest.raises(InputError, match=message):
        table(text, expect=["n"]).numbers("r")


def test_the_decimal_mark_comes_from_the_user_or_other_columns(table):
    assert table("n;r\na;1.234\n", decimal=",").numbers("r") == 1234
    assert table("n;r\na;1.234\n", decimal=".").numbers("r") == 1.234
    assert table("x;r\n0,5;1,234\n").numbers("r") == 1.234


def test_workbooks(tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "t.xlsx"
    book.active.append(["Notes on the feeder"])
    for row in (["Lines"], [], ["Node", "r", "limit"], [7.0, 1.234], ["007", 2, "=1+1"]):
        (book["data"] if "data" in book else book.create_sheet("data")).append(row)
    book.save(path)
    with pytest.raises(InputError, match="cell C5: the formula has no saved result"):
        read_table(path)

    book["data"]["C5"] = 3
    book.save(path)
    found = read_table(path, expect=["node"])
    assert found.text("node") == ["7", "007"]
    assert found.numbers("r").tolist() == [1.234, 2]
    assert found.numbers("limit", blank=inf).tolist() == [inf, 3]
    assert found.place(1).endswith("sheet 'data', row 5")

    book.copy_worksheet(book["data"])
    book.save(path)
    with pytest.raises(InputError, match='sheet = "data"'):
        read_table(path, expect=["node"])
    assert len(read_table(path, sheet="DATA")) == 2

    path.write_bytes(path.read_bytes()[:200])
    with pytest.raises(InputError, match="damaged or cut short"):
        read_table(path)


@given(
    st.lists(
        st.tuples(st.text('ab07é,;"\n ').map(lambda s: f"n{s}x"), st.floats(allow_nan=False)),
        min_size=1,
    ),
    st.sampled_from(",;\t|"),
    st.sampled_from(".,"),
)
def test_what_the_csv_module_writes_comes_back(tmp_path_factory, rows, delimiter, mark):
    text = io.StringIO()
    cells = [(name, repr(value).replace(".", mark)) for name, value in rows]
    csv.writer(text, delimiter=delimiter).writerows([("node", "r"), *cells])
    path = tmp_path_factory.getbasetemp() / "written.csv"
    path.write_bytes(text.getvalue().encode())
    found = read_table(path, expect=["node"], decimal=mark)
    assert list(zip(found.text("node"), found.numbers("r"), strict=True)) == rows
