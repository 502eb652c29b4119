"""Every mechanism at a new price and new sun in each step, against plain solves."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import norm

from benchmarks.baselines import ANGLES, PlainProgram
from simulator.grid.physics import grid_model
from simulator.grid.synthetic import random_feeder
from simulator.mechanisms.base import Status
from simulator.mechanisms.sampling import keyed_normals
from simulator.public_series import steady_series
from simulator.scenario.study import load_study
from simulator.solving import dispatch
from simulator.solving.policy import cost_function, tail_factor
from tests.mechanisms.test_masked import masking
from tests.support import mechanism, protection, varied_loads

GAP = 1e-4


def sunny(feeder, steps, seed, prices=(-15, 40)):
    """The feeder with solar at every other node, half of it curtailable, and some steps of it."""
    rng, count = np.random.default_rng(seed), len(feeder.nodes)
    feeder = replace(feeder, curtailable=tuple(range(1, count, 4)))
    solar_p = np.zeros((steps, count))
    solar_p[:, 1::2] = rng.uniform(-0.5, 1.5, (steps, 1)).clip(0) * feeder.load_p[1::2]
    public = steady_series(np.zeros(steps, dtype=int), 0.0, count)
    public = replace(public, price=rng.uniform(*prices, steps), solar_p=solar_p)
    load_p, load_q = varied_loads(feeder, steps, seed)
    return feeder, load_p - solar_p, load_q, public


def released(chosen, load_p, load_q, public):
    normals = keyed_normals(0, 0, *load_p.shape)
    return chosen.release(load_p, load_q, normals, np.ones(len(load_p), dtype=int), public)


def assert_optimal(objective, feasible, optimum, cost=None):
    assert np.array_equal(feasible, np.isfinite(optimum)) and feasible.any()
    scale = np.abs(objective if cost is None else cost)[feasible]
    assert (np.abs(objective - optimum)[feasible] <= GAP * scale + 1e-5).all()


def optima(plain, load_p, load_q, public, steps):
    given = (load_p, load_q, public.price, public.solar_p)
    return np.array([plain.solve(*(x[step] for x in given), warm_start=False) for step in steps])


@settings(max_examples=6)
@given(st.integers(0, 10_000), st.sampled_from([0.0, 0.7]), st.booleans())
def test_deterministic_steps_follow_price_and_sun(seed, der_share, reuse):
    feeder = random_feeder(14, seed, congested=True, der_share=der_share, tan_phi=(0, 0.6))
    feeder, load_p, load_q, public = sunny(feeder, 300 if reuse else 12, seed)
    result = released(mechanism(feeder, kind="deterministic", reuse=reuse), load_p, load_q, public)
    steps = np.linspace(0, len(load_p) - 1, 12).astype(int)
    optimum = optima(PlainProgram(feeder), load_p, load_q, public, steps)
    assert np.array_equal(result.status[steps] == Status.RELEASED, np.isfinite(optimum))
    planned = np.isfinite(optimum)
    assert result.expected_cost[steps][planned] == pytest.approx(optimum[planned], rel=GAP)
    assert result.drawn_p == pytest.approx(load_p - result.output_p + result.curtailed_p)
    assert (result.curtailed_p >= 0).all() and (result.curtailed_p <= public.solar_p + 1e-12).all()
    assert not np.delete(result.curtailed_p, feeder.curtailable, axis=1).any()


def test_solar_is_turned_down_only_when_the_price_is_below_zero(radial15):
    feeder, load_p, load_q, public = sunny(radial15, 60, 0, prices=(-5, 5))
    public.price[:10] = 0
    result = released(mechanism(feeder, kind="deterministic"), load_p, load_q, public)
    expected = np.where(public.price[:, None] < 0, public.solar_p, 0)
    at = list(feeder.curtailable)
    assert expected.any() and result.curtailed_p[:, at] == pytest.approx(expected[:, at])


def test_the_network_program_follows_price_and_sun(monkeypatch):
    feeder, load_p, load_q, public = sunny(random_feeder(14, 3, congested=True), 10, 3)
    monkeypatch.setattr(dispatch, "_FEW_DERS", 0)
    monkeypatch.setattr(dispatch, "_MOST_TERMS", 0)
    result = released(mechanism(feeder, kind="deterministic"), load_p, load_q, public)
    optimum = optima(PlainProgram(feeder), load_p, load_q, public, range(10))
    assert_optimal(result.expected_cost, result.status == Status.RELEASED, optimum)


@pytest.mark.parametrize(
    ("options", "weights", "count"),
    [
        ({}, {}, 500),
        ({"reuse": False}, {}, 8),
        ({"kind": "total-variance", "psi": 30}, {"psi": 30}, 60),
        ({"kind": "cvar"}, {"theta": 0.7}, 12),
        ({"kind": "cvar", "reuse": False}, {"theta": 0.7}, 4),
    ],
)
def test_chance_constrained_steps_follow_price_and_sun(options, weights, count):
    feeder, load_p, load_q, public = sunny(random_feeder(8, 4, congested=True), count, 4)
    public.price[1::2] = public.price[::2]
    chosen = mechanism(feeder, **options)
    limits, plans = chosen.limits, chosen.plan(*chosen.limits.given(load_p, load_q, public))
    steps = np.unique(np.linspace(0, count - 1, 10).astype(int))
    objective = plans.cost[steps]
    for k, step in enumerate(steps):
        response = plans.mixtures.response(step)
        assert not response[:, limits.solar].any()
        state = limits.response(response)
        spread = np.linalg.norm(state @ cost_function(limits, public.price[step]))
        objective[k] += weights.get("theta", 0) * tail_factor(0.1) * spread
        objective[k] += (
            weights.get("psi", 0) * np.linalg.norm(state[:, limits.flow_p], axis=0)[1:].sum()
        )
    plain = PlainProgram(feeder, chosen.protection.sigma, **weights)
    optimum = optima(plain, load_p, load_q, public, steps)
    assert_optimal(objective, plans.feasible[steps], optimum, plans.cost[steps])
    assert plans.gap.max() <= GAP
    one = chosen.moments(load_p[-1:], load_q[-1:], public[-1:])
    assert (one.cvar if weights else one.expected_cost) >= optimum[-1] - 1e-3 or "psi" in weights
    assert weights or one.expected_cost == pytest.approx(optimum[-1], rel=GAP)


def test_chords_between_prices_spare_most_solves(radial15):
    load_p, load_q = varied_loads(radial15, 3_000, 0, swing=0.1)
    price, chosen = np.random.default_rng(0).uniform(5, 25, 3_000), mechanism(radial15)
    plans = chosen.plan(np.hstack([load_p, load_q]), price)
    assert plans.solves < 600
    plain, steps = PlainProgram(radial15, chosen.protection.sigma), np.arange(2_000, 3_000, 100)
    optimum = np.array([plain.solve(load_p[k], load_q[k], price[k]) for k in steps])
    assert_optimal(plans.cost[steps], plans.feasible[steps], optimum)


def test_masking_plans_on_the_masked_gross_load_and_shows_nothing_else():
    feeder, masked_p, _, public = sunny(random_feeder(12, 2, congested=True, der_size=1.5), 40, 2)
    noise, rng = masking(feeder, "follow"), np.random.default_rng(0)
    chosen, results = mechanism(feeder, noise, kind="masked"), []
    for normals in rng.uniform(-3, 3, (2, *masked_p.shape)):
        load_p = masked_p - noise.sigma * normals
        load_q = noise.reactive.of(load_p + public.solar_p)
        results.append(chosen.release(load_p, load_q, [normals].__getitem__, None, public))
    one, other = results
    assert one.curtailed_p.any() and not np.allclose(one.output_p, other.output_p)
    for name in ("drawn_p", "drawn_q", "curtailed_p"):
        assert getattr(one, name) == pytest.approx(getattr(other, name), abs=1e-9)
    reserve = 3 * noise.sigma
    plain = PlainProgram(feeder, reserve_p=reserve, reserve_q=reserve * noise.reactive.ratio)
    masked_q, steps = noise.reactive.of(masked_p + public.solar_p), np.arange(0, 40, 4)
    optimum = optima(plain, masked_p, masked_q, public, steps)
    assert_optimal(one.expected_cost[steps], one.status[steps] == Status.RELEASED, optimum)


def test_output_perturbation_moves_the_flows_by_their_noise_and_leaves_the_solar(radial15):
    feeder, load_p, load_q, public = sunny(radial15, 200, 1)
    noise = protection(feeder, 0.1, nodes=[1, 5])
    result = released(mechanism(feeder, noise, kind="output-perturbation"), load_p, load_q, public)
    plain = released(mechanism(feeder, kind="deterministic"), load_p, load_q, public)
    flows = [grid_model(feeder).state(r.drawn_p, r.drawn_q).flow_p for r in (result, plain)]
    expected = keyed_normals(0, 0, 200, 15)(0) * noise.sigma
    assert (result.status == Status.RELEASED).sum() > 20 and result.curtailed_p.any()
    assert (flows[0] - flows[1])[:, [1, 5]] == pytest.approx(expected[:, [1, 5]], abs=1e-5)
    assert result.curtailed_p == pytest.approx(plain.curtailed_p)


CIRCUIT = """
New Circuit.lane basekv=0.4 pu=1.03 bus1=a mvasc3=20 mvasc1=20
New Line.ab a b r1=0.3 x1=0.1 r0=0.9 x0=0.3 length=0.3 normamps=45
New Line.bc b c r1=0.5 x1=0.1 r0=1.5 x0=0.3 length=0.4 normamps=30
New Load.one 1 b.1 0.23 4 0.95
New Load.two 1 b.2 0.23 3 0.9
New Load.three 1 c.1 0.23 2 0.95
New Load.four 1 c.3 0.23 3 0.98
New Load.five 1 c.2 0.23 2 0.95
Set VoltageBases=[0.4]
CalcVoltageBases
"""


def three_phase_optimum(feeder, sigma, load_p, load_q, price, solar_p):
    """The paper's (5) on the circuit's tangent, in kW, with every limit."""
    count, grid = len(feeder.nodes), grid_model(feeder)
    at_load = vars(grid.state(load_p[None], load_q[None])).values()
    by_der = vars(grid.response(-np.eye(count), -np.diag(feeder.tan_phi))).values()
    by_curtailing = vars(grid.response(np.eye(count), np.zeros((count, count)))).values()
    output, curtailed, answer = cp.Variable(count), cp.Variable(count), np.diag(-sigma)
    mean = [
        start[0] + (output @ one + curtailed @ other) / 1e3
        for start, one, other in zip(at_load, by_der, by_curtailing, strict=True)
    ]
    # A customer's own DER must make its noise, and any other may lean against it.
    response = answer + cp.multiply(1 - np.eye(count), cp.Variable((count, count))) / 1e3
    spread = [response @ one for one in by_der]

    def sides(made, flow_p, flow_q, squared):
        yield from (
            (made[..., 1:], feeder.p_max[1:], 0.01),
            (-made[..., 1:], -feeder.p_min[1:], 0.01),
        )
        yield squared[..., feeder.limited], feeder.v_max[feeder.limited] ** 2, 0.02
        yield -squared[..., feeder.limited], -(feeder.v_min[feeder.limited] ** 2), 0.02
        rated = np.flatnonzero(np.isfinite(feeder.rating))
        for a in ANGLES:
            side = np.cos(a) * flow_p[..., rated + 1] + np.sin(a) * flow_q[..., rated + 1]
            yield side, np.cos(ANGLES[0]) * feeder.rating[rated], 0.1

    sun = np.where(np.isin(np.arange(count), feeder.curtailable), solar_p, 0)
    constraints = [output[0] == 0, response[:, 0] == 0, curtailed >= 0, curtailed <= 1e3 * sun]
    for (left, bound, eta), (noisy, _, _) in zip(
        sides(output / 1e3, *mean), sides(response, *spread), strict=True
    ):
        constraints.append(1e3 * (left + norm.isf(eta) * cp.norm(noisy, axis=0) - bound) <= 0)
    cost = feeder.cost @ output + 1e3 * price * mean[0][0]
    return (
        cp.Problem(cp.Minimize(cost), constraints).solve(cp.CLARABEL, canon_backend="SCIPY") / 1e3
    )


@pytest.mark.parametrize("kind", ["deterministic", "chance-constrained"])
def test_a_three_phase_feeder_follows_price_and_sun(tmp_path, kind):
    pytest.importorskip("dss")
    (tmp_path / "lane.dss").write_text(CIRCUIT)
    data = {"feeder": {"source": tmp_path / "lane.dss"}, "ders": {"min_fraction": -1}}
    feeder, load_p, load_q, public = sunny(load_study(data).feeder, 40, 0)
    noise, steps = protection(feeder, 1.2 if kind != "deterministic" else 0), [0, 17, 38, 39]
    public.price[steps] = -8, 3, 10, 35
    for reuse in (True, False):
        chosen = mechanism(feeder, noise, kind=kind, reuse=reuse)
        some = slice(None) if reuse else steps
        plans = chosen.plan(*chosen.limits.given(load_p[some], load_q[some], public[some]))
        if reuse:
            given = (load_p, load_q, public.price, public.solar_p)
            optimum = [
                three_phase_optimum(feeder, noise.sigma, *(x[k] for x in given)) for k in steps
            ]
        assert plans.feasible.all()
        assert plans.cost[steps if reuse else slice(None)] == pytest.approx(optimum, rel=GAP)
