"""The attacks that learn: appliances and absence."""

import shutil
import sys

import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import simulator
from simulator.adversary import Guess, attack, observe
from simulator.adversary.attacks import learning
from simulator.adversary.attacks.appliances import running_level
from simulator.adversary.attacks.detection import Curve, Detector, scored
from simulator.adversary.attacks.signals import Signals, local_seconds, signals
from simulator.loads.axis import TimeAxis
from simulator.report.attack_text import attack_document
from tests.support import scenario

metrics = pytest.importorskip("sklearn.metrics")

HOME = "14"  # it has a car, and days away in both halves
BARE = {"mechanism": {"kind": "deterministic"}, "batteries": None}


@pytest.fixture
def street(run_file):
    def make(overrides=None, days=112):
        return run_file("street", {"time.steps": 48 * days} | (overrides or {}))

    return make


def oven(path, observer="own-meter", **options):
    return attack(path, observer, HOME, "appliances", appliances="oven", **options)


@given(st.lists(st.tuples(st.integers(0, 6), st.booleans(), st.integers(1, 3)), max_size=40))
def test_precision_and_f1_match_scikit_learns(cases):
    scores, labels, weights = map(np.array, zip(*cases, (3, True, 1), strict=True))
    curve = Curve.of(scores * 1.0, labels, weights * 1.0)
    expected = metrics.average_precision_score(labels, scores, sample_weight=weights)
    assert curve.average_precision == pytest.approx(expected)
    chosen = Detector(scores, Curve.of(scores * 1.0, labels).best_threshold)
    assert chosen.f1(labels) == pytest.approx(metrics.f1_score(labels, scores >= chosen.threshold))
    assert chosen.f1(labels) == pytest.approx(max(Detector(scores, t).f1(labels) for t in range(7)))


def test_chance_is_seldom_called_a_finding_and_a_lead_always():
    rng, findings = np.random.default_rng(0), []
    for _ in range(60):
        labels = rng.random(2_000) < 0.05
        noise, clock = (Detector(rng.random(2_000), 0.5) for _ in range(2))
        findings.append(scored(labels, noise, clock, None)[0].finding)
        sharp = Detector(labels + 0.3 * rng.standard_normal(2_000), 0.5)
        assert scored(labels, sharp, clock, None)[0].finding == "most"
    assert findings.count("nothing") >= 55


@pytest.mark.parametrize("minutes", [1, 15, 30])
def test_a_kettle_counts_at_any_step_and_its_standby_never(minutes):
    power = np.full((20, 240), 3e-6)
    power[:, 62:64] = 2.7e-3
    steps = power.reshape(-1, minutes).mean(axis=1)
    assert (steps > running_level(steps)).sum() == (40 if minutes == 1 else 20)
    assert running_level(steps) == pytest.approx(min(500e-6, 1.8e-3 / minutes), abs=4e-6)


def test_an_unprotected_home_gives_away_its_oven_and_its_days_away(street, command):
    path = street(BARE)
    arguments = "attack", path, "--observer", "own-meter", "--customer", HOME, "--appliance", "OVEN"
    code, scores, _ = command(*arguments, "--json")
    assert code == 0
    for found in (scores["appliances"]["oven"], scores["absence"]):
        assert found["average_precision"] == found["nonprivate"]
        assert found["finding"] == "most"
        assert found["f1"] == pytest.approx(
            2 * found["found"] / (found["found"] + found["false_alarms"] + found["positives"])
        )
    text = command(*arguments, "--details")[1]
    verdict = "customer 14's meter can tell when the oven runs and on which days nobody is home."
    assert verdict in " ".join(text.split())
    assert max(len(line) for line in text.splitlines() if str(path) not in line) <= 80


def test_scheduled_hides_the_oven_but_not_the_days_away(street):
    scores = attack(
        street(), "own-meter", HOME, ["appliances", "absence"], appliances="oven"
    ).scores
    found = scores["appliances"]["oven"]
    assert found["average_precision"] < 0.5 * found["nonprivate"]
    assert scores["absence"]["average_precision"] > 0.9


def test_an_own_attack_learns_from_the_first_half_and_is_scored_on_the_second(street):
    given = []

    def mine(view, training):
        given.append(training)
        flow = view.readings[:, 0]
        offset = np.mean(training.load - flow[: training.steps])
        return Guess(load=flow + offset, appliances={"oven": flow}, away=-flow)

    path = street(BARE, days=111)
    result = attack(path, "own-flow", HOME, mine)
    with simulator.open_run(path) as run:
        flow = run.array("flow_p", columns=[HOME])[:, 0]
        power = run.array("appliance_p", columns=[f"{HOME}/oven"])[:, 0]
        away = run.array("away", columns=[HOME]).reshape(-1, 48).mean(axis=1) > 0.5
    half, found, training = len(flow) // 2, result.scores["own"]["mine"], given[0]
    on = power > found["appliances"]["oven"]["running_above_mw"]
    assert training.steps == 55 * 48 < half  # the middle day is tested, so none of it is given
    assert np.array_equal(training.appliances["oven"], on[: training.steps])
    assert np.array_equal(training.away[::48], away[:55])
    expected = metrics.average_precision_score(on[half:], flow[half:])
    assert found["appliances"]["oven"]["average_precision"] == pytest.approx(expected)
    expected = metrics.average_precision_score(away[55:], -flow.reshape(-1, 48).sum(axis=1)[55:])
    assert found["absence"]["average_precision"] == pytest.approx(expected)
    assert result.scores["reconstruction"]["scored_from_step"] == half


def test_stand_in_gives_away_no_more_than_each_periods_energy(run_file, command):
    path = run_file("street-solar", {"time.steps": 48 * 56})
    scores = oven(path, baseline=False).scores
    found = scores["appliances"]["oven"]["covered"]
    assert 0 < found["tested"] <= 48 * 28
    assert found["average_precision"] <= found["energy_only"] + found["margin"]
    assert attack_document(scores).body[1].rows[0][0] == "oven"


def test_the_second_halfs_truth_changes_no_alarm(street, tmp_path):
    forged = shutil.copy(street(), tmp_path / "forged.h5")
    with h5py.File(forged, "r+") as file:
        half = len(file["time"]) // 2
        for name in ("appliance_p", "away"):
            file[f"truth/{name}"][half:] = file[f"truth/{name}"][half:][::-1]
        file["truth/appliance_p"][half:] *= 3
        for name in ("load_p", "load_q", "charge", "battery_p", "draw_p"):
            file[f"truth/{name}"][:] = 0
    real, fooled = (
        attack(one, "own-meter", HOME, ["appliances", "absence"], appliances="oven", baseline=False)
        for one in (street(), forged)
    )
    assert real.scores["absence"]["nonprivate"] is None
    for name, prefix in (("appliances", "oven/"), ("absence", "")):
        ours, theirs = real.arrays[name], fooled.arrays[name]
        assert ours[f"{prefix}alarm"].any()
        assert np.array_equal(ours[f"{prefix}alarm"], theirs[f"{prefix}alarm"])
        assert not np.array_equal(ours[f"{prefix}label"], theirs[f"{prefix}label"])


def test_readings_that_tell_nothing_score_as_the_clock_does():
    rng, axis = np.random.default_rng(1), TimeAxis(0, 1_800, 48 * 200, "Europe/London")
    clock, half = local_seconds(axis), axis.steps // 2
    labels = rng.random(axis.steps) < np.where(clock % 86_400 // 3_600 == 7, 0.6, 0.02)
    (found,) = learning.detectors(Signals.of(axis, rng.random(axis.steps)), [labels[:half]], "")
    score, _ = scored(labels[half:], found, learning.clock_detector(clock, labels[:half]), None)
    assert score.clock_only > 0.3
    assert score.average_precision == pytest.approx(score.clock_only, abs=0.06)


def test_features_do_not_depend_on_how_steps_are_split(street):
    found, steps = signals(observe(street(), "own-meter", HOME)), np.arange(2_000)
    parts = np.concatenate([found.table(part) for part in np.split(steps, [700, 701])])
    assert np.allclose(parts, found.table(steps), rtol=1e-5, atol=1e-9)


def test_noisy_sensors_weaken_the_attack(street):
    exact, noisy = (
        oven(street(BARE), power_noise=noise, baseline=False).scores["appliances"]["oven"]
        for noise in (0, 0.002)
    )
    assert exact["average_precision"] > noisy["average_precision"] + 0.2


@pytest.mark.parametrize("steps", [1, 2, 100])
def test_a_short_run_says_why_it_has_no_score(street, command, steps):
    arguments = "attack", street({"time.steps": steps}), "--observer", "everything"
    scores = command(*arguments, "--customer", HOME, "--json")[1]
    for found in (scores["appliances"]["dishwasher"], scores["absence"]):
        assert found["average_precision"] is None
        assert found["skipped"].startswith("the first half of the run has")
    assert "days away: the first half" in command(*arguments, "--customer", HOME)[1]


def test_they_join_only_with_their_truth_and_their_library(street, run_file, monkeypatch):
    plain, path = run_file("periodic-load"), street(days=2)
    assert not {"appliances", "absence"} & set(attack(plain, "own-flow", "7").scores)
    asked = attack(plain, "own-flow", "7", ["appliances", "absence"]).scores
    assert "`appliances` in [[loads]]" in asked["appliances"]["skipped"]
    assert "`away_column`" in asked["absence"]["skipped"]
    with pytest.raises(simulator.InputError, match=r"no appliance 'ovens'\. Did you mean 'oven'"):
        attack(path, "own-flow", HOME, appliances="ovens")
    monkeypatch.setitem(sys.modules, "sklearn.ensemble", None)
    scores = attack(path, "own-flow", HOME).scores
    skipped = [text for label, text in attack_document(scores).body[-1].rows if label == "Skipped"]
    for name in ("appliances", "absence"):
        assert any(text.startswith(name) and "'attacks' extra" in text for text in skipped)
    with pytest.raises(simulator.InputError, match="'attacks' extra"):
        attack(path, "own-flow", HOME, "absence")


def test_a_series_that_was_not_kept_is_named(street):
    path = street({"run.keep": ["observed", "load_p", "load_q"]}, days=2)
    assert "did not keep truth/events" in attack(path, "own-flow", HOME).scores["events"]["skipped"]
    with pytest.raises(simulator.InputError, match="did not keep truth/away"):
        attack(path, "own-flow", HOME, "absence")


def test_a_detector_that_fails_does_not_hide_an_exposed_load(simulate):
    data = scenario(
        "street",
        192,
        loads=[{"pattern": "home"}],
        privacy=None,
        batteries={"capacity_kwh": 13.5, "power_kw": 5, "nodes": ["1"]},
        mechanism={"kind": "scheduled"},
    )
    scores = attack(simulate(data), "own-meter", "2", ["reconstruction", "appliances"]).scores
    for one in scores["appliances"].values():
        one["finding"] = "nothing"
    document = attack_document(scores)
    assert "recovers the load exactly" in document.verdict and document.tone == "bad"
    assert document.warnings[0] == "Customer 2 has no protection in this run."
