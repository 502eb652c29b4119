import math

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

import simulator
from simulator import InputError, privacy_statement
from simulator.findings.summary import summarise
from simulator.report.budget_text import budget_document
from simulator.scenario.study import load_study
from simulator.studies.budget import plan_budget
from simulator.studies.sweep.scores import score_run
from tests.findings.cases import flat, homes, said, stated

DAY = 48


def test_the_covered_share_counts_the_days_with_no_exposed_step(case):
    run = case("scheduled")
    exposed = run.frame("ledger/exposed") > 0
    expected = 1 - exposed.groupby(exposed.index.date).any().mean()
    found = privacy_statement(run)["customers"]
    assert {name: entry["covered_share"] for name, entry in found.items()} == expected.to_dict()
    assert (found["2"]["covered_share"], found["2"]["exposed_steps"]["outage"]) == (0.75, 3)
    assert not found["1"]["guaranteed"]  # there is no ε
    text = said(run)
    for phrase in (
        "On 87.5% of days, on average, the grid shows only the daily energy of 2 of the 30",
        "so a day away",
        "with battery losses",
        "moving an appliance",
        "outage in 3",
        "customer 2, with 75% of days covered",
        "no protection at all for customers 3, 4",
    ):
        assert phrase in text
    assert "went out with no protection" not in text and "appliance ran" not in text
    row = score_run(run, "own-flow", None, None)
    assert (row["covered_share"], row["mean_covered_share"]) == (0.75, 0.875)
    assert (row["guaranteed"], row["unprotected_steps"]) == (False, 3)


@pytest.mark.parametrize(
    ("kind", "start", "steps", "share"),
    [
        ("scheduled", "2016-01-01T00:00", 4 * DAY, 0),
        ("scheduled", "2016-01-05T00:00", 4 * DAY, 1),
        ("scheduled", "2016-01-04T12:00", 4 * DAY, 6 / 8),
        ("nill", "2016-01-01T23:30", 2, 96 / 194),
        ("deterministic", "2017-01-01T00:00", 4 * DAY, 4 / 8),
        ("battery-noise", "2017-01-01T00:00", 4 * DAY, 0),
    ],
)
def test_cover_does_not_survive_a_run_that_shows_the_same_time(
    case, simulate, kind, start, steps, share
):
    other = simulate(homes(kind, time={"start": start, "step": "30min", "steps": steps}))
    for runs in ([case("scheduled"), other], [other, case("scheduled")]):
        assert privacy_statement(runs)["customers"]["1"]["covered_share"] == share


def test_runs_apart_in_time_can_show_the_same_readings(simulate):
    times = pd.date_range("2016-01-01", periods=4 * DAY, freq="30min", tz="UTC")
    meter = {"data": pd.DataFrame({"1": 0.4}, times), "unit": "kW"}
    later = {"start": "2016-01-05T00:00", "step": "30min", "steps": 4 * DAY}
    first = simulate(homes("scheduled", loads=[meter]))
    again = simulate(homes("deterministic", loads=[meter | {"repeat": True}], time=later))
    assert np.array_equal(first.array("load_p"), again.array("load_p"))
    assert privacy_statement(first)["customers"]["1"]["covered_share"] == 1
    assert privacy_statement([first, again])["customers"]["1"]["covered_share"] == 0


def test_a_joint_share_goes_by_time_and_another_run_never_lowers_what_is_shown(case, simulate):
    later = {"start": "2016-01-05T00:00", "step": "30min", "steps": 4 * DAY}
    hourly = simulate(homes("", mechanism={"kind": "scheduled", "period": "1h"}, time=later))
    runs = [case("scheduled"), hourly]
    assert privacy_statement(runs)["customers"]["2"]["covered_share"] == 7 / 8
    assert "of the time, on average" in stated(*runs)
    bare = simulate(homes("deterministic", time=later))
    assert "load itself in 51% of their steps" in stated(case("scheduled"), bare)  # 387 of 768


def test_beta_is_never_rounded_up(simulate):
    data = homes("battery-noise", privacy={"epsilon": 4, "delta": 1e-5, "beta_kwh": 0.09996})
    for text in (said(simulate(data), True), flat(budget_document(plan_budget(load_study(data))))):
        assert "99.9 Wh" in text and "100 Wh" not in text


def test_a_budget_gives_the_caveats_that_a_run_would():
    outage = {"kind": "battery-outage", "node": "2", "at": 5, "until": 6}
    document = budget_document(plan_budget(load_study(homes("battery-noise", events=[outage]))))
    assert document.tone == "caution" and "For customer 2," in flat(document)


def test_unlike_guarantees_give_none_together(case, simulate):
    terms = {"epsilon": 1.0, "delta": 1e-5, "beta_mw": {"1": 1e-6}}
    ders = {"size": 5, "min_fraction": -1, "cost": [25, 35]}
    masked = simulate(homes("masked", seed=5, privacy=terms, ders=ders, batteries=None))
    runs = [case("battery-noise"), masked]
    assert all(privacy_statement(run)["customers"]["1"]["guaranteed"] for run in runs)
    entry = privacy_statement(runs)["customers"]["1"]
    assert (entry["guaranteed"], entry["epsilon_within_delta"]) == (False, math.inf)
    assert not any(seen["protected"] for seen in entry["observers"].values())
    assert "hide different things" in stated(*runs)


def test_battery_noise_composes_only_with_fresh_noise(case, simulate):
    first = case("battery-noise")
    mu = privacy_statement(first)["customers"]["1"]["mu"]
    fresh = privacy_statement([first, simulate(homes("battery-noise", seed=4))])["customers"]["1"]
    assert fresh["guaranteed"] and fresh["mu"] == pytest.approx(mu * math.sqrt(2))
    again = privacy_statement([first, simulate(homes("battery-noise"))])
    assert again["shared_noise"] and not again["customers"]["1"]["guaranteed"]
    assert "uses" not in again["customers"]["1"]


def test_a_habit_costs_what_a_gaussian_of_k_times_mu_does(case):
    entry = privacy_statement(case("battery-noise"))["customers"]["1"]
    assert entry["guaranteed"] and entry["epsilon_within_delta"] <= 4
    for count, use in entry["uses"].items():
        mu, epsilon = int(count) * entry["mu"], use["epsilon"]
        delta = norm.cdf(mu / 2 - epsilon / mu) - np.exp(
            epsilon + norm.logcdf(-mu / 2 - epsilon / mu)
        )
        assert delta == pytest.approx(1e-5)
    text = said(case("battery-noise"))
    assert "A repeated habit is not covered" in text and "2 uses cost ε = 9.0" in text
    assert "of up to 100 Wh" in text.partition(".")[0] and "moving a use counts as two" in text


def test_an_outage_voids_battery_noise_and_its_habits(simulate):
    outage = {"kind": "battery-outage", "node": "2", "at": 5, "until": 6}
    run = simulate(homes("battery-noise", events=[outage]))
    entry = privacy_statement(run)["customers"]["2"]
    assert not any(one["guaranteed"] for one in (entry, *entry["uses"].values()))
    assert "no guarantee for customer 2: 1 step went out" in said(run)


def test_a_baseline_has_no_guarantee(case):
    assert "No guarantee: nothing is proved" in said(case("nill"))
    assert privacy_statement(case("nill"))["customers"]["1"]["covered_share"] is None
    assert score_run(case("nill"), "own-flow", None, None)["basis"] == "no guarantee"


def test_the_extra_cost_of_batteries_is_their_losses(case):
    run = case("battery-noise")
    found = summarise(run)
    extra = (found["net_cost"] - found["nonprivate_cost"]) * run.steps * run.axis.step_hours
    lost = sum(found["batteries"]["lost_kwh"].values()) / 1e3
    assert lost > 0 and extra == pytest.approx(lost * run.feeder.cost[0])


@pytest.mark.parametrize("kind", ["scheduled", "battery-noise"])
def test_the_ledger_alone_gives_the_same_statement(simulate, kind):
    whole, lean = (simulate(homes(kind, run={"keep": keep})) for keep in ("all", "ledger"))
    lean_entries, entries = (summarise(run)["privacy"]["customers"] for run in (lean, whole))
    assert lean_entries == {n: one | {"covered_energy_share": None} for n, one in entries.items()}
    assert pd.isna(score_run(lean, "own-flow", None, None)["attack_rmse_mw"])


def test_a_budget_names_the_battery_that_a_run_then_accepts(simulate):
    answer = plan_budget(load_study(homes("battery-noise")), epsilon=0.5)
    need = answer.customers["1"]
    assert not need.fits and "would need more battery" in flat(budget_document(answer))
    privacy = {"epsilon": 0.5, "delta": 1e-5, "beta_kwh": 0.1}
    sizes = {"capacity_kwh": need.needed_capacity_kwh, "power_kw": need.needed_power_kw}
    simulator.check(homes("battery-noise", privacy=privacy, batteries=sizes))
    simulator.check(homes("battery-noise", privacy=privacy | {"beta_kwh": need.largest_beta_kwh}))
    with pytest.raises(InputError, match="too small"):
        simulator.check(homes("battery-noise", privacy=privacy))
    with pytest.raises(InputError, match=r"no budget to plan.*does not wear out"):
        simulator.budget(homes("scheduled"))
