"""Bills of whole runs, beside sums by hand and the design's reference figures."""

import gzip
import json
from pathlib import Path

import numpy as np
import pytest

import simulator
from simulator import InputError
from simulator.cli import main
from simulator.scenario.study import load_study
from simulator.tariffs.billing import Account, Tariff
from tests.support import scenario
from tests.tariffs.support import DAYLIGHT, TIME_OF_USE, hourly_file, lane, whole
from tests.tariffs.test_rates import FLAT

TARIFF = {"buy": TIME_OF_USE, "sell": 0.06}
BATTERIES = {"capacity_kwh": 13.5, "power_kw": 5, "round_trip": 0.9}
BASELINES = ("no_battery", "self_consumption", "foresight")
BUY = np.array(
    [0.15] * 7 + [0.25] * 7 + [0.5] * 6 + [0.25] * 2 + [0.15] * 9 + [0.25] * 15 + [0.15] * 2
)


def by_hand(kw):
    return BUY @ np.maximum(kw, 0) + 0.06 * np.minimum(kw, 0).sum()


def sun(folder, **keys):
    path = hourly_file(folder / "sun.csv", pv=DAYLIGHT)
    return [{"file": path, "column": "pv", "unit": "kW", "nodes": ["a"], "scale": 4, **keys}]


def test_imports_exports_and_the_standing_charge_make_the_bill(tmp_path, simulate):
    tariff = TARIFF | {"standing_charge": 0.4}
    found = simulator.bills(simulate(lane(tmp_path, tariff=tariff, solar=sun(tmp_path))))
    assert list(found["customers"]) == ["a", "b"] and found["kept"] is None
    for bill, kw in zip(found["customers"].values(), (4 * DAYLIGHT, 0 * DAYLIGHT), strict=True):
        for key in ("bill", *BASELINES):
            assert bill[key] == pytest.approx(by_hand(0.7 - kw) + 0.8)


def test_a_day_of_23_hours_has_one_standing_charge(tmp_path):
    time = {"start": "2024-03-31T00:00:00", "step": "1h", "steps": 23, "timezone": "Europe/Berlin"}
    data = lane(tmp_path, time=time)
    axis = load_study(data).axis
    account, nothing = Account(Tariff(standing_charge=2), axis, 1), np.zeros((23, 1))
    account.add(whole(data), nothing, nothing)
    assert account.close().total.tolist() == [2]


def test_a_battery_is_billed_on_its_draw_beside_the_baselines(tmp_path, simulate):
    sections = {"batteries": BATTERIES | {"nodes": ["a"]}, "mechanism": {"kind": "scheduled"}}
    run = simulate(lane(tmp_path, tariff=TARIFF, solar=sun(tmp_path), **sections))
    found = simulator.bills(run)
    a, b = found["customers"].values()
    assert a["bill"] == pytest.approx(by_hand(run.array("truth/draw_p")[:, 1] * 1e3))
    assert a["no_battery"] == pytest.approx(by_hand(0.7 - 4 * DAYLIGHT))
    assert a["foresight"] < a["no_battery"] > a["self_consumption"] == a["unprotected"]
    assert (a["has_battery"], b["has_battery"], b["foresight"]) == (True, False, b["bill"])
    saving = a["no_battery"] - a["bill"]
    assert found["kept"] == pytest.approx(saving / (a["no_battery"] - a["foresight"]))
    quick = simulator.bills(run, foresight=False)
    assert quick["kept"] is None and quick["customers"]["a"] == a | {
        "foresight": None,
        "limits_cost": None,
    }


def test_spill_wear_and_limits_are_shown_as_costs(tmp_path, simulate):
    def stand_in(**keys):
        batteries = BATTERIES | {"wear_cost_per_kwh": 0.02, **keys}
        sections = {"batteries": batteries, "mechanism": {"kind": "stand-in"}}
        return simulate(lane(tmp_path, tariff=TARIFF, solar=sun(tmp_path), **sections))

    run = stand_in(import_limit_kw=0.8)
    a, b = simulator.bills(run)["customers"].values()
    spill, power, draw = (
        run.array(f"{name}_p")[:, 1] * 1e3 for name in ("spill", "battery", "draw")
    )
    assert a["spill_kwh"] == pytest.approx(spill.sum()) and spill.any()
    assert a["spill_cost"] == pytest.approx(spill @ np.where(draw > 0, BUY, 0.06))
    assert a["wear_cost"] == pytest.approx(-0.02 * power[power < 0].sum()) and power.any()
    free = simulator.bills(stand_in(import_limit_kw=100))["customers"]["b"]
    assert b["limits_cost"] == pytest.approx(b["bill"] - free["bill"]) and b["limits_cost"] > 0


def test_curtailed_solar_earns_nothing(tmp_path, simulate):
    solar = sun(tmp_path, curtail=True)
    run = simulate(lane(tmp_path, feeder={"export": False}, tariff=TARIFF, solar=solar))
    used = np.minimum(4 * DAYLIGHT, 1.4)
    bill = simulator.bills(run)["customers"]["a"]
    assert bill["bill"] == pytest.approx(by_hand(0.7 - used), abs=1e-4)
    assert bill["unprotected"] == pytest.approx(bill["bill"])
    assert bill["curtailed_kwh"] == pytest.approx((4 * DAYLIGHT - used).sum(), abs=1e-3)


def test_noise_on_ders_changes_no_bill_but_costs_the_feeder(simulate):
    run = simulate(scenario(steps=8))
    found, hours, price = simulator.bills(run), 0.25, run.feeder.cost[0]
    bill, load = found["customers"]["7"], run.array("truth/load_p", columns=["7"])
    assert bill["bill"] == bill["unprotected"] == pytest.approx(load.sum() * hours * price)
    # At one price for everyone, owners' payments add up to the feeder's cost.
    extra = sum(
        one["with_der"] - one["with_der_unprotected"] for one in found["customers"].values()
    )
    assert found["dispatch_cost"] == pytest.approx(extra) and extra > 0
    assert any("dispatch" in text for text in found["left_out"])


@pytest.mark.parametrize("rule", ["Net Metering", "Buy All Sell All"])
def test_batteries_buy_nothing_for_exports_that_the_rate_does_not_pay(tmp_path, simulate, rule):
    hours = [[0] * 14 + [1] * 6 + [0] * 4] * 12
    record = {"energyratestructure": [[{"rate": 0.1}], [{"rate": 0.5}]], "dgrules": rule}
    record |= {"energyweekdayschedule": hours, "energyweekendschedule": hours}
    (path := tmp_path / "rate.json").write_text(json.dumps(record))
    sections = {"batteries": BATTERIES, "mechanism": {"kind": "stand-in"}}
    found = simulator.bills(simulate(lane(tmp_path, tariff={"urdb": str(path)}, **sections)))
    least = 2 * 0.7 * 0.1 * (18 + 6 / 0.9)  # the dear hours' use is bought in cheap ones
    assert found["customers"]["a"]["foresight"] == pytest.approx(least)
    assert found["customers"]["a"]["bill"] < 1.2 * least


def test_foresight_never_costs_more_than_an_idle_battery(tmp_path, simulate):
    hours = [[0] * 14 + [1] * 6 + [0] * 4] * 12
    record = {"energyratestructure": [[{"rate": 0.1}], [{"rate": 0.12}]]}
    record |= {"energyweekdayschedule": hours, "energyweekendschedule": hours}
    record |= {"flatdemandstructure": [[{"rate": 50}]], "flatdemandmonths": [0] * 12}
    (path := tmp_path / "rate.json").write_text(json.dumps(record))
    sections = {"batteries": BATTERIES, "mechanism": {"kind": "scheduled"}}
    found = simulator.bills(simulate(lane(tmp_path, tariff={"urdb": str(path)}, **sections)))
    assert found["customers"]["a"]["foresight"] == found["customers"]["a"]["no_battery"]


def test_a_run_is_billed_without_its_rate_record(tmp_path, simulate):
    extra = {"fixedchargefirstmeter": 0.5, "fixedchargeunits": "$/day", "lookbackpercent": 0.8}
    (path := tmp_path / "rate.json").write_text(json.dumps({"items": [FLAT | extra]}))
    run = simulate(lane(tmp_path, tariff={"urdb": str(path)}))
    path.unlink()
    found = simulator.bills(run)
    assert found["customers"]["a"]["bill"] == pytest.approx(48 * 0.7 * 0.2 + 1)
    assert any("lookbackpercent" in text for text in found["left_out"])


@pytest.mark.parametrize(("name", "series"), [("format1", "load_p"), ("format2", "draw_p")])
def test_older_run_files_are_billed_at_the_substations_price(name, series):
    with simulator.open_run(Path(__file__).parents[1] / "store" / "data" / f"{name}.h5") as run:
        expected = run.frame(series).sum() * run.feeder.cost[0]
        found = simulator.bills(run)["customers"]
    assert len(found) > 1
    for customer, bill in found.items():
        assert bill["bill"] == pytest.approx(expected[customer])


def test_a_run_that_kept_no_loads_says_what_to_keep(tmp_path, simulate):
    with pytest.raises(InputError, match="did not keep truth/load_p"):
        simulator.bills(simulate(lane(tmp_path, run={"keep": "ledger"})))


def test_the_command_shows_the_currency_and_agrees_with_python(tmp_path, simulate, capsys):
    sections = {"batteries": BATTERIES, "mechanism": {"kind": "scheduled"}}
    run = simulate(lane(tmp_path, tariff=TARIFF | {"currency": "EUR"}, **sections))
    assert main(["bills", str(run.path), "--json"]) == 0
    assert json.loads(capsys.readouterr().out) == simulator.bills(run)
    assert main(["bills", str(run.path), "--details"]) == 0
    text = capsys.readouterr().out
    assert f"€{2 * by_hand(np.full(48, 0.7)):.2f}" in text and "$" not in text


def test_the_reference_bills_of_29_real_homes(shared, tmp_path, simulate):
    meters = shared / "meters" / "sgsc_2013_kwh.csv.gz"
    with gzip.open(meters, "rt") as file:
        homes = file.readline().strip().split(",")[1:]
    loads = {"file": str(meters), "unit": "kWh", "blanks": "gap", "gaps": "interpolate"}
    solar = {"file": str(shared / "meters" / "sun_2013.csv.gz"), "column": "kw_per_kwp"}
    solar |= {"unit": "kW", "nodes": homes, "scale": 4}
    sections = {"batteries": BATTERIES, "mechanism": {"kind": "scheduled"}, "tariff": TARIFF}
    run = simulate(lane(tmp_path, homes, time=None, loads=[loads], solar=[solar], **sections))
    customers = simulator.bills(run)["customers"].values()
    totals = [sum(bill[key] for bill in customers) for key in BASELINES]
    assert totals == pytest.approx([13_767, 3_961, 1_916], abs=0.5)


def test_a_resumed_run_refuses_other_prices(tmp_path):
    def data(price):
        return lane(
            tmp_path,
            tariff={
                "buy": {"file": hourly_file(tmp_path / "p.csv", p=[price] * 48), "unit": "$/kWh"}
            },
        )

    simulator.run(data(0.2), tmp_path / "run.h5").close()
    simulator.run(data(0.2), tmp_path / "run.h5", resume=True).close()
    with pytest.raises(InputError, match=r"p\.csv"):
        simulator.run(data(0.3), tmp_path / "run.h5", resume=True)
