import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from simulator.loads.axis import TimeAxis
from simulator.loads.sources import SeriesSource
from simulator.scenario.document import read_document
from simulator.scenario.load_plan import plan_loads
from simulator.scenario.problems import Problems
from simulator.scenario.twins import find_twins
from tests.support import scenario

START = pd.Timestamp("2024-05-01")


def meters(every="1h", **columns):
    frame = pd.DataFrame(columns)
    return frame.set_axis(pd.date_range(START, periods=len(frame), freq=every))


def plan(feeder, *entries, **time):
    document = read_document(scenario(loads=list(entries), time=time), None)
    return plan_loads(document.scenario, feeder, document.folder, 1, Problems("test"))


def caveats(found, word):
    return sorted(int(node) for text, nodes in found.caveats if word in text for node in nodes)


def changed_spans(feeder, frame, entry, **time):
    """The plan, and for each node the longest span of steps that nudging one row changes."""
    found = plan(feeder, entry | {"data": frame}, **time)
    steps = found.loads.axis.steps
    before, longest = found.loads.batch(0, steps).load_p, np.ones(len(feeder.nodes), dtype=int)
    for row in range(len(frame)):
        nudged = frame.copy()
        nudged.iloc[row] += 0.25
        after = plan(feeder, entry | {"data": nudged}, **time).loads.batch(0, steps).load_p
        for node, differs in enumerate((np.abs(after - before) > 1e-13).T):
            if differs.any():
                longest[node] = max(longest[node], np.ptp(np.flatnonzero(differs)) + 1)
    return found, longest


@pytest.mark.parametrize(
    ("keys", "dropped", "time", "reach", "cause"),
    [
        ({}, [], {}, 1, None),
        ({}, [], {"step": "2h"}, 1, None),
        ({"gaps": "zero"}, [3, 4], {}, 1, None),
        ({}, [], {"step": "5min"}, 12, "finer"),
        ({}, [], {"start": "2024-05-01T00:20:00"}, 2, "line up"),
        ({}, [], {"step": "90min"}, 2, "line up"),
        ({"gaps": "previous"}, [3, 4, 5], {}, 4, "filled gap"),
        ({"gaps": "interpolate"}, [2, 4, 5], {"step": "30min"}, 8, "filled gap and steps finer"),
        ({"cumulative": True}, [], {}, 2, "running total"),
        ({"cumulative": True, "gaps": "interpolate"}, [2, 4], {}, 4, "running total"),
        ({"scale": "mean"}, [], {}, 8, 'scale = "mean"'),
        ({"repeat": True}, [], {"steps": 9}, 9, "more than once"),
    ],
)
def test_reach_is_what_nudging_one_reading_changes(radial15, keys, dropped, time, reach, cause):
    frame = meters(m=np.arange(1.0, 9) ** 2)
    entry = {"column": "m", "unit": "kWh", "nodes": ["7"], **keys}
    found, longest = changed_spans(radial15, frame.drop(frame.index[dropped]), entry, **time)
    assert found.reach.tolist() == longest.tolist() and found.reach[7] == reach
    assert caveats(found, cause or "") == ([7] if cause else [])


@settings(max_examples=15, deadline=None, derandomize=True)
@given(
    st.sampled_from([{"gaps": "previous"}, {"gaps": "interpolate"}]),
    st.sets(st.integers(1, 6), max_size=4),
    st.sampled_from(["25min", "1h", "150min"]),
    st.sampled_from([0, 20, 180]),
    st.integers(1, 9),
    st.sampled_from([{}, {"stagger": "3h"}]),
    st.booleans(),
)
def test_reach_is_never_too_small(radial15, gaps, dropped, step, late, steps, stagger, total):
    frame = meters(m=np.arange(1.0, 9) ** 2)
    entry = {"column": "m", "unit": "kWh", "nodes": ["3", "7"], "repeat": True, "interval": "1h"}
    entry |= gaps | stagger | ({"cumulative": True, "gaps": "interpolate"} if total else {})
    time = {"step": step, "steps": steps, "start": (START + pd.Timedelta(minutes=late)).isoformat()}
    found, longest = changed_spans(radial15, frame.drop(frame.index[list(dropped)]), entry, **time)
    assert (found.reach >= longest).all()


@pytest.mark.parametrize("steps", [1, 200])
def test_copies_and_multiples_are_found_whatever_their_source(radial15, steps):
    own, other, third = np.random.default_rng(1).gamma(2, 0.3, (3, 200)).round(3)
    first = meters(**{"1": own, "2": other, "3": np.full(200, 0.5), "4": np.full(200, 0.7)})
    second = meters(**{"5": (0.37 * own + 1).round(2), "6": third, "8": 2 - third})
    entries = [{"data": frame, "unit": "kW"} for frame in (first, second)]
    assert caveats(plan(radial15, *entries, steps=steps), "one meter") == [1, 5, 6, 8]


def test_a_copy_is_found_at_another_interval_and_length(radial15):
    fine = np.random.default_rng(2).gamma(2, 0.3, 400)
    frames = meters("15min", **{"1": fine}), meters(**{"2": fine.reshape(-1, 4).sum(axis=1)[:60]})
    found = plan(radial15, *({"data": frame, "unit": "kWh"} for frame in frames), step="1h")
    assert caveats(found, "several nodes") == [1, 2]


def test_a_shift_does_not_hide_a_copy(radial15):
    own, other = np.random.default_rng(3).gamma(2, 0.3, (2, 100))
    entry = {"data": meters(**{"1": own, "2": other, "3": 2 * own}), "unit": "kW", "stagger": "7h"}
    assert caveats(plan(radial15, entry), "several nodes") == [1, 3]


def test_a_shared_pattern_makes_twins_unless_it_is_constant_or_drawn_for_each_node(radial15):
    entries = [{"pattern": "periodic", "nodes": [node]} for node in ("3", "7")]
    entries += [{"pattern": "constant", "nodes": ["4", "5"]}, {"pattern": "household"}]
    found = plan(radial15, *entries, steps=100_000_000, step="1s")
    assert caveats(found, "one pattern") == caveats(found, "") == [3, 7]
    assert not plan(radial15, entries[0]).caveats


def test_the_few_twins_among_many_loads_are_found_even_if_seldom_on():
    count, rng = 3_000, np.random.default_rng(4)
    power = rng.gamma(2, 0.3, (700, count)) + np.sin(np.arange(700) / 9)[:, None]
    power[:, 11] = (3 * power[:, 2_500]).round(1)
    power[:, [40, 41, 42]] = 0
    power[333, [40, 41]], power[90, 42] = (1, 7), 1
    nodes, axis = np.arange(count), TimeAxis(0, 60, 700)
    source = SeriesSource(nodes, axis, power, None, nodes, np.ones(count), nodes * 0)
    assert find_twins([source], TimeAxis(0, 60, 100_000_000)).tolist() == [11, 40, 41, 2_500]
