from datetime import date

import numpy as np
import pandas as pd
import pytest

from simulator.errors import InputError
from simulator.loads.meters import MeterOptions, read_meters

USE = np.random.default_rng(5).integers(1, 900, 150) / 1e3


@pytest.fixture
def load(tmp_path):
    """The start of a file's readings in UTC, their step in minutes, and their kWh."""

    def load(text, wanted=("a",), **keys):
        (tmp_path / "m").write_text(text)
        options = MeterOptions(**keys)
        found = read_meters(
            tmp_path / "m", options, timezone="UTC", wanted=wanted, day=date(2020, 5, 4)
        )
        start = f"{pd.Timestamp(found.axis.start, unit='s'):%F %R}"
        return (
            start,
            found.axis.step_seconds / 60,
            found.power.squeeze() * found.axis.step_hours * 1e3,
        )

    return load


def test_low_carbon_london(load):
    times = pd.date_range("2013-03-30 23:00", periods=8, freq="30min")
    rows = [f"MAC7,Std,{t}.0000000, {v} \n" for t, v in zip(times, USE, strict=False)]
    rows += [rows[2], "MAC7,Std,2013-03-31 00:11:40.0000000,Null\n"]
    text = "LCLid,stdorToU,DateTime,KWH/hh (per half hour) \n" + "".join(rows)
    assert load(text, format="lcl") == ("2013-03-30 23:00", 30, pytest.approx(USE[:8]))


@pytest.mark.parametrize(
    ("day", "slots", "start"),
    [
        (380, range(1, 49), "2010-01-14 00:00"),
        (298, range(1, 51), "2009-10-23 23:00"),
        (452, range(1, 47), "2010-03-27 00:00"),
        (452, [1, *range(4, 49)], "2010-03-27 00:00"),
    ],
)
@pytest.mark.parametrize(("header", "mark"), [("", " "), ("id,time,kWh\n", ",")])
def test_irish_cer(load, day, slots, start, header, mark):
    days = {day - 1: range(1, 49), day: slots, day + 1: range(1, 49)}
    codes = [own * 100 + slot for own in days for slot in days[own]]
    rows = [f"1234{mark}{code}{mark}{v}\n" for code, v in zip(codes, USE, strict=False)]
    text = header + "".join(rows) + f"1234{mark}{day}77{mark}5\n"
    with pytest.raises(InputError, match='format = "cer"'):
        load(text)
    assert load(text, format="cer") == (start, 30, pytest.approx(USE[: len(codes)]))


def test_low_carbon_london_places_a_home_of_whole_days_like_any_other(load):
    times = pd.date_range("2012-11-05 00:30", periods=48, freq="30min")
    text = "LCLid,DateTime,KWH/hh\n" + "".join(f"MAC7,{t},1\n" for t in times)
    assert load(text, format="lcl")[0] == "2012-11-05 00:30"


@pytest.mark.parametrize("day", ["2014-03-30", "2013-10-27"])
@pytest.mark.parametrize("zone", ["UTC", "Europe/London"])
def test_the_data_settle_which_clock_refit_keeps(load, day, zone):
    times = pd.date_range(day, periods=150, freq="min", tz="UTC").tz_convert(zone)
    rows = [f"{t:%F %T},{v * 60_000}\n" for t, v in zip(times, USE, strict=True)]
    text = "Time,Aggregate\n" + "".join(rows)
    assert load(text, format="refit") == (f"{day} 00:00", 1, pytest.approx(USE))


def test_refit_and_uk_dale(load):
    seconds = 1_400_000_040 + np.append(0, np.cumsum([6, 14, 10, 9, 21] * 3))
    watts = [600, 600, 600, 1_800, 1_800] * 3 + [0]
    pairs = list(zip(seconds, watts, strict=True))
    refit = "".join(f"{pd.Timestamp(s, unit='s')},{s},{w},0,0\n" for s, w in pairs)
    dale = "".join(f"{s} {w}\n" for s, w in pairs)
    expected = ("2014-05-13 16:54", 1, pytest.approx([0.02, 0.02, 0.02]))
    assert load("Time,Unix,Aggregate,Appliance1,Issues\n" + refit, format="refit") == expected
    assert load(dale, format="uk-dale") == expected
    with pytest.raises(InputError, match='format = "uk-dale"'):
        load(dale)


def test_ieee_profiles(load):
    power = np.resize(USE, 1_440)
    timed = "".join(f"{m // 60:02}:{m % 60:02}:00,{p}\n" for m, p in enumerate(power, 1))
    for text in ("time,mult\n" + timed, "".join(f" {p} \n" for p in power)):
        assert load(text, format="ieee-lv") == ("2020-05-04 00:00", 1, pytest.approx(power / 60))


def nem12(*blocks):
    text = "100,NEM12,202302200100,FROM,TO\n"
    for meter, channel, unit, day, values in blocks:
        text += f"200,{meter},E1B1,1,{channel},N1,9,{unit},{1_440 // len(values)},\n"
        text += f"300,202302{day},{','.join(map(str, values))},A,,,20230220010000,\n"
    return text + "900\n"


def test_nem12_against_nemreader(load, tmp_path):
    from nemreader import NEMFile

    text = nem12(
        ("6001", "E1", "KWH", 14, USE[:48]),
        ("6001", "B1", "KWH", 14, USE[48:96]),
        ("6001", "Q1", "KVARH", 14, USE[:48]),
    )
    start, _, used = load(text)
    peer = NEMFile(tmp_path / "m").nem_data().readings["6001"]
    assert pd.Timestamp(start) + pd.Timedelta(hours=10) == peer["E1"][0].t_start
    assert used == pytest.approx([reading.read_value for reading in peer["E1"]])
    resaved = "sep=;\nMy meter\n" + text.replace(",", "; ").replace(".", ",")
    assert load(resaved)[2] == pytest.approx(used)
    net = load(text, where={"channel": "E*"}, subtract_where={"channel": "B*"})[2]
    assert net == pytest.approx(USE[:48] - USE[48:96])


def test_nem12_with_two_meters_two_intervals_and_nulls(load):
    blocks = [("a", "E1", "kWh", 14, USE[:48]), ("a", "E1", "Wh", 15, USE[:96] * 1e3)]
    text = nem12(*blocks, ("b", "E1", "kWh", 14, [1] * 48), ("b", "E1", "kWh", 15, [1] * 48))
    _, minutes, used = load(text, wanted=["b", "a"])
    assert minutes == 15 and used[:, 0] == pytest.approx(0.5)
    assert used[:, 1] == pytest.approx([*USE[:48].repeat(2) / 2, *USE[:96]])
    with pytest.raises(InputError, match=r"line 3.*blank \(2 in all"):
        load(nem12(blocks[0]).replace("900\n", "400,3,4,N,,\n"))
    with pytest.raises(InputError, match="line 3 is not NEM12: the day has 47"):
        load(nem12(blocks[0]).replace(f",{USE[47]},A", ",A"))


def test_nem12_across_a_change_of_meter(load):
    old, new = np.where(np.arange(48) < 20, USE[:48], 0), np.where(np.arange(48) < 20, 0, USE[:48])
    days = [("E1", 14, USE[:48]), ("E1", 15, old), ("E2", 15, new), ("E2", 16, USE[:48])]
    text = nem12(*(("a", channel, "kWh", day, values) for channel, day, values in days))
    changed = text.replace("E1B1,1,E1", "E1,1,E1").replace("E1B1,1,E2", "E2,1,E2")
    assert load(changed)[2] == pytest.approx(np.tile(USE[:48], 3))
    with pytest.raises(InputError, match="has a gap"):  # both channels are in force throughout
        load(text.replace("E1B1", "E1E2"))


def test_an_export_channel_that_is_left_out_is_warned_of(tmp_path):
    for text, channel in (
        (nem12(("a", "E1", "kWh", 14, USE[:48]), ("a", "B1", "kWh", 14, USE[:48])), "B1"),
        (green_button((72, 19, 0, [100, 50]), (72, 1, 0, [4, 7])), "received"),
    ):
        (tmp_path / "m").write_text(text)
        notes = read_meters(tmp_path / "m", MeterOptions(), timezone="UTC", wanted=["a"]).notes
        assert notes[1].startswith("warning")
        assert f'subtract_where = {{ channel = ["{channel}"] }}' in notes[1]


def green_button(*meters, lengths=(900, 900)):
    text = '<?xml version="1.0"?>\n<feed xmlns="http://www.w3.org/2005/Atom" xmlns:e="urn:espi">'
    for at, (uom, flow, power, values) in enumerate(meters):
        blocks = f"UsagePoint/7/MeterReading/{at}/IntervalBlock"
        readings = "".join(
            f"<e:IntervalReading><e:timePeriod><e:duration>{lengths[n]}</e:duration><e:start>"
            f"{1_676_332_800 + sum(lengths[:n])}</e:start></e:timePeriod><e:value>{v}</e:value>"
            "</e:IntervalReading>"
            for n, v in enumerate(values)
        )
        text += (
            f'<entry><link rel="up" href="{blocks}"/><content>{readings}</content></entry>'
            f'<entry><link rel="related" href="{blocks}"/><link rel="related" href="T/{at}"/>'
            "<content><e:MeterReading/></content></entry>"
            f'<entry><link rel="self" href="T/{at}"/><content><e:ReadingType><e:uom>{uom}</e:uom>'
            f"<e:flowDirection>{flow}</e:flowDirection><e:powerOfTenMultiplier>{power}"
            "</e:powerOfTenMultiplier></e:ReadingType></content></entry>"
        )
    return text + "</feed>"


def test_green_button_follows_the_links_to_each_unit(load):
    text = green_button((169, 1, 0, [9, 9]), (72, 19, 0, [100, 50]), (72, 1, -1, [4_000, 7_000]))
    assert load(text) == ("2023-02-14 00:00", 15, pytest.approx([0.4, 0.7]))
    net = load(text, where={"channel": "delivered"}, subtract_where={"channel": "received"})
    assert net[2] == pytest.approx([0.3, 0.65])


def test_green_button_days_across_a_clock_change(load):
    hours = np.array([24, 24, 23, 24, 24])
    text = green_button((72, 1, 3, hours), lengths=(hours * 3_600).tolist())
    assert load(text) == ("2023-02-14 00:00", 60, pytest.approx(np.ones(119)))


def test_green_button_gas_in_watt_hours_is_not_electricity(load):
    text = green_button((72, 1, 0, [9, 9]), (72, 1, 0, [400, 700]))
    text = text.replace("<e:uom>", "<e:commodity>7</e:commodity><e:uom>", 1)
    assert load(text)[2] == pytest.approx([0.4, 0.7])


def test_xml_with_entities_or_of_another_kind_is_refused(load, tmp_path):
    (tmp_path / "value").write_text("5")
    doctype = f'?><!DOCTYPE feed [<!ENTITY v SYSTEM "{(tmp_path / "value").as_uri()}">]>'
    for text, message in (
        (green_button((72, 1, 0, ["&v;", 1])).replace("?>", doctype), "DOCTYPE"),
        (green_button((72, 1, 0, [1, 1]))[:-9], "not sound XML"),
        (green_button((72, 1, 0, [1, "x"])), "reading 2"),
        ('<?xml version="1.0"?><rows/>', "is XML, but not Green Button"),
    ):
        with pytest.raises(InputError, match=message):
            load(text)
