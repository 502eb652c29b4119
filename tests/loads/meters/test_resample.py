import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from simulator.errors import InputError
from simulator.loads.axis import TimeAxis
from simulator.loads.meters import Readings, resample


@given(st.integers(1, 40), st.integers(1, 400), st.integers(0, 99), st.integers(1, 3), st.data())
def test_it_matches_a_mean_by_the_second_however_it_is_split(old, new, offset, width, data):
    source = TimeAxis(1_000, old, 2_000 // old)
    target = TimeAxis(1_000 + offset, new, (source.end - 1_000 - offset) // new)
    values = np.random.default_rng(old).normal(size=(source.steps, width))
    seconds = np.repeat(values, old, axis=0)[offset : offset + target.steps * new]

    whole = resample(values, source, target, 0, target.steps)
    np.testing.assert_allclose(whole, seconds.reshape(-1, new, width).mean(axis=1), atol=1e-13)

    cuts = sorted([0, target.steps, *data.draw(st.lists(st.integers(0, target.steps)))])
    parts = [resample(values, source, target, *cuts[at : at + 2]) for at in range(len(cuts) - 1)]
    assert np.concatenate(parts).tobytes() == whole.tobytes()


def test_a_slice_touches_only_its_own_steps():
    source = TimeAxis(0, 1, 10**12)
    values = np.broadcast_to(2.0, (source.steps, 1))
    assert resample(values, source, TimeAxis(0, 4, 10**11), 10**10, 10**10 + 2).tolist() == [
        [2],
        [2],
    ]


def test_the_same_axis_gives_a_copy():
    axis, values = TimeAxis(0, 900, 3), np.array([0.1, 0.2, 0.3])
    found = resample(values, axis, axis, 0, 3)
    assert found.tolist() == values.tolist()
    assert not np.shares_memory(found, values)


@pytest.mark.parametrize("target", [TimeAxis(3_599, 60, 1), TimeAxis(3_600, 60, 61)])
def test_steps_outside_the_readings_are_refused(target):
    readings = Readings(TimeAxis(3_600, 900, 4), np.ones((4, 1)), None)
    readings.require_cover(TimeAxis(3_600, 60, 60))
    with pytest.raises(InputError, match="covers 1970-01-01 01:00"):
        readings.require_cover(target)
