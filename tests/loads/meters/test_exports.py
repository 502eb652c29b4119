"""Files in the forms that utilities, loggers and data sets give them.

Each is read by following the advice in its refusals, as a user would, and checked to the value.
"""

import gzip
import re
import tomllib

import numpy as np
import pandas as pd
import pytest
import xlwt

from simulator.errors import InputError
from simulator.loads.meters import MeterOptions, read_meters

USE = np.array([7, 3, 9, 4, 12, 5, 8, 2, 6, 11, 1, 10]) / 8  # kWh in each hour
HOURS = pd.date_range("2023-02-14", periods=12, freq="h")
TOTAL = 8_200 + np.append(0, USE[:-1].cumsum())
SUGGESTED = re.compile(r'\b\w+ = (?:"(?:[^"\\]|\\.)*"|true|false|\d+|\[.*?\]|\{.*?\})')


def lines(form, values=USE, times=HOURS):
    hour = pd.Timedelta("1h")
    return "".join(
        form.format(t=t, end=t + hour, v=v, unix=int(t.timestamp())) + "\n"
        for t, v in zip(times, values, strict=False)
    )


def changed(values, at, value):
    return [*values[:at], value, *values[at + 1 :]]


@pytest.fixture
def follow(tmp_path):
    """The mean kW of a file's steps, and the keys that the first advice on each fault added."""

    def follow(content, **given):
        path, added = tmp_path / "m", {}
        path.write_bytes(content if isinstance(content, bytes) else content.encode())

        def read():
            options = MeterOptions(**given | added)
            return read_meters(path, options, timezone="UTC", wanted=["a"])

        try:
            found = read()
        except InputError as error:
            for fault in re.split(r"\n +\d+\. ", str(error))["\n" in str(error) :]:
                added |= tomllib.loads((SUGGESTED.findall(fault) or pytest.fail(fault))[0])
            found = read()
        return found.power[:, 0] * 1e3, added

    return follow


PLAIN = "time,kWh\n" + lines("{t},{v}")
GREEN = "KIND,DATE,START TIME,END TIME,USE,UNITS,COST,NOTES\n"
GREEN_ROW = "Power,{t:%Y-%m-%d,%H:%M},{t:%H}:59,{v},kWh,$0.31"
SPANS = "From;To;kWh\n" + lines("{t};{end};{v}")
STACK = " ==\n Meter\n ==\n Period,Use(Energy in kilowatt-hours),Events\n"
EXPORTS = {
    "a meter's number": ("Meter no,time,Active (kW)\n" + lines("0004711,{t},{v}"), {}, {}),
    "no column says": (
        "time,serial,row,use\n" + lines("{t},4711,{t.hour},{v}"),
        {"unit": "kW"},
        {"column": "use"},
    ),
    "empty notes": (GREEN + lines(GREEN_ROW + ","), {}, {}),
    "short rows": ("Name,Someone\n\n" + GREEN + lines(GREEN_ROW), {}, {}),
    "a dated total": (SPANS + f"{HOURS[0]};2023-02-14 12:00:00;{USE.sum()}\n", {}, {}),
    "a total on top": (SPANS.replace("\n", f"\n{HOURS[0]};2023-02-14 12:00:00;99\n", 1), {}, {}),
    "a total with no end": (PLAIN + f"{HOURS[0]},{USE.sum()}\n", {"duplicates": "sum"}, {}),
    "a total at the next time": (PLAIN + f"2023-02-14 12:00:00,{USE.sum()}\n", {}, {}),
    "a register's code": ("time,v,what\n" + lines("{t},{v},A+ 1.8.0 kWh")[:-5], {}, {}),
    "a unit in a type": (
        "Value,Type,End Time\n" + lines("{v},Import Interval (kW),{end:%d-%m-%Y %H:%M}"),
        {},
        {},
    ),
    "a unit in a type, against the key": (
        "time,Value,Type\n" + lines("{t},{v},Import (kW)"),
        {"unit": "W"},
        {"unit": "kW"},
    ),
    "a unit in a title": ("Use in Wh\n\ntime,use\n" + lines("{t},{v}", USE * 1e3), {}, {}),
    "a unit in a title, against the key": (
        "Unit:,kWh\ntime,use\n" + lines("{t},{v}"),
        {"unit": "Wh"},
        {"unit": "kWh"},
    ),
    "figures in a title": (
        "Supply 9 MW\nPrice in EUR/MWh\nPeak (W):,1500\ntime,use,plan\n"
        + lines("{t},{v},Home 6 MW"),
        {},
        {"unit": "kW"},
    ),
    "a wrong unit in the file": (
        "time,use (kVA)\n" + lines("{t},{v}"),
        {"unit": "kW"},
        {"trust_unit": True},
    ),
    "one name twice": (
        "time,Use,Units,Use,Units\n" + lines("{t},-,-,{v},kwh").replace("-,-", "900,Wh", 1),
        {"column": "Use"},
        {"column": "#4"},
    ),
    "rows of names": (
        "sep=,\n\n,Out,Hz\n,Analog,Analog\nhh:mm,[kWh],[Hz]\n" + lines("{t},{v},50"),
        {"column": "Out"},
        {},
    ),
    "a chosen header": (
        "time,a,Hz\n,Analog,Analog\n,[kWh],[Hz]\n" + lines("{t},{v},50"),
        {"header_row": 1},
        {},
    ),
    "no header": (lines("{t},{v}"), {}, {"header_row": 0, "unit": "kW"}),
    "no header, Unix times": (
        lines("{unix},{v}"),
        {"unit": "kW"},
        {"header_row": 0, "time_column": "#1"},
    ),
    "spaces": ("date  time  kWh\n" + lines(" {t}   {v}"), {}, {"delimiter": " "}),
    "stacked tables": (
        "".join(STACK + lines(" {t} to {end},{v},,", use) + " \n" for use in (USE, 0 * USE)),
        {},
        {"table": 1},
    ),
    "another table below": (PLAIN + "\ntime,m3,cost\n" + lines("{t},2,3"), {}, {"table": 1}),
    "the second table": ("time,m3,cost\n" + lines("{t},2,3") + PLAIN, {"table": 2}, {}),
    "a null between times": (PLAIN + "2023-02-14 03:17:09,Null\n", {}, {}),
    "a repeated row": (PLAIN + lines("{t},{v}", USE[:1]), {}, {"duplicates": "first"}),
    "a torn row": (PLAIN.replace("\n", "\n2023-02-14 0,3,3\n", 1), {}, {"bad_rows": "skip"}),
    "a time that is none": (PLAIN + "2023-02-14 31:00,3\n", {}, {"bad_rows": "skip"}),
    "drifting times": (
        "time,kWh\n" + lines("{t},{v}", USE, HOURS + pd.to_timedelta(USE * 8, unit="s")),
        {},
        {"interval": "1h"},
    ),
    "times of day": ("time,kW\n" + lines("{end:%H:%M:%S},{v}"), {"stamps": "end"}, {}),
    "gzip": (gzip.compress(PLAIN.encode("utf-16")), {}, {}),
}


@pytest.mark.parametrize("name", EXPORTS)
def test_an_export_is_read_by_following_its_advice(follow, name):
    content, given, advised = EXPORTS[name]
    power, added = follow(content, **given)
    assert added == advised
    assert power == pytest.approx(USE)


def test_all_the_faults_come_at_once(follow):
    use = changed(changed(USE, 2, "off"), 7, "lost")
    text = "time;x;y\n" + lines("{t:%d/%m/%Y %H:%M};4;{v}", use).replace("14/02", "04/02")
    text += text.splitlines()[1] + "\n"
    power, added = follow(re.sub(r".* 05:00.*\n", "", text).replace(".", ","))
    keys = {"column", "date_order", "blank_words", "unit", "duplicates", "blanks", "gaps"}
    assert set(added) == keys
    assert power == pytest.approx(changed(changed(changed(USE, 2, 0), 7, 0), 5, 2.5 / 2))


def mean_of_neighbours(at):
    return changed(USE[:-1], at, (USE[at - 1] + USE[at + 1]) / 2)


def bridged(first, stop):
    return [*USE[:first], *[USE[first:stop].mean()] * (stop - first), *USE[stop:-1]]


@pytest.mark.parametrize(
    ("totals", "falls", "expected"),
    [
        (TOTAL, None, USE[:-1]),
        (changed(TOTAL, 5, 0), "gap", bridged(4, 6)),
        (changed(changed(TOTAL, 5, 0), 6, 0), "gap", bridged(4, 7)),
        (changed(TOTAL, 5, 99_999), "gap", bridged(4, 6)),
        (changed(TOTAL - 8_170, 5, 0), "gap", bridged(4, 6)),
        ([*TOTAL[:8], *(TOTAL[8:] - TOTAL[8])], "restart", mean_of_neighbours(7)),
        ([*TOTAL[:2], *(TOTAL[2:] - TOTAL[2])], "restart", mean_of_neighbours(1)),
    ],
)
def test_a_running_total_is_found_and_its_falls_are_settled(follow, totals, falls, expected):
    power, added = follow("time,kWh\n" + lines("{t},{v}", totals))
    assert added == {"cumulative": True} | ({"falls": falls} if falls else {})
    assert power == pytest.approx(expected)


def test_a_total_with_no_unit_is_not_advised_to_be_power(follow):
    power, added = follow("time,state\n" + lines("{t},{v}", TOTAL))
    assert (added, power) == ({"unit": "kWh", "cumulative": True}, pytest.approx(USE[:-1]))


def test_a_total_may_both_restart_and_drop_out(follow):
    totals = changed([*TOTAL[:9], *(TOTAL[9:] - TOTAL[9])], 3, 0)
    power, _ = follow("time,kWh\n" + lines("{t},{v}", totals), cumulative=True)
    assert power == pytest.approx(changed(bridged(2, 4), 8, (USE[7] + USE[9]) / 2))


@pytest.mark.parametrize("word", ["unavailable", "#DIV/0!", "-999"])
def test_a_word_for_a_blank(follow, word):
    text = "entity,state,changed\n" + lines("e,{v},{t:%FT%T}.000Z", changed(TOTAL, 5, word))
    keys = {"unit": "kWh", "cumulative": True, "blanks": "gap", "gaps": "interpolate"}
    power, _ = follow(text, **keys | ({"blank_words": word} if word == "-999" else {}))
    assert power == pytest.approx(bridged(4, 6))


@pytest.mark.parametrize(
    ("keys", "sign"),
    [({"where": {"r": "in"}, "subtract_where": {"r": "out"}}, -1), ({"where": {"r": "*"}}, 1)],
)
def test_a_row_missing_from_one_register_is_a_gap(follow, keys, sign):
    text = "time,r,kWh\n" + lines("{t},in,{v}") + lines("{t},out,0.25")
    power, added = follow(text.replace(f"{HOURS[4]},in,{USE[4]}\n", ""), **keys)
    assert added == {"gaps": "interpolate"}
    assert power == pytest.approx(np.array(changed(USE, 4, (USE[3] + USE[5]) / 2)) + sign / 4)


def test_the_advice_on_registers_keeps_every_tariff_of_import(follow):
    tariffs = ["peak" if 3 < t.hour < 9 else "base" for t in HOURS]
    rows = zip(HOURS, tariffs, USE, strict=True)
    text = "".join(f"{t},Export {kind},1\n{t},Import {kind},{v}\n" for t, kind, v in rows)
    power, added = follow("time,register,kWh\n" + text)
    assert (list(added), power) == (["where"], pytest.approx(USE))


def test_registers_may_take_turns_or_be_absent(read):
    rows = [f"{t},a,{'day' if t.hour % 5 < 2 else 'night'},2\n{t},a,heat,1\n" for t in HOURS]
    text = "time,meter,r,v\n" + "".join(rows) + lines("{t},b,day,4")
    readings = read(text, where={"r": "*"})
    assert readings.power.tolist() == [[3, 4]] * 12
    assert any("never has" in note and "'heat'" in note for note in readings.notes)


def test_a_blank_in_one_column_leaves_the_others_alone(follow):
    text = "time,low,high\n" + lines("{t},1,{v}", changed(USE, 3, ""))
    power, _ = follow(text, column=["low", "high"], unit="kW", blanks="gap", gaps="zero")
    assert power == pytest.approx(1 + np.array(changed(USE, 3, 0)))


@pytest.mark.parametrize("quarters", [4, 30])
@pytest.mark.parametrize("ends", [True, False])
def test_a_change_of_interval_keeps_the_energy(follow, ends, quarters):
    later = pd.date_range("2023-02-14 12:00", periods=quarters + 1, freq="15min")
    frame = pd.DataFrame({"Start": [*HOURS, *later[:-1]], "End": [*HOURS[1:], *later]})
    frame["kWh"] = [*USE, *[0.5] * quarters]
    text = frame.drop(columns=[] if ends else "End").to_csv(index=False)
    power, added = follow(text, gaps="interpolate")
    assert added == ({} if ends else {"hold": "1h"})
    assert power == pytest.approx([*USE.repeat(4), *[2] * quarters])


def test_an_end_column_does_not_hide_a_wrong_zone(follow):
    edges = pd.date_range("2023-03-26", periods=13, freq="15min", tz="Europe/Paris")
    edges = edges.tz_localize(None)
    frame = pd.DataFrame({"Start": edges[:-1], "End": edges[1:], "kW": USE})
    power, added = follow(frame.to_csv(index=False))
    assert (list(added), power) == (["timezone"], pytest.approx(USE))


def test_a_range_in_one_cell_gives_each_length(follow):
    text = "period,kWh\n2023-02-13 22:00 to 2023-02-14 00:00,3\n" + lines("{t} to {end},{v}")
    assert follow(text, gaps="interpolate") == (pytest.approx([1.5, 1.5, *USE]), {})


@pytest.mark.parametrize(
    ("name", "form", "count"), [("Period", "{}", 50), ("Hour", "{:02}:00", 25)]
)
def test_the_numbered_periods_of_a_long_day(follow, name, form, count):
    rows = "".join(f"2023-10-29,{form.format(at + 1)},{at % 5}\n" for at in range(count))
    power, added = follow(f"date,{name},kW\n{rows}")
    assert (list(added), power) == (["timezone"], pytest.approx(np.arange(count) % 5))


@pytest.mark.parametrize(("day", "hours"), [("2023-10-29", 25), ("2023-03-26", 23)])
def test_hours_are_counted_through_a_change_of_clocks(follow, day, hours):
    days = pd.date_range(end=pd.Timestamp(day) + pd.Timedelta(days=1), periods=3)
    pairs = zip(days, (24, hours, 24), strict=True)
    stamps = [f"{date:%d/%m/%Y};{hour + 1}" for date, count in pairs for hour in range(count)]
    text = "Fecha;Hora;Consumo_kWh\n" + "".join(f"{s};{at % 7},5\n" for at, s in enumerate(stamps))
    power, _ = follow(text, **({"timezone": "Europe/Madrid"} if hours == 23 else {}))
    assert power == pytest.approx(np.arange(48 + hours) % 7 + 0.5)


def test_an_hour_25_that_is_not_the_last_of_its_day(follow):
    starts = pd.date_range("2024-11-03 07:00", periods=25, freq="h")
    rows = zip(starts, [1, 2, 25, *range(3, 25)], strict=True)
    text = "INTERVALSTARTTIME_GMT,OPR_DT,OPR_HR,kW\n" + "".join(
        f"{start:%Y-%m-%dT%H:%M:%S}-00:00,2024-11-03,{hour},{hour}\n" for start, hour in rows
    )
    keys = {"column": "kW", "time_column": ["OPR_DT", "OPR_HR"], "timezone": "America/Los_Angeles"}
    power, _ = follow(text, **keys)
    assert power == pytest.approx([1, 2, 25, *range(3, 25)])


def test_parquet_and_xls(follow, tmp_path):
    pd.DataFrame({"kWh": USE, "site": "x"}, HOURS).to_parquet(tmp_path / "p")
    book = xlwt.Workbook()
    sheet, dated = book.add_sheet("use"), xlwt.easyxf(num_format_str="DD/MM/YYYY hh:mm")
    sheet.write(1, 1, "time"), sheet.write(1, 2, "kWh")
    for row, (time, use) in enumerate(zip(HOURS.to_pydatetime(), USE, strict=True), 2):
        sheet.write(row, 1, time, dated), sheet.write(row, 2, use)
    book.save(tmp_path / "x")
    for name, kind in (("p", "Parquet"), ("x", "xls")):
        data = (tmp_path / name).read_bytes()
        assert follow(data) == (pytest.approx(USE), {})
        (tmp_path / name).write_bytes(data[:300])
        with pytest.raises(InputError, match=f"cannot be read as.* {kind}"):
            read_meters(tmp_path / name, MeterOptions(), timezone="UTC", wanted=["a"])
