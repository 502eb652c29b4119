import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linprog

from simulator.grid.lindistflow import LinDistFlow
from simulator.grid.synthetic import random_feeder
from tests.grid.support import assert_same_feeder

SEEDS = st.integers(0, 10_000)


def within_limits(feeder, output):
    drawn_p, drawn_q = feeder.load_p - output, feeder.load_q - feeder.tan_phi * output
    state = LinDistFlow(feeder).state(drawn_p[None], drawn_q[None])
    voltage, flow = state.voltage[0], np.hypot(state.flow_p, state.flow_q)[0, 1:]
    return ((feeder.v_min <= voltage) & (voltage <= feeder.v_max)).all() and (
        flow < feeder.rating
    ).all()


@given(st.sampled_from([2, 15, 100, 1000]), SEEDS)
def test_the_substation_alone_can_supply_a_roomy_feeder(nodes, seed):
    feeder = random_feeder(nodes, seed)
    assert within_limits(feeder, 0)
    assert feeder.has_der[1:].all()
    assert len(set(feeder.cost)) == nodes


@given(st.integers(2, 60), SEEDS, st.sampled_from([0, 0.5, 1]))
def test_a_congested_feeder_has_a_feasible_dispatch(nodes, seed, share):
    feeder = random_feeder(nodes, seed, congested=True, der_share=share, tan_phi=(0.1, 0.6))
    assert feeder.has_der.sum() == round(share * (nodes - 1))
    assert within_limits(feeder, feeder.load_p * feeder.has_der)


@pytest.mark.parametrize("seed", range(5))
def test_congestion_blocks_the_cheapest_dispatch(seed):
    feeder = random_feeder(30, seed, congested=True)
    bounds = np.c_[feeder.p_min, feeder.p_max]
    cheapest = linprog(feeder.cost, A_eq=np.ones((1, 30)), b_eq=feeder.load_p.sum(), bounds=bounds)
    assert not within_limits(feeder, cheapest.x)
    assert within_limits(random_feeder(30, seed), cheapest.x)


def test_the_seed_decides():
    assert_same_feeder(random_feeder(20, 1), random_feeder(20, 1))
    assert not np.array_equal(random_feeder(20, 1).parent, random_feeder(20, 2).parent)
