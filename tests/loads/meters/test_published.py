"""Real exports, against the totals published with them."""

import pandas as pd
import pytest

from simulator.errors import InputError
from simulator.loads.meters import MeterOptions, read_meters

TARIFFS = ["Electricity 1 (Dutch Users: Low Tariff)", "Electricity 2 (Dutch Users: Normal Tariff)"]
AUSGRID = {"column": "GC", "unit": "kW"}
UCI = {"column": "Global_active_power", "unit": "kW"}
DSMR = {"column": TARIFFS, "unit": "kWh", "gaps": "zero"}
FLUVIUS = {"where": {"Register": "Afname*"}, "blanks": "zero", "timezone": "Europe/Brussels"}
SGSC = {"unit": "kWh", "blanks": "gap", "gaps": "zero"}


def read(shared, name, keys):
    path = shared / "meters" / name
    wanted = pd.read_csv(path, nrows=0).columns[1:].tolist() if keys is SGSC else ["3"]
    return read_meters(path, MeterOptions(**keys), timezone="UTC", wanted=wanted)


@pytest.mark.parametrize(
    ("name", "keys", "start", "minutes", "steps", "kwh"),
    [
        ("ausgrid_customer12.csv", AUSGRID, "2011-07-01 00:00Z", 30, 17_568, 5_938.369),
        ("uci_household_1min.txt", UCI, "2006-12-16 17:24Z", 1, 2_000, 77.457),
        ("dsmr_hourly.csv", DSMR, "2024-01-01 00:00+01:00", 60, 8_754 + 30, 3_743.131),
        ("fluvius_15min.csv", FLUVIUS, "2021-10-12 00:00+02:00", 15, 1_924, 18.192),
        ("sgsc_2013_kwh.csv.gz", SGSC, "2013-01-01 00:00Z", 30, 17_520, 115_210.226),
    ],
)
def test_totals(shared, name, keys, start, minutes, steps, kwh):
    readings = read(shared, name, keys)
    axis = readings.axis
    assert axis.start == pd.Timestamp(start).timestamp()
    assert (axis.step_seconds, axis.steps) == (minutes * 60, steps)
    assert readings.power.sum() * axis.step_hours * 1e3 == pytest.approx(kwh, abs=5e-4)
    assert all(note.startswith(("read: ", "assumed: ", "ignored: ")) for note in readings.notes)


@pytest.mark.parametrize(
    ("name", "keys", "left_out", "message"),
    [
        ("ausgrid_customer12.csv", AUSGRID, "unit", 'unit = "kW"'),
        ("dsmr_hourly.csv", DSMR, "gaps", "29 .* to 2024-03-17 18:00.*30 in all.*gaps ="),
        ("fluvius_15min.csv", FLUVIUS, "where", 'where = { "Register" ='),
        ("fluvius_15min.csv", FLUVIUS, "blanks", 'blanks = "zero"'),
        ("fluvius_15min.csv", FLUVIUS, "timezone", "timezone ="),
    ],
)
def test_each_needed_key_is_asked_for(shared, name, keys, left_out, message):
    with pytest.raises(InputError, match=message):
        read(shared, name, {key: value for key, value in keys.items() if key != left_out})


def test_the_kettle_of_refit(shared):
    kettle = read(shared, "refit_house20_1min.csv.gz", {"format": "refit", "appliances": "Kettle"})
    assert (kettle.axis.start, kettle.axis.steps) == (
        pd.Timestamp("2014-04-01").timestamp(),
        525_600,
    )
    assert kettle.power.sum() * 1e3 / 60 == pytest.approx(3_277.135, abs=5e-4)
    assert kettle.appliances["Kettle"].sum() * 1e3 / 60 == pytest.approx(103.596, abs=5e-4)
