from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from simulator.files import bulk, tidy
from simulator.files.delimited import Dialect, open_delimited, trim
from simulator.files.numbers import BLANKS

NAMES = ["007", "7", "7.0", "NA", "True", " a ", "", "-", "#", "x" * 7, "x" * 8, "x" * 9, "x" * 70]
NUMBERS = ["1", "0.25", "-3e2", " 4 ", "", "NA", "-", "inf", "9" * 20]
DAMAGE = ["", ",", "\n", "\r", "\r\r\n", '"x"', " ", "\t", "#", "x", "é", "\x1a"]


@pytest.fixture(scope="module")
def both(tmp_path_factory):
    """What the shortcut reads, and what the general reader does. None if the first declines."""
    path = tmp_path_factory.mktemp("tidy") / "m.csv"

    def cells(frame):
        return {
            at: [trim(cell) for cell in column]
            if column.dtype == "category"
            else [repr(float(cell)) for cell in column]
            for at, column in frame.items()
        }

    def both(text, texts, numbers, header=0):
        path.write_bytes(text.encode())
        table = open_delimited(
            path, lambda rows: (header, 0), Dialect(), limit=10**8, encoding=None
        )
        table = replace(table, plain_file=path if path.read_bytes().isascii() else None)
        request = (table, table.header_line, texts, numbers, ".", BLANKS)
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(tidy, "_PARALLEL_FROM_DISK", True)
            if tidy.read_tidy(*request) is None:
                return None
            outcomes = []
            for direct in (True, False):
                patch.setattr(tidy, "_PARALLEL_FROM_DISK", direct)
                frame, lines, remarks = bulk.read_columns(*request)
                outcomes.append((cells(frame), lines.tolist(), remarks))
        return outcomes

    return both


@settings(max_examples=200)
@given(
    rows=st.lists(
        st.tuples(*map(st.sampled_from, (NAMES, NUMBERS, NAMES, NUMBERS))), min_size=1, max_size=5
    ),
    order=st.permutations(range(4)),
    unused=st.sampled_from([None, 2, 3]),
    title_end=st.sampled_from(["\n", "\n\n", "\r\n", "\r\r\n"]),
    end=st.sampled_from(["\n", "\r\n", "\r"]),
    edits=st.lists(st.tuples(st.floats(0, 1), st.sampled_from(DAMAGE)), max_size=2),
)
@example([("a", "1", "b", "2")], range(4), None, "\r\r\n", "\n", [])
@example([("a", "1", "b", "2")], range(4), None, "\n", "\r", [(0.0, ",a")])
def test_the_shortcut_reads_what_the_general_reader_does(
    both, rows, order, unused, title_end, end, edits
):
    body = "".join(",".join(row[at] for at in order) + end for row in rows)
    for share, typed in edits:
        at = int(share * len(body))
        body = body[:at] + typed + body[at + 1 :]
    texts, numbers = ([order.index(at) for at in own if at != unused] for own in ((0, 2), (1, 3)))
    text = f"Export{title_end}1,2,3,4{end}{body}"
    if outcomes := both(text, texts, numbers, header=1):
        assert outcomes[0] == outcomes[1]


@pytest.mark.parametrize("mixer", [tidy._MIXER, np.uint64(0)], ids=["hashed", "colliding"])
def test_names_are_told_apart_across_slices(both, monkeypatch, mixer):
    monkeypatch.setattr(tidy, "_SLICE_ROWS", 7)
    monkeypatch.setattr(tidy, "_MIXER", mixer)
    names = [f"customer {number}" for number in np.random.default_rng(0).integers(0, 20, 60)]
    quick, general = both("id,load\n" + "".join(f"{name},1\n" for name in names), [0], [1])
    assert quick == general
    assert quick[0][0] == names


@pytest.mark.parametrize("length", [7, 8, 9, 100])
def test_a_name_longer_than_those_sampled_is_not_cut(both, length):
    rows = "a,1\n" * 200
    outcomes = both(f"id,load\n{rows}{'x' * length},1\n{rows}", [0], [1])
    assert outcomes[0] == outcomes[1] if length < 8 else outcomes is None


def test_a_file_large_enough_to_be_read_in_parallel(both):
    times = pd.date_range("2024-01-15", periods=40_000, freq="min").astype(str)
    rows = [f"{name},{time},1.5,{'x' * 50}\n" for name in ("007", "NA") for time in times]
    quick, general = both("id,time,load,note\n" + "".join(rows), [0, 1], [2])
    assert quick == general
