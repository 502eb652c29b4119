"""The methods for large programs, on programs small enough for a plain solve."""

from dataclasses import replace

import numpy as np
import pytest

from benchmarks.baselines import PlainProgram
from simulator.grid.synthetic import random_feeder
from simulator.solving import compiled, conic, dispatch
from simulator.solving.limits import Limits
from tests.solving.test_reuse import assert_optimal, protectable, shuffled
from tests.support import mechanism, nominal, protection, varied_loads


@pytest.fixture
def structured(monkeypatch):
    """Every program goes to the structured method, and none may fall back."""
    monkeypatch.setattr(conic, "_LARGE", 0)
    monkeypatch.setattr(conic, "_PER_DER", 0)
    monkeypatch.setattr(compiled, "Compiled", None)


@pytest.mark.parametrize(
    ("seed", "options", "weights"),
    [
        (1, {}, {}),
        (2, {"kind": "cvar"}, {"theta": 0.7}),
        (3, {"kind": "total-variance", "psi": 30}, {"psi": 30}),
    ],
)
def test_each_cut_is_tight_at_its_own_load_and_below_every_optimum(
    structured, seed, options, weights
):
    feeder = random_feeder(10, seed, congested=True, der_share=0.8, tan_phi=(0.1, 0.6))
    feeder = shuffled(feeder, seed)
    noise = protection(feeder, nodes=protectable(feeder, seed))
    chosen, inputs = mechanism(feeder, noise, **options), np.hstack(varied_loads(feeder, 5, seed))
    plain, limits = PlainProgram(feeder, noise.sigma, **weights), chosen.limits
    price = feeder.cost[0]
    optima = np.array([plain.solve(*np.hsplit(x, 2)) for x in inputs])
    optima -= limits.base_cost(inputs, price)
    assert np.isfinite(optima).any()
    for given, optimum in zip(inputs, optima, strict=True):
        found = chosen.solver.solve(given, price, chosen.anchor.rows, chosen.anchor.responding)
        assert (found.policy is None) == np.isinf(optimum)
        if found.policy is not None:
            objective = found.output @ limits.premium(price) + found.policy.penalty
            assert [objective, found.cut.at(given)] == pytest.approx([optimum] * 2, abs=2e-4)
            assert (found.cut.at(inputs) <= optima + 2e-5).all()


def test_target_variance_costs_the_same_on_either_solver(radial15, request):
    def objective():
        chosen = mechanism(radial15, kind="target-variance", psi=30)
        output, policy = chosen.require_plan(*nominal(radial15))
        return output[0] @ chosen.limits.premium(radial15.cost[0]) + policy.penalty

    expected = objective()
    request.getfixturevalue("structured")
    assert objective() == pytest.approx(expected, abs=1e-4)


def test_the_structured_method_refuses_only_loads_with_no_plan(structured, radial15):
    level = np.linspace(0.05, 0.6, 60)[:, None]
    load_p, load_q, noise = (
        level * radial15.load_p,
        level * radial15.load_q,
        protection(radial15, 2.4),
    )
    plans = mechanism(radial15, noise).plan(np.hstack([load_p, load_q]))
    edge, plain = plans.feasible.argmax(), PlainProgram(radial15, noise.sigma)
    assert edge > 5 and plans.feasible[edge:].all()
    assert [np.isfinite(plain.solve(load_p[k], load_q[k])) for k in (edge - 1, edge)] == [
        False,
        True,
    ]


@pytest.mark.parametrize("der_share", [0.5, 1.0])
def test_the_network_program_agrees_with_plain_and_dense_solves(monkeypatch, der_share):
    feeder = random_feeder(25, 3, congested=True, der_share=der_share, tan_phi=(0, 0.6))
    feeder = shuffled(feeder, 3)
    load_p, load_q = varied_loads(feeder, 8, 3)
    load_p[-1] *= 9
    inputs, chosen = np.hstack([load_p, load_q]), mechanism(feeder, kind="deterministic")
    dense = chosen.plan(inputs)
    monkeypatch.setattr(dispatch, "_FEW_DERS", 0)
    monkeypatch.setattr(dispatch, "_MOST_TERMS", 0)
    plans, plain = chosen.plan(inputs), PlainProgram(feeder)
    optimum = np.array([plain.solve(*np.hsplit(x, 2), warm_start=False) for x in inputs])
    cost = np.where(plans.feasible, plans.cost, np.inf)
    assert_optimal(cost, cost, optimum)
    assert plans.feasible.any() and not plans.feasible[-1]
    assert plans.cost == pytest.approx(dense.cost, rel=1e-4)
    assert plans.gap.max() < 1e-4


def test_a_long_chain_holds_few_dense_rows_however_many_limits_bind():
    feeder = random_feeder(1_500, 0)
    rating = 0.3 * np.cumsum(feeder.load_p[:0:-1])[::-1]
    feeder = replace(
        feeder,
        parent=np.arange(-1, 1_499),
        rating=rating,
        resistance=0 * rating,
        reactance=0 * rating,
    )
    limits = Limits(replace(feeder, cost=np.r_[1.0, feeder.cost[1:] + np.arange(1_499)]))
    inputs = np.hstack(nominal(feeder))
    plans = dispatch.plan_dispatch(
        limits, inputs, limits.prices(1), 1e-4, (limits.lower, limits.upper)
    )
    excess = limits.values(limits.state(plans.output, inputs))[0] - limits.bound
    assert plans.feasible.all() and plans.gap[0] < 1e-4
    assert (excess[len(limits.der_rows) :] > -1e-6).sum() > 500 > 2 * len(limits._known_rows)


def test_a_repeated_load_is_solved_once_though_its_gap_cannot_be_proved(radial15):
    chosen = mechanism(radial15, kind="total-variance", psi=1e7, gap=1e-8)
    plans = chosen.plan(np.hstack(nominal(radial15, 50)))
    assert plans.feasible.all() and plans.gap.min() > 1e-8
    assert plans.solves == 1
