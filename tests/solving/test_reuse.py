"""The fast path against plain solves of the whole program."""

import gc
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks.baselines import PlainProgram
from simulator.grid.synthetic import random_feeder
from simulator.solving import reuse, second_core
from simulator.solving.policy import tail_factor
from tests.support import mechanism, protection, varied_loads

GAP = 1e-4


def shuffled(feeder, seed):
    """The same feeder with children listed before their parents, and with taps."""
    rng = np.random.default_rng(seed)
    order = np.r_[0, 1 + rng.permutation(len(feeder.lines))]
    arrays = {
        name: value[order] if len(value) == len(order) else value[order[1:] - 1]
        for name, value in vars(feeder).items()
        if isinstance(value, np.ndarray) and name != "depth"
    }
    arrays["parent"] = np.r_[-1, np.argsort(order)[arrays["parent"][1:]]]
    arrays["tap"] = rng.uniform(0.999, 1.001, len(feeder.lines))
    return replace(feeder, nodes=tuple(f"bus {node}" for node in order), **arrays)


def protectable(feeder, seed):
    """Two in three of the customers who have a DER."""
    rng, able = np.random.default_rng(seed), np.flatnonzero(feeder.has_der)
    return rng.choice(able, max(1, len(able) * 2 // 3), replace=False)


def assert_optimal(objective, cost, optimum):
    assert np.array_equal(np.isinf(objective), np.isinf(optimum))
    found = np.isfinite(optimum)
    excess = (objective[found] - optimum[found]) / np.abs(cost[found])
    assert excess.max(initial=0) <= GAP
    assert excess.min(initial=0) >= -1e-5


@settings(max_examples=8)
@given(st.integers(0, 10_000), st.booleans())
def test_chance_constrained_steps_cost_what_plain_solves_do(seed, mixed):
    shape = {"der_share": 0.8, "tan_phi": (0.1, 0.6)} if mixed else {}
    feeder = shuffled(random_feeder(10, seed, congested=True, **shape), seed)
    noise = protection(feeder, nodes=protectable(feeder, seed))
    load_p, load_q = varied_loads(feeder, 240, seed)
    plans = mechanism(feeder, noise).plan(np.hstack([load_p, load_q]))
    plain, steps = PlainProgram(feeder, noise.sigma), np.arange(9, 240, 10)
    optimum = np.array([plain.solve(load_p[step], load_q[step]) for step in steps])
    cost = np.where(plans.feasible, plans.cost, np.inf)[steps]
    assert_optimal(cost, cost, optimum)
    assert plans.gap.max() <= GAP


def test_steps_that_resemble_earlier_ones_need_no_solve():
    feeder = random_feeder(10, 1, congested=True)
    plans = mechanism(feeder).plan(np.hstack(varied_loads(feeder, 3_000, 1, swing=0.1)))
    assert plans.feasible.all() and plans.gap.max() <= GAP
    assert plans.solves < 600


@settings(max_examples=15)
@given(st.integers(0, 10_000), st.sampled_from([0.0, 0.5, 1.0]))
def test_deterministic_steps_cost_what_plain_solves_do(seed, der_share):
    feeder = random_feeder(20, seed, congested=True, der_share=der_share, tan_phi=(0, 0.6))
    feeder = shuffled(feeder, seed)
    load_p, load_q = varied_loads(feeder, 400, seed, swing=0.4)
    plans = mechanism(feeder, kind="deterministic").plan(np.hstack([load_p, load_q]))
    plain, steps = PlainProgram(feeder), np.arange(9, 400, 20)
    optimum = np.array(
        [plain.solve(load_p[step], load_q[step], warm_start=False) for step in steps]
    )
    cost = np.where(plans.feasible, plans.cost, np.inf)[steps]
    assert_optimal(cost, cost, optimum)


@pytest.mark.parametrize("options", [{"kind": "total-variance", "psi": 30}, {"kind": "cvar"}])
def test_penalised_steps_reach_the_plain_optimum(options):
    feeder = random_feeder(10, 4, congested=True)
    noise, (load_p, load_q) = protection(feeder), varied_loads(feeder, 200, 4)
    chosen = mechanism(feeder, noise, **options)
    plans = chosen.plan(np.hstack([load_p, load_q]))
    objective = np.full(200, np.inf)
    premium = chosen.limits.premium(feeder.cost[0])
    for step in np.flatnonzero(plans.feasible):
        output = plans.mixtures.response(step)
        flows = chosen.limits.response(output)[:, chosen.limits.flow_p][:, 1:]
        penalty = 30 * np.linalg.norm(flows, axis=0).sum()
        if options["kind"] == "cvar":
            penalty = 0.7 * tail_factor(0.1) * np.linalg.norm(output @ premium)
        objective[step] = plans.cost[step] + penalty
    weight = {"theta": 0.7} if options["kind"] == "cvar" else {"psi": 30}
    plain, steps = PlainProgram(feeder, noise.sigma, **weight), np.arange(9, 200, 10)
    optimum = np.array([plain.solve(load_p[step], load_q[step]) for step in steps])
    assert_optimal(objective[steps], plans.cost[steps], optimum)


def test_steps_with_no_plan_are_proved_so_without_a_solve_each(radial15):
    level = np.random.default_rng(0).uniform(0.02, 0.6, (2_000, 1))
    load_p, load_q = level * radial15.load_p, level * radial15.load_q
    noise = protection(radial15, 2.4)
    plans = mechanism(radial15, noise).plan(np.hstack([load_p, load_q]))
    assert 500 < (~plans.feasible).sum() < 1_500
    assert plans.solves < 100
    plain = PlainProgram(radial15, noise.sigma)
    for steps, expected in ((~plans.feasible, False), (plans.feasible, True)):
        edge = np.flatnonzero(steps)[np.argsort(level[steps, 0])[0 if expected else -1]]
        assert np.isfinite(plain.solve(load_p[edge], load_q[edge])) == expected


@pytest.mark.parametrize("kind", ["deterministic", "chance-constrained", "total-variance"])
def test_turning_reuse_off_solves_every_step_to_the_same_cost(kind):
    feeder = random_feeder(12, 5, congested=True)
    inputs = np.hstack(varied_loads(feeder, 40, 5))
    fast, slow = (mechanism(feeder, kind=kind, reuse=on).plan(inputs) for on in (True, False))
    assert slow.solves == 40
    assert slow.feasible.sum() > 20
    assert np.array_equal(fast.feasible, slow.feasible)
    assert fast.cost[fast.feasible] == pytest.approx(slow.cost[slow.feasible], rel=GAP)


def test_a_plan_does_not_depend_on_later_steps_or_earlier_calls():
    feeder = random_feeder(12, 6, congested=True)
    inputs, chosen = np.hstack(varied_loads(feeder, 200, 6)), mechanism(feeder)
    whole = chosen.plan(inputs)
    assert np.array_equal(chosen.plan(inputs).output, whole.output)
    assert mechanism(feeder).plan(inputs[:80]).output == pytest.approx(whole.output[:80], abs=1e-9)


@pytest.mark.parametrize("scale", [1e-4, 1e3])
def test_a_street_and_a_city_get_the_same_plan(scale):
    feeder = random_feeder(10, 7, congested=True)
    powers = ("load_p", "load_q", "rating", "p_min", "p_max", "q_min", "q_max")
    scaled = replace(
        feeder,
        resistance=feeder.resistance / scale,
        reactance=feeder.reactance / scale,
        **{name: getattr(feeder, name) * scale for name in powers},
    )
    inputs = np.hstack(varied_loads(feeder, 50, 7))
    expected = mechanism(feeder).plan(inputs).cost * scale
    assert mechanism(scaled).plan(inputs * scale).cost == pytest.approx(expected, rel=GAP)


def test_a_second_process_changes_no_bit_and_may_die(monkeypatch):
    feeder = random_feeder(10, 0, congested=True)
    level = np.random.default_rng(0).gamma(4, 0.25, (120, 10))
    inputs = np.hstack([level * feeder.load_p, level * feeder.load_q])
    monkeypatch.setattr(reuse, "_CREDIT", 2)
    monkeypatch.setattr(reuse, "_PAUSES", (16, 32))
    alone = mechanism(feeder).plan(inputs)
    core, answered = second_core.SecondCore, []
    begin, ask = core.begin, core._ask

    def once_ready(second, *given):
        second._thread.submit(int).result()
        if answered[-1]:
            second._process.kill()
        waiting = begin(second, *given)
        second._thread.submit(int).result()
        return waiting

    def noted(second, *question):
        answered.append(answer := ask(second, *question))
        return answer

    monkeypatch.setattr(second_core, "_LONG_JOB", 0)
    monkeypatch.setattr(second_core, "_cores", lambda: 2)
    monkeypatch.setattr(core, "begin", once_ready)
    monkeypatch.setattr(core, "_ask", noted)
    shared = mechanism(feeder).plan(inputs)
    assert answered[1] and answered[2] is None
    assert np.array_equal(shared.output, alone.output) and np.array_equal(shared.gap, alone.gap)


def test_a_plan_does_not_depend_on_which_programs_are_still_kept(monkeypatch):
    """The helper process keeps other programs than a second lane in this one does."""
    feeder = random_feeder(10, 0, congested=True)
    inputs, chosen = np.hstack(varied_loads(feeder, 60, 0)), mechanism(feeder)
    kept = chosen.plan(inputs)
    monkeypatch.setattr(chosen.solver, "_programs", chosen.solver._programs.__wrapped__)
    assert kept.solves > 5 and np.array_equal(chosen.plan(inputs).output, kept.output)


def test_a_batch_leaves_nothing_for_the_collector():
    """The command collects seldom, so ten years would hold the arrays of all their batches."""
    feeder = random_feeder(10, 0, congested=True)
    inputs, chosen = np.hstack(varied_loads(feeder, 30, 0)), mechanism(feeder)
    gc.collect()
    gc.disable()
    try:
        chosen.plan(inputs)
        assert not [item for item in gc.get_objects() if type(item) is reuse._Reuse]
    finally:
        gc.enable()
