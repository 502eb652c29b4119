from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from simulator.grid.readers.options import FeederOptions
from simulator.grid.readers.sources import read_feeder
from simulator.loads.axis import TimeAxis
from simulator.loads.homes import HomeSource
from simulator.loads.sources import Loads

NEW_YEAR = 1_735_689_600
YEAR = TimeAxis(NEW_YEAR, 1_800, 17_520)


def homes(axis, names="abc", seed=1, ev_share=0.5, scale=1.0):
    zeros = np.zeros(len(names))
    source = HomeSource(np.arange(len(names)), list(names), seed, ev_share, scale)
    return Loads(axis, zeros, (source,), zeros, zeros)


def everything(loads, first=0, stop=None):
    batch = loads.batch(first, stop or loads.axis.steps)
    return np.hstack([batch.load_p, *batch.appliances, batch.away[0][1]])


def kw(loads, appliance):
    columns = [name == appliance for _, name in loads.appliances]
    return 1e3 * loads.batch(0, loads.axis.steps).appliances[0][:, columns]


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.integers(0, 5_000), st.integers(1, 999), st.sampled_from([NEW_YEAR, -4_000_000]))
def test_a_stretch_is_the_same_however_it_is_asked_for(first, length, start):
    loads = homes(TimeAxis(start, 1_800, 6_000))
    whole = everything(loads)
    assert np.array_equal(everything(loads, first, first + length), whole[first : first + length])


@pytest.mark.parametrize("factor", [7, 30, 2_880])
def test_energy_does_not_depend_on_the_step(factor):
    fine = everything(homes(TimeAxis(NEW_YEAR, 60, 20_160)))
    coarse = everything(homes(TimeAxis(NEW_YEAR, 60 * factor, 20_160 // factor)))
    assert np.allclose(fine.reshape(len(coarse), factor, -1).mean(axis=1), coarse, atol=1e-15)


def test_a_run_that_starts_in_summer_time_sees_the_same_days():
    axis = replace(YEAR, timezone="Europe/London")
    later = replace(axis, start=NEW_YEAR + 9_000 * 1_800, steps=200)
    assert np.array_equal(everything(homes(later)), everything(homes(axis), 9_000, 9_200))


def test_a_home_depends_on_its_name_seed_and_scale_alone():
    def load(**keys):
        return homes(YEAR, **keys).batch(0, 500).load_p[:, -1]

    assert np.array_equal(load(names="abc"), load(names="c"))
    assert np.allclose(load(scale=2.0), 2 * load())
    assert not np.allclose(load(seed=2), load())


@pytest.mark.parametrize(
    ("appliance", "power", "kwh"), [("kettle", 2.7, 0.09), ("dishwasher", 2.2, 1.0)]
)
def test_appliances_have_real_sizes(appliance, power, kwh):
    series = kw(homes(TimeAxis(NEW_YEAR, 30, 2_880 * 60), "a"), appliance)[:, 0]
    uses = np.count_nonzero(np.diff(series > 0, prepend=False)) / 2
    assert np.median(series[series > 1]) == pytest.approx(power)
    assert series.sum() / 120 / uses == pytest.approx(kwh, rel=0.1)


def test_a_year_looks_like_a_street():
    loads = homes(YEAR, [str(n) for n in range(30)], ev_share=0.0)
    batch = loads.batch(0, YEAR.steps)
    load, away = 1e3 * batch.load_p, batch.away[0][1] == 1
    kwh = load.sum(axis=0) / 2
    assert 1_500 < kwh.min() < 2_700 < kwh.mean() < 3_800 < kwh.max() < 6_000
    assert load[:2_800].mean() > 1.15 * load[8_000:10_800].mean()
    assert 0.04 < away.mean() < 0.12
    assert load[away].mean() < 0.5 * load[~away].mean()
    named = batch.appliances[0].reshape(YEAR.steps, 30, -1).sum(axis=2)
    assert (batch.load_p - named).min() > 0


def test_nobody_boils_a_kettle_while_away():
    loads = homes(YEAR)
    away = loads.batch(0, YEAR.steps).away[0][1] == 1
    after_midnight = (np.arange(YEAR.steps) % 48 > 0)[:, None]
    assert away.any()
    assert not kw(loads, "kettle")[away & after_midnight].any()


def test_only_homes_with_a_car_list_one():
    assert kw(homes(YEAR, ev_share=0.0), "car").shape[1] == 0
    assert kw(homes(YEAR, ev_share=1.0), "car").max(axis=0) == pytest.approx([7, 7, 7])


def test_each_home_of_the_street_has_a_line_to_itself():
    feeder = read_feeder(FeederOptions(source="street"), Path())
    loaded = np.flatnonzero(feeder.load_p)
    assert len(loaded) == 30
    assert not np.isin(loaded, feeder.parent).any()
