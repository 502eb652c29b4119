import contextlib

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from simulator.errors import InputError
from simulator.files import bulk

T0, T1, T2 = (f"2024-01-15 0{hour}:00" for hour in range(3))
TIMES = pd.date_range("2024-01-15", periods=8, freq="6h", name="time")


def arrange(values, layout):
    wide = pd.DataFrame(values, index=TIMES, columns=["7", "b", "other"]).reset_index()
    long = wide.melt("time", var_name="Customer ID", value_name="load")
    if layout != "day":
        return {"wide": wide, "long": long}[layout]
    long["date"], long["clock"] = long.time.dt.date, long.time.dt.strftime("%H:%M")
    return long.pivot(index=["Customer ID", "date"], columns="clock", values="load").reset_index()


@pytest.mark.parametrize("layout", ["wide", "long", "day"])
@given(
    seed=st.integers(0, 1_000),
    form=st.sampled_from([(",", "."), (";", ","), ("\t", "."), (",", ",")]),
    quoting=st.sampled_from([0, 1]),
    title=st.sampled_from(["", "Export\n\n", "2024-02-01\nMeter data, north\n"]),
    end=st.sampled_from(["\n", "\r\n", "\n\n"]),
)
def test_what_pandas_writes_comes_back(read, layout, seed, form, quoting, title, end):
    values = np.random.default_rng(seed).normal(size=(8, 3)).round(3)
    frame = arrange(values, layout).sample(frac=1, random_state=seed)
    text = frame.to_csv(index=False, sep=form[0], decimal=form[1], quoting=quoting)
    readings = read((title + text).replace("\n", end), wanted=["B", "7", "absent"])
    assert (readings.names, readings.selected) == (("B", "7"), False)
    assert readings.axis.start == TIMES[0].timestamp()
    np.testing.assert_allclose(readings.power, values[:, [1, 0]], rtol=1e-15)
    assert any(note.startswith("ignored: ") and "'other'" in note for note in readings.notes)


@pytest.mark.parametrize("layout", ["wide", "long", "day"])
def test_workbooks_and_dataframes(read, tmp_path, layout):
    values = np.arange(24).reshape(8, 3) / 8
    frame = arrange(values, layout)
    with pd.ExcelWriter(tmp_path / "m.xlsx") as book:
        pd.DataFrame({"About": ["an export"]}).to_excel(book, sheet_name="cover")
        frame.to_excel(book, index=False, startrow=2, startcol=1)
    for source in (tmp_path / "m.xlsx", frame):
        np.testing.assert_array_equal(read(source, wanted=["7", "b"]).power, values[:, :2])


def test_a_dataframe_keeps_its_zone_and_is_left_as_it_was(read):
    index = pd.date_range("2021-10-31", periods=5, freq="h", tz="Europe/Brussels")
    frame = pd.DataFrame({7: [1.0, 2, np.nan, 4, 5]}, index=index)
    before = frame.copy()
    readings = read(frame, wanted=["7"], unit="kW", blanks="zero")
    assert readings.axis.start == index[0].timestamp()
    assert readings.power[:, 0] == pytest.approx([0.001, 0.002, 0, 0.004, 0.005])
    pd.testing.assert_frame_equal(frame, before)
    with pytest.raises(InputError, match="no column of dates"):
        read(frame.reset_index(drop=True))


@pytest.mark.parametrize(
    "text",
    [
        f"time,a,\n{T0},1,\n,,\n{T1},2\n",
        f"time, A \n{T0}, 1 ,\n{T1},\xa02,\n",
        f"time,a\n-,MW\n{T0},1\n{T1},2\nTotal,3\nEnd of report\n",
        f"time,a\n{T0},1\ntime,a\n# again\n{T1},2",
        f"From,2024-01-15\nTo,2024-01-16\ntime,a [MW]\n{T0},1\n{T1},2\n",
        f'time,a,note\n{T0},1,"x,\ny"\n{T1},2,\n',
        f"2024-02-01,1234\ntime,a\n{T0},1\n{T1},2\n",
        f"id,time,a\n1,{T0},1\n2,{T1},2\n",
        f"sep=;\ntime;a\n{T0};1\n{T1};2\n",
    ],
)
def test_what_surrounds_the_readings_is_passed_over(read, text):
    assert read(text).power.tolist() == [[1], [2]]


def test_a_file_read_in_many_chunks(read, monkeypatch):
    monkeypatch.setattr(bulk, "_COLUMN_BYTES", 1)
    monkeypatch.setattr(bulk, "_PARSE_BYTES", 300)
    times = pd.date_range("2024-01-15", periods=150, freq="h")
    rows = [f'{time};"x;\ny";{at},5' for at, time in enumerate(times)]
    rows[140] = rows[140].replace("140,5", "1.140,5")
    expected = np.arange(150) + 0.5 + 1_000 * (np.arange(150) == 140)
    np.testing.assert_array_equal(read("\n".join(["time;note;a", *rows])).power[:, 0], expected)
    rows[145] += ";9"
    with pytest.raises(InputError, match="line 293 ends at column 4"):
        read("\n".join(["time;note;a", *rows]))


@pytest.mark.parametrize("mixer", [bulk._MIXER, np.uint64(0)], ids=["hashed", "hashes collide"])
def test_names_longer_than_those_of_the_first_rows_stay_apart(read, monkeypatch, mixer):
    for name, value in {"_COLUMN_BYTES": 1, "_PARSE_BYTES": 2_000, "_MIXER": mixer}.items():
        monkeypatch.setattr(bulk, name, value)
    names = ["a", "007", "Müller street 1", "Müller street 2", "x" * 70]
    times = pd.date_range("2024-01-15", periods=120, freq="h")
    rows = [f"{name},{time},{at}" for at, name in enumerate(names) for time in times]
    found = read("\n".join(["customer,time,load", *rows]), names)
    assert found.power.tolist() == [[0, 1, 2, 3, 4]] * 120


def test_one_series_is_selected_or_given_to_the_only_node(read):
    text = f"time,x\n{T0},1\n{T1},2\n"
    assert read(text, column=" X").selected
    alone = read(text, wanted=["3"])
    assert (alone.names, alone.selected) == (("3",), False)
    picked = read(arrange(np.arange(24).reshape(8, 3), "long"), customer="other")
    assert picked.selected
    assert picked.power[:, 0].tolist() == list(range(2, 24, 3))


def test_exact_names_match_first(read):
    readings = read(f"time,A,a,Bus 1\n{T0},1,2,3\n{T1},1,2,3\n", wanted=["a", "A", "bus1"])
    assert readings.power[0].tolist() == [2, 1, 3]


def test_customers_are_text(read):
    rows = [f"{time},{name},{at}" for time in (T0, T1) for at, name in enumerate(["007", "7"])]
    readings = read("\n".join(["time,meter,load", *rows]), wanted=["7", "007"])
    assert readings.power.tolist() == [[1, 0], [1, 0]]


def test_columns_are_added_and_subtracted(read):
    text = f"time,low (kWh),high (Wh),pv_kW,q (kvar)\n{T0},1,500,4,3\n2024-01-15 00:30,0,250,0,1\n"
    keys = {"column": ["low (kWh)", "high (Wh)"], "subtract": "pv_kW"}
    readings = read(text, unit=None, reactive_column="q (kvar)", **keys)
    assert readings.power[:, 0] * 1e3 == pytest.approx([2 + 1 - 4, 0.5])
    assert readings.reactive[:, 0] * 1e3 == pytest.approx([3, 1])


@pytest.mark.parametrize("column", ["a", None])
def test_registers_are_filtered_added_and_subtracted(read, column):
    rows = [("in day", 1), ("in night", 2), ("out", 8), ("gas", "junk")]
    text = "time,kind,a\n" + "".join(f"{t},{k},{v}\n" for t in (T0, T1) for k, v in rows)
    keys = {"column": column, "where": {"Kind": "IN *"}}
    assert read(text, **keys).power.tolist() == [[3], [3]]
    assert read(text, subtract_where={"kind": "out"}, **keys).power.tolist() == [[-5], [-5]]


@pytest.mark.parametrize(
    ("names", "keys"),
    [
        (["6:00", "12:00", "18:00", "0:00"], {}),
        (["06:00", "12:00", "18:00", "24:00"], {}),
        (["00:00-06:00", "06:00-12:00", "12:00-18:00", "18:00-00:00"], {}),
        ([f"H{hour}" for hour in range(1, 25)], {"row_per_day": True}),
    ],
)
def test_names_of_the_intervals_of_a_day(read, names, keys):
    values = list(range(len(names)))
    readings = read(f"date,{','.join(names)},total\n15/01/2024,{str(values)[1:-1]},9\n", **keys)
    assert readings.axis.start == TIMES[0].timestamp()
    assert readings.axis.end - readings.axis.start == 86_400
    assert readings.power[:, 0].tolist() == values


def test_a_day_row_may_leave_the_skipped_hour_empty(read):
    header = ",".join(f"{hour}:00" for hour in range(24))
    text = f"date,{header}\n2021-03-28,1,1,{{}}{',1' * 21}\n"
    assert read(text.format(""), zone="Europe/Paris").power.tolist() == [[1]] * 23
    with pytest.raises(InputError, match="skip 2021-03-28 02:00"):
        read(text.format(1), zone="Europe/Paris")


@pytest.mark.parametrize(
    ("text", "keys", "message"),
    [
        ("time,a\n", {}, "no rows"),
        (f"{T0},1\n{T1},2\n", {}, "header row"),
        (f"time,a\n{T0},1\n{T1},2,5\n", {}, "line 3 ends at column 3"),
        (f"time,a,b\n{T0},1,1\n{T1},2\n", {}, "line 3 ends at column 2"),
        (f"time,x\n,0.5\n{T1},2\n{T2},3\n", {"wanted": ["a"]}, "line 2.*blank"),
        (f"time,x\n{T0},1\nsoon,late\n{T1},2\n{T2},3\n", {"wanted": ["a"]}, "line 3"),
        (f"time,a,a\n{T0},1,2\n", {}, "one to one"),
        (f"time,x,x\n{T0},1,2\n", {"column": "x"}, 'column = "#2"'),
        (f"time,x,y\n{T0},1,2\n", {}, 'column = "x"'),
        (f"time,x\n{T0},1\n{T1},1\n", {}, 'column = "x"'),
        (f"time,load\n{T0},1\n", {"column": "laod"}, "Did you mean 'load'"),
        (f"time,x\n{T0},1\n", {"column": ["x", "X"]}, "used twice"),
        (f"time,meter,v\n{T0},x,1\n{T0},y,1\n", {}, 'customer = "x"'),
        (f"time,meter,v\n{T0},a,1\n{T1},,1\n", {}, "line 3.*customer is blank"),
        (f"time,k,a\n{T0},import,1\n", {"where": {"k": "imp"}}, r'"imp\*"'),
        (f"read,sent,a\n{T0},{T1},1\n{T1},{T2},1\n", {}, 'time_column = "read"'),
        (f"date,{str(list(range(24)))[1:-1]}\n2024-01-15{',1' * 24}\n", {}, "row_per_day = true"),
    ],
)
def test_faults_are_named(read, text, keys, message):
    with pytest.raises(InputError, match=message):
        read(text, **keys)


@settings(max_examples=150)
@given(
    st.sampled_from(["wide", "long", "day"]),
    st.lists(
        st.tuples(st.floats(0, 1), st.integers(0, 30), st.text(',;"\n -:.09eé#', max_size=3)),
        min_size=1,
        max_size=3,
    ),
)
def test_a_damaged_file_is_read_or_refused_and_never_crashes(read, layout, edits):
    text = arrange(np.full((8, 3), 0.5), layout).to_csv(index=False)
    for share, length, typed in edits:
        at = int(share * len(text))
        text = text[:at] + typed + text[at + length :]
    with contextlib.suppress(InputError):
        readings = read(text, wanted=["7", "b"])
        assert readings.power.shape == (readings.axis.steps, len(readings.names))
        assert np.isfinite(readings.power).all()


@pytest.mark.parametrize("stem", ["é", "x" * 7, "x" * 30, "x" * 31, "é" * 16, "x" * 90])
def test_names_of_any_length_are_told_apart(read, stem):
    rows = [f"{time},{stem}{at},{at}\n" for time in (T0, T1) for at in (2, 1)]
    readings = read("time,customer,load\n" + "".join(rows), wanted=(f"{stem}1", f"{stem}2"))
    assert readings.power.tolist() == [[1, 2]] * 2


def test_names_stay_text_in_a_file_large_enough_to_be_read_in_parallel(read):
    times = pd.date_range("2024-01-15", periods=150_000, freq="min").astype(str)
    rows = [f"{time},{name},{value}\n" for name, value in (("007", 1), ("7", 2)) for time in times]
    readings = read("time,customer,load\n" + "".join(rows), wanted=("7", "007"))
    assert dict(zip(readings.names, readings.power.mean(axis=0), strict=True)) == {"007": 1, "7": 2}


@given(st.permutations("abc"), st.integers(0, 8), st.integers(0, 8), st.integers(0, 8))
def test_the_order_of_rows_changes_nothing(read, names, blank, first, second):
    cells = [(name, time) for name in names for time in (T0, T1, T2)]
    rows = [f"{n},{t},{'' if i == blank else i},{i / 4}\n" for i, (n, t) in enumerate(cells)]
    swapped = list(rows)
    swapped[first], swapped[second] = rows[second], rows[first]
    keys = {"column": "p", "reactive_column": "q", "reactive_unit": "Mvar"}
    keys |= {"wanted": list("abc"), "blanks": "gap", "gaps": "interpolate"}
    general, *others = (
        read("customer,time,p,q\n" + "".join(each), **keys) for each in (rows[::-1], rows, swapped)
    )
    for readings in others:
        assert readings.power.tolist() == general.power.tolist()
        assert readings.reactive.tolist() == general.reactive.tolist()
