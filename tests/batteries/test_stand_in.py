"""The stand-in rule by itself: what it hides, what it may not know, and what it earns."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from simulator.batteries.foresight import foresight_draws
from simulator.batteries.physics import Cause
from tests.batteries.support import (
    advance,
    batteries,
    bills,
    fleet,
    reshaped,
    sgsc,
    sunny_days,
    use,
)

STEPS = 288
HOME = {"kwh": 13.5, "charge": 5, "discharge": 5, "round_trip": 0.9}


def run(load, public=None, cuts=(), away=None, sizes=None, **terms):
    public = sunny_days(len(load)) if public is None else public
    chosen = fleet("stand-in", load.shape[1], public, terms, **HOME | (sizes or {}))
    return advance(chosen, load - public.solar_p, cuts, gross=load, away=away)


def prices(buy, sell, kwp=3):
    public = sunny_days(STEPS, kwp)
    return replace(public, buy=np.resize(buy, STEPS) * 1.0, sell=np.resize(sell, STEPS) * 1.0)


def covered(flow, period=12):
    """(step, home): the step is in a covered period."""
    whole = ~flow.exposed.reshape(-1, period, flow.exposed.shape[1]).any(axis=1)
    return np.repeat(whole, period, axis=0)


@settings(max_examples=8)
@given(
    seed=st.integers(0, 999),
    period=st.sampled_from([2, 12, 48]),
    round_trip=st.sampled_from([0.5, 0.9, 1]),
    wear=st.sampled_from([0, 40]),
    hide_absence=st.booleans(),
)
def test_covered_periods_show_their_energy_alone(seed, period, round_trip, wear, hide_absence):
    """Later periods that are uncovered tell nothing more of the earlier ones."""
    rng, load = np.random.default_rng(seed), use(STEPS, 6, seed)
    load[rng.integers(0, STEPS, 4), rng.integers(0, 6, 4)] = 0.02
    public = prices(rng.uniform(-50, 400, 31), rng.uniform(-50, 200, 17))
    away = np.repeat(rng.random((6, 6)) < 0.3, 48, axis=0) * 1.0
    terms = {"period_seconds": 1_800 * period, "wear": wear, "hide_absence": hide_absence}
    terms |= {"sizes": {"kwh": 40, "round_trip": round_trip}, "away": away}
    one = run(load, public, **terms)
    changed = np.where(covered(one, period), reshaped(load, period, seed), load)
    other = run(changed, public, [int(rng.integers(1, STEPS))], **terms)
    alike = (covered(one, period) == covered(other, period)).all(axis=0)
    assume(alike.any())
    assert one.draw[:, alike].tobytes() == other.draw[:, alike].tobytes()
    assert one.exposed.any() and not np.array_equal(one.charge[:, alike], other.charge[:, alike])


def test_a_period_that_uses_many_times_the_capacity_still_ends_on_the_same_bit():
    steady = np.full((2_016, 20), 6e-4)
    wiggle = 1e-5 * np.random.default_rng(0).standard_normal((1_008, 1, 20))
    wiggled = steady + (wiggle * [[1], [-1]]).reshape(steady.shape)
    public = replace(sunny_days(2_016, 0), buy=np.full(2_016, 200.0))
    terms = {"period_seconds": 7 * 86_400, "sizes": {"kwh": 7.9}}
    one, other = (run(load * 1.09, public, **terms) for load in (steady, wiggled))
    both = covered(one, 336) & covered(other, 336)
    assert both.all() and 0.5 * 336 * 0.6 * 1.09 > 8 * 7.9
    assert one.draw.tobytes() == other.draw.tobytes()


def test_one_more_watt_hour_shows():
    load = use(STEPS, 1).repeat(2, axis=1)
    load[15, 1] += 2e-6
    flow = run(load)
    assert not flow.exposed[:24].any() and np.array_equal(*flow.draw[:24].T)
    assert not np.array_equal(*flow.draw.T)


@pytest.mark.parametrize("now", [20, 100, 113])
def test_no_draw_knows_later_sun_or_prices_past_a_day(now):
    load, public = use(STEPS, 3), sunny_days(STEPS)
    step = np.arange(STEPS)
    other = replace(
        public,
        solar_p=np.where(step[:, None] < now, public.solar_p, 4e-3),
        buy=np.where(step < now + 47, public.buy, 20),
    )
    one, other = run(load, public).draw, run(load, other).draw
    assert np.array_equal(one[:now], other[:now]) and not np.array_equal(one, other)


@settings(max_examples=10)
@given(st.integers(0, 999), st.floats(0, 4e-3), st.floats(0, 4e-3), st.booleans())
def test_any_prices_give_a_plan_within_the_physics_and_the_limits(seed, imports, exports, sell):
    rng, load = np.random.default_rng(seed), use(STEPS, 3, seed)
    public = prices(rng.uniform(-300, 500, 9), rng.uniform(-300, 500, 7), kwp=8)
    limits = {"import_limit": np.full(3, imports), "export_limit": np.full(3, exports)}
    flow = run(load, public, sell_bought=sell, **limits)
    held = flow.draw[flow.exposed == 0]
    assert -exports <= held.min() and held.max() <= imports
    assert flow.draw == pytest.approx(load - public.solar_p + flow.power + flow.spill, abs=1e-16)
    gain = 0.5 * np.minimum(flow.power * 0.9**0.5, flow.power / 0.9**0.5)
    assert np.diff(flow.charge, axis=0, prepend=0.00675) == pytest.approx(gain, abs=1e-16)
    assert flow.spill.min() >= 0 and np.abs(flow.power).max() <= 5e-3 + 1e-16
    assert sell or (flow.draw + public.solar_p).min() >= -1e-16


def test_the_spill_is_the_loss_that_the_load_escaped():
    load = use(STEPS, 3)
    flow = run(load, public := sunny_days(STEPS))
    supply, eta = flow.draw + public.solar_p, 0.9**0.5
    gain = np.minimum(supply * eta, supply / eta) - load / eta
    expected = supply - load - np.maximum(gain / eta, gain * eta)
    inside = (flow.exposed == 0) & (np.arange(STEPS) % 12 < 11)[:, None]
    assert flow.spill[inside] == pytest.approx(expected[inside], abs=1e-15)
    assert 0 < flow.spill.sum() < (1 / 0.9 - 1) * load.sum()


def test_it_trades_only_where_that_pays_and_is_allowed():
    load, public = use(STEPS, 1) / 4, prices(*[np.repeat([-40, 300], 24)] * 2, kwp=0)
    free, worn, barred = (
        run(load, public, **terms).draw for terms in ({}, {"wear": 500}, {"sell_bought": False})
    )
    dear = public.buy > 0
    assert free[dear].max() <= 0 < free[~dear].sum() and free[dear].sum() < -0.05
    assert barred.min() == 0 and worn[:-48].min() == 0
    paid = [bills(draw, public.buy, public.sell)[0] for draw in (free, barred, load)]
    assert paid == sorted(paid)


def test_a_generous_export_price_is_not_given_up_for_storage():
    load, public = use(STEPS, 2), prices(np.repeat([150, 250], 24), 600)
    flow = run(load, public)
    assert (
        bills(flow.draw, public.buy, public.sell)
        < bills(load - public.solar_p, public.buy, public.sell)
    ).all()


def test_a_negative_load_is_exposed_and_makes_no_energy():
    load = use(48, 1)
    load[30] = -1e-3
    flow, public = run(load), sunny_days(48)
    assert np.argwhere(flow.exposed == Cause.NEGATIVE).tolist() == [[30, 0]]
    assert flow.draw[30] == pytest.approx(load[30] - public.solar_p[30] + flow.power[30])


def test_a_day_away_repeats_the_energy_of_that_weekday():
    load, away = np.full((48 * 15, 40), 5e-4), np.zeros((48 * 15, 40))
    load[48 * 6 : 48 * 7] = 8e-4  # a busy Sunday
    for day in (2, 13):
        load[48 * day : 48 * day + 48], away[48 * day : 48 * day + 48] = 1e-4, 1
    flow = run(load, away=away, hide_absence=True, sizes={"kwh": 40, "round_trip": 1})
    sunday = (load + flow.spill)[48 * 13 : 48 * 14].mean(axis=0)
    assert sunday.mean() == pytest.approx(8e-4, rel=0.03) and sunday.std() > 2e-5
    assert flow.spill[away == 0].max() < 2.1e-6  # what rounding up to 1 Wh spills


def test_real_homes_keep_most_of_the_money_and_of_their_days(shared):
    load, public = sgsc(shared)
    load = load[:, 1::2]  # the half that the rule was not tuned on
    public = replace(public, solar_p=public.solar_p[:, :1])
    net, flow = load - public.solar_p, run(load, public)
    (best,) = foresight_draws(
        batteries(14, **HOME), [(0, len(net))], lambda *_: (net, public.buy, public.sell)
    )
    plain, paid, least = (bills(x, public.buy, public.sell).sum() for x in (net, flow.draw, best))
    assert (plain - paid) / (plain - least) > 0.55 and covered(flow, 48).mean() > 0.85


def test_an_exposed_step_still_pretends_that_somebody_is_home():
    load, away = np.full((48, 1), 1e-4), np.ones((48, 1))
    flow = run(load, away=away, hide_absence=True, import_limit=np.zeros(1), sizes={"kwh": 1})
    empty = flow.exposed[:, 0] == Cause.EMPTY
    assert empty[12:].any() and (flow.spill[12:][empty[12:]] > 1e-4).all()
    assert flow.draw == pytest.approx(load - sunny_days(48).solar_p + flow.power + flow.spill)
