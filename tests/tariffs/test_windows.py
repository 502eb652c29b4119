"""Windows on the local clock, beside the standard library's own reading of each minute."""

from datetime import UTC, datetime, time
from zoneinfo import ZoneInfo

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from simulator.loads.axis import TimeAxis
from simulator.tariffs.windows import Window, window_notes, window_schedule

# Shortly before a clock change: by an hour, by half an hour, at midnight, and by a whole day.
CHANGES = [
    ("Europe/Berlin", "2024-03-30T12:00"),
    ("Europe/Berlin", "2024-10-26T12:00"),
    ("Australia/Lord_Howe", "2024-04-06T00:00"),
    ("America/Sao_Paulo", "2018-02-17T12:00"),
    ("Pacific/Apia", "2011-12-29T20:00"),
    ("Asia/Kathmandu", "1969-12-31T06:00"),
    ("UTC", "2024-02-29T12:00"),
]


def start_of(text):
    return int(datetime.fromisoformat(text).replace(tzinfo=UTC).timestamp())


def window(**keys):
    return Window.model_validate({key.rstrip("_"): value for key, value in keys.items()})


@st.composite
def windows(draw):
    minutes = st.lists(st.integers(0, 143), min_size=2, max_size=2, unique=True)
    opens, closes = (time(*divmod(10 * at, 60)) for at in draw(minutes))
    days = draw(st.sampled_from(["all", "weekdays", "weekends", "sun"]))
    months = draw(st.sampled_from([list(range(1, 13)), [3, 12], [1, 2, 4, 10]]))
    return {"price": draw(st.integers(-9, 9)), "from": opens, "to": closes} | {
        "days": days,
        "months": months,
    }


def price_at(listed, moment):
    price = 1
    for one in listed:
        days = {"all": range(7), "weekdays": range(5), "weekends": (5, 6), "sun": (6,)}[one["days"]]
        early, late = sorted([one["from"], one["to"]])
        inside = (early <= moment.time() < late) == (one["from"] < one["to"])
        if inside and moment.weekday() in days and moment.month in one["months"]:
            price = one["price"]
    return price


@given(st.lists(windows(), max_size=4), st.sampled_from(CHANGES), st.sampled_from([5, 45, 360]))
def test_each_step_has_the_time_average_of_the_winning_windows(listed, change, minutes):
    zone, start = change[0], start_of(change[1])
    axis = TimeAxis(start, 60 * minutes, 2_160 // minutes, zone)
    moments = [datetime.fromtimestamp(at, ZoneInfo(zone)) for at in range(start, axis.end, 300)]
    expected = np.reshape([price_at(listed, moment) for moment in moments], (axis.steps, -1))
    schedule = window_schedule([window(price=1), *map(Window.model_validate, listed)])
    whole = schedule.mean(axis, 0, axis.steps)
    assert whole == pytest.approx(expected.mean(axis=1), abs=1e-12)
    assert np.array_equal(whole[2:5], schedule.mean(axis, 2, 5))
    clock = [moment.replace(tzinfo=UTC).timestamp() for moment in moments[:: minutes // 5]]
    assert axis.local_clock(0, axis.steps).tolist() == clock


@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        ({"days": "Fri-Mon"}, ["mon", "fri", "sat", "sun"]),
        ({"days": ["Tues", "weekend"]}, ["tue", "sat", "sun"]),
        ({"days": "sat, Sunday"}, ["sat", "sun"]),
        ({"months": "nov – feb"}, ["jan", "feb", "nov", "dec"]),
        ({"months": 7}, ["jul"]),
        ({"months": ["06-08", "Sept"]}, ["jun", "jul", "aug", "sep"]),
    ],
)
def test_days_and_months_as_people_write_them(keys, expected):
    (key,) = keys
    assert [name[:3] for name in getattr(window(price=1, **keys), key)] == expected


def test_a_window_may_end_at_midnight_in_either_spelling():
    for end in ("00:00", "24:00"):
        schedule = window_schedule([window(price=1), window(price=3, from_="18:00", to=end)])
        assert schedule.mean(TimeAxis(0, 86_400, 1), 0, 1) == pytest.approx([1.5])


def test_a_time_with_no_price_is_named():
    with pytest.raises(ValueError, match="00:00 on a Saturday in January"):
        window_schedule([window(price=1, days="weekdays")])


def test_a_window_that_never_wins_is_warned_of():
    (note,) = window_notes([window(price=2, from_="14:00", to="20:00"), window(price=1)], "buy")
    assert note.startswith("warning: buy[0] never applies")
