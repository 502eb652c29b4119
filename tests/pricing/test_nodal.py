"""Nodal prices against finite differences, and what they may depend on."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks.baselines import PlainProgram
from simulator import Status
from simulator.engine.conditions import Conditions
from simulator.engine.pipeline import Pipeline
from simulator.grid.physics import grid_model
from simulator.grid.synthetic import random_feeder
from simulator.pricing.nodal import nodal_prices
from simulator.scenario.study import load_study
from simulator.solving import dispatch
from tests.solving.test_prices_and_sun import CIRCUIT, sunny
from tests.store.support import break_off, contents, finish, short
from tests.support import PAPER_PRIVACY, mechanism, protection, scenario, varied_loads

PARTS = ("truth/price_energy", "truth/price_congestion", "truth/price_voltage")
CONGESTED = {"source": "radial15", "rating_scale": 0.25, "export": True}
PRICED = {"prices": True, "checkpoint_steps": 4, "measure_steps": 0}


def priced(chosen, load_p, load_q, public):
    nonprivate = mechanism(chosen.limits.feeder, kind="deterministic")
    return nodal_prices(chosen, nonprivate, load_p, load_q, None, public)


def assert_slopes(prices, cost, load_p, nodes):
    """Each price is within 0.5% of the range between the cost's two one-sided differences."""
    size, here = 1e-3 * np.abs(load_p).mean(), cost(load_p)
    for node in nodes:
        change = size * np.eye(len(load_p))[node]
        sides = (here - cost(load_p - change)) / size, (cost(load_p + change) - here) / size
        slack = 0.005 * abs(prices[node]) + 1e-3  # the plain solve's own error, where a price is 0
        assert min(sides) - slack <= prices[node] <= max(sides) + slack


def assert_match(found, plain, load_p, load_q, public, steps):
    for step in steps:
        others = load_q[step], public.price[step], public.solar_p[step]

        def cost(load, others=others):
            return plain.solve(load, *others, warm_start=False)

        if np.isinf(cost(load_p[step])):
            assert all(np.isnan(part[step]).all() for part in vars(found).values())
        else:
            order = np.argsort(np.abs(found.total[step] - public.price[step]))
            assert_slopes(found.total[step], cost, load_p[step], order[[0, -3, -1]])


def most_congested(found):
    return [np.nanargmax(np.abs(part).sum(axis=1)) for part in (found.congestion, found.voltage)]


@settings(max_examples=5)
@given(st.integers(0, 10_000), st.sampled_from([0.5, 1.0]))
def test_linear_prices_are_the_slopes_of_a_plain_solve(seed, der_share):
    feeder = random_feeder(12, seed, congested=True, der_share=der_share, tan_phi=(0, 0.6))
    feeder, *steps = sunny(feeder, 80, seed)
    found = priced(mechanism(feeder, kind="deterministic"), *steps)
    assert_match(found, PlainProgram(feeder), *steps, [0, 79])


def test_the_network_program_gives_the_same_parts(monkeypatch):
    feeder, *steps = sunny(random_feeder(14, 3, congested=True), 10, 3)
    usual = priced(mechanism(feeder, kind="deterministic"), *steps)
    monkeypatch.setattr(dispatch, "_FEW_DERS", 0)
    monkeypatch.setattr(dispatch, "_MOST_TERMS", 0)
    other = priced(mechanism(feeder, kind="deterministic"), *steps)
    assert usual.congestion.any() and usual.voltage.any()
    for name, part in vars(usual).items():
        assert getattr(other, name) == pytest.approx(part, abs=1e-5, nan_ok=True)


@pytest.mark.parametrize(
    ("options", "weights", "count"),
    [
        ({}, {}, 60),
        ({"kind": "total-variance", "psi": 30}, {"psi": 30}, 12),
        ({"kind": "cvar"}, {"theta": 0.7}, 8),
    ],
)
def test_conic_prices_are_the_slopes_of_a_plain_solve(options, weights, count):
    feeder, *steps = sunny(random_feeder(8, 4, congested=True), count, 4)
    steps[0][-1] *= 20  # no plan
    chosen = mechanism(feeder, **options)
    found = priced(chosen, *steps)
    assert np.nanmax(np.abs(found.congestion)) > 1 and np.isnan(found.total[-1]).all()
    plain = PlainProgram(feeder, chosen.protection.sigma, **weights)
    assert_match(found, plain, *steps, [*most_congested(found), count - 1])


@pytest.mark.parametrize(
    ("limit", "part"),
    [({"rating": 1.0}, "congestion"), ({"v_max": 1.0001}, "voltage"), ({"p_min": 0.0}, "energy")],
)
def test_each_limit_goes_to_its_own_part(limit, part):
    """One limit holds back a cheap DER, which lowers the price at its node."""
    feeder = random_feeder(2, 0, export=True)
    feeder = replace(feeder, **{k: np.full_like(getattr(feeder, k), v) for k, v in limit.items()})
    found = priced(mechanism(feeder, kind="deterministic"), *feeder.nominal_loads, None)
    expected = {"energy": 20.0, "congestion": 0.0, "voltage": 0.0}
    price = found.total[0, 1]
    expected[part] += price - 20
    assert {name: values[0, 1] for name, values in vars(found).items()} == pytest.approx(expected)
    assert price < 19 and (part != "energy" or price == pytest.approx(feeder.cost[1]))


@pytest.mark.parametrize("kind", ["deterministic", "chance-constrained"])
def test_three_phase_prices_are_slopes_of_the_stored_cost_with_its_losses(tmp_path, kind):
    pytest.importorskip("dss")
    (tmp_path / "lane.dss").write_text(CIRCUIT)
    data = {"feeder": {"source": tmp_path / "lane.dss"}, "ders": {"min_fraction": -1}}
    feeder, load_p, load_q, public = sunny(load_study(data).feeder, 4, 0)
    public.price[:] = -8, 3, 11, 35
    chosen = mechanism(feeder, protection(feeder), kind=kind)
    found = priced(chosen, load_p, load_q, public)
    assert found.congestion.any() and np.ptp(found.energy, axis=1).min() > 0.01
    for k in range(4):

        def cost(load, k=k):
            return chosen.moments(load[None], load_q[[k]], public[[k]]).expected_cost

        assert_slopes(found.total[k], cost, load_p[k], range(len(feeder.nodes)))


@pytest.fixture(scope="module")
def ieee13(shared):
    pytest.importorskip("dss")
    source = next((shared / "opendss").rglob("IEEE13Nodeckt.dss"))
    return load_study({"feeder": {"source": source}, "ders": {}}).feeder


def test_losses_count_where_the_noise_policy_moves_with_the_load(ieee13):
    """More limits bind here than DERs are free, and holding the policy fixed is out by 5%."""
    chosen = mechanism(ieee13, protection(ieee13, 3.7, 0.02))
    load_p, load_q = varied_loads(ieee13, 1, 0, 0.15)

    def cost(load):
        return chosen.moments(load[None], load_q).expected_cost

    assert_slopes(priced(chosen, load_p, load_q, None).total[0], cost, load_p[0], [4, 10, 15])


@pytest.mark.parametrize("level", [-1.0, 0.3, 2.0])
def test_marginal_losses_follow_regulators_and_their_ends(ieee13, level):
    grid, drawn = grid_model(ieee13), level * np.hstack(ieee13.nominal_loads)
    change = 1e-5 * np.eye(drawn.size)
    above, below = (grid.extra_supply(*np.hsplit(drawn + c, 2)) for c in (change, -change))
    slopes = grid.extra_slopes(*np.hsplit(drawn, 2))[0]
    assert slopes == pytest.approx((above - below) / 2e-5, abs=1e-5)


def test_a_run_stores_prices_that_follow_events_and_the_clock(simulate):
    windows = [{"price": 30}, {"price": 5, "from": "00:30", "to": "01:00"}]
    events = [
        {"kind": "derating", "node": "13", "factor": 0.3, "at": 4, "until": 6},
        {"kind": "outage", "node": "14", "at": 5, "until": 6},
        {"kind": "outage", "node": "13", "at": 5, "until": 6},
    ]
    feeder = CONGESTED | {"substation_cost": windows}
    run = simulate(
        short(8, feeder=feeder, mechanism={"kind": "deterministic"}, events=events, run=PRICED)
    )
    prices, load_p, load_q = map(run.array, ("truth/price", "truth/load_p", "truth/load_q"))
    assert np.array_equal(prices, sum(map(run.array, PARTS)), equal_nan=True)
    assert np.array_equal(np.isnan(prices).any(axis=1), run.array("status") == Status.NO_PLAN)
    assert np.isnan(prices[5]).all()
    derated = replace(run.feeder, rating=run.feeder.rating * np.where(np.arange(14) == 12, 0.3, 1))
    for step, at_step, price in ((1, run.feeder, 30), (2, run.feeder, 5), (4, derated, 30)):
        plain = PlainProgram(at_step)

        def cost(load, plain=plain, others=(load_q[step], price)):
            return plain.solve(load, *others)

        assert_slopes(prices[step], cost, load_p[step], [0, 5, 12, 14])


def own_function(batch):
    return batch.dispatch(batch.load_p + batch.sigma * batch.normals(), reserve_p=4 * batch.sigma)


@pytest.mark.parametrize(
    "sections",
    [
        {"mechanism": {"kind": "masked"}},
        {"mechanism": {"kind": "chance-constrained"}, "privacy": PAPER_PRIVACY},
        {"mechanism": {"kind": "output-perturbation"}},
        {"mechanism": {"kind": "custom", "function": own_function}},
    ],
)
def test_prices_change_no_release_and_survive_a_resume(tmp_path, sections):
    data = short(8, feeder=CONGESTED, run=PRICED, **sections)
    whole = contents(finish(data, tmp_path / "whole.h5"))
    break_off(data, tmp_path / "resumed.h5", 1)
    assert contents(finish(data, tmp_path / "resumed.h5", resume=True)) == whole
    plain = contents(finish(data, tmp_path / "plain.h5", overrides={"run.prices": False}))
    series = [name for name in plain if "@" not in name]
    assert all(plain[name] == whole[name] for name in series)
    assert {name for name in whole if "@" not in name} - set(series) == {"truth/price", *PARTS}


def ahead(study, load_p, normals=None):
    """The pipeline's results for these loads, and this noise."""
    pipeline, batch = Pipeline(study), study.batch(0, study.axis.steps)
    if normals is not None:
        pipeline.dispatch.normals = lambda *_: lambda _: normals
    batch = replace(batch, gross_p=load_p, load_q=study.customers.reactive.of(load_p))
    return pipeline.ahead(Conditions(tuple(study.customers.beta)), batch)


def test_masked_prices_show_nothing_but_the_masked_loads():
    """Not even a DER that saturates, which only the true load can cause, moves them."""
    study = load_study(short(96, feeder=CONGESTED, run=PRICED))
    sigma, rng = study.customers.protection().sigma, np.random.default_rng(0)
    masked_p = np.round(study.batch(0, 96).load_p * 1024) / 1024
    masked_p[0] *= 20  # no plan
    noises = rng.standard_normal((2, 96, 15)) * np.array([1, 6])[:, None, None]
    one, other = (ahead(study, masked_p - sigma * normals, normals) for normals in noises)
    assert Status.SATURATED in other.dispatched.release.status
    assert np.isnan(one.prices.total[0]).all()
    assert len(np.unique(one.prices.total[1:].round(2), axis=0)) > 3
    for name, part in vars(one.prices).items():
        assert np.array_equal(part, getattr(other.prices, name), equal_nan=True)


def test_prices_under_a_battery_rule_show_nothing_but_the_draws():
    sections = {"feeder": CONGESTED, "privacy": None, "run": PRICED}
    batteries = {"capacity_kwh": 200_000, "power_kw": 10_000, "round_trip": 1.0}
    rule = {"kind": "scheduled", "period": "6h"}
    hidden = load_study(scenario(steps=24, mechanism=rule, batteries=batteries, **sections))
    bare = load_study(scenario(steps=24, mechanism={"kind": "deterministic"}, **sections))
    load_p = np.random.default_rng(0).integers(0, 8, (24, 15)) / 2 * (hidden.feeder.load_p > 0)
    one, other = ahead(hidden, load_p), ahead(hidden, load_p[::-1].copy())
    assert not one.metered.homes.exposed.any() and one.prices.congestion.any()
    assert np.array_equal(one.prices.total, other.prices.total)
    one, other = ahead(bare, load_p), ahead(bare, load_p[::-1].copy())
    assert not np.allclose(one.prices.total, other.prices.total, equal_nan=True)
