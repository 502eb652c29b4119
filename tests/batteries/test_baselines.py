"""The two batteries that bills are set against: self-consumption and perfect foresight."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linprog

from simulator.batteries.foresight import foresight_draws
from simulator.batteries.physics import follow
from simulator.batteries.self_consumption import self_consumption_draws
from tests.batteries.support import batteries, bills, loads, sgsc

STEPS = 160


def foresight(chosen, load, buy, sell, cuts=()):
    batches = list(pairwise(sorted({0, *cuts, len(load)})))
    read = lambda first, stop: (load[first:stop], buy[first:stop], sell[first:stop])  # noqa: E731
    return np.vstack(list(foresight_draws(chosen, batches, read)))


def least_bill(chosen, home, load, buy, sell):
    """A linear program in kW, over charging, discharging, imports and exports."""
    eta, one, none = chosen.efficiency[home], np.eye(len(load)), np.zeros((len(load),) * 2)
    stored = np.hstack([0.5 * eta * np.tri(len(load)), -0.5 / eta * np.tri(len(load)), none, none])
    limits = (1e3 * chosen.charge_power[home], 1e3 * chosen.discharge_power[home], None, None)
    return linprog(
        np.r_[np.zeros(2 * len(load)), buy, -sell] * 0.5e-3,
        np.vstack([stored, -stored]),
        np.full(2 * len(load), 1e3 * chosen.capacity[home] / 2),
        np.vstack([np.hstack([-one, one, one, -one]), stored[-1]]),
        np.r_[1e3 * load[:, home], 0],
        [(0, limit) for limit in limits for _ in load],
    ).fun


def assert_possible(chosen, draw, load):
    flow = follow(chosen, chosen.half, draw, load)
    assert flow.draw == pytest.approx(draw, abs=1e-14)
    assert flow.charge[-1] == pytest.approx(chosen.half, abs=1e-14)


@settings(max_examples=8)
@given(st.integers(0, 999), st.sampled_from([0, -2]), st.lists(st.integers(1, STEPS), max_size=3))
def test_foresight_has_the_bill_of_a_linear_program(seed, digits, cuts):
    rng, load = np.random.default_rng(seed), loads(STEPS, 2, seed)
    buy = rng.uniform(0, 400, STEPS).round(digits)
    sell = (buy * rng.random(STEPS)).round(digits)
    chosen = replace(batteries(2, kwh=rng.uniform(1, 20)), efficiency=np.array([0.9, 1]))
    draw = foresight(chosen, load, buy, sell, cuts)
    assert_possible(chosen, draw, load)
    least = [least_bill(chosen, home, load, buy, sell) for home in range(2)]
    assert bills(draw, buy, sell) == pytest.approx(least, abs=1e-7)


@settings(max_examples=10)
@given(st.integers(0, 999), st.sampled_from([1, 40, STEPS]))
def test_foresight_never_loses_at_negative_prices_or_when_export_pays_more(seed, lasting):
    rng, load, chosen = np.random.default_rng(seed), loads(STEPS, 3, seed), batteries(3)
    buy, sell = np.repeat(rng.uniform(-200, 400, (2, STEPS // lasting)), lasting, axis=1)
    draw = foresight(chosen, load, buy, sell)
    assert_possible(chosen, draw, load)
    assert (bills(draw, buy, sell) <= bills(load, buy, sell) + 1e-12).all()


def test_self_consumption_stores_the_surplus_and_serves_the_load():
    load = np.array([[-3], [-3], [-3], [1], [4], [3]]) / 1e3
    draw = np.vstack(list(self_consumption_draws(batteries(), [load[:2], load[2:]])))
    # Two steps at 2 kW store 1.8 kWh, and 0.2 kWh fills it. The 4 kWh then give out 3.6.
    assert 1e3 * draw[:, 0] == pytest.approx([-1, -1, -3 + 0.2 / 0.45, 0, 1, 0])


def test_the_bills_of_real_homes(shared):
    load, public = sgsc(shared)
    load = load - public.solar_p
    chosen = batteries(29, 13.5, 5, 5, round_trip=0.9)
    draws = (
        load,
        np.vstack(list(self_consumption_draws(chosen, [load]))),
        foresight(chosen, load, public.buy, public.sell, [5_000]),
    )
    totals = [bills(draw, public.buy, public.sell).sum() for draw in draws]
    assert totals == pytest.approx([13_767, 3_961, 1_916], abs=0.5)
