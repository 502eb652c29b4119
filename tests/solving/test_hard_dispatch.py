"""Dispatch where many limits break, where costs tie, and where a solver fails."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linprog

from benchmarks.baselines import PlainProgram
from simulator.grid.synthetic import random_feeder
from simulator.solving import dispatch, dual_simplex, programs
from simulator.solving.dual_simplex import BREACH_PRICE, Bases, Programs
from tests.support import mechanism, varied_loads


@settings(max_examples=40)
@given(st.integers(0, 10_000), st.integers(1, 12), st.integers(1, 9))
def test_the_dual_simplex_finds_scipys_optimum_from_any_basis(seed, rows, columns):
    rng, steps = np.random.default_rng(seed), 4
    matrix = rng.integers(-2, 3, (rows, columns)).astype(float)  # many ties, and dependent rows
    cost, lower = rng.normal(size=(steps, columns)), -rng.integers(0, 3, (steps, columns)) * 1.0
    lps = Programs(matrix, rng.integers(-3, 5, (steps, rows)) * 1.0, cost, lower, np.ones(columns))
    bases = dual_simplex.solve(lps, Bases.empty(1, rows, columns), np.zeros(steps, int), cost, 99)[
        2
    ]
    x, duals, _ = dual_simplex.solve(lps, bases, np.roll(np.arange(steps), 1), cost, 99)
    for k, right in enumerate(lps.right):
        box = [*((low, 1) for low in lower[k]), *[(0, None)] * rows]
        prices = np.r_[cost[k], np.full(rows, BREACH_PRICE)]
        best = linprog(prices, np.hstack([matrix, -np.eye(rows)]), right, bounds=box).fun
        assert prices @ np.r_[x[k], (matrix @ x[k] - right).clip(0)] == pytest.approx(
            best, abs=1e-6
        )
        reduced = cost[k] + duals[k] @ matrix
        bound = np.minimum(reduced * lower[k], reduced).sum() - duals[k] @ right
        assert bound == pytest.approx(best, abs=1e-6)


def overloaded(nodes):
    """A long line with small DERs, at loads from light to far more than its voltages bear."""
    feeder = random_feeder(nodes, 1, der_size=0.3)
    impedance = np.full(nodes - 1, 0.1 / nodes**2)
    feeder = replace(
        feeder,
        parent=np.arange(-1, nodes - 1),
        resistance=impedance,
        reactance=impedance,
        rating=np.full(nodes - 1, np.inf),
    )
    level = np.array([0.2, 0.5, 3, 6])[:, None]
    return feeder, np.hstack([level * feeder.load_p, level * feeder.load_q])


@pytest.mark.parametrize("reuse", [True, False])
def test_a_step_that_breaks_most_limits_holds_few_of_them(monkeypatch, reuse):
    feeder, inputs = overloaded(150)
    chosen = mechanism(feeder, kind="deterministic", reuse=reuse)
    monkeypatch.setattr(dispatch, "_MOST_BREACHES", 5)
    plans, plain = chosen.plan(inputs), PlainProgram(feeder)
    optima = [plain.solve(*np.hsplit(x, 2), warm_start=False) for x in inputs]
    assert plans.feasible.tolist() == np.isfinite(optima).tolist() == [True, True, False, False]
    assert plans.cost[:2] == pytest.approx(optima[:2], rel=1e-4)
    assert np.isnan(plans.gap[-1])  # since some broken limits were never held
    assert plans.output[-1] == pytest.approx(chosen.limits.upper)  # which breaks each least


@pytest.mark.parametrize("failing", [("simplex",), ("cvxpy",), ("simplex", "highs")])
def test_a_solver_that_fails_never_ends_a_batch(monkeypatch, failing):
    feeder = random_feeder(12, 5, congested=True)
    inputs = np.hstack(varied_loads(feeder, 6, 5))
    expected = mechanism(feeder, kind="deterministic").plan(inputs)
    if "simplex" in failing:
        monkeypatch.setattr(dual_simplex._Tableau, "pivot", lambda self, steps: None)
    if "highs" in failing:
        monkeypatch.setattr(dispatch, "solve_elastic", lambda program: None)
    monkeypatch.setattr(programs, "solve_quietly", lambda *_: "solver_error")
    plans = mechanism(feeder, kind="deterministic", reuse="cvxpy" not in failing).plan(inputs)
    if "highs" in failing:
        assert expected.feasible.all() and not plans.feasible.any()
    else:
        assert plans.feasible.all() and plans.cost == pytest.approx(expected.cost, rel=1e-4)


def test_of_equally_cheap_dispatches_a_step_gets_the_same_in_any_batch():
    feeder = random_feeder(15, 1, congested=True)
    feeder = replace(feeder, cost=np.r_[20.0, np.full(14, 10.0)])
    inputs, chosen = (
        np.hstack(varied_loads(feeder, 150, 1)),
        mechanism(feeder, kind="deterministic"),
    )
    assert chosen.plan(inputs).output == pytest.approx(chosen.plan(inputs[::-1]).output[::-1])


@pytest.mark.parametrize("kind", ["deterministic", "chance-constrained"])
def test_ders_with_no_upper_limit_get_a_proved_plan(kind):
    feeder = random_feeder(8, 2, congested=True)
    unlimited = np.full(8, np.inf)
    feeder = replace(feeder, p_max=unlimited, q_max=unlimited)
    inputs, chosen = np.hstack(varied_loads(feeder, 30, 2)), mechanism(feeder, kind=kind)
    plans = chosen.plan(inputs)
    plain = PlainProgram(feeder, None if kind == "deterministic" else chosen.protection.sigma)
    assert plans.feasible.all() and plans.gap.max() <= 1e-4
    assert plans.cost[-1] == pytest.approx(plain.solve(*np.hsplit(inputs[-1], 2)), rel=1e-4)


def test_a_masked_run_on_which_highs_gave_up_finishes(simulate, shared):
    pytest.importorskip("dss")
    run = simulate(shared / "cases" / "opendss" / "masked-solver-fails" / "scenario.toml")
    assert (
        run.steps == 4
        and (run.array("violation") > 0).tolist() == (run.array("status") == 1).tolist()
    )
