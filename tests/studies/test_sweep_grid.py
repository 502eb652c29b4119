"""Points, their seeds and their names."""

import numpy as np
import pytest

from simulator import InputError
from simulator.scenario.study import load_study
from simulator.studies.sweep.grid import build_grid, file_name, parse_vary
from tests.store.support import short

VARY = {"privacy.epsilon": [0.5, 1], "mechanism.kind": ["masked", "cvar"]}


def studies(data=None, vary=VARY, replicates=None, seeds=None, kept=0, overrides=None):
    grid = build_grid(data or short(), overrides or {}, vary, replicates, seeds)
    found = [(point, grid.study(point, kept)) for point in grid.points]
    return {file_name(point, study): study for point, study in found}


def loads(study):
    return study.loads.batch(0, 12).load_p.tobytes()


def test_every_point_has_the_scenario_s_loads_and_noise_of_its_own():
    found = studies(replicates=3).values()
    assert len({study.seed for study in found} - {3}) == 12
    assert {loads(study) for study in found} == {loads(load_study(short()))}


def test_a_household_s_own_seed_stays():
    data = short(loads=[{"pattern": "household", "seed": 11}])
    assert {loads(study) for study in studies(data).values()} == {loads(load_study(data))}


def test_chosen_seeds_are_the_scenario_s_seed():
    found = list(studies(vary={}, seeds=np.array([5, 6])).values())
    assert [study.fingerprint for study in found] == [
        load_study(short(seed=seed)).fingerprint for seed in (5, 6)
    ]


def test_the_kept_seed_counts_only_where_the_scenario_has_none():
    assert studies(kept=1).keys() == studies(kept=2).keys()
    assert studies(short(seed=None), kept=3).keys() == studies(kept=0).keys()
    assert not studies(short(seed=None), kept=4).keys() & studies(kept=0).keys()


def test_a_wider_or_reordered_grid_keeps_the_seeds():
    wider = {"mechanism.kind": ["cvar", "masked"], "privacy.epsilon": np.array([2.0, 1.0, 0.5])}
    before, after = (
        {study.seed for study in found.values()}
        for found in (studies(), studies(vary=wider, replicates=2))
    )
    assert before < after


def test_any_other_setting_changes_the_names():
    assert not studies().keys() & studies(overrides={"mechanism.max_draws": 9}).keys()


def test_names_are_safe_whatever_the_values():
    (name,) = studies(vary={"description": ["../../a b/ü" * 50]})
    assert name.isascii() and "/" not in name and len(name) < 120


def test_values_are_split_outside_quotes_and_brackets():
    text = """k = 0.5, masked,"a,b",["1","2"],{ x = 1, y = 'c]' },2016-01-01,true"""
    grid = build_grid({}, {}, parse_vary([text]), None, None)
    expected = [0.5, "masked", "a,b", ["1", "2"], {"x": 1, "y": "c]"}, "2016-01-01", True]
    assert [point.values["k"] for point in grid.points] == expected


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["privacy.epsilon"], "write KEY=A,B"),
        (["a=1,,2"], "a value is empty"),
        (["a=[1,2"], "no partner"),
        (["a=1", "a=2"], "given twice"),
        (["a=1,1.0"], "twice"),
        (["seed=1,2"], "`seeds`"),
    ],
)
def test_mistakes_in_vary(arguments, message):
    with pytest.raises(InputError, match=message):
        build_grid({}, {}, parse_vary(arguments), None, None)


def test_replicates_of_invented_homes_keep_their_loads():
    data = {"feeder": {"source": "street"}, "time": {"steps": 48}, "loads": [{"pattern": "home"}]}
    grid = build_grid(data, {}, {}, 2, None)
    first, second = (grid.study(point, 5) for point in grid.points)
    assert first.seed != second.seed
    assert (first.loads.batch(0, 48).load_p == second.loads.batch(0, 48).load_p).all()
