"""Rate records, billed beside NREL's System Advisor Model."""

import copy
import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from simulator.errors import InputError
from simulator.loads.axis import TimeAxis
from simulator.tariffs.billing import Account, Tariff
from simulator.tariffs.urdb import read_rate

MONDAY_2018 = 1_514_764_800  # the model's year starts on a Monday, and has no leap day
RULES = ["Net Metering", "Net Billing Instantaneous", "Net Billing Hourly", "Buy All Sell All"]
FLAT = {
    "energyratestructure": [[{"rate": 0.2}]],
    "energyweekdayschedule": [[0] * 24] * 12,
    "energyweekendschedule": [[0] * 24] * 12,
}


def home(seed, kwp, per_hour=1):
    """A year of load and solar, in kW."""
    rng, hours = np.random.default_rng(seed), np.arange(8760 * per_hour) / per_hour
    season = 1 - 0.6 * np.cos(2 * np.pi * hours / 8760)
    sun = np.maximum(np.sin(2 * np.pi * (hours - 6) / 24), 0) * rng.uniform(0.2, 0.8, len(hours))
    return rng.gamma(1.5, 0.6, len(hours)), kwp * season * sun


def charges(record, load, solar, axis=None, batch=1_000):
    rate, _ = read_rate(record)
    stored = Tariff.model_validate_json(Tariff(rate=rate).model_dump_json())
    axis = axis or TimeAxis(MONDAY_2018, 3_600 * 8760 // len(load), len(load))
    account = Account(stored, axis, 1)
    for first in range(0, len(load), batch):
        steps = np.s_[first : first + batch, None]
        account.add(None, (load - solar)[steps] / 1e3, solar[steps] / 1e3)
    return account.close()


def model_bill(record, load, solar):
    utilityrate = pytest.importorskip("PySAM.Utilityrate5")
    tools = pytest.importorskip("PySAM.UtilityRateTools")
    model = utilityrate.new()
    model.ElectricityRates.assign(tools.URDBv8_to_ElectricityRates(json.loads(json.dumps(record))))
    model.ElectricityRates.rate_escalation = [0]
    model.Lifetime.assign(
        {"analysis_period": 1, "inflation_rate": 0, "system_use_lifetime_output": 0}
    )
    model.SystemOutput.assign({"gen": solar.tolist(), "degradation": [0]})
    model.Load.load = load.tolist()
    model.execute()
    return model.Outputs.utility_bill_w_sys_year1


def random_record(seed, rule):
    rng = np.random.default_rng(seed)

    def timetable(periods):
        return np.repeat(rng.integers(periods, size=(4, 8)), 3, axis=0).repeat(3, axis=1).tolist()

    def structure(periods, limits, price, **more):
        ends = [{"max": float(limit)} for limit in limits] + [{}]
        return [
            [
                {"rate": price * rng.uniform(0.3, 1), "adj": price / 20, **end, **more}
                for end in ends
            ]
            for _ in range(periods)
        ]

    unit, size = [("kWh", 300), ("kWh daily", 10), ("kWh/kW", 60)][rng.integers(3)]
    limits = np.cumsum(rng.uniform(0.3, 1, rng.integers(3))) * size
    energy = structure(3, limits, 0.4, unit=unit)
    for tier in (tier for tiers in energy for tier in tiers):
        tier["sell"] = rng.uniform(0, 0.2)
    per = {"$/day": 1 / 30, "$/month": 1, "$/year": 12}
    fixed, least = map(str, rng.choice(list(per), 2))
    return {
        "dgrules": rule,
        "energyratestructure": energy,
        "energyweekdayschedule": timetable(3),
        "energyweekendschedule": timetable(3),
        "demandratestructure": structure(2, [3][: rng.integers(2)], 4),
        "demandweekdayschedule": timetable(2),
        "demandweekendschedule": timetable(2),
        "flatdemandstructure": structure(2, [2, 5][: rng.integers(3)], 2),
        "flatdemandmonths": rng.integers(2, size=12).tolist(),
        "fixedchargefirstmeter": 10 * per[fixed],
        "fixedchargeunits": fixed,
        "mincharge": rng.uniform(0, 120) * per[least],
        "minchargeunits": least,
    }


@settings(max_examples=24)
@given(st.integers(0, 10**6), st.sampled_from(RULES), st.sampled_from([0, 5, 12]))
def test_random_records_are_billed_within_a_cent_of_the_model(seed, rule, kwp):
    record, (load, solar) = random_record(seed, rule), home(seed, kwp)
    expected = model_bill(record, load, solar)
    assert charges(record, load, solar).total[0] == pytest.approx(expected, abs=0.01)


@pytest.mark.parametrize("name", ["aps_et2_tou", "aps_r2_tou_demand", "pge_e1_daily_tiers"])
@pytest.mark.parametrize("kwp", [0, 6])
def test_real_records_are_billed_within_a_cent_of_the_model(shared, name, kwp):
    path, (load, solar) = shared / "prices" / f"{name}.json", home(1, kwp, per_hour=2)
    expected = model_bill(json.loads(path.read_text())["items"][0], load, solar)
    assert charges(path, load, solar).total[0] == pytest.approx(expected, abs=0.01)
    assert read_rate(path)[1] == ()


def test_part_of_a_month_has_its_share_of_the_tiers_and_charges():
    record = FLAT | {
        "energyratestructure": [[{"rate": 0.1, "max": 310}, {"rate": 0.3}]],
        "flatdemandstructure": [[{"rate": 6.2}]],
        "flatdemandmonths": [0] * 12,
        "fixedchargefirstmeter": 31,
    }
    found = charges(record, np.ones(48), np.zeros(48), TimeAxis(MONDAY_2018, 3_600, 48))
    assert found.energy[0] == pytest.approx(20 * 0.1 + 28 * 0.3)
    assert (found.demand[0], found.fixed[0]) == pytest.approx((0.4, 2))


def test_steps_that_straddle_periods_and_months_are_split_between_them():
    record, weekly = random_record(5, "Net Metering"), np.random.default_rng(0).uniform(0, 2, 20)
    start, zone = MONDAY_2018 + 1_800, "America/Denver"
    coarse = charges(record, weekly, 0 * weekly, TimeAxis(start, 7 * 86_400, 20, zone), batch=3)
    load = weekly.repeat(7 * 48)
    fine = charges(record, load, 0 * load, TimeAxis(start, 1_800, len(load), zone))
    assert coarse.total == pytest.approx(fine.total, rel=1e-12)


def test_a_surplus_that_is_never_used_is_reported():
    found = charges(FLAT, np.zeros(48), np.ones(48), TimeAxis(MONDAY_2018, 3_600, 48))
    assert (found.total[0], found.unused_credit_kwh[0]) == pytest.approx((0, 48))


def test_whatever_is_not_billed_is_listed():
    extra = {"lookbackpercent": 0.8, "coincidentratestructure": [[{"rate": 3}]], "label": "x"}
    rate, ignored = read_rate(FLAT | extra | {"flatdemandunit": "hp", "fixedmonthlycharge": 7})
    assert [text.split()[0] for text in ignored] == [*list(extra)[:2], "flatdemandunit"]
    assert rate.fixedchargefirstmeter == 7


def changed(key, value):
    return json.dumps(copy.deepcopy(FLAT) | {key: value})


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ('{"items": [', "not valid JSON: line 1"),
        ('{"items": []}', "holds no rate record"),
        (json.dumps({"items": [FLAT, FLAT]}), "holds 2 rate records"),
        ('{"error": {"code": "API_KEY_MISSING"}}', "has no energyratestructure"),
        (changed("energyweekdayschedule", [[1] * 24] * 12), "names period 1"),
        (changed("energyweekendschedule", [[0] * 23] * 12), r"schedule\[0\].*24 items"),
        (changed("energyratestructure", [[{"rate": "low"}]]), r"\[0\]\[0\].rate.*'low'"),
        (changed("energyratestructure", [[{"Rate": 1}]]), "a tier holds only rate"),
        (changed("energyratestructure", [[{"rate": 1}, {"rate": 2}]]), "needs a max"),
        (changed("energyratestructure", [[{"rate": 1, "unit": "kWh/hp"}]]), "unit: should be"),
        (changed("demandratestructure", [[{"rate": 1}]]), "needs demandweekdayschedule"),
    ],
)
def test_a_bad_record_is_refused_by_file_and_place(tmp_path, text, words):
    (path := tmp_path / "rate.json").write_text(text)
    with pytest.raises(InputError, match=f"rate.json.*{words}"):
        read_rate(path)
