import numpy as np
import pandas as pd
import pytest
from pydantic import ValidationError

from simulator.errors import InputError
from simulator.loads.meters import MeterOptions, read_meters
from simulator.loads.meters.formats import MAX_FILE_BYTES


def file(*cells, header="a", quarters=None):
    pairs = zip(quarters or range(len(cells)), cells, strict=True)
    rows = [f"2024-01-15 {at // 4:02}:{at % 4 * 15:02};{cell}" for at, cell in pairs]
    return "\n".join([f"time;{header}", *rows])


@pytest.mark.parametrize(
    ("unit", "megawatts"),
    [("W", 2e-6), ("KW", 2e-3), ("mw", 2), ("Wh", 8e-6), ("kwh", 8e-3), ("k Wh", 8e-3), ("MWh", 8)],
)
def test_a_unit_may_be_given_anywhere(read, unit, megawatts):
    for text, given in (
        (file(2, 2), unit),
        (file(2, 2, header=f"a ({unit})"), None),
        (file(2, 2, header=f"a_{unit}"), unit),
        (file(2, 2, header=f"a（{unit}）"), None),
        (file(2, 2, header=f"a\n;[{unit}]"), None),
        (file(f"2;{unit}", f"2;{unit}", header="a;Unit"), None),
    ):
        assert read(text, unit=given).power[:, 0] == pytest.approx([megawatts] * 2, rel=1e-15)


def test_each_row_has_its_own_unit(read):
    power = read(file("2;kW", "2;Wh", header="a;uom"), unit=None).power
    assert power[:, 0] == pytest.approx([2e-3, 8e-6])


def test_a_node_name_is_not_taken_for_a_unit(read):
    assert read(file(1, 2, header="Block W"), wanted=["Block W"]).power.tolist() == [[1], [2]]


@pytest.mark.parametrize(
    ("gaps", "filled"), [("zero", [0, 0]), ("previous", [2, 2]), ("interpolate", [4, 6])]
)
def test_gaps_and_blanks_are_filled_on_request(read, gaps, filled):
    for text in (file(1, 2, 8, 9, quarters=[0, 1, 4, 5]), file(1, 2, "", "?", 8, 9)):
        readings = read(text, gaps=gaps, blanks="gap")
        assert readings.power[:, 0].tolist() == [1, 2, *filled, 8, 9]
        assert any(note.startswith("assumed") and "2 of 6" in note for note in readings.notes)


@pytest.mark.parametrize(("hours", "warns"), [(12, False), (48, True)])
def test_a_long_gap_is_warned_of(read, hours, warns):
    kept = [quarter for quarter in range(384) if not 8 <= quarter < 8 + 4 * hours]
    times = pd.Timestamp("2024-01-15") + pd.to_timedelta(15 * np.array(kept), "min")
    notes = read(pd.DataFrame({"a": np.sin(kept) + 2}, times), gaps="zero").notes
    assert any(note.startswith("warning") and "% of the run" in note for note in notes) == warns
    assert any("takes up 50%" in note for note in notes) == warns


@pytest.mark.parametrize(("how", "value"), [("first", 2), ("last", 4), ("mean", 3), ("sum", 6)])
def test_duplicates_are_merged_on_request(read, how, value):
    text = file(2, 1, 4, quarters=[1, 0, 1])
    assert read(text, duplicates=how).power[:, 0].tolist() == [1, value]


def test_a_running_total_is_differenced_across_gaps(read):
    text = file(9000, 9001, 9003, 9009, quarters=[0, 1, 2, 4])
    power = read(text, unit="kWh", cumulative=True, gaps="interpolate").power
    assert power[:, 0] * 1e3 == pytest.approx([4, 8, 12, 12])


@pytest.mark.parametrize(
    ("text", "keys", "message"),
    [
        (file(1, 2), {"unit": None}, 'not stated. Set unit = "kW"'),
        (file(1, 2, header="a (kWh)"), {"unit": "kW"}, "says kWh, but `unit` is kW"),
        (file("1;kW", "2;kWh", header="a;unit"), {"unit": "kW"}, "line 3.*says kWh"),
        (file(1, 2, header="a (kVA)"), {}, "'kVA' is not one of the units"),
        (file(1, 2, header="a (mW)"), {"unit": None}, "milliwatts"),
        (file(1, "n/a"), {}, "line 3, column 'a'.*blanks = \"zero\""),
        (file(1, ""), {"blanks": "gap"}, "gaps ="),
        (file(1, "2 kW"), {}, "line 3, column 'a': '2 kW' is not a number"),
        (file("True", "False"), {}, "'True' is not a number"),
        (file("0.5", "inf"), {}, "line 3.*infinite"),
        (file("1.234", "987"), {}, 'decimal = "."'),
        (file("0,5", "0,6", "0.7"), {}, "line 4.*decimal mark"),
        (file(1, 2, 3, quarters=[0, 1, 4]), {}, "lacks 2 .* from 2024-01-15 00:30.*gaps ="),
        (file(1, 2, 2, quarters=[0, 1, 1]), {}, "line 4 repeats .* of line 3.*duplicates ="),
        (file(9000, 9001, 9003, 9004), {"unit": "kWh"}, "cumulative = true"),
        (file(5, 6, 1), {"unit": "kWh", "cumulative": True}, "falls at 2024-01-15 00:30"),
        (file(5, 6), {"cumulative": True}, "a running total is an energy"),
    ],
)
def test_readings_in_doubt_are_refused(read, text, keys, message):
    with pytest.raises(InputError, match=message):
        read(text, **keys)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"unit": "amps"}, "W, kW, MW, Wh, kWh, MWh"),
        ({"unit": "mW"}, "milliwatts"),
        ({"timezone": "Europe/Brusels"}, "Europe/Brussels"),
        ({"interval": "often"}, "not a duration"),
        ({"column": []}, "at least one column"),
        ({"subtract": "pv"}, "needs `column`"),
        ({"cumulative": True, "gaps": "zero"}, "interpolate"),
    ],
)
def test_bad_options_are_refused(keys, message):
    with pytest.raises(ValidationError, match=message):
        MeterOptions(**keys)


def test_a_file_past_the_limit_is_refused_unread(tmp_path):
    with (tmp_path / "m.csv").open("wb") as huge:
        huge.truncate(MAX_FILE_BYTES + 1)
    with pytest.raises(InputError, match="limit for such a file is 2,000 MB"):
        read_meters(tmp_path / "m.csv", MeterOptions(), timezone="UTC", wanted=["a"])
