import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from simulator.errors import InputError


def file(stamps, header="time", delimiter=","):
    rows = [f"{stamp}{delimiter}{value}" for value, stamp in enumerate(stamps)]
    return "\n".join([f"{header}{delimiter}a", *rows])


def start(readings):
    return pd.Timestamp(readings.axis.start, unit="s", tz="UTC")


TIMES = pd.date_range("2024-03-12 10:00", periods=30, freq="30min", tz="UTC")


@pytest.mark.parametrize(
    ("header", "form"),
    [
        ("time", "%Y-%m-%dT%H:%M:%S.000Z"),
        ("", "%Y/%m/%d %H:%M"),
        ("time", "%d.%m.%Y %H:%M"),
        ("time", "%d/%m/%y %H:%M"),
        ("time", "%m/%d/%Y %I:%M:%S %p"),
        ("time", "%a %d-%b-%Y %H:%M"),
        ("time", "%B %d, %Y %H:%M"),
        ("time", "%Y%m%d%H%M"),
        ("date;time", "%d-%m-%Y;%H:%M:%S"),
        ("time;date", "%H:%M;%Y-%m-%d 00:00:00"),
    ],
)
def test_forms_of_a_stamp(read, header, form):
    readings = read(file(TIMES.strftime(form), header, ";"))
    assert (start(readings), readings.axis.step_seconds) == (TIMES[0], 1_800)
    assert readings.power[:, 0].tolist() == list(range(30))


@pytest.mark.parametrize(
    ("header", "stamps", "keys"),
    [
        ("time", ["1710237600", "1710241200"], {"zone": "Asia/Tokyo"}),
        ("time", ["1710237600000", "1710241200000"], {}),
        ("time", ["45363.41666667", "45363.45833333"], {}),
        ("date,time", ["45363,10:00", "45363,11:00"], {}),
        ("time", ["2024-03-12 05:00-05:00", "2024-03-12 12:00+01:00"], {"zone": "Asia/Tokyo"}),
        ("time", ["2024-03-12 11:00", "2024-03-12 12:00"], {"zone": "Europe/Paris"}),
        ("time", ["2024-03-12 20:00", "2024-03-12 21:00"], {"timezone": "+10:00"}),
        ("Time (UTC)", ["2024-03-12 10:00", "2024-03-12 11:00"], {"zone": "Asia/Tokyo"}),
        ("time", ["2024-03-12 11:00", "2024-03-12 12:00"], {"stamps": "end"}),
        ("IntervalEnd", ["2024-03-12 11:00", "2024-03-12 12:00"], {}),
        ("date,to,from", ["2024-03-12,11:00,10:00", "2024-03-12,12:00,11:00"], {}),
        ("date,period", ["2024-03-12,10:00-11:00", "2024-03-12,11:00-12:00"], {}),
        ("time", ["03/12/2024 10:00", "03/12/2024 11:00"], {"date_order": "month-first"}),
        ("t", ["2024 072 10h", "2024 072 11h"], {"time_format": "%Y %j %Hh"}),
        ("time", ["2024-03-12 10:00:02", "2024-03-12 10:59:57"], {"interval": "1h"}),
        ("time", ["2024-03-12 10:00"], {"interval": "1h"}),
    ],
)
def test_ways_to_say_ten_o_clock(read, header, stamps, keys):
    readings = read(file(stamps, header), **keys)
    assert (start(readings), readings.axis.step_seconds) == (TIMES[0], 3_600)


def test_hours_1_to_24_end_their_intervals(read):
    readings = read(file([f"2024-03-12,{hour}" for hour in range(1, 25)], "date,hour"))
    assert (start(readings), readings.axis.steps) == (TIMES[0].floor("D"), 24)


@pytest.mark.parametrize("form", ["%d/%m/%Y %H:%M", "%m/%d/%Y %H:%M"])
def test_consecutive_days_settle_the_date_order(read, form):
    times = pd.date_range("2024-02-03", periods=8, freq="6h", tz="UTC")
    readings = read(file(times.strftime(form)))
    assert start(readings) == times[0]
    assert any(note.startswith("assumed: dates are") for note in readings.notes)


CHANGES = [
    ("Europe/Brussels", "2021-03-28 01:00"),
    ("Europe/Brussels", "2021-10-31 01:00"),
    ("America/New_York", "2023-11-05 06:00"),
    ("America/Santiago", "2023-04-02 03:00"),
    ("Australia/Lord_Howe", "2023-04-01 15:00"),
]


@pytest.mark.parametrize("order", ["block", "interleaved", "newest first"])
@pytest.mark.parametrize("stamps", ["start", "end", "end by the old clock"])
@given(change=st.sampled_from(CHANGES), minutes=st.sampled_from([15, 30]))
def test_clock_changes_against_pandas(read, order, stamps, change, minutes):
    zone, step = change[0], pd.Timedelta(minutes=minutes)
    times = pd.date_range(pd.Timestamp(change[1], tz="UTC") - 9 * step, periods=20, freq=step)
    wall = (times + step * int(stamps == "end")).tz_convert(zone).tz_localize(None)
    wall += step * int(stamps == "end by the old clock")
    frame = pd.DataFrame({"time": wall, "a": range(20)})
    if order == "interleaved":
        frame = frame.sort_values("time", kind="stable")
    if order == "newest first":
        frame = frame[::-1]
    readings = read(frame.to_csv(index=False), timezone=zone, stamps=stamps.split()[0])
    assert start(readings) == times[0]
    assert readings.power[:, 0].tolist() == list(range(20))


def test_a_gap_in_the_repeated_hour_does_not_swap_its_readings(read):
    clocks = ["01:45", "02:00", "02:30", "02:45", "02:00", "02:15", "02:30", "02:45", "03:00"]
    text = file(f"2021-10-31 {clock}" for clock in clocks)
    power = read(text, timezone="Europe/Brussels", gaps="zero").power
    np.testing.assert_array_equal(power[:, 0], [0, 1, 0, 2, 3, 4, 5, 6, 7, 8])


@pytest.mark.parametrize(
    ("stamps", "keys", "message"),
    [
        (["01/02/2024 00:00", "01/02/2024 01:00"], {}, 'line 2.*date_order = "day-first"'),
        (["01/01/2024", "01/02/2024", "01/03/2024"], {}, "line 3.*date_order"),
        (["13/02/2024", "02/14/2024"], {}, "line 3.*not a date"),
        (["2023-02-28", "2023-02-29"], {}, "line 3.*not a date"),
        (["2024-01-01 00:00", "2024-01-01 25:00"], {}, "line 3.*not a time of day"),
        (["2024-01-01 00:00", "", "2024-01-01 02:00"], {}, "line 3.*the time is blank"),
        (["2024-01-01 00:00", "soon", "2024-01-01 02:00"], {}, "line 3.*'soon' is not a time"),
        (["2024-01-01 00:00"], {}, 'interval = "15min"'),
        (["2024-01-01"], {"time_format": "%d %Y"}, "does not fit time_format"),
        ([f"2024-01-01 00:{m}" for m in (10, 20, 30, 37)], {}, "line 5.*every 10min"),
        (["2024-01-01 12:00", "2024-01-02 00:00"], {}, 'stamps = "end"'),
        (["2021-03-28 01:00", "2021-03-28 02:00"], {"zone": "Europe/Paris"}, r'= "\+01:00"'),
        ([f"2021-03-28 0{hour}:00" for hour in (0, 1, 3, 4)], {}, "Europe/Brussels.*`gaps`"),
        (["2024-01-01 00:00:00", "2024-01-01 00:00:01", "2124-01-01"], {}, "line 4.*limits"),
    ],
)
def test_times_that_do_not_settle_themselves_are_refused(read, stamps, keys, message):
    with pytest.raises(InputError, match=message):
        read(file(stamps), **keys)
