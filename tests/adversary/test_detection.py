from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import mannwhitneyu, norm

from simulator.adversary import attack
from simulator.adversary.attacks import events
from simulator.adversary.roc import area, roc, thinned
from simulator.loads.axis import TimeAxis

values = st.lists(st.integers(-5, 5), min_size=1, max_size=40).map(np.array)


@given(values, values)
def test_the_area_under_the_roc_is_the_rank_statistic(positive, negative):
    curve = roc(positive, negative)
    pairs = mannwhitneyu(positive, negative).statistic
    assert area(curve) == pytest.approx(pairs / len(positive) / len(negative))
    assert thinned(curve)[:, [0, -1]].tolist() == [[0, 1], [0, 1]]


def test_events_are_scored_in_the_steps_where_they_happen():
    hour = pd.Timedelta(hours=1)
    on = pd.Timestamp(0, tz="UTC") + hour * pd.Series([2.2, 10.4])
    table = pd.DataFrame({"kind": ["ev", "appliance"], "on": on, "off": on + 3 * hour})
    truth = SimpleNamespace(axis=TimeAxis(0, 3600, 20, "UTC"), events=table)
    right = {
        "ev": np.isin(np.arange(20), [2, 3, 4]) * 1.0,
        "appliance": np.isin(np.arange(20), [10, 13]) * 1.0,
    }
    scores, _ = events.score(right, {kind: -one for kind, one in right.items()}, truth)
    for kind, count in (("ev", 3), ("appliance", 2)):
        found = [scores[kind][key] for key in ("steps", "auc", "blind_auc", "nonprivate_auc")]
        assert found == [count, 1, 0.5, 0]


def test_masking_hides_appliances_better_than_ev_charging(run_file):
    found = attack(run_file("masked"), "everything", "7", "events").scores["events"]
    assert found["ev"]["auc"] > 0.95
    assert 0.6 < found["appliance"]["auc"] < 0.9 < found["appliance"]["nonprivate_auc"]


def test_a_constant_sensor_detects_no_switching(run_file):
    found = attack(run_file("masked"), "voltage:0", "7", "events").scores["events"]
    assert found["appliance"]["auc"] == pytest.approx(0.5)


@pytest.mark.parametrize(
    ("scenario", "observer"), [("masked", "everything"), ("periodic-load", "own-flow")]
)
def test_the_likelihood_ratio_meets_the_promised_curve(run_file, scenario, observer):
    result = attack(run_file(scenario), observer, "7", "distinguishing")
    scores, curves = result.scores["distinguishing"], result.arrays["distinguishing"]
    # Each rate from 5,000 releases has a standard deviation of 0.007 or less.
    assert scores["auc"] == pytest.approx(norm.cdf(scores["promised_mu"] / np.sqrt(2)), abs=0.02)
    alarms, detections = curves["roc"]
    expected = norm.cdf(scores["promised_mu"] + norm.ppf(alarms))
    assert detections == pytest.approx(expected, abs=0.04)
    assert (detections <= np.interp(alarms, *curves["promised_roc"]) + 0.04).all()
    assert (scores["blind_auc"], scores["nonprivate_auc"]) == (0.5, 1)


def test_the_own_meter_leaves_the_promised_curve(run_file):
    scores = attack(run_file("periodic-load"), "own-meter", "7", "distinguishing").scores
    assert scores["distinguishing"]["detection_rate"] == 1
    assert scores["distinguishing"]["promised_detection_rate"] < 0.1


def test_the_text_shows_every_attack(run_file, command):
    arguments = "attack", run_file("masked"), "--observer", "own-meter", "--customer", 7
    code, text, _ = command(*arguments, "--details")
    assert code == 0
    for part in ("chosen by the lowest error", "period, h", "EV charging", "ledger's μ = 0.2589"):
        assert part in " ".join(text.split())
