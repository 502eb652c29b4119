import math

import numpy as np
import pytest

import simulator
from simulator import InputError, Status
from simulator.grid.synthetic import random_feeder
from simulator.privacy.gaussian import delta_at
from tests.support import scenario

SMALL = {"epsilon": 1.0, "delta": 1e-5, "beta_fraction": 0.002}


def budgeted(kind="masked", steps=120, mechanism=(), **privacy):
    return scenario(
        steps=steps, privacy=SMALL | privacy, mechanism={"kind": kind, **dict(mechanism)}
    )


def worst_delta(run, customer, epsilon, window):
    """By brute force, from the draws and σ in the file rather than from its μ²."""
    draws, sigma, beta, floor = (
        run.frame(f"ledger/{name}")[customer].to_numpy()
        for name in ("draws", "sigma", "beta", "delta_floor")
    )
    squared = draws * (beta / np.where(draws > 0, sigma, 1)) ** 2
    spans = [slice(first, first + window) for first in range(run.steps)]
    return max(delta_at(epsilon, math.sqrt(squared[s].sum())) + floor[s].sum() for s in spans)


@pytest.mark.parametrize("kind", ["masked", "chance-constrained"])
@pytest.mark.parametrize(("scope", "window"), [({"window": "6h"}, 24), ({"scope": "run"}, 120)])
def test_calibrated_noise_lasts_and_stays_within_the_budget(simulate, kind, scope, window):
    run = simulate(budgeted(kind, mechanism={"max_draws": 2}, **scope))
    assert run.steps == 120
    assert not run.array("status").any()
    spent = worst_delta(run, "7", 1.0, window)
    assert spent <= 1e-5
    assert kind != "masked" or spent > 0.999e-5


def test_eleven_steps_fit_a_budget_for_eleven(simulate):
    run = simulate(budgeted(steps=11, scope="run"))
    assert (run.steps, run.stopped) == (11, "")
    assert 0.9999 < run.privacy().loc["7", "epsilon_within_delta"] <= 1


def test_customers_may_have_their_own_terms(simulate):
    own = {"7": {"epsilon": 0.5}, "3": {"scope": "draw"}}
    run = simulate(budgeted(window=10, per_customer=own))
    within = run.privacy(window=10)["epsilon_within_delta"]
    assert (within["7"], within["5"]) == (pytest.approx(0.5), pytest.approx(1))
    assert run.privacy(window=1).loc["3", "epsilon_within_delta"] == pytest.approx(1)


@pytest.mark.parametrize("kind", ["masked", "chance-constrained"])
def test_a_run_stops_cleanly_at_the_step_that_budget_foretold(simulate, kind):
    data = budgeted(kind, mechanism={"max_draws": 1}, cap={"epsilon": 6, "delta": 1e-5})
    run = simulate(data | {"run": {"checkpoint_steps": 8}})
    assert 8 < run.steps == simulator.budget(data)["lasts_steps"] < 120
    assert run.complete
    assert "budget" in run.stopped
    assert worst_delta(run, "7", 6, 120) <= 1e-5


def test_past_the_budget_only_that_customer_is_marked_unprotected(simulate):
    own = {"7": {"cap": {"epsilon": 3, "delta": 1e-5, "window": 20}}}
    run = simulate(budgeted(per_customer=own, on_exhausted="unprotected"))
    drawn = run.frame("ledger/draws")["7"].to_numpy()
    fit = int(drawn[:20].sum())
    assert 0 < fit < 20
    assert drawn.tolist() == ([1] * fit + [0] * (20 - fit)) * 6
    assert np.array_equal(run.array("status") == Status.BUDGET_SPENT, drawn == 0)
    assert worst_delta(run, "7", 3, 20) <= 1e-5
    assert run.privacy()["guaranteed"].to_dict() == {name: name != "7" for name in run.customers}


def test_a_redraw_that_the_budget_cannot_pay_for_is_not_made(simulate):
    # A δ this large, on one line, leaves the reserve low enough for some draws to be rejected.
    own = {"epsilon": 0.1, "delta": 0.2, "window": 1, "draws_per_step": 1, "beta_fraction": 0.02}
    data = budgeted("chance-constrained", 60_000, **own)
    run = simulate(data, overrides={"feeder.source": random_feeder(2, 0)})
    assert run.array("steps/draws").max() == 1
    assert set(run.array("status")) == {Status.RELEASED, Status.VIOLATED}
    assert not run.privacy()["unprotected_steps"].any()


@pytest.mark.parametrize(("policy", "steps"), [("stop", 0), ("unprotected", 120)])
def test_a_budget_of_zero_allows_no_draw(simulate, policy, steps):
    run = simulate(budgeted(cap={"epsilon": 0, "delta": 0.5}, on_exhausted=policy))
    assert run.steps == steps
    assert (run.privacy()["draws"] == 0).all()
    assert (run.privacy()["unprotected_steps"] == steps).all()


@pytest.mark.parametrize("kind", ["masked", "chance-constrained"])
def test_the_largest_beta_is_feasible_and_a_little_more_is_not(kind):
    data = budgeted(kind, beta_fraction=0.1)
    answer = simulator.budget(data, epsilon=2, horizon=10_000_000)["for_horizon"]
    assert not answer["feasible"]
    longer = {"privacy.epsilon": 2, "privacy.window": 10_000_000}
    largest = answer["largest_beta_fraction"]
    plan = simulator.solve(data, overrides=longer | {"privacy.beta_fraction": largest})
    assert plan["expected_cost"] == pytest.approx(answer["cost_at_largest_beta"])
    with pytest.raises(simulator.InfeasibleError):
        simulator.solve(data, overrides=longer | {"privacy.beta_fraction": largest * 1.01})


def test_the_noise_that_budget_asks_for_is_what_a_run_uses(simulate):
    answer = simulator.budget(budgeted(), horizon="1d")["customers"]["7"]
    run = simulate(budgeted(window="1d"))
    assert answer["needed_sigma_mw"] == pytest.approx(run.frame("sigma")["7"].iloc[0])
    spent = run.privacy(window="1d").loc["7"]
    assert answer["detection_rate"] == pytest.approx(spent["detection_rate"])


@pytest.mark.parametrize("asked", [{"epsilon": -1}, {"delta": math.nan}, {"horizon": "soon"}])
def test_budget_refuses_nonsense(asked):
    with pytest.raises(InputError, match=r"budget's|horizon"):
        simulator.budget(budgeted(), **asked)
