"""Attacks on homes with batteries."""

import numpy as np
import pytest

import simulator
from simulator.adversary import attack, observe
from simulator.adversary.attacks.estimates import estimates
from simulator.adversary.attacks.unmasking import unmask
from simulator.batteries.physics import Batteries
from simulator.batteries.rule import Fleet
from simulator.mechanisms.kinds import KINDS, ONE_CHANGE

STEPS = {"time.steps": 48 * 40}


def secrets(path, home, *names):
    with simulator.open_run(path) as run:
        return [run.array(name, columns=[home])[:, 0] for name in names]


@pytest.mark.parametrize(("home", "steps"), [("1", 48), ("14", 48), ("1", 24)])
def test_scheduled_gives_away_the_charge_at_each_boundary(run_file, home, steps):
    """To its rounding of 1 Wh, until a plan of zero leaves the charge open."""
    path = run_file("street", STEPS | {"mechanism.period": str(steps)})
    charge, exposed, draw = secrets(path, home, "charge", "exposed", "draw_p")
    closing = estimates(observe(path, "own-meter", home)).unmasked.clues[2]
    error = np.abs(closing[::steps] - charge[steps - 1 :: steps])[:-1]
    exact = np.flatnonzero(np.r_[draw[steps::steps], 0] == 0)[0]
    assert exact > 10
    assert home != "14" or exposed[: exact * steps].any()
    assert error[:exact].max() < 2e-6


def test_stand_ins_draw_and_the_sun_give_away_the_mean_load(run_file):
    path = run_file("street-solar", {"time.steps": 48 * 56})
    load, solar = secrets(path, "1", "load_p", "solar_p")
    use = estimates(observe(path, "own-meter", "1")).unmasked.use
    assert use.mean() == pytest.approx((load + solar).mean(), rel=0.05)


def test_filtering_takes_out_most_of_the_batterys_noise(run_file):
    path = run_file("street-noise", STEPS | {"seed": 1})
    scores = attack(path, "own-meter", "1", "reconstruction").scores["reconstruction"]
    raw, filtered = (scores["methods"][name]["rmse_mw"] for name in ("balance", "battery"))
    assert raw == pytest.approx(np.sqrt(np.mean(secrets(path, "1", "battery_p")[0] ** 2)))
    assert filtered < min(0.6 * raw, scores["load_std_mw"])


@pytest.mark.parametrize("kind", ["best_effort", "stepping"])
def test_the_length_of_a_hold_gives_away_the_mean_load(kind):
    """Loads that swap between two levels each hour, too fast for the battery to fill or empty."""
    sizes = np.array([[0.0135], [0.005], [0.005], [0.0], [1.0], [0.0004]])
    fleet, load = Fleet(Batteries(*sizes, 1 / 12), kind), np.tile(np.repeat([2e-4, 1e-3], 12), 240)
    draw = fleet.advance(fleet.start(), 0, load[:, None])[0].draw[:, 0]
    assert np.median(np.abs(draw - load.mean())) > 3e-4
    assert np.median(np.abs(unmask(fleet, draw, 0).use - load.mean())) < 3e-5


@pytest.mark.parametrize("kind", [name for name, one in KINDS.items() if one.meter])
def test_every_attack_runs_or_says_why_not(run_file, kind):
    mechanism = {"kind": kind} | ({"rule": steady} if kind == "custom" else {})
    scenario = "street-noise" if KINDS[kind].hides == ONE_CHANGE else "street"
    path = run_file(scenario, {"time.steps": 96, "mechanism": mechanism})
    scores = attack(path, "substation", "3", others_known=True, appliances="oven").scores
    load, draw = secrets(path, "3", "load_p", "draw_p")
    # With the others known, the substation shows the draw, and the load without the battery.
    balance = scores["reconstruction"]["methods"]["balance"]
    assert balance["rmse_mw"] == pytest.approx(np.sqrt(np.mean((load - draw) ** 2)))
    assert balance["nonprivate_rmse_mw"] < 1e-12
    assert "lines_found" in scores["periodicity"]
    assert "battery" in scores["distinguishing"]["skipped"]


def steady(step, memory):
    return step.batteries.nominal_load
