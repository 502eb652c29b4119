"""Files that could pass for a home's load, but hold something else or something more."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from simulator.errors import InputError

TIMES = pd.date_range("2025-02-03", periods=73, freq="h")
USE = np.random.default_rng(2).integers(2, 12, 72) / 8
DAILY = np.append(0, USE.reshape(3, 24).cumsum(axis=1))  # a total that restarts after midnight


def table(header, *columns, times=TIMES):
    rows = (",".join(map(str, row)) for row in zip(times, *columns, strict=False))
    return "\n".join([f"time,{header}", *rows])


def warnings(readings):
    return " ".join(note for note in readings.notes if note.startswith("warning: "))


def two_sensors(header, late):
    solar = table("", ["pv"] * 20, USE[20:], times=TIMES + pd.Timedelta(minutes=late))
    return table(f"{header},state", ["house"] * 20, USE) + solar.removeprefix("time,")


@pytest.mark.parametrize("header", ["entity_id", "Messstelle"])
@pytest.mark.parametrize(
    ("late", "keys"), [(30, {}), (7, {}), (7, {"hold": "1h"}), (0, {"duplicates": "mean"})]
)
def test_two_sensors_are_not_blended(read, header, late, keys):
    text = two_sensors(header, late)
    with pytest.raises(InputError, match=f'blended.*where = {{ "{header}" = "house" }}'):
        read(text, ["a"], **keys)
    assert read(text, ["a"], where={header: "house"}, **keys).power[:, 0] == pytest.approx(USE[:20])


@pytest.mark.parametrize(("header", "labels"), [("type", ["use", "pv"]), ("feed", [101, 102])])
def test_sensors_that_alternate_row_by_row_are_not_blended(read, header, labels):
    with pytest.raises(InputError, match=f'blended.*where = {{ "{header}" ='):
        read(table(f"{header},load", labels * 36, USE), ["a"], column="load")


def test_a_sensor_that_reports_seldom_is_not_blended(read):
    seldom = np.arange(72) % 12 == 5
    times = TIMES[:72] + pd.to_timedelta(7 * seldom, "min")
    with pytest.raises(InputError, match="blended"):
        read(table("sensor,a", np.where(seldom, "pv", "house"), USE, times=times), hold="2h")


def test_tariffs_and_flags_are_not_taken_for_sensors(read):
    register = np.where(TIMES.hour < 7, "night", "day")
    readings = read(table("register,quality,load", register, ["ok", "guess"] * 36, USE), ["a"])
    assert readings.power[:, 0].tolist() == USE.tolist() and not warnings(readings)
    watts = (8 * USE).astype(int)
    circuits = table("a,Channel 2,Circuit B,wind direction", USE, watts, watts, watts)
    assert not warnings(read(circuits))
    uneven = TIMES + pd.to_timedelta(np.arange(73) % 3, "s")
    for keys in ({"interval": "1h"}, {"hold": "2h"}):
        assert not warnings(read(table("register,a", register, USE, times=uneven), **keys))
    assert not warnings(read(table("slot_id,a", TIMES.hour, USE)))
    bills = table("bill_id,load", np.arange(72) // 12, USE, times=uneven)
    assert not warnings(read(bills, ["a"], column="load", hold="2h"))


def test_generation_written_as_negative_is_not_subtracted(read):
    solar = np.where(TIMES.hour % 24 > 8, -0.1, 0.01)[:72]
    wide = table("house,pv", USE, solar)
    with pytest.raises(InputError, match=r"'pv' is written as negative.*`column`"):
        read(wide, column="house", subtract="pv")
    assert read(wide, column=["house", "pv"]).power[:, 0] == pytest.approx(USE + solar)
    long = table("way,a", ["in", "out"] * 72, np.ravel([USE, solar], "F"), times=TIMES.repeat(2))
    with pytest.raises(InputError, match=r"negative.*`where`"):
        read(long, where={"way": "in"}, subtract_where={"way": "out"})
    battery = table("house,battery", USE, USE[::-1] - 1)
    assert read(battery, column="house", subtract="battery").power.shape == (72, 1)


@settings(max_examples=12, derandomize=True)
@given(
    slips=st.sets(st.sampled_from([5, 9, 17, 30, 40, 55, 66])),
    rebounds=st.sets(st.sampled_from([26, 50])),
    dropouts=st.sets(st.sampled_from([13, 36, 62])),
)
def test_a_daily_total_keeps_each_days_energy(read, slips, rebounds, dropouts):
    total = DAILY.copy()
    for at in slips:
        total[at] = total[at - 1] - 0.1
    for at in rebounds:  # yesterday's total shows once more
        total[at] = total[at - 2]
    total[list(dropouts)] = 0
    text = table("a", total)
    power = read(text, unit="MWh", cumulative=True, falls="restart").power
    assert power.reshape(3, 24).sum(axis=1) == pytest.approx(DAILY[24::24])
    for keys in ({}, {"cumulative": True, "falls": "gap"}):
        with pytest.raises(InputError, match='falls = "restart"'):
            read(text, unit="MWh", **keys)


def test_gas_is_not_read_as_electricity(read):
    both = table("Gas (MWh),Electricity", USE[::-1], USE)
    with pytest.raises(InputError, match='column = "Electricity"'):
        read(both, ["a"])
    with pytest.raises(InputError, match="seems to hold gas"):
        read(table("Gas (MW)", USE), ["a"])
    assert "may be gas" in warnings(read(table("Gas (MW)", USE), column="Gas"))
    assert "may be gas" in warnings(read("Your gas use\n" + table("a", USE)))
    assert not warnings(read("Pacific Gas and Electric\n" + table("a", USE)))
    for header in ("Usage (therms)", "usage_m3", "gasKWh", "CCF"):
        with pytest.raises(InputError, match="seems to hold gas"):
            read(table(header, USE), ["a"])
    assert "seems to mean gas" in warnings(read(table("address,a", ["Gas Street"] * 72, USE)))
    labelled = table("type,a", ["Natural gas usage"] * 72, USE)
    with pytest.raises(InputError, match=r"line 2.*gas, not electricity.*`where`"):
        read(labelled)
    fuels = table("fuel,a", ["Power", "Gas"] * 72, USE.repeat(2), times=TIMES.repeat(2))
    with pytest.raises(InputError, match="gas, not electricity"):
        read(fuels, duplicates="sum")
    assert read(labelled, where={"type": "*gas*"}).power[:, 0].tolist() == USE.tolist()


def test_an_export_column_that_is_left_out_is_named(read):
    text = table("Use (MW),Export", USE, USE / 2)
    assert 'subtract = "Export"' in warnings(read(text, ["a"]))
    assert not warnings(read(text, column="Use"))
    assert not warnings(read(table("Solar generation (MW)", USE), ["a"]))


def test_an_export_that_is_summed_into_the_load_is_named(read):
    text = table("Direction,a", ["Import", "Export"] * 72, USE.repeat(2), times=TIMES.repeat(2))
    assert "adds 'Export' to the load" in warnings(read(text, duplicates="sum"))


def test_merging_duplicates_does_not_hide_a_local_clock(read):
    times = pd.date_range("2023-10-29", periods=24, freq="15min", tz="Europe/Brussels")
    text = table("a", USE, times=times.tz_localize(None))
    assert "`timezone`" in warnings(read(text, duplicates="mean"))
    assert not warnings(read(text, duplicates="mean", timezone="Europe/Brussels"))
