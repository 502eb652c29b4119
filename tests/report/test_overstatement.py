"""Ways in which a right ledger could still be read as more than it is."""

import math
from dataclasses import replace

import h5py
import numpy as np
import pandas as pd
import pytest

import simulator
from simulator import privacy_statement
from simulator.adversary.exposure import Exposure
from simulator.adversary.observers import resolve_observer
from simulator.findings.reported_run import ReportedRun
from simulator.privacy.gaussian import epsilon_at
from simulator.report.budget_text import budget_document
from simulator.report.verdict_text import cautions, remarks
from simulator.scenario.study import load_study
from simulator.studies.budget import plan_budget
from simulator.studies.sweep.scores import score_run
from tests.findings.cases import flat, said, stated
from tests.store.support import break_off, short
from tests.support import PAPER_PRIVACY, scenario

TERMS = {"epsilon": 1.0, "delta": 1e-5, "beta_mw": {"7": 0.02}}
VARYING = [1.9, 1.8, 2.0, 1.7, 1.9, 2.0, 1.8, 1.85]


def masked(source="radial15", steps=8, privacy=TERMS, **sections):
    return scenario(source, steps, privacy=privacy, mechanism={"kind": "masked"}, **sections)


def meters(**columns):
    steps = len(next(iter(columns.values())))
    return pd.DataFrame(columns, pd.date_range("2016-01-01", periods=steps, freq="15min", tz="UTC"))


def texts(run):
    """The summary, the statement, the report's verdict and a sweep's note."""
    verdict = ReportedRun(run).verdict
    return [
        said(run),
        stated(run),
        " ".join([*(remark.text for remark in remarks(verdict)), *cautions(verdict)]),
        score_run(run, "own-flow", None, None)["note"],
    ]


def test_epsilon_holds_for_the_beta_beside_it(simulate):
    run = simulate(masked(events=[{"kind": "beta", "node": "7", "at": 1, "beta_mw": 0.0002}]))
    for entry in (privacy_statement(run)["customers"]["7"], run.privacy().loc["7"]):
        mu = np.linalg.norm(entry["beta_mw"] / run.array("ledger/sigma"))
        assert epsilon_at(1e-5, mu) <= entry["epsilon"]
        assert (entry["beta_mw"], entry["largest_beta_mw"]) == (0.0002, 0.02)
    assert all("β was lowered" in text for text in texts(run))


def test_one_seed_on_two_feeders_is_shared_noise(simulate, radial15):
    other = replace(radial15, nodes=tuple(f"b{name}" for name in radial15.nodes))
    runs = simulate(masked()), simulate(masked(other, privacy=TERMS | {"beta_mw": {"b7": 0.02}}))
    assert np.array_equal(*(run.array("masked_load_p") for run in runs))
    statement = privacy_statement(runs)
    assert statement["shared_noise"] and list(statement["customers"]) == ["7", "b7"]
    for entry in statement["customers"].values():
        assert (entry["guaranteed"], entry["detection_rate"]) == (False, 1)
        assert entry["epsilon_within_delta"] == math.inf
        assert not any(seen["protected"] for seen in entry["observers"].values())
    assert "proved" not in stated(*runs, details=False)


@pytest.mark.parametrize(
    ("entry", "steps", "cause"),
    [
        ({"scale": "peak"}, 8, 'scale = "peak"'),
        ({"scale": "mean"}, 8, 'scale = "mean"'),
        ({"repeat": True}, 9, "more than once"),
        ({"nodes": ["7", "14"]}, 8, "several nodes"),
        ({"scale": 0.9, "repeat": True}, 8, None),
    ],
)
def test_a_reading_that_reaches_further_than_its_step_gets_a_caveat(simulate, entry, steps, cause):
    load = {"data": meters(m=np.linspace(1.8, 2, 8)), "column": "m", "unit": "MW", "nodes": ["7"]}
    privacy = TERMS | {"beta_mw": {"7": 0.02, "3": 0.02}}
    run = simulate(masked(steps=steps, privacy=privacy, loads=[load | entry]))
    assert run.privacy()["caveats"].map(len).to_dict() == {"3": 0, "7": int(bool(cause))}
    assert all((cause or "simulated load") in text for text in texts(run)) == bool(cause)


@pytest.mark.parametrize("saved", [False, True])
@pytest.mark.parametrize("key", ["column", "customer"])
def test_a_meter_is_known_again_in_another_entry(simulate, tmp_path, saved, key):
    frame = meters(a=VARYING, b=VARYING[::-1]).rename_axis("time")
    if key == "customer":
        frame = frame.melt(var_name="customer", value_name="load", ignore_index=False)
    frame.to_csv(tmp_path / "meters.csv")
    origin = {"file": str(tmp_path / "meters.csv")} if saved else {"data": frame}
    picks = {"3": "a", "4": "b", "7": "a"}
    loads = [origin | {key: meter, "unit": "MW", "nodes": [node]} for node, meter in picks.items()]
    run = simulate(masked(privacy=TERMS | {"beta_mw": dict.fromkeys(picks, 0.02)}, loads=loads))
    assert run.privacy()["caveats"].map(len).to_dict() == {"3": 1, "4": 0, "7": 1}


def test_a_lone_series_is_known_again_though_no_entry_names_it(simulate):
    frame = meters(load=VARYING)
    loads = [{"data": frame, "unit": "MW", "nodes": [node]} for node in ("3", "7")]
    assert "several nodes" in simulate(masked(loads=loads)).privacy().loc["7", "caveats"][0]


def test_check_prints_a_fitted_scale(radial15):
    load = {"data": meters(m=[2.0] * 8), "column": "m", "unit": "MW", "nodes": ["7"]}
    notes = simulator.check(masked(loads=[load | {"scale": "mean"}]))["notes"]
    assert f"scale mean (times {radial15.load_p[7] / 2:g})" in " ".join(notes)


def test_a_caveat_keeps_the_verdict_from_being_green(simulate):
    data = masked(privacy={"epsilon": 1.0, "delta": 1e-5, "beta_fraction": 0.01})
    assert ReportedRun(simulate(data)).verdict.tone == "good"
    watched = simulate(data, on_release=lambda step: None)
    assert ReportedRun(watched).verdict.tone == "caution"
    assert all("Python code" in text for text in texts(watched))


def test_a_meter_at_a_node_with_no_nominal_load_is_listed_as_unprotected(simulate, radial15):
    feeder = replace(radial15, load_p=radial15.load_p * ~np.isin(radial15.nodes, ["13", "14"]))
    loads = [{"data": meters(**{"13": [0.0] * 8, "14": [0.5] * 8}), "unit": "MW"}]
    privacy = {"epsilon": 1.0, "delta": 1e-5, "beta_fraction": 0.01}
    data = masked(feeder, privacy=privacy, loads=loads)
    assert privacy_statement(simulate(data))["unprotected"] == ["13", "14"]
    assert "no noise for 13, 14, with" in " ".join(simulator.check(data)["notes"])


@pytest.fixture
def squeezed(radial15):
    """Rated at 4.5 MVA, line 14 is so full of reactive power that its flow moves by over β."""

    def build(rating, **sections):
        load_q, ratings = radial15.load_q.copy(), radial15.rating.copy()
        load_q[14], ratings[13] = 4.0, rating
        feeder = replace(radial15, load_q=load_q, rating=ratings, tan_phi=0 * radial15.tan_phi)
        privacy = PAPER_PRIVACY | {"customers": ["6", "14"], "beta_fraction": 0.002, "scope": "run"}
        loads, mechanism = [{"pattern": "constant"}], {"on_infeasible": "record"}
        return scenario(feeder, 6, privacy=privacy, loads=loads, mechanism=mechanism, **sections)

    return build


def test_a_refuted_claim_is_void_wherever_it_is_read(simulate, squeezed):
    run = simulate(squeezed(4.5))
    for name, refuted in (("6", False), ("14", True)):
        seen = Exposure(run).verdict(name, resolve_observer("own-flow", run.feeder, name))
        assert (seen.basis == "measured") == refuted == run.privacy().loc[name, "claim_refuted"]
    entry = run.privacy().loc["14"]
    assert (entry["guaranteed"], entry["detection_rate"]) == (False, 1)
    assert "not kept" in texts(run)[0]
    run.close()
    with h5py.File(run.path, "r+") as file:
        del file["truth"]
    assert not privacy_statement(run.path)["customers"]["14"]["guaranteed"]


@pytest.mark.parametrize(
    ("span", "refuted"), [({"at": 0}, True), ({"at": 4, "until": 5}, True), ({"at": 6}, False)]
)
def test_leaks_are_measured_under_the_events_of_the_run(simulate, squeezed, span, refuted):
    run = simulate(squeezed(9.0, events=[{"kind": "derating", "node": "14", "factor": 0.5} | span]))
    assert run.privacy().loc["14", "claim_refuted"] == refuted
    assert ("sensitivity is above β" in texts(run)[1]) == refuted


def test_each_step_is_measured_at_its_own_beta(simulate):
    events = [{"kind": "beta", "node": "7", "at": 2, "beta_mw": 0.2}]
    run = simulate(scenario(steps=3, privacy=TERMS | {"beta_mw": {"6": 0.02}}, events=events))
    changes = run.hdf5["truth/exposure/load_change"][:, 1::2]
    assert changes.tolist() == [[0.02, 0], [0.02, 0], [0.02, 0.2]]
    entry = privacy_statement(run)["customers"]["7"]
    assert 0 < entry["observers"]["own-flow"]["measured_mu"] <= entry["observers"]["own-flow"]["mu"]
    assert not any("sensitivity" in flag for flag in entry["flags"])


def test_conditions_that_were_not_measured_get_a_caveat(simulate):
    events = [{"kind": "derating", "node": "1", "at": k, "factor": 1 - k / 99} for k in range(1, 5)]
    run = simulate(scenario(steps=6, privacy=TERMS, events=events, run={"measure_steps": 1}))
    assert all("2 of the steps have conditions that were not measured" in t for t in texts(run))


def test_the_reactive_beta_is_shown(simulate):
    load = {"data": meters(p=[2.0] * 8, q=[0.3] * 8), "column": "p", "unit": "MW", "nodes": ["7"]}
    load |= {"reactive_column": "q", "reactive_unit": "Mvar"}
    run = simulate(masked(privacy=TERMS | {"beta_mvar": {"7": 0.0003}}, loads=[load]))
    assert all("300 var" in text for text in texts(run)[:3])


@pytest.mark.parametrize(
    ("at", "phrase"), [(0, "no protection from someone"), (4, "4 steps went out")]
)
def test_observers_are_not_kept_from_steps_without_noise(simulate, at, phrase):
    run = simulate(masked(events=[{"kind": "outage", "node": "7", "at": at}]))
    assert phrase in texts(run)[0]


def test_the_summarys_worst_customer_is_the_one_most_often_spotted(simulate):
    own = {
        "beta_mw": {"7": 0.01, "4": 0.01},
        "per_customer": {"4": {"epsilon": 0.1, "delta": 0.03}},
    }
    run = simulate(masked(steps=24, privacy=TERMS | own))
    ledger = run.privacy()
    assert (ledger["epsilon"].idxmax(), ledger["detection_rate"].idxmax()) == ("7", "4")
    assert ReportedRun(run).verdict.noise.worst.names == ("4",)


def test_the_statement_of_an_unfinished_run_says_so(tmp_path):
    break_off(short(), tmp_path / "run.h5", 2)
    with simulator.open_run(tmp_path / "run.h5", partial=True) as run:
        statement, text = privacy_statement(run), stated(run)
    assert not statement["complete"] and "unfinished" in statement["warnings"][0]
    assert "only its 8 saved steps" in text and "whole run." not in text


def test_a_budget_lasts_as_long_as_it_says_on_the_terms_that_it_says(simulate):
    answer = simulator.budget(masked(), epsilon=8, delta=1e-5)
    text = flat(budget_document(plan_budget(load_study(masked()), 8, 1e-5)), details=True)
    assert "privacy.cap" in text and "The cap raises the reserve" in text
    capped = TERMS | {"cap": {"epsilon": 8, "delta": 1e-5}}
    for privacy, kept in ((capped, True), (TERMS, False)):
        run = simulate(masked(steps=answer["lasts_steps"], privacy=privacy))
        assert not run.stopped
        assert (run.privacy().loc["7", "epsilon_within_delta"] <= 8) == kept
    assert "privacy.cap" not in flat(
        budget_document(plan_budget(load_study(masked(privacy=capped))))
    )
