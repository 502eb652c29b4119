from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import binom, kstest

from simulator import InfeasibleError, InputError, Status
from simulator.grid.lindistflow import LinDistFlow
from simulator.grid.synthetic import random_feeder
from simulator.mechanisms.sampling import keyed_normals
from tests.support import mechanism, nominal, protection, release, varied_loads

KINDS = ["chance-constrained", "total-variance", "target-variance", "cvar"]


def violation_rates(feeder, result):
    """The share of draws that break each single limit, by the η that governs it."""
    state = LinDistFlow(feeder).state(result.drawn_p, result.drawn_q)
    made_p = np.column_stack([state.flow_p[:, 0], result.output_p[:, 1:]])
    made_q = np.column_stack([state.flow_q[:, 0], result.output_q[:, 1:]])
    flow, side = (state.flow_p + 1j * state.flow_q)[:, 1:], feeder.rating * np.cos(np.pi / 12)
    excess = {
        0.01: [
            made_p - feeder.p_max,
            feeder.p_min - made_p,
            made_q - feeder.q_max,
            feeder.q_min - made_q,
        ],
        0.02: [state.voltage - feeder.v_max, feeder.v_min - state.voltage],
        0.10: [(flow * np.exp(-1j * np.radians(a))).real - side for a in range(15, 360, 30)],
    }
    return {eta: (np.hstack(parts) > 1e-7).mean(axis=0) for eta, parts in excess.items()}


@pytest.fixture
def tight(radial15):
    """The cheapest DER exports into a thin line."""
    rating = radial15.rating.copy()
    rating[13] = 3.0
    return replace(radial15, rating=rating, tan_phi=np.linspace(0.3, 0.6, 15))


@pytest.mark.parametrize("kind", KINDS)
def test_each_limit_breaks_as_often_as_its_eta_if_it_binds_and_never_more(tight, kind):
    voltage = mechanism(tight, kind=kind).moments(*nominal(tight)).mean["voltage"]
    tight = replace(tight, v_max=np.where(np.arange(15) == 4, voltage, tight.v_max))
    chosen, draws = mechanism(tight, kind=kind, on_infeasible="record"), 20_000
    for eta, found in violation_rates(tight, release(chosen, *nominal(tight, draws))).items():
        low, high = binom.interval(1 - 1e-6, draws, eta)
        assert low <= found.max() * draws <= high


def test_rates_hold_for_mixed_policies_too(tight):
    load_p, load_q = varied_loads(tight, 400, 1)
    chosen, copies = mechanism(tight, on_infeasible="record"), 5_000
    mixtures = chosen.plan(np.hstack([load_p, load_q])).mixtures
    step = np.sort(mixtures.weights)[:, :-1].sum(axis=1).argmax()
    again = np.r_[np.arange(step), np.full(copies, step)]
    load_p, load_q = load_p[again], load_q[again]
    mixtures = chosen.plan(np.hstack([load_p, load_q])).mixtures
    assert mixtures.weights[-1].max() < 0.9
    result = release(chosen, load_p, load_q)
    for eta, found in violation_rates(tight, result).items():
        assert found.max() <= binom.isf(1e-6, len(again), eta) / len(again)
    flows = LinDistFlow(tight).state(result.drawn_p, result.drawn_q).flow_p[step:, 1:]
    assert flows.std(axis=0) == pytest.approx(result.details["flow_p_std"][-1], rel=0.05)


@pytest.mark.parametrize("kind", [*KINDS, "output-perturbation"])
def test_every_protected_flow_gets_at_least_its_sigma(radial15, kind):
    noise = protection(radial15, nodes=[3, 7, 13])
    result = release(mechanism(radial15, noise, kind=kind), *nominal(radial15, 4_000))
    flows = LinDistFlow(radial15).state(result.drawn_p, result.drawn_q).flow_p
    assert (flows.std(axis=0) >= 0.95 * noise.sigma).all()


def test_a_target_variance_plan_that_falls_short_is_never_drawn(radial15):
    chosen = mechanism(radial15, kind="target-variance", noisy_lines=["1"])
    result = release(chosen, *nominal(radial15, 3))
    assert (result.status == Status.SHORT_NOISE).all()
    assert not result.draws.any()
    with pytest.raises(InfeasibleError, match=r"less noise than σ.*'5'"):
        chosen.moments(*nominal(radial15))
    assert not chosen.has_plan(*nominal(radial15))


def test_resampling_keeps_feasible_first_draws_and_counts_the_rest(radial15):
    chosen, loads = mechanism(radial15, eta_generator=0.2, max_draws=3), nominal(radial15, 3_000)
    first, final = release(chosen, *loads), release(chosen, *loads, draws=3)
    kept = first.violation == 0
    assert np.array_equal(final.draws == 1, kept)
    assert np.array_equal(final.output_p[kept], first.output_p[kept])
    exhausted = final.status == Status.DRAWS_EXHAUSTED
    assert np.array_equal(exhausted, final.violation > 0)
    assert exhausted.mean() == pytest.approx((1 - kept.mean()) ** 3, abs=0.04)


def test_the_floor_bounds_the_releases_that_a_lower_load_could_not_give(published):
    noise = protection(published, 2.3926)
    result = release(mechanism(published, noise), *nominal(published, 40_000), draws=10)
    impossible = np.mean(result.drawn_p[:, 7] > published.load_p[7] - noise.beta[7])
    assert impossible == pytest.approx(0.015, abs=0.002)
    assert impossible + np.mean(result.draws > 1) < result.floor[0, 7] < 0.12


@pytest.mark.parametrize("customer", [3, 7, 14])
@pytest.mark.parametrize("side", [-1, 1])
def test_the_floor_bounds_the_chance_that_either_neighbour_refuses_a_draw(radial15, customer, side):
    noise, steps = protection(radial15), 20_000
    chosen = mechanism(radial15, noise, on_infeasible="record")
    load_p, load_q = nominal(radial15, steps)
    near_p = load_p + side * noise.beta * (np.arange(15) == customer)
    normals, once = keyed_normals(1, 0, steps, 15), np.ones(steps, dtype=int)
    here = chosen.release(load_p, load_q, normals, once)
    # The neighbour's draw is moved by the least amount that gives the same own flow.
    grid, response = LinDistFlow(radial15), chosen.linearise(load_p[:1], load_q[:1]).response(0)
    own = np.r_[0, grid.response(-response, -response).flow_p[:, customer]]
    unmoved = chosen.release(near_p, load_q, normals, once)
    flows = [grid.state(r.drawn_p, r.drawn_q).flow_p[:, customer] for r in (here, unmoved)]
    move = np.outer(flows[0] - flows[1], own / (own @ own))
    there = chosen.release(near_p, load_q, lambda draw: normals(draw) + move, once)
    assert grid.state(there.drawn_p, there.drawn_q).flow_p[:, customer] == pytest.approx(flows[0])
    refused = np.sum((here.violation > 0) | (there.violation > 0))
    assert refused <= binom.isf(1e-6, steps, here.floor[0, customer])
    assert here.floor[0, customer] < 4 * refused / steps


def test_noise_is_keyed_by_seed_step_and_draw():
    whole = keyed_normals(5, 0, 1_000, 4)
    assert np.array_equal(keyed_normals(5, 300, 700, 4)(2), whole(2)[300:700])
    parts = [whole(0)[:500], whole(0)[256:756], whole(1)[:500], keyed_normals(6, 0, 500, 4)(0)]
    correlation = np.corrcoef([part.ravel() for part in parts]) - np.eye(4)
    assert np.abs(correlation).max() < 0.1
    assert kstest(whole(0).ravel(), "norm").pvalue > 1e-4


def test_an_overloaded_line_is_named(radial15):
    rating = radial15.rating.copy()
    rating[5] = 0.1
    with pytest.raises(InfeasibleError, match=r"even with no noise.*rating of line '6'"):
        mechanism(replace(radial15, rating=rating)).moments(*nominal(radial15))


def test_noise_too_large_for_a_der_names_it_and_the_customer(radial15):
    noise = protection(radial15)
    noise.sigma[11] = 2.0
    with pytest.raises(InfeasibleError, match=r"DER at '11'.*most on them: '11'\."):
        mechanism(radial15, noise).moments(*nominal(radial15))
    assert not mechanism(radial15, noise).has_plan(*nominal(radial15))
    assert mechanism(radial15).has_plan(*nominal(radial15))


@pytest.mark.parametrize("kind", ["chance-constrained", "output-perturbation", "masked"])
def test_a_customer_with_no_der_to_make_their_noise_is_refused_by_name(radial15, kind):
    feeder = replace(radial15, p_max=np.where(np.arange(15) == 14, 0, radial15.p_max))
    with pytest.raises(InfeasibleError, match="cannot protect customer '14'"):
        mechanism(feeder, kind=kind)


def test_a_program_too_large_is_refused_with_the_alternatives():
    with pytest.raises(InputError, match=r"too large.*masked.*fewer customers"):
        mechanism(random_feeder(1_000, 0))


def test_perturbed_flows_are_refused_unsolved_only_where_a_solve_would_refuse_them():
    feeder = random_feeder(12, 5, congested=True)
    noise, loads = protection(feeder, nodes=[2, 5]), varied_loads(feeder, 60, 5)
    quick = mechanism(feeder, noise, kind="output-perturbation", gap=1e-8)
    plain = mechanism(feeder, noise, kind="output-perturbation", reuse=False)
    plain.least, plain.most = -np.inf, np.inf
    kept = [release(chosen, *loads).violation == 0 for chosen in (quick, plain)]
    assert np.array_equal(*kept)
    assert 0 < kept[0].sum() < 60
