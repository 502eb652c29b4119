from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import simulator
from simulator.adversary import audit
from simulator.batteries import noise, scheduled, stand_in
from simulator.batteries.noise_terms import NoisyBattery
from simulator.batteries.rule import Fleet
from simulator.engine.meter_stage import MeterStage
from simulator.scenario import battery_plan
from tests.adversary.faults import spoil_noise


def street(kind, steps, capacity=6.6, power=4.2, **mechanism):
    data = {
        "feeder": {"source": "street"},
        "time": {"steps": steps, "step": "30min"},
        "loads": [{"pattern": "household"}],
        "batteries": {"capacity_kwh": capacity, "power_kw": power, "nodes": ["7", "8"]},
        "mechanism": {"kind": kind, **mechanism},
        "run": {"checkpoint_steps": 128},
    }
    if kind == "battery-noise":
        data["privacy"] = {"epsilon": 4, "delta": 1e-5, "beta_kwh": 0.1}
    return data


NOISE, SCHEDULED = street("battery-noise", 300), street("scheduled", 300, 13.5, 5)


def carry_rounding(monkeypatch):
    real = Fleet.advance

    def faulty(fleet, state, first, load, normals=None, **more):
        flow, state = real(fleet, state, first, load, normals, **more)
        return replace(flow, draw=load + (flow.draw - load)), state

    monkeypatch.setattr(Fleet, "advance", faulty)


def test_whole_histories_come_close_to_the_ledgers_claim(tmp_path):
    result = audit(NOISE, customer="7")
    assert (result["broken"], result["inconclusive"], result["window"]) == (False, False, 300)
    assert 0.8 * result["claim"]["mu"] < result["mu_lower_bound"] < result["claim"]["mu"]
    with simulator.run(NOISE, tmp_path / "noise.h5") as run:
        ledger = run.privacy().loc["7"]
    for key in ("epsilon", "mu", "delta_floor", "delta_total"):
        assert result["claim"][key] == pytest.approx(ledger[key])


@pytest.mark.parametrize(
    ("fault", "samples"),
    [
        (lambda normals: normals / 2, 200),
        (lambda normals: normals * 0.8, 2000),
        (lambda normals: np.resize(normals[:1], normals.shape), 100),
        (lambda normals: np.resize(normals[:16], normals.shape), 100),
        (lambda normals: normals[:, :1] + 0 * normals, 100),
    ],
    ids=["halved", "cut by a fifth", "repeated", "repeated in a cycle", "shared by homes"],
)
def test_faulty_noise_is_caught(monkeypatch, fault, samples):
    spoil_noise(monkeypatch, fault)
    result = audit(NOISE, samples=samples)
    assert result["broken"]
    assert result["mu_lower_bound"] > result["claim"]["mu"]


def test_a_noisy_draw_that_carries_rounding_is_caught(monkeypatch):
    carry_rounding(monkeypatch)
    result = audit(NOISE, samples=100)
    assert (result["broken"], result["evidence"]["mu"]["statistic"]) == (True, "rounding")


def test_a_fault_in_the_engines_own_stage_is_caught(monkeypatch):
    real = MeterStage.ahead

    def faulty(stage, outages, batch, permit):
        metered = real(stage, outages, batch, permit)
        return replace(metered, draw_p=batch.load_p + metered.homes.battery_p)

    monkeypatch.setattr(MeterStage, "ahead", faulty)
    assert audit(NOISE, samples=100)["broken"]


def test_losses_that_are_never_repaid_break_the_floor(monkeypatch):
    monkeypatch.setattr(noise, "_repay_losses", lambda *_: None)
    result = audit(NOISE, samples=100)
    assert result["broken"]
    assert result["limits"]["bound"] > result["claim"]["delta_floor"]


def test_a_claim_that_leaves_losses_out_is_caught_where_they_are_large(monkeypatch):
    data = street("battery-noise", 100, 41, 21)
    data["batteries"]["round_trip"] = 0.3
    assert not audit(data, samples=1500)["broken"]
    real = NoisyBattery.mu
    monkeypatch.setattr(NoisyBattery, "mu", lambda b, *terms: real(b, *terms) * b.efficiency)
    monkeypatch.setattr(battery_plan, "calibrate", battery_plan.calibrate.__wrapped__)  # no cache
    assert audit(data, samples=1500)["broken"]


def test_three_phase_sensors_are_compared_at_every_point(shared):
    source = shared / "opendss" / "ieee13" / "IEEE13Nodeckt.dss"
    data = street("scheduled", 96) | {"feeder": {"source": str(source)}}
    data["batteries"] = {"capacity_kwh": 5000, "power_kw": 1000}
    result = audit(data, "all-voltages", "611", samples=1)
    assert (result["broken"], result["inconclusive"]) == (False, False)
    assert result["comparison"]["sensors"] > 30


def test_a_short_window_of_a_history_sees_less():
    result = audit(NOISE, window="30min", samples=200)
    assert result["window"] == 1
    assert result["mu_lower_bound"] < 0.65 * result["claim"]["mu"]


@pytest.mark.parametrize("capacity", [13.5, 1.5])
def test_rearranged_periods_change_no_bit(capacity):
    result = audit(street("scheduled", 500, capacity, 5), samples=40)
    found = result["comparison"]
    assert (result["broken"], result["inconclusive"], found["differing"]) == (False, False, 0)
    assert 0 < result["samples"] <= found["pairs"] * found["periods"]
    assert (found["covered"] < found["periods"]) == (capacity < 2)
    assert found["readings"] == found["pairs"] * 500 * found["sensors"]


def test_a_scheduled_draw_that_carries_rounding_is_caught(monkeypatch):
    carry_rounding(monkeypatch)
    result = audit(SCHEDULED, "own-flow", "7", samples=20)
    assert result["broken"]
    assert result["comparison"]["first_sensor"] == "flow_p:7"


def sunny(kind, **overrides):
    """Six days with solar, a tariff and a change of the clocks."""
    time = {"time.start": "2016-03-24T03:00:00", "time.timezone": "Europe/London"}
    settings = time | {"time.steps": 288, "mechanism.kind": kind, "run.checkpoint_steps": 128}
    return {"scenario": "street-solar", "overrides": settings | overrides, "samples": 1}


@pytest.mark.parametrize(
    "overrides", [{}, {"mechanism.hide_absence": True, "batteries.capacity_kwh": 4}]
)
def test_stand_in_hides_every_shape_of_a_covered_period(overrides):
    result = audit(**sunny("stand-in", **overrides))
    assert (result["broken"], result["inconclusive"]) == (False, False)
    found = result["comparison"]
    assert result["samples"] > 0.7 * found["pairs"] * found["covered"]
    assert (result["reshaping"]["claimed"], result["reshaping"]["hidden"]) == (True, True)


def test_a_twin_whose_reactive_load_would_be_exposed_is_no_false_alarm():
    rng, times = np.random.default_rng(0), pd.date_range("2016", periods=192, freq="30min")
    table = pd.DataFrame({"p": rng.exponential(0.5, 192), "q": rng.random(192)}, times)
    meter = {"column": "p", "unit": "kW", "reactive_column": "q", "reactive_unit": "kvar"}
    data = street("stand-in", 192, 13.5, 5, period="6h")
    data["batteries"]["reactive_kvar"] = 0.9
    result = audit(
        data | {"loads": [meter | {"data": table, "nodes": ["7"]}]}, None, "7", samples=1
    )
    assert (result["broken"], result["inconclusive"]) == (False, False)


def test_scheduled_keeps_its_claim_and_is_shown_not_to_hide_a_reshaped_load(command):
    result = audit(**sunny("scheduled"))
    assert (result["broken"], result["inconclusive"]) == (False, False)
    assert (result["reshaping"]["claimed"], result["reshaping"]["hidden"]) == (False, False)
    code, text, _ = command("audit", "street", "--set", "time.steps=192", "--samples", 1)
    assert code == 0
    assert "A moved appliance does show" in " ".join(text.split())


def test_a_stand_in_whose_losses_follow_the_shape_is_caught(monkeypatch):
    real = stand_in._hold

    def faulty(*arguments):
        flow = real(*arguments)
        return replace(flow, charge=flow.charge + 0.01 * flow.spill.cumsum(axis=0))

    monkeypatch.setattr(stand_in, "_hold", faulty)
    assert audit(**sunny("stand-in"))["broken"]


def test_a_constant_load_is_given_an_appliance_to_move():
    result = audit(SCHEDULED | {"loads": []}, samples=1)
    assert (result["broken"], result["inconclusive"]) == (False, False)


def test_a_rule_that_peeks_at_the_load_is_caught_even_upstream(monkeypatch):
    real = scheduled.follow

    def peeking(batteries, charge, planned, load):
        return real(batteries, charge, planned + 1e-6 * load[0], load)

    monkeypatch.setattr(scheduled, "follow", peeking)
    assert audit(SCHEDULED, "substation", samples=20)["broken"]


@pytest.mark.parametrize("data", [street("scheduled", 100, 0.01), street("scheduled", 40)])
def test_with_nothing_to_rearrange_the_audit_is_inconclusive(data):
    result = audit(data, samples=1)
    assert (result["broken"], result["inconclusive"], result["samples"]) == (False, True, 0)


@pytest.mark.parametrize("kind", ["best-effort", "nill", "stepping"])
def test_baselines_have_no_claim(kind):
    with pytest.raises(simulator.InputError, match=f"{kind} has no guarantee"):
        audit(street(kind, 100))


def test_a_home_with_no_battery_has_no_claim():
    with pytest.raises(simulator.InputError, match="no battery"):
        audit(SCHEDULED, customer="9")


@pytest.mark.parametrize("scenario", ["street", "street-noise"])
def test_the_command_keeps_its_keys_and_its_width(command, scenario):
    arguments = "audit", scenario, "--set", "time.steps=192", "--samples", 100
    code, text, _ = command(*arguments, "--details")
    assert code == 0
    assert "Claimed" in text
    assert max(map(len, text.splitlines())) <= 80
    old, new = audit("periodic-load", samples=100), command(*arguments, "--json")[1]
    for part in (lambda r: r, lambda r: r["claim"], lambda r: r["evidence"]["mu"]):
        assert part(new).keys() == part(old).keys()
