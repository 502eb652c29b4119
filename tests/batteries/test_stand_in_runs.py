"""Stand-in through the whole engine: the export, the feeder's limits, and what users are told."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import Phase, assume, given, settings
from hypothesis import strategies as st

import simulator
from simulator import Status
from simulator.adversary import export
from simulator.engine.meter_stage import nominal_ratio
from simulator.scenario.study import load_study
from simulator.solving.limits import Limits
from simulator.store.public_inputs import public_fleet
from tests.batteries.support import entry, homes, reshaped, use
from tests.store.support import break_off, finish

TARIFF = {
    "buy": [{"price": 0.3}, {"price": -0.02, "from": "01:00", "to": "04:00"}],
    "sell": [{"price": 0.05}, {"price": 0.4, "from": "18:00", "to": "19:00"}],
}
SUN = [{"pattern": "sun", "scale": 4, "seed": 1, "nodes": ["a", "b"]}]
STEPS = 480  # from 20 March 2021, so that London's clocks go forward on the ninth day
LONDON = {"timezone": "Europe/London"}


def local_periods(steps):
    times = pd.date_range("2021-03-20", periods=steps, freq="30min", tz="UTC")
    return pd.factorize(times.tz_convert("Europe/London").tz_localize(None).floor("6h"))[0]


def sunny_homes(folder, load, **sections):
    keys = {"tariff": TARIFF, "solar": SUN, "time": LONDON} | sections
    return homes(folder, "stand-in", load, 30, 8, **keys)


@settings(max_examples=2, phases=[Phase.generate])
@given(seed=st.integers(0, 999))
def test_reshaping_each_period_changes_no_bit_of_the_export(tmp_path_factory, seed):
    pytest.importorskip("power_grid_model")
    folder, numbers = tmp_path_factory.mktemp("reshaped"), local_periods(STEPS)
    load = use(STEPS, 2, seed)
    load[200, 0] = 0.03  # far more than the inverter can hide
    events = [
        {"kind": "battery-outage", "node": "b", "at": 50, "until": 56},
        {"kind": "outage", "node": "shop", "at": 100, "until": 300},
    ]

    def scenario(load, checkpoint_steps):
        options = {"ac": True, "checkpoint_steps": checkpoint_steps}
        return sunny_homes(folder, load, events=events, run=options)

    def uncovered(name):
        with simulator.open_run(folder / name) as run:
            return pd.DataFrame(run.array("exposed")).groupby(numbers).transform("any").to_numpy()

    finish(scenario(load, 130), folder / "one.h5")
    kept = uncovered("one.h5")
    other = scenario(np.where(kept, load, reshaped(load, numbers, seed)), 130)
    break_off(other, folder / "other.h5", 2)
    finish(other, folder / "other.h5", resume=True)
    assume(np.array_equal(kept, uncovered("other.h5")))
    assert kept.any(axis=0).all() and kept.mean() < 0.2
    for ac in (False, True):
        exports = [folder / f"{name}{ac}.csv" for name in ("one", "other")]
        for name, path in zip(("one.h5", "other.h5"), exports, strict=True):
            export(folder / name, path, "everything", ac=ac)
        assert exports[0].read_bytes() == exports[1].read_bytes()
    with (
        simulator.open_run(folder / "one.h5") as one,
        simulator.open_run(folder / "other.h5") as two,
    ):
        for name in ("draw_p", "draw_q", "flow_p", "ac/voltage", "generation_p", "cost", "status"):
            assert one.array(name).tobytes() == two.array(name).tobytes(), name
        assert not np.array_equal(one.array("load_p"), two.array("load_p"))


def test_a_run_file_replays_the_rule_on_the_local_clock(simulate, tmp_path):
    keys = {"batteries.import_limit_kw": float("inf"), "batteries.export_limit_kw": 1.5}
    run = simulate(sunny_homes(tmp_path, use(STEPS, 2)), overrides=keys | {"mechanism.caution": 2})
    fleet, owners = public_fleet(run), list(run.customers)
    numbers = fleet.period_numbers(0, STEPS)
    assert np.array_equal(numbers - numbers[0], local_periods(STEPS))
    assert sorted(set(np.bincount(numbers - numbers[0]))) == [2, 10, 12]
    flow, _ = fleet.advance(fleet.start(), 0, run.array("load_p", columns=owners))
    held = flow.exposed == 0
    assert np.array_equal(flow.draw[held], run.array("draw_p", columns=owners)[held])
    assert flow.draw[held].min() == -1.5e-3 and flow.draw.max() > 7e-3


def limits_broken(run):
    covered = ~run.array("exposed").any(axis=1)
    assert covered.mean() > 0.5
    return (run.array("status")[covered] != Status.RELEASED).sum()


def test_default_limits_keep_the_street_within_its_own(simulate):
    keys = {
        "time.steps": 192,
        "tariff": TARIFF,
        "batteries.power_kw": 10,
        "batteries.capacity_kwh": 30,
    }
    limited = simulate("street-solar", overrides=keys)
    free = keys | {"batteries.import_limit_kw": 99, "batteries.export_limit_kw": 99}
    assert limits_broken(limited) == 0 < limits_broken(simulate("street-solar", overrides=free))
    supplied = limited.array("flow_p", columns=["busbar"])[~limited.array("exposed").any(axis=1)]
    assert supplied.max() > 0.09  # of the transformer's 0.1 MVA


def test_no_mix_of_draws_within_the_limits_breaks_a_three_phase_feeder(shared):
    pytest.importorskip("dss")
    study = load_study(
        {
            "feeder": {"source": str(shared / "opendss/european-lv/Master.dss")},
            "time": {"step": "30min", "steps": 4},
            "batteries": {"capacity_kwh": 13.5, "power_kw": 5},
            "mechanism": {"kind": "stand-in"},
        }
    )
    terms, feeder, owners = study.fleet.stand_in, study.feeder, study.owners
    limits, alone = Limits(feeder), np.eye(len(feeder.nodes))[owners]
    ratio = nominal_ratio(feeder, np.arange(len(feeder.nodes)))  # which the inverters hold
    push = limits.grid.response(alone, alone * ratio).squared_voltage.T
    worst = np.where(np.r_[push, -push] > 0, terms.import_limit, -terms.export_limit)
    draw = np.unique(worst, axis=0) @ alone  # the worst case for each voltage, either way
    assert not limits.grid_violation(draw, draw * ratio).any()
    assert limits.grid_violation(1.1 * draw, 1.1 * draw * ratio).any()
    assert terms.import_limit.min() > 1e-3


def test_users_are_told_what_the_rule_cannot_do(tmp_path):
    data = sunny_homes(tmp_path, use(96, 2))
    data["loads"][0] = entry("a", use(96, 1)[:, 0] - 3e-4)
    data["mechanism"]["hide_absence"] = True
    data["loads"][1] = {"pattern": "home", "nodes": ["b"]}
    study = load_study(data, {"batteries.import_limit_kw": 0.55})
    notes, caveats = " ".join(study.notes), study.caveats_for(study.owners)
    assert "at a, the load falls below zero" in notes and "apart under [[solar]]" in notes
    assert "hide_absence does nothing for a," in notes and "import limit of a is below" in notes
    assert [names for text, names in caveats.items() if "no proof" in text] == [["b"]]
    ignored = load_study(data, {"mechanism.kind": "scheduled"}).notes
    assert any("ignored: mechanism.hide_absence" in note for note in ignored)


def test_the_plan_names_the_charges_that_it_ignores(shared, tmp_path):
    tariff = {"urdb": str(shared / "prices/aps_r2_tou_demand.json")}
    notes = load_study(sunny_homes(tmp_path, use(96, 2), tariff=tariff)).notes
    assert any("demand charges" in note and "stand-in's plan" in note for note in notes)
