"""Cover by periods, days and energy, and the ways in which its headline could flatter."""

import re
import shutil

import h5py
import numpy as np
import pandas as pd
import pytest

from simulator import privacy_statement
from simulator.accounting.batteries import usage
from simulator.studies.sweep.scores import score_run
from tests.findings.cases import homes, said, stated

SHARES = ["covered_share", "covered_days_share", "covered_energy_share"]


def metered(kw, start="2025-01-06", every="30min", zone="UTC", period="1d", **sections):
    """Readings for home 1 alone. Home 2 has a battery too, and keeps its nominal load."""
    times = pd.date_range(start, periods=len(kw), freq=every, tz=zone)
    loads = [{"data": pd.DataFrame({"1": kw}, times), "unit": "kW"}]
    mechanism = {"kind": "scheduled", "period": period}
    parts = {"loads": loads, "time": {"timezone": zone}, "mechanism": mechanism, "privacy": None}
    return homes("", **parts | sections)


def with_spikes(steps, *at):
    kw = np.random.default_rng(1).uniform(0.2, 0.6, steps)
    kw[list(at)] = 9  # more than the inverter can give
    return kw


def as_format_2(run, folder):
    path = shutil.copy(run.path, folder / "old.h5")
    with h5py.File(path, "r+") as file:
        for name in ("feeder/has_data", "ledger/reading_seconds", "truth/solar_p", "public"):
            file.pop(name, None)
    return path


@pytest.mark.parametrize(
    ("start", "zone", "period"),
    [
        ("2025-01-06", "UTC", "6h"),
        ("2025-01-06 13:30", "Australia/Sydney", "1d"),
        ("2025-03-28", "Europe/London", "6h"),
        ("2025-10-23", "Europe/London", "2d"),
        ("2025-01-06", "UTC", "5h"),
    ],
)
def test_the_three_shares_match_a_plain_count(simulate, monkeypatch, start, zone, period):
    run = simulate(metered(with_spikes(400, 47, 150, 399), start, zone=zone, period=period))
    monkeypatch.setattr(run, "blocks", lambda: ((k, min(k + 7, 400)) for k in range(0, 400, 7)))
    exposed, load = run.frame("ledger/exposed")["1"] > 0, run.frame("load_p")["1"]
    numbers = np.arange(400) // (pd.Timedelta(period.replace("d", "D")) // pd.Timedelta("30min"))
    covered = ~exposed.groupby(numbers).transform("any")
    days = covered.groupby(covered.index.tz_convert(zone).date).all()
    expected = [covered.mean(), days.mean(), load[covered].sum() / load.sum()]
    assert min(expected) > 0 and max(expected) < 1
    for entry in (privacy_statement(run)["customers"]["1"], run.privacy().loc["1"]):
        assert [entry[key] for key in SHARES] == pytest.approx(expected)
        assert (entry["unprotected_steps"], entry["basis"]) == ((~covered).sum(), "proved")


def test_a_home_with_no_data_does_not_lift_the_headline(simulate, tmp_path):
    run = simulate(metered(with_spikes(96, 60)))
    for source in (run, as_format_2(run, tmp_path)):
        statement = privacy_statement(source)
        assert (statement["cover"]["covered_share"], statement["cover"]["left_out"]) == (0.5, ["2"])
        assert statement["cover"]["covered_energy_share"] < 0.45
    assert "On 50% of days" in said(run) and "leave out 1 home with no data" in stated(run)
    assert "of the energy used" in said(run).partition("Hidden")[0]


@pytest.mark.parametrize("stuck_kw", [0, 0.3])
def test_a_dead_meter_does_not_lift_the_headline(simulate, stuck_kw):
    data = metered(with_spikes(96, 60), solar=[{"pattern": "sun", "scale": 0.1}])
    data["loads"][0]["data"]["2"] = stuck_kw
    cover = privacy_statement(simulate(data))["cover"]
    assert (cover["covered_share"], cover["left_out"]) == (0.5, ["2"])


def test_constant_loads_are_never_shown_in_green(simulate):
    run = simulate(homes("scheduled", loads=[{"pattern": "constant"}], privacy=None))
    assert "say nothing of real homes" in said(run)


def test_a_moved_appliance_shows_and_the_statement_says_so(simulate):
    early, late = with_spikes(96), with_spikes(96)
    early[4] += 2
    late[38] += 3
    late[39] -= 0.1
    early[5] += 0.9
    runs = simulate(metered(early)), simulate(metered(late))
    assert early.sum() == pytest.approx(late.sum())
    assert runs[0].frame("draw_p")["1"].iloc[-1] != runs[1].frame("draw_p")["1"].iloc[-1]
    assert runs[0].privacy().loc["1", "unprotected_steps"] == 0
    assert "Not hidden moving an appliance" in said(runs[0])
    assert "whether it was covered" in said(runs[0])


@pytest.mark.parametrize(("period", "share"), [("30min", 0), ("1h", 0), ("2h", 1)])
def test_a_period_no_longer_than_one_reading_hides_nothing(simulate, tmp_path, period, share):
    run = simulate(metered(with_spikes(48), every="1h", period=period, time={"step": "15min"}))
    for source in (run, as_format_2(run, tmp_path)):
        assert privacy_statement(source)["customers"]["1"]["covered_share"] == share
    assert ("a period no longer than one reading hides nothing" in said(run)) == (not share)


@pytest.mark.parametrize(
    ("start", "times"),
    [("2025-03-29", "00:00 or 01:00"), ("2025-01-06 18:30", "18:30"), ("2025-06-02", None)],
)
def test_days_that_do_not_begin_at_local_midnight_are_told(simulate, start, times):
    run = simulate(metered(with_spikes(192), start, zone="Europe/London"))
    caveats = run.privacy().loc["1", "caveats"]
    assert [text.partition(" on the")[0] for text in caveats] == (
        [f"days begin at {times}"] if times else []
    )


def test_a_day_that_two_runs_share_is_covered_only_if_both_halves_are(simulate):
    first = simulate(metered(with_spikes(72), period="6h"))
    second = simulate(metered(with_spikes(72, 3), "2025-01-07 12:00", period="6h"))
    entry = privacy_statement([first, second])["customers"]["1"]
    assert (entry["covered_share"], entry["covered_days_share"]) == (11 / 12, 2 / 3)


@pytest.mark.parametrize("name", ["outage", "battery-noise"])
def test_no_observer_is_said_to_be_kept_out_during_an_outage(case, simulate, name):
    outage = {"kind": "battery-outage", "node": "2", "at": 5, "until": 9}
    run, who = (
        (case(name), "7") if name == "outage" else (simulate(homes(name, events=[outage])), "2")
    )
    entries = privacy_statement(run)["customers"]
    assert "proved" not in str(entries[who]["observers"]) and entries[who]["basis"] is None
    assert not any(seen["protected"] for seen in entries[who]["observers"].values())
    assert all(seen["protected"] for seen in entries["1"]["observers"].values())
    assert re.search(
        f"no protection.* customer {who}", stated(run, details=True).partition("Leak")[2]
    )


def test_a_budget_too_weak_to_matter_was_still_kept(simulate):
    privacy = {"epsilon": 50, "delta": 1e-5, "beta_kwh": 0.1}
    text = said(simulate(homes("battery-noise", privacy=privacy)))
    assert "too weak to mean anything" in text and "ε = 50" in text and "not kept" not in text


def stand_in(kw, start="2025-01-06", **keys):
    data = metered(kw, start, zone="Europe/London")
    return data | {"mechanism": {"kind": "stand-in", **keys}}


def test_stand_ins_periods_follow_the_local_clock(simulate):
    run = simulate(stand_in(with_spikes(142, 58), "2025-03-29"))  # 30 March has 23 hours
    local = run.frame("load_p").index.tz_convert("Europe/London")
    exposed = run.frame("ledger/exposed")["1"] > 0
    covered = ~exposed.groupby([local.date, local.hour // 6]).transform("any")
    entry = run.privacy().loc["1"]
    assert (entry["periods"], entry["caveats"]) == (12, [])
    assert entry["covered_share"] == covered.mean() < 1
    assert entry["covered_days_share"] == covered.groupby(local.date).all().mean()
    for phrase in ("and nothing else", "whether it was covered", "solar output", "is spilled"):
        assert phrase in said(run)


def test_what_a_home_draws_beyond_its_load_is_lost_stored_or_spilled(simulate):
    run = simulate(stand_in(with_spikes(96)))
    extra_kwh = 500 * (run.frame("draw_p")["1"] - run.frame("load_p")["1"]).sum()
    own = usage(run)["1"]
    assert own.spilled_kwh > 0
    assert own.lost_kwh + own.gained_kwh + own.spilled_kwh == pytest.approx(extra_kwh)


def test_hiding_absence_is_said_to_have_no_proof(simulate):
    mechanism = {"kind": "stand-in", "hide_absence": True}
    run = simulate(homes("", mechanism=mechanism, loads=[{"pattern": "home"}], privacy=None))
    assert "hide_absence has no proof" in said(run)


def test_solar_does_not_count_against_the_energy_used(simulate):
    kw = with_spikes(96, 24)
    run = simulate(stand_in(kw) | {"solar": [{"pattern": "sun", "scale": 4, "nodes": ["1"]}]})
    exposed = (run.array("ledger/exposed")[:, 0] > 0).reshape(-1, 12).any(axis=1)
    share = kw.reshape(-1, 12)[~exposed].sum() / kw.sum()
    assert run.privacy().loc["1", "covered_energy_share"] == pytest.approx(share)


def test_the_headlines_energy_weighs_each_home_by_its_use(simulate):
    light, heavy = with_spikes(96) / 2, with_spikes(96, *range(60, 80))
    data = metered(light)
    data["loads"][0]["data"]["2"] = heavy
    covered = light.sum() + heavy[:48].sum()
    share = privacy_statement(simulate(data))["cover"]["covered_energy_share"]
    assert share == pytest.approx(covered / (light.sum() + heavy.sum()))


def test_figures_beside_the_cover_claim_no_more_than_it_does(case):
    entries = privacy_statement(case("scheduled"), window=4)["customers"]
    assert [entries[name]["unprotected_steps"] for name in "12"] == [0, 4]
    assert entries["1"]["hides"] == "the order of the steps within covered periods"
    assert entries["1"]["covered_energy_share"] == 1


def test_a_net_meters_share_is_said_to_be_of_its_imports(simulate):
    kw = with_spikes(96)
    kw[22:28] = -1
    text = said(simulate(stand_in(kw)))
    assert "of the energy imported" in text and "[[solar]]" in text


def test_a_sweeps_row_has_the_bills_under_a_tariff(simulate):
    run = simulate(stand_in(with_spikes(48)) | {"tariff": {"buy": 0.3, "sell": 0.3}})
    paid = 300 * run.array("draw_p").sum() / 2
    assert score_run(run, "own-flow", None, None)["bills"] == pytest.approx(paid)
