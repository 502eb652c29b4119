"""The physics against a plain loop, and what every rule must keep to."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from simulator.batteries.physics import Cause, follow
from simulator.batteries.swing import energy_swing
from tests.batteries.support import RULES, advance, batteries, fleet, loads


@given(st.floats(0.5, 20), st.floats(0.3, 1), st.sampled_from([1, 30, 100]), st.integers(0, 99))
def test_physics_matches_a_plain_loop(kwh, round_trip, homes, seed):
    b, eta = batteries(homes, kwh, round_trip=round_trip), round_trip**0.5
    load, planned = loads(60, homes, seed), loads(60, homes, seed + 1)
    flow, charge = follow(b, b.half, planned, load), kwh / 2
    for t in range(60):
        wanted = 1e3 * (planned[t, -1] - load[t, -1])
        power = min(max(wanted, -3, -charge * eta / 0.5), 2, (kwh - charge) / eta / 0.5)
        charge += 0.5 * (power * eta if power > 0 else power / eta)
        assert 1e3 * flow.charge[t, -1] == pytest.approx(charge, abs=1e-11)
        assert 1e3 * (flow.draw - load)[t, -1] == pytest.approx(power, abs=1e-11)
        if abs(power - wanted) > 1e-9:
            limit = Cause.POWER if power in (-3, 2) else Cause.FULL if wanted > 0 else Cause.EMPTY
            assert flow.exposed[t, -1] == limit
    assert np.array_equal(flow.draw[flow.exposed == 0], planned[flow.exposed == 0])
    assert 0 <= flow.charge.min() <= flow.charge.max() <= b.capacity[0]


@pytest.mark.parametrize("kind", RULES)
@settings(max_examples=5)
@given(cuts=st.lists(st.integers(1, 299), max_size=8), seed=st.integers(0, 99))
def test_no_bit_depends_on_batches_or_on_the_other_homes(kind, cuts, seed):
    load, noise = loads(300, 100, seed), np.random.default_rng(seed).standard_normal((300, 100))
    whole = advance(fleet(kind, 100), load, noise=noise)
    assert len(np.unique(whole.draw[:, 0])) > 2
    for homes in (2, 30):
        cut = advance(fleet(kind, homes), load[:, :homes], cuts, noise[:, :homes])
        for name, values in vars(cut).items():
            assert values is None or np.array_equal(values, getattr(whole, name)[:, :homes]), name


def test_a_reordered_period_ends_on_the_same_bit_even_at_a_rounding_tie():
    """With no losses, odd watts for half an hour put every other boundary on half a Wh."""
    chosen, load = (
        fleet("scheduled", 50, kwh=60, charge=9, discharge=9, round_trip=1),
        loads(240, 50),
    )
    shuffled = np.random.default_rng(0).permuted(load.reshape(20, 12, 50), axis=1).reshape(240, 50)
    one, other = advance(chosen, load), advance(chosen, shuffled)
    assert not one.exposed.any() and not other.exposed.any()
    assert np.array_equal(one.charge[11::12], other.charge[11::12])
    assert np.array_equal(one.draw, other.draw)


def test_moving_an_appliance_shows_only_through_the_losses():
    load = np.tile([[0.2e-3], [0.9e-3]], (12, 2))
    load[[0, 1], [0, 1]] += 2e-3  # 1 kWh, on a low or on a high background
    for round_trip, apart in ((1, 0), (0.81, 0.4 * 0.5 * (1 / 0.9 - 0.9))):
        flow = advance(fleet("scheduled", 2, kwh=20, round_trip=round_trip), load)
        assert 1e3 * np.ptp(flow.charge[11]) == pytest.approx(apart, abs=1e-9)
        assert (flow.draw[12, 0] == flow.draw[12, 1]) == (apart == 0)


def test_the_schedule_learns_a_daily_rhythm_and_exports_nothing_of_its_own():
    day = np.repeat([0.1, 0.5, 0.3, 1.6], 12)[:, None] / 1e3
    flow = advance(fleet("scheduled", kwh=3), np.tile(day, (40, 1)))
    assert flow.exposed[:96].any() and not flow.exposed[-480:].any()
    assert flow.draw.min() >= 0


def test_best_effort_changes_its_draw_only_when_it_must():
    flow = advance(fleet("best-effort"), loads(400, 1))
    assert np.array_equal(np.diff(flow.draw, axis=0) != 0, flow.exposed[1:] != 0)


def test_stepping_draws_whole_stairs_and_turns_at_the_limits():
    flow = advance(fleet("stepping"), np.full((40, 1), 0.5e-3))
    # 2 kWh lasts seven steps at 0.278 kWh each, and then five of 0.675 kWh fit.
    assert (1e3 * flow.draw[:14, 0]).tolist() == [0] * 7 + [2] * 5 + [0] * 2
    assert not flow.exposed.any()


def test_nill_recovers_and_moves_its_target():
    draw = 1e3 * advance(fleet("nill"), np.full((30, 1), 1.4e-3)).draw[:, 0]
    # Four steps at 0.444 kWh leave 0.222, and twelve at 0.27 kWh pass 80% of 4 kWh.
    assert draw[:17] == pytest.approx([0.6] * 4 + [2] * 12 + [1.0])
    draw = 1e3 * advance(fleet("nill"), np.full((80, 1), 0.1e-3)).draw[:, 0]
    assert list(dict.fromkeys(draw.round(9))) == [0.6, 0.04, 0.35]


@pytest.mark.parametrize("steps", [1, 48, 1_200])
def test_the_energy_swing_is_the_mean_range_of_a_walk(steps):
    walks = np.cumsum(np.random.default_rng(0).normal(0, 3 * 0.25, (steps, 4_000)), axis=0)
    ranges = np.maximum(walks.max(axis=0), 0) - np.minimum(walks.min(axis=0), 0)
    assert energy_swing(3, steps, 0.25) == pytest.approx(ranges.mean(), abs=4 * ranges.std() / 63)
