from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import norm

import simulator
from benchmarks.baselines import PlainProgram
from simulator import InfeasibleError, Status
from simulator.grid.ac import ac_flow
from simulator.grid.lindistflow import LinDistFlow
from simulator.grid.synthetic import random_feeder
from simulator.mechanisms.base import Reactive
from tests.support import mechanism, nominal, protection, release, scenario, varied_loads


def masking(feeder, reactive="fixed", z=3.0, fraction=0.05):
    noise, count = protection(feeder, 1.5, fraction), len(feeder.nodes)
    zero = np.zeros(count)
    ratio = np.r_[0, feeder.load_q[1:] / feeder.load_p[1:]]
    rule = {
        "fixed": noise.reactive,
        "follow": Reactive(ratio, zero, zero > 0),
        "metered": Reactive(zero, zero, zero == 0),
    }[reactive]
    sigma_q = noise.sigma * ratio * (reactive == "metered")
    return replace(noise, reserve=zero + z, reactive=rule, sigma_q=sigma_q)


@settings(max_examples=12)
@given(st.integers(0, 10_000), st.sampled_from(["fixed", "follow", "metered"]))
def test_two_true_loads_with_one_masked_load_look_identical_on_the_grid(seed, reactive):
    feeder = random_feeder(12, seed, congested=True, der_size=1.5)
    noise, rng = masking(feeder, reactive), np.random.default_rng(seed)
    masked_p, masked_q = varied_loads(feeder, 120, seed, swing=0.6)  # some have no feasible plan
    seen = []
    for _ in range(2):
        draws = [rng.uniform(-3, 3, masked_p.shape) for _ in range(2)]
        load_p = masked_p - noise.sigma * draws[0]
        load_q = masked_q - noise.sigma_q * draws[1]
        load_q = load_q if reactive == "metered" else noise.reactive.of(load_p)
        chosen = mechanism(feeder, noise, kind="masked")
        result = chosen.release(load_p, load_q, draws.__getitem__, np.ones(120, dtype=int))
        assert load_p - result.output_p == pytest.approx(result.drawn_p, abs=1e-12)
        assert load_q - result.output_q == pytest.approx(result.drawn_q, abs=1e-12)
        state = LinDistFlow(feeder).state(result.drawn_p, result.drawn_q)
        seen.append(np.hstack([state.flow_p, state.flow_q, state.voltage, result.status[:, None]]))
    assert np.abs(seen[0] - seen[1]).max() < 1e-9


def test_the_same_masked_load_gives_the_same_bits_in_ac_too(radial15):
    noise, (masked_p, masked_q) = masking(radial15, "metered"), varied_loads(radial15, 50, 0)
    chosen = mechanism(radial15, noise, kind="masked")
    one, other = (
        chosen.realise(masked_p + k * noise.sigma, masked_q - k * noise.sigma_q, masked_p, masked_q)
        for k in (-2.0, 1.0)
    )
    assert not np.allclose(one.output_p, other.output_p)
    voltages = (ac_flow(radial15, r.drawn_p, r.drawn_q).voltage for r in (one, other))
    assert np.array_equal(*voltages)


def test_each_plan_is_the_optimum_for_its_masked_load():
    feeder = random_feeder(15, 2, congested=True)
    noise, (load_p, load_q) = masking(feeder), varied_loads(feeder, 200, 2, swing=0.1)
    load_q[:] = feeder.load_q
    result = release(mechanism(feeder, noise, kind="masked"), load_p, load_q)
    plain = PlainProgram(feeder, reserve_p=3 * noise.sigma)
    for step in range(0, 200, 10):
        optimum = plain.solve(result.details["masked_load_p"][step], load_q[step])
        assert result.expected_cost[step] == pytest.approx(optimum, rel=1e-4)


def test_a_der_saturates_only_beyond_its_reserve_and_stays_within_its_limits(radial15):
    noise, loads = masking(radial15, z=2.5), nominal(radial15, 20_000)
    result = release(mechanism(radial15, noise, kind="masked"), *loads)
    beyond = (np.abs(result.details["masked_load_p"] - loads[0]) > 2.5 * noise.sigma).any(axis=1)
    saturated = result.status == Status.SATURATED
    assert not (saturated & ~beyond).any()
    assert 0.01 < saturated.mean() < 14 * 2 * norm.cdf(-2.5)
    assert (result.output_p >= 0).all()
    assert (result.output_p[:, 1:] <= 8).all()
    assert loads[0] - result.output_p == pytest.approx(result.drawn_p, abs=1e-12)
    assert not result.violation[~saturated].any()


def test_a_der_too_small_for_its_reserve_is_named(radial15):
    noise = masking(radial15)
    noise.sigma[9] = 2.0
    with pytest.raises(InfeasibleError, match=r"customer '9'.*too small"):
        mechanism(radial15, noise, kind="masked")


def test_the_cost_on_the_published_feeder(shared):
    privacy = {"epsilon": 1, "delta": 1 / 14, "beta_fraction": 0.1}
    data = scenario(shared / "feeder15", privacy=privacy, mechanism={"kind": "masked"})
    assert 428 < simulator.solve(data)["expected_cost"] <= 445
