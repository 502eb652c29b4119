"""Price files in the forms that markets export them."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pydantic import ValidationError

from simulator.errors import InputError
from simulator.loads.axis import TimeAxis
from simulator.loads.meters import PriceFile, common_currency, read_prices, resample

PRICES = np.array([41.5, -3.25, 0, 88, 12.75, 60, 7, 150.5, 33, -20, 5, 71])
HOURS = pd.date_range("2024-01-15", periods=12, freq="h")
HOUR = pd.Timedelta("1h")


def rows(form, values=PRICES, times=HOURS, length=HOUR):
    pairs = zip(times, values, strict=False)
    return "".join(form.format(t=t, end=t + length, v=v) + "\n" for t, v in pairs)


@pytest.fixture
def prices(tmp_path):
    def prices(*texts, run=None, **keys):
        for number, text in enumerate(texts):
            (tmp_path / f"p{number}.csv").write_text(text, encoding="utf-8")
        return read_prices(PriceFile(file="p*.csv", **keys), tmp_path, "UTC", "buy", run=run)

    return prices


ZONES = "zone,time,EUR/MWh\n" + rows("N,{t},{v}") + rows("S,{t},1")
FORMS = {
    "a range in one cell": ("MTU,EUR/MWh\n" + rows("{t:%d.%m.%Y %R} - {end:%d.%m.%Y %R},{v}"), {}),
    "a range with no spaces": ("MTU,EUR/MWh\n" + rows("{t:%d.%m.%Y %R}-{end:%d.%m.%Y %R},{v}"), {}),
    "a range in words": ("MTU,EUR/MWh\n" + rows("{t:%d %b %Y %R} to {end:%d %b %Y %R},{v}"), {}),
    "an ISO range": ("period,EUR/MWh\n" + rows("{t:%FT%R}Z/{end:%FT%R}Z,{v}"), {}),
    "a range of hours": ("Date,Hours,EUR/MWh\n" + rows("{t:%F},{t:%H} - {end:%H},{v}"), {}),
    "newest first": (
        "from,to,EUR/MWh\n" + rows("{t:%FT%T}Z,{end:%FT%T}Z,{v}", PRICES[::-1], HOURS[::-1]),
        {},
    ),
    "zones as columns": (
        "time,South [€/MWh] raw,North [€/MWh] raw\n" + rows("{t},1,{v}"),
        {"column": "north"},
    ),
    "zones as rows": (ZONES, {"where": {"zone": "N"}}),
    "beside a volume": ("time,Volume (MWh),price_eur_mwh\n" + rows("{t},9,{v}"), {}),
    "a row of units": ("time,spot\n,EUR/MWh\n" + rows("{t},{v}"), {}),
    "a column of units": ("time,spot,unit\n" + rows("{t},{v},€/MWh"), {}),
    "a title": ("Elspot prices in EUR/MWh\ntime,spot\n" + rows("{t},{v}"), {}),
    "a currency column": ("time,Price [Currency/MWh],Currency\n" + rows("{t},{v},EUR"), {}),
    "epochs at both ends": (
        "start_timestamp,end_timestamp,price,unit\n"
        + rows("{t.value!s:.13},{end.value!s:.13},{v},Eur/MWh"),
        {},
    ),
    "names run together": (
        "INTERVALENDTIME_GMT,INTERVALSTARTTIME_GMT,EUR/MWh\n" + rows("{end},{t},{v}"),
        {},
    ),
    "the currency in each cell": ("time,price per MWh\n" + rows("{t},{v} €"), {}),
    "the unit in each cell": ("time,spot\n" + rows("{t},{v} EUR/MWh"), {}),
    "times that end": ("t,p\n" + rows("{end},{v}"), {"stamps": "end", "unit": "EUR/MWh"}),
}


@pytest.mark.parametrize(("text", "keys"), FORMS.values(), ids=FORMS)
def test_forms(prices, text, keys):
    found = prices(text, **keys)
    assert found.axis == TimeAxis(int(HOURS[0].timestamp()), 3_600, 12)
    assert (found.per_mwh.tolist(), found.currency) == (PRICES.tolist(), "EUR")


@pytest.mark.parametrize(
    ("unit", "factor", "currency"),
    [
        ("p/kWh", 10, "GBP"),
        ("ct/kWh", 10, "EUR"),
        ("c€/kWh", 10, "EUR"),
        ("cents per kWh", 10, ""),
        ("öre/kWh", 10, "SEK"),
        ("$/kWh", 1_000, "$"),
        ("£/MWh", 1, "GBP"),
        ("AUD/MWh", 1, "AUD"),
        ("/kWh", 1_000, ""),
    ],
)
def test_units(prices, unit, factor, currency):
    for header, keys in ((f"Price ({unit})", {}), ("price", {"unit": unit})):
        found = prices(f"time,{header}\n" + rows("{t},{v}"), **keys)
        assert (found.per_mwh.tolist(), found.currency) == ((PRICES * factor).tolist(), currency)


@pytest.mark.parametrize(
    ("text", "keys", "message"),
    [
        ("time,price\n" + rows("{t},{v}"), {}, "unit is not stated"),
        ("time,Cena (gr/kWh)\n" + rows("{t},{v}"), {}, "unit is not stated"),
        ("time,p/kWh\n" + rows("{t},{v}"), {"unit": "GBP/kWh"}, "'p/kWh', 'GBP/kWh' disagree"),
        ("time,Price (EUR)\n" + rows("{t},{v}"), {"unit": "DKK/MWh"}, "disagree"),
        ("time,demand,RRP\n" + rows("{t},{v},{v}"), {"unit": "$/MWh"}, 'column = "RRP"'),
        ("time,EUR/MWh\n" + rows("{t},£{v}"), {}, "'EUR/MWh', '£.*' disagree"),
        ("time,GBP/kWh\n" + rows("{t},{v}p"), {}, "disagree"),
        ("time,EUR/MWh\n" + rows("{t},{v}k"), {}, "'41.5k' is not a number"),
        (ZONES, {}, 'where = { "zone" = "N" }'),
        (ZONES, {"where": {"zone": "*"}}, "repeats the time"),
        (ZONES, {"duplicates": "mean"}, "blended"),
        ("time,€/MWh\n" + rows("{t},{v}", [1, "", 3]), {}, "lacks 1 of its prices.*gaps ="),
        ("time,€/MWh\n" + rows("{t},{v}", times=HOURS.delete(5)), {}, "lacks 1 .* 05:00"),
    ],
)
def test_prices_in_doubt_are_refused(prices, text, keys, message):
    with pytest.raises(InputError, match=message):
        prices(text, **keys)


@pytest.mark.parametrize("keys", [{"unit": "kWh"}, {"unit": "EUR"}, {"duplicates": "sum"}])
def test_keys_that_do_not_suit_prices_are_refused(keys):
    with pytest.raises(ValidationError):
        PriceFile(file="p.csv", **keys)


def test_a_missing_price_is_filled_on_request_and_is_no_fault_outside_the_run(prices):
    text = "time,€/MWh\n" + rows("{t},{v}", [4, 6, "-", 10])
    assert prices(text, gaps="previous").per_mwh.tolist() == [4, 6, 6, 10]
    run = TimeAxis(int(HOURS[0].timestamp()), 7_200, 1)
    assert prices(text, run=run).per_mwh.tolist() == [4, 6]
    with pytest.raises(InputError, match=r"p0.csv covers .* but the run needs .* 06:00"):
        prices(text, run=TimeAxis(run.start, 7_200, 3), gaps="previous")


@pytest.mark.parametrize("day", ["2024-03-31", "2024-10-27"])
def test_clock_changes(prices, day):
    times = pd.date_range(day, periods=12, freq="h", tz="Europe/Brussels")
    form = "{t:%d.%m.%Y %R} - {end:%d.%m.%Y %R},{v}"
    lines = rows(form, times=times.tz_localize(None)).splitlines(keepends=True)
    if day == "2024-03-31":  # some exports list the skipped hour, with no price
        lines.insert(2, "31.03.2024 02:00 - 31.03.2024 03:00,\n")
    for ordered in (lines, lines[::-1]):
        found = prices("MTU (CET/CEST),EUR/MWh\n" + "".join(ordered))
        assert (found.axis.start, found.per_mwh.tolist()) == (times[0].timestamp(), PRICES.tolist())


def test_money_as_a_spreadsheet_formats_it(prices):
    cells = ["$0.50", "-$0.25", "($0.125)", "$-1", '"$1,200.00"', "2"]
    found = prices("time,price per kWh\n" + rows("{t},{v}", cells))
    assert (found.per_mwh.tolist(), found.currency) == ([500, -250, -125, -1e3, 1.2e6, 2e3], "$")
    found = prices("time,price per kWh\n" + rows("{t},{v}", ["12.5p", "-2p"]))
    assert (found.per_mwh.tolist(), found.currency) == ([125, -20], "GBP")


@pytest.mark.parametrize(
    ("header", "form", "zone"),
    [
        ("HourDK,HourUTC", "2024-01-01 00:00,{t:%F %R}", "UTC"),
        ("MTU", "{t:%F %R} - {end:%F %R} (UTC)", "UTC"),
        ("Local start,UTC end", "{t:%F 00:%H},{end:%F %R}", "UTC"),
        ("datetime_beginning_ept", "{t:%F %R}", "America/New_York"),
        ("time,Zeitzone", "{t:%F %R,%Z}", "Europe/Berlin"),
        ("time,Time Zone", "{t:%F %R,%Z}", "UTC"),
        ("time", "{t:%F %R %Z}", "Europe/London"),
    ],
)
@pytest.mark.parametrize("day", ["2024-03-09", "2024-10-26"])
def test_a_zone_that_the_file_names_outranks_the_scenarios(header, form, zone, day, tmp_path):
    times = pd.date_range(day, periods=24 * 24, freq="h", tz=zone)
    path, values = tmp_path / "p.csv", np.arange(len(times))
    path.write_text(f"{header},EUR/MWh\n" + rows(form + ",{v}", values, times))
    found = read_prices(PriceFile(file=path), tmp_path, "Asia/Tokyo", "buy")
    assert (found.axis.start, found.per_mwh.tolist()) == (times[0].timestamp(), values.tolist())


def test_a_zone_that_may_mean_either_clock_is_warned_of(prices):
    text = "Time (EST),EUR/MWh\n" + rows("{t},{v}")
    assert "marked EST are read as UTC" in prices(text).notes[1]
    assert "warning" not in prices(text, timezone="-05:00").notes[1]


@pytest.mark.parametrize("zone", [None, "Europe/Berlin"])
@pytest.mark.parametrize(("first", "period"), [("2024-03-25", "D"), ("2024-01-01", "MS")])
def test_a_price_holds_for_its_calendar_day_or_month(first, period, zone):
    edges = pd.date_range(first, periods=13, freq=period, tz="Europe/Berlin")
    series = pd.Series(PRICES, edges[:-1] if zone else edges[:-1].tz_localize(None))
    found = read_prices(PriceFile(data=series), None, "Europe/Berlin", "buy", per="MWh")
    assert found.axis.start == edges[0].timestamp() and found.axis.step_seconds == 3_600
    assert found.per_mwh == pytest.approx(PRICES.repeat((edges[1:] - edges[:-1]) // HOUR))


@pytest.mark.parametrize("zone", [None, "UTC", "Australia/Lord_Howe"])
@pytest.mark.parametrize("unit", ["s", "ns"])
def test_a_series_reads_as_its_text_does(zone, unit):
    times = pd.date_range("2024-04-06 23:00", periods=12, freq="30min", tz=zone, unit=unit)
    typed, text = (
        read_prices(PriceFile(data=pd.Series(PRICES, index)), None, "Asia/Tokyo", "buy", per="MWh")
        for index in (times, times.astype(str))
    )
    assert (typed.axis, typed.per_mwh.tolist()) == (text.axis, PRICES.tolist())


def test_the_unit_in_a_series_name_outranks_the_sections():
    series = pd.Series(PRICES, HOURS, name="price_mwh")
    found = read_prices(PriceFile(data=series), None, "UTC", "buy", per="kWh")
    assert found.per_mwh.tolist() == PRICES.tolist()


@pytest.mark.parametrize("files", [1, 2])
@pytest.mark.parametrize(
    ("header", "form"), [("start", "{t}"), ("end", "{end}"), ("start,end", "{t},{end}")]
)
def test_an_interval_that_changes(prices, header, form, files):
    quarters = pd.date_range(HOURS[-1] + HOUR, periods=12, freq="15min")
    header, form = f"{header},€/MWh\n", form + ",{v}"
    hourly, finer = rows(form), rows(form, times=quarters, length=HOUR / 4)
    texts = [header + hourly + finer] if files == 1 else [header + finer, header + hourly]
    found = prices(*texts)
    assert found.axis == TimeAxis(int(HOURS[0].timestamp()), 900, 60)
    assert found.per_mwh == pytest.approx([*PRICES.repeat(4), *PRICES])
    assert len(found.files) == files
    lacking = rows(form, times=quarters.delete(1), length=HOUR / 4)
    with pytest.raises(InputError, match=r"lacks 1 .* 12:15"):
        prices(*(text.replace(finer, lacking) for text in texts))


def test_a_pattern_may_match_the_files_of_other_zones(prices):
    texts = ["zone,time,€/MWh\n" + rows(form) for form in ("S,{t},1", "N,{t},{v}")]
    assert prices(*texts, where={"zone": "N"}).per_mwh.tolist() == PRICES.tolist()
    with pytest.raises(InputError, match="no row has 'W'"):
        prices(*texts, where={"zone": "W"})


def test_an_end_at_midnight_on_the_day_that_clocks_change(prices):
    times = pd.date_range("2024-03-31 18:00", periods=12, freq="h")
    text = "date,from,to,€/MWh\n" + rows("{t:%F,%R},{end:%R},{v}", times=times)
    assert prices(text, timezone="Europe/Berlin").per_mwh.tolist() == PRICES.tolist()


def test_currencies_do_not_mix(prices):
    assert common_currency(["", "$", "AUD"]) == "AUD"
    later = rows("{t},{v}", times=HOURS + 12 * HOUR)
    with pytest.raises(InputError, match=r"mix currencies \(EUR, GBP\)"):
        prices("time,€/MWh\n" + rows("{t},{v}"), "time,£/MWh\n" + later)


@settings(max_examples=15, derandomize=True)
@given(minutes=st.integers(1, 200), late=st.integers(0, 90))
def test_a_series_is_averaged_over_any_steps(minutes, late):
    series = pd.Series(PRICES / 1e3, HOURS.tz_localize("Asia/Tokyo"))
    found = read_prices(PriceFile(data=series), None, "UTC", "buy", per="kWh")
    steps = (720 - late) // minutes
    run = TimeAxis(int(series.index[0].timestamp()) + 60 * late, 60 * minutes, steps)
    by_minute = PRICES.repeat(60)[late : late + steps * minutes]
    assert resample(found.per_mwh, found.axis, run, 0, steps) == pytest.approx(
        by_minute.reshape(steps, -1).mean(axis=1)
    )


def test_smard(shared):
    keys = {"column": "Deutschland/Luxemburg", "timezone": "Europe/Berlin"}
    found = read_prices(PriceFile(file="smard*.csv", **keys), shared / "prices", "UTC", "cost")
    values = found.per_mwh
    assert found.axis == TimeAxis(
        int(pd.Timestamp("2024-01-01T00:00+01").timestamp()), 3_600, 8_784
    )
    assert values.mean() == pytest.approx(78.512, abs=5e-4)
    assert (values.min(), values.max(), (values < 0).sum()) == (-135.45, 936.28, 457)


def test_aemo(shared):
    keys = {"column": "RRP", "unit": "$/MWh", "stamps": "end", "timezone": "+10:00"}
    found = read_prices(PriceFile(file="aemo_nsw/*.csv", **keys), shared / "prices", "UTC", "cost")
    values = found.per_mwh
    assert found.axis == TimeAxis(
        int(pd.Timestamp("2011-07-01T00:00+10").timestamp()), 1_800, 5_904
    )
    assert values.mean() == pytest.approx(29.473, abs=5e-4)
    assert (values.min(), values.max(), len(found.files)) == (8.37, 123.68, 4)
