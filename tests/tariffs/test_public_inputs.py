"""Prices and solar, from a scenario's keys to its public series."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import simulator
from simulator import InputError
from simulator.scenario.study import load_study
from tests.tariffs.support import DAYLIGHT, TIME_OF_USE, hourly_file, lane, whole

HOURS = pd.date_range("2024-06-07", periods=48, freq="h", tz="UTC")


def spot(folder, unit="EUR/MWh", name="spot.csv", hours=48):
    return {"file": hourly_file(folder / name, price=np.arange(hours) - 10), "unit": unit}


def sun(folder, output=DAYLIGHT, **keys):
    path = hourly_file(folder / "sun.csv", pv=output)
    return {"file": path, "column": "pv", "unit": "kW", "nodes": ["a"], **keys}


def test_with_no_tariff_homes_pay_and_earn_the_substations_price(tmp_path):
    series = whole(lane(tmp_path))
    for prices in (series.price, series.buy, series.sell):
        assert prices.tolist() == [200] * 48 and prices.strides == (0,)
    assert series.solar_p.shape == (48, 3) and series.solar_p.strides == (0, 0)


def test_flat_prices_and_windows_need_no_pandas():
    script = (
        "import sys; from simulator.scenario.study import load_study;"
        f"load_study({{'feeder': {{'source': 'street'}}, 'tariff': {{'buy': {TIME_OF_USE}}}}})"
        ".public.batch(0, 9); assert 'pandas' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", script], check=True)


def test_a_tariff_is_per_kwh_and_the_substation_per_mwh(tmp_path):
    evening = [{"price": 50}, {"price": -20, "from": "18:30"}]
    study = load_study(
        lane(tmp_path, feeder={"substation_cost": evening}, tariff={"buy": TIME_OF_USE})
    )
    series = study.public.batch(0, 48)
    assert series.price[17:20].tolist() == [50, 15, -20]
    assert series.buy[[3, 10, 15, 24 + 15]].tolist() == [150, 250, 500, 250]
    assert not series.sell.any()
    assert study.feeder.cost[0] == pytest.approx((18.5 * 50 - 5.5 * 20) / 24)


def test_a_scale_and_an_adder_make_a_retail_price(tmp_path):
    retail, wholesale = {"scale": 1.2, "adder": 0.15}, np.arange(48) - 10
    tariff = {"buy": retail, "sell": spot(tmp_path) | {"adder": -0.01}}
    series = whole(lane(tmp_path, feeder={"substation_cost": spot(tmp_path)}, tariff=tariff))
    assert series.buy == pytest.approx(1.2 * wholesale + 150)
    assert series.sell == pytest.approx(wholesale - 10)


def test_a_files_prices_are_averaged_and_may_repeat(tmp_path):
    time = {"start": "2024-06-07T00:00:00", "step": "2h", "steps": 5}
    prices = spot(tmp_path, hours=5) | {"repeat": True}
    series = whole(lane(tmp_path, feeder={"substation_cost": prices}, time=time))
    assert series.price.tolist() == [-9.5, -7.5, -8, -8.5, -6.5]


def test_prices_settle_the_time_only_where_no_load_does(tmp_path):
    data = lane(tmp_path, feeder={"substation_cost": spot(tmp_path, hours=30)}, time=None)
    assert load_study(data).axis.steps == 30
    data["loads"] = [sun(tmp_path)]
    with pytest.raises(InputError, match=r"feeder.substation_cost: .*spot.csv covers"):
        load_study(data)


def test_series_from_python_are_read_and_fingerprinted(tmp_path):
    def study(price=0.3, output=1.0):
        solar = {"data": pd.DataFrame({"b": output * DAYLIGHT}, HOURS), "unit": "kW"}
        prices = pd.Series(price, HOURS)
        return load_study(
            lane(
                tmp_path, feeder={"substation_cost": prices}, tariff={"buy": prices}, solar=[solar]
            )
        )

    series = study().public.batch(0, 48)
    assert (series.price[0], series.buy[0]) == pytest.approx((0.3, 300))
    assert series.solar_p[:, 2] == pytest.approx(DAYLIGHT / 1e3)
    assert study().fingerprint == study().fingerprint
    assert study(price=0.31).fingerprint != study().fingerprint != study(output=2).fingerprint


def test_moving_the_files_keeps_the_fingerprint(tmp_path):
    def fingerprint(folder):
        folder.mkdir()
        sections = {"feeder": {"substation_cost": spot(folder)}, "tariff": {"buy": spot(folder)}}
        return load_study(lane(folder, solar=[sun(folder)], **sections)).fingerprint

    assert fingerprint(tmp_path / "here") == fingerprint(tmp_path / "there")


def test_one_currency_is_shown_and_a_mix_is_refused(tmp_path):
    data = lane(tmp_path, feeder={"substation_cost": spot(tmp_path)}, tariff={"buy": 0.3})
    assert simulator.check(data)["currency"] == "EUR"
    data["tariff"] = {"buy": spot(tmp_path, "p/kWh", "agile.csv")}
    with pytest.raises(InputError, match=r"substation_cost is in EUR, tariff.buy is in GBP"):
        load_study(data)
    data["tariff"] = {"currency": "aud"}
    with pytest.raises(InputError, match=r"tariff.currency is in AUD"):
        load_study(data)


@pytest.mark.parametrize(
    ("tariff", "words"),
    [
        ({"buy": "0,25"}, "tariff.buy: give a number with a decimal point"),
        ({"buy": float("nan")}, "tariff.buy: should be a finite"),
        ({"buy": [0.2, 0.3]}, "tariff.buy: give a number"),
        ({"buy": [{"price": 1, "form": "07:00"}]}, r"buy\[0\].form: unknown key. Did .* 'from'"),
        ({"buy": [{"price": 1, "to": "7pm"}]}, r"buy\[0\].to: give a time .*'7pm'"),
        ({"buy": [{"price": 1, "to": 7}]}, r"buy\[0\].to: give a time"),
        ({"buy": [{"price": 1, "days": [1, 2]}]}, r"buy\[0\].days: '1' is not understood"),
        ({"buy": [{"price": 1, "months": 13}]}, r"buy\[0\].months: '13' is not understood"),
        ({"buy": [{"price": 1, "months": []}]}, r"buy\[0\].months: '' is not understood"),
        ({"buy": [{"price": 1, "from": "07:00", "to": "07:00"}]}, "are the same time"),
        ({"sell": [{"price": 1, "from": "07:00"}]}, "tariff.sell: no window gives a price at 00"),
        ({"buy": {"file": "x.csv", "colum": "p"}}, "buy.colum: unknown key. Did .* 'column'"),
        ({"buy": {"file": "x.csv"}}, "tariff.buy: .*x.csv does not exist"),
        ({"urdb": "x.json"}, "tariff.urdb: x.json does not exist"),
        ({"urdb": "x.json", "sell": 0.1}, "gives the whole tariff, so remove `sell`"),
        ({"scale": 1.2}, "go inside a price"),
        ({"currency": "euros"}, "tariff.currency: give a code"),
    ],
)
def test_a_mistake_in_a_tariff_is_named(tmp_path, tariff, words):
    with pytest.raises(InputError, match=words) as caught:
        load_study(lane(tmp_path, tariff=tariff))
    assert "problems" not in str(caught.value)


def test_solar_is_placed_and_scaled_as_loads_are(tmp_path):
    entries = [sun(tmp_path, scale=4, curtail=True), {"pattern": "constant", "scale": 2}]
    study = load_study(lane(tmp_path, solar=entries))
    solar = study.public.batch(0, 48).solar_p * 1e3
    assert solar == pytest.approx(np.c_[np.zeros(48), 4 * DAYLIGHT, np.full(48, 1.4)])
    assert study.feeder.curtailable == (1,)


def test_generation_written_as_negative_needs_a_negative_scale(tmp_path):
    written = 0.01 - DAYLIGHT  # the inverter draws a little at night
    with pytest.raises(InputError, match=r"solar\[0\]: .*give a negative `scale`"):
        load_study(lane(tmp_path, solar=[sun(tmp_path, written)]))
    series = whole(lane(tmp_path, solar=[sun(tmp_path, written, scale=-1)]))
    assert series.solar_p[:, 1] * 1e3 == pytest.approx(np.maximum(-written, 0))


def test_solar_is_neither_a_load_nor_counted_twice(tmp_path):
    path = hourly_file(tmp_path / "home.csv", use=DAYLIGHT + 1, pv=DAYLIGHT)
    load = {"file": path, "column": "use", "unit": "kW", "nodes": ["a"]}
    solar = load | {"column": "pv"}
    assert whole(lane(tmp_path, loads=[load], solar=[solar])).solar_p.any()
    with pytest.raises(InputError, match="would give the load away"):
        load_study(lane(tmp_path, loads=[load], solar=[load]))
    with pytest.raises(InputError, match="would count twice"):
        load_study(lane(tmp_path, loads=[load | {"subtract": "pv"}], solar=[solar]))


@pytest.mark.parametrize("load", [{}, {"assign": {"a": "b"}}, {"column": "A", "nodes": ["b"]}])
def test_a_load_is_not_solar_under_another_spelling(tmp_path, load):
    path = hourly_file(tmp_path / "home.csv", **{"a (kW)": DAYLIGHT + 1, "pv (kW)": DAYLIGHT})
    loads, solar = [{"file": path, **load}], {"file": str(tmp_path / "ho*.csv"), "nodes": ["a"]}
    assert whole(lane(tmp_path, loads=loads, solar=[solar | {"column": "pv"}])).solar_p.any()
    with pytest.raises(InputError, match="would give the load away"):
        load_study(lane(tmp_path, loads=loads, solar=[solar | {"column": "a (kW)"}]))


def test_a_meters_export_given_as_solar_is_warned_of(tmp_path, caplog):
    path = hourly_file(tmp_path / "home.csv", Export=DAYLIGHT)
    load_study(lane(tmp_path, solar=[sun(tmp_path, file=path, column="Export")]))
    assert "depends on the secret load" in caplog.text


def test_invented_sun_follows_no_secret_seed_and_no_step_length(tmp_path):
    def solar(seed, step="1h", steps=48, **keys):
        time = {"start": "2024-06-07T00:00:00", "step": step, "steps": steps}
        loads, entry = [{"pattern": "home", "seed": seed}], {"pattern": "sun", "scale": 4, **keys}
        return load_study(lane(tmp_path, seed=seed, time=time, loads=loads, solar=[entry])).public

    hourly = solar(1).batch(0, 48).solar_p
    assert 0.5e-3 < hourly.max() < 4e-3 and not hourly[:4].any()
    assert np.array_equal(hourly[30:40], solar(2).batch(30, 40).solar_p)
    minutes = solar(1, "3min", 960).batch(0, 960).solar_p
    assert minutes.reshape(48, 20, 3).mean(axis=1) == pytest.approx(hourly)


def test_a_secret_seed_that_is_reused_for_the_sun_is_warned_of(tmp_path):
    study = load_study(lane(tmp_path, seed=7, solar=[{"pattern": "sun", "seed": 7}]))
    assert any(note.startswith("warning: solar[0].seed") for note in study.notes)


def test_check_gives_each_series_range(tmp_path):
    found = simulator.check(lane(tmp_path, tariff={"buy": TIME_OF_USE}, solar=[sun(tmp_path)]))
    mean = (18 * 150 + 6 * 500 + 24 * 250) / 48
    assert found["public"]["buy"] == pytest.approx({"least": 150, "mean": mean, "most": 500})
    assert found["public"]["solar_p"]["mean"] == pytest.approx(DAYLIGHT.mean() / 1e3)
    assert found["energy_mwh"] == pytest.approx((48 * 1.4 - DAYLIGHT.sum()) / 1e3)
    assert not [note for note in found["notes"] if note.startswith("warning")]


@pytest.mark.parametrize("hours", [5, 10, -5])
def test_check_warns_of_solar_on_a_wrong_clock(tmp_path, hours):
    found = simulator.check(lane(tmp_path, solar=[sun(tmp_path, np.roll(DAYLIGHT, hours))]))
    assert any(note.startswith("warning") and "at night" in note for note in found["notes"])


def test_check_warns_of_a_tariff_in_cents(tmp_path):
    found = simulator.check(lane(tmp_path, tariff={"buy": 28.5, "sell": 0.08}))
    (warning,) = [note for note in found["notes"] if note.startswith("warning")]
    assert "tariff.buy averages 28.5" in warning


def test_check_warns_of_a_substations_price_for_each_kwh(tmp_path):
    found = simulator.check(lane(tmp_path, feeder={"substation_cost": TIME_OF_USE}))
    assert any("substation_cost is at most 0.5 $" in note for note in found["notes"])


def test_a_window_from_midnight_to_midnight_is_the_whole_day(tmp_path):
    windows = [{"price": 1}, {"price": 2, "from": "00:00", "to": "00:00", "days": "sat"}]
    assert whole(lane(tmp_path, tariff={"buy": windows})).buy.tolist() == [1e3] * 24 + [2e3] * 24


def test_faults_in_data_that_settle_the_time_are_each_named_once(tmp_path):
    absent = {"file": "absent.csv"}
    with pytest.raises(InputError, match="has 2 problems") as caught:
        load_study(lane(tmp_path, time=None, tariff={"buy": absent}, solar=[absent]))
    assert str(caught.value).count("does not exist") == 2


def test_real_market_files(shared, tmp_path):
    months = {
        "file": str(shared / "prices" / "aemo_nsw" / "*.csv"),
        "column": "RRP",
        "unit": "AUD/MWh",
    }
    prices = months | {"stamps": "end", "timezone": "Etc/GMT-10"}
    series = whole(lane(tmp_path, feeder={"substation_cost": prices}, time=None))
    assert (len(series), series.price.mean()) == pytest.approx((5_904, 29.473), abs=1e-3)
