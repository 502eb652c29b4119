import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from simulator.loads.axis import TimeAxis, duration_seconds, duration_text, span_steps
from simulator.loads.household import Household
from simulator.loads.patterns import periodic

AXIS = TimeAxis(1_451_606_400, 900, 35_040)


def test_the_default_components_are_the_papers():
    expected = [
        max(math.sin(0.05 * t), 0.7) + 0.05 * math.sin(0.05 * t) + 0.025 * math.sin(0.75 * t)
        for t in range(300)
    ]
    assert periodic(np.arange(300)) == pytest.approx(expected)


@given(st.integers(0, 30_000), st.integers(1, 5_000))
def test_a_household_is_the_same_however_it_is_asked_for(first, length):
    model = Household(1, 0.35, 0.6)
    whole, _ = model.profiles(["a", "b"], AXIS, 0, AXIS.steps)
    part, _ = model.profiles(["b"], AXIS, first, first + length)
    assert part[:, 0] == pytest.approx(whole[first : first + length, 1], abs=1e-12)


def test_stored_charging_times_are_when_the_load_is_higher():
    minutes = TimeAxis(AXIS.start, 60, 20 * 1_440, "Australia/Sydney")
    (with_ev, events), (without, _) = (
        Household(2, chance, 0.6).profiles(["a"], minutes, 0, minutes.steps) for chance in (0.5, 0)
    )
    now, expected = minutes.seconds(0, minutes.steps), np.zeros(minutes.steps)
    for on, off in zip(events.on[events.kind == 1], events.off[events.kind == 1], strict=True):
        expected += 0.6 * ((now >= on) & (now < off))
    assert expected.any()
    assert (with_ev - without)[:, 0] == pytest.approx(expected, abs=1e-12)


def test_households_average_their_nominal_load_and_differ_by_seed():
    one, other = (Household(s, 0.35, 0.6).profiles(["a"], AXIS, 0, 35_040)[0] for s in (1, 2))
    assert one.mean() == pytest.approx(1, abs=0.1)
    assert one.min() > 0
    assert np.abs(one - other).mean() > 0.05


@given(st.integers(1, 10**8))
def test_durations_survive_a_round_trip(seconds):
    assert duration_seconds(duration_text(seconds)) == seconds


@pytest.mark.parametrize("span", ["20min", "0", "-3", "soon", "1m", 0])
def test_a_span_must_be_whole_steps(span):
    with pytest.raises(ValueError, match=r"whole number|not a duration"):
        span_steps(span, 900)
