"""Whole runs with batteries: what the grid sees, what the ledger says, and state that lasts."""

import math
from pathlib import Path

import numpy as np
import pytest

import simulator
from simulator import InputError, Status
from simulator.accounting import batteries as battery_accounts
from simulator.accounting import spending as accounts
from simulator.accounting.cover import cover
from simulator.privacy.gaussian import delta_at
from simulator.store.public_inputs import public_fleet
from tests.batteries.support import PRIVACY, RULES, entry, homes, loads
from tests.store.support import break_off, contents, finish
from tests.support import imbalance

OUTAGE = {"kind": "battery-outage", "node": "b", "at": 50, "until": 60}
GRID = ("flow_p", "flow_q", "voltage", "generation_p", "generation_q", "cost", "status", "gap")


@pytest.mark.parametrize("kind", RULES)
def test_energy_balances_and_the_baseline_has_no_batteries(simulate, tmp_path, kind):
    run = simulate(homes(tmp_path, kind, events=[OUTAGE]))
    plain = simulate(homes(tmp_path, "deterministic", events=[OUTAGE]))
    power, charge = (run.array(name, columns=["a", "b"]) for name in ("battery_p", "charge"))
    gain = 0.5 * np.where(power > 0, power * 0.9**0.5, power / 0.9**0.5)
    assert np.diff(charge, axis=0, prepend=4.5e-3) == pytest.approx(gain, abs=1e-16)
    assert 0 <= charge.min() <= charge.max() <= 9e-3 and np.abs(power).max() <= 4.5e-3 + 1e-16
    assert run.array("draw_p") == pytest.approx(
        run.array("load_p") + run.array("battery_p") + run.array("spill_p"), abs=1e-17
    )
    assert imbalance(run) < 1e-15
    assert not power[50:60, 1].any() and (run.array("exposed")[50:60, 1] == 5).all()
    for ours, theirs in (("load_q",) * 2, ("nonprivate_cost", "expected_cost")):
        assert np.array_equal(run.array(ours), plain.array(theirs))
    assert run.array("nonprivate_output_p") == pytest.approx(plain.array("plan/output_p"))

    used, (gained, worth) = battery_accounts.usage(run), battery_accounts.leftover(run)
    assert gained == pytest.approx(charge[-1].sum() - 9e-3) and worth == pytest.approx(200 * gained)
    bought = 500 * (run.array("draw_p") - run.array("load_p") - run.array("spill_p")).sum()
    assert sum(own.lost_kwh + own.gained_kwh for own in used.values()) == pytest.approx(bought)
    assert used["a"].discharged_kwh_per_day == pytest.approx(
        -500 * power[:, 0].clip(max=0).sum() / 4
    )
    assert run.privacy()["guaranteed"].tolist() == [kind == "battery-noise", False]
    assert run.typed_seed == (kind == "battery-noise")


@pytest.mark.parametrize("metered", [False, True])
def test_shuffling_covered_periods_changes_no_bit_on_the_grid(simulate, tmp_path, metered):
    load, reactive = np.abs(loads(480, 2)).clip(max=4e-3), loads(480, 2, 1) / 5
    load[[100, 300], 0] = 9e-3  # beyond the power limit

    def run_with(order):
        data = homes(tmp_path, "scheduled", kwh=30, run={"checkpoint_steps": 70, "ac": True})
        data["loads"] = [
            entry(node, load[order, k], reactive[order, k] if metered else None)
            for k, node in enumerate("ab")
        ]
        # Too tight for some draws, and for other steps of the true loads.
        path = tmp_path / "lane.csv"
        path.write_text(path.read_text().replace("0.4,0.2,0.05,0.6", "0.4,5.5,0.05,0.6"))
        return simulate(data)

    pytest.importorskip("power_grid_model")
    order = np.arange(480).reshape(10, 48)
    first = run_with(order.ravel())
    covered = ~first.array("exposed").reshape(10, -1).any(axis=1)
    order[covered] = np.random.default_rng(0).permuted(order[covered], axis=1)
    second = run_with(order.ravel())
    assert covered.sum() == 8 and {*first.array("status")} == {Status.RELEASED, Status.NO_PLAN}
    assert not np.array_equal(first.array("nonprivate_cost"), second.array("nonprivate_cost"))
    for name in (*GRID, "draw_p", "draw_q", "exposed", "ac/voltage"):
        assert first.array(name).tobytes() == second.array(name).tobytes(), name


@pytest.mark.parametrize("kind", RULES)
def test_charge_crosses_checkpoints_kills_and_steering(simulate, tmp_path, kind):
    data = homes(tmp_path, kind, events=[OUTAGE], run={"checkpoint_steps": 55})
    whole = contents(finish(data, tmp_path / "whole.h5"))
    break_off(data, path := tmp_path / "killed.h5", 1)
    break_off(data, path, 1, resume=True)
    assert contents(finish(data, path, resume=True)) == whole

    def steer(simulation):
        yield simulation.env.timeout(50)
        simulation.set_battery("b", False)
        yield simulation.env.timeout(10)
        simulation.set_battery("b", True)

    steered = simulate(homes(tmp_path, kind), processes=[steer])
    with simulator.open_run(path) as resumed:
        for name in ("charge", "draw_p", "draw_q", "exposed", "mu_squared", "stored_energy"):
            assert np.array_equal(steered.array(name), resumed.array(name)), name


@pytest.mark.parametrize("kind", ["scheduled", "battery-noise"])
def test_a_run_that_stops_at_once_is_whole(simulate, tmp_path, kind):
    def stop(simulation):
        simulation.stop()
        yield simulation.env.timeout(0)

    run = simulate(homes(tmp_path, kind), processes=[stop])
    assert run.array("charge").shape == (0, 4) and battery_accounts.leftover(run) == (0, 0)
    assert cover(run)["a"].covered_share is None


def test_cover_counts_periods_and_causes(simulate, tmp_path, monkeypatch):
    data = homes(
        tmp_path, "scheduled", loads(200, 2), 4, 3, events=[OUTAGE], run={"keep": "ledger"}
    )
    run = simulate(data, overrides={"mechanism.period": "6h"})
    monkeypatch.setattr(run, "blocks", lambda: ((k, min(k + 7, 200)) for k in range(0, 200, 7)))
    exposed, own = run.array("exposed")[:, 1], cover(run)["b"]
    assert own.periods == 17
    assert 0 < own.covered_periods == sum(not exposed[k : k + 12].any() for k in range(0, 200, 12))
    assert list(own.exposed_steps.values()) == np.bincount(exposed, minlength=7)[1:].tolist()
    assert [cause for cause, count in own.exposed_steps.items() if not count] == [
        "reactive",
        "negative",
    ]


def test_periods_keep_their_length_across_daylight_saving(simulate, tmp_path):
    data = homes(tmp_path, "scheduled", np.abs(loads(480, 2)), 60, 9)
    draw = simulate(data | {"time": {"timezone": "Europe/London"}}).array("draw_p")[:, 1]
    assert (np.flatnonzero(np.diff(draw)) + 1).tolist() == list(range(48, 480, 48))


def test_reactive_load_beyond_the_inverter_is_exposed_and_voids_epsilon(simulate, tmp_path):
    data, reactive = homes(tmp_path, "battery-noise"), np.full(192, 2e-4)
    reactive[70] = 6e-3
    data["loads"][0] = entry("a", loads(192, 1)[:, 0], reactive)
    run = simulate(data, overrides={"batteries.reactive_kvar": 3})
    draw_p, draw_q = (run.array(name)[:, 1] for name in ("draw_p", "draw_q"))
    assert np.argwhere(run.array("exposed") == 4).tolist() == [[70, 0]]
    assert draw_q[70] == pytest.approx(3e-3)
    assert np.delete(draw_q, 70) == pytest.approx(np.delete(draw_p, 70) / 3)
    table = run.privacy()
    assert (
        table["guaranteed"].tolist() == [False, True]
        and "leave it the same" in table["caveats"]["a"][0]
    )


def test_any_part_of_a_noisy_run_carries_the_whole_promise(simulate, tmp_path):
    terms = PRIVACY | {"per_customer": {"b": {"epsilon": 2, "beta_kwh": 0.05}}}
    data = homes(tmp_path, "battery-noise", kwh=4.2, privacy=terms, run={"checkpoint_steps": 40})
    run = simulate(data)
    table = run.privacy()
    assert table["beta_kwh"].tolist() == [0.1, 0.05] and table["delta_floor"]["a"] > 1e-8
    for name, epsilon in (("a", 4), ("b", 2)):
        assert 0.99 * epsilon < table["epsilon_within_delta"][name] <= epsilon
        assert delta_at(epsilon, table["mu"][name]) + table["delta_floor"][name] <= 1e-5
    stopped = simulate(data, on_release=lambda step: step.simulation.stop())
    break_off(data, tmp_path / "part.h5", 2)
    with simulator.open_run(tmp_path / "part.h5", partial=True) as part:
        for other in (
            run.privacy(window=1),
            run.privacy(window="1d"),
            stopped.privacy(),
            part.privacy(),
        ):
            assert other[["mu", "delta_floor"]].equals(table[["mu", "delta_floor"]])

    once, thrice, habit = (accounts.uses_spending(run, k)["a"] for k in (1, 3, 30))
    assert once == accounts.spending(run)["a"] == accounts.reading_spending(run)["a"]
    assert thrice.mu == pytest.approx(3 * once.mu) and thrice.delta_floor > 10 * once.delta_floor
    assert not habit.statement(1e-5)["guaranteed"]


def test_a_reading_that_fills_a_gap_counts_as_several_uses(simulate, tmp_path):
    data, load = homes(tmp_path, "battery-noise"), loads(192, 1)[:, 0]
    load[20:23] = math.nan
    data["loads"][0] = entry("a", load) | {"blanks": "gap", "gaps": "previous"}
    run = simulate(data)
    spent, reading = accounts.spending(run), accounts.reading_spending(run)
    assert [reading[name].mu / spent[name].mu for name in "ab"] == pytest.approx([4, 1])
    assert run.privacy()["caveats"]["a"]


@pytest.mark.parametrize(
    "kind", [kind for kind in RULES if kind not in ("custom", "battery-noise")]
)
def test_the_public_settings_rebuild_the_rule(simulate, tmp_path, kind):
    run = simulate(homes(tmp_path, kind))
    fleet, owners = public_fleet(run), list(run.customers)
    flow, _ = fleet.advance(fleet.start(), 0, run.array("load_p", columns=owners))
    assert np.array_equal(flow.draw, run.array("draw_p", columns=owners))


def test_the_swing_of_masking_noise_is_reported(simulate):
    run = simulate("masked", overrides={"time.steps": 400})
    noise = (run.array("masked_load_p") - run.array("load_p"))[:, 1:] * run.axis.step_hours
    swings = np.array(list(battery_accounts.noise_swing(run).values()))
    assert (np.ptp(noise.cumsum(axis=0), axis=0) / swings).mean() == pytest.approx(1, abs=0.25)


@pytest.mark.parametrize(
    ("rule", "message"),
    [
        (
            lambda step, memory: step.load * (math.nan if step.number == 7 else 1),
            "step 7: it returned NaN",
        ),
        (lambda step, memory: np.zeros(3), r"the shape \(3,\). Return 2 draws"),
        (lambda step, memory: 0 / (step.number - 9), "step 9: it raised ZeroDivisionError"),
        (lambda step, memory: None, "it returned None"),
        (lambda step, memory: memory.setdefault("seen", {}) or 0, r"memory\['seen'\] cannot be"),
        ("mine.py", "Only Python can give"),
    ],
)
def test_a_faulty_custom_rule_is_named(simulate, tmp_path, rule, message):
    with pytest.raises(InputError, match=message):
        simulate(homes(tmp_path, "custom", mechanism={"kind": "custom", "rule": rule}))


def test_a_custom_rule_sees_each_steps_public_series(simulate, tmp_path):
    def thrifty(step, memory):
        assert step.public.clock == step.public.seconds == 1_616_198_400 + 1_800 * step.number
        return np.where(step.public.buy < 200, 1e-3, 0) - step.public.solar_p

    tariff = {"buy": [{"price": 0.3}, {"price": 0.1, "from": "00:00", "to": "12:00"}]}
    solar = [{"pattern": "sun", "nodes": ["b"], "seed": 1}]
    data = homes(tmp_path, "custom", np.abs(loads(48, 2)), 90, 9, tariff=tariff, solar=solar)
    run = simulate(data | {"mechanism": {"kind": "custom", "rule": thrifty}})
    supply = run.array("draw_p", columns=["a", "b"]) + run.array("solar_p", columns=["a", "b"])
    assert run.array("solar_p").any()
    assert supply == pytest.approx(np.repeat([[1e-3] * 2, [0] * 2], 24, axis=0))


def test_a_custom_rule_cannot_cheat_the_physics(simulate, tmp_path):
    def greedy(step, memory):
        step.load[:] = step.charge[:] = 0
        step.batteries.capacity[:] = 1
        return 1e300

    run = simulate(homes(tmp_path, "custom", mechanism={"kind": "custom", "rule": greedy}))
    assert run.array("charge")[-1] == pytest.approx([0, 9e-3, 0, 9e-3])
    assert run.array("exposed").all() and np.array_equal(
        run.array("load_p")[:, 1], loads(192, 2)[:, 0]
    )


def test_the_manuals_rule_runs(tmp_path, monkeypatch, capsys):
    manual = (Path(__file__).parents[2] / "docs/batteries.md").read_text(encoding="utf-8")
    monkeypatch.chdir(tmp_path)
    exec(manual.partition("```python")[2].partition("```")[0], {})
    assert "mean" in capsys.readouterr().out
