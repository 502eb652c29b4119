import numpy as np
import pandas as pd
import pytest

import simulator
from simulator import InputError
from simulator.loads.patterns import periodic
from simulator.scenario.study import load_study
from tests.support import scenario

TIMES = pd.date_range("2024-05-01", periods=8, freq="30min", tz="UTC")
FRAME = pd.DataFrame({"3": np.arange(8.0) + 1, "7": np.full(8, 500.0)}, TIMES)


def loads(*entries, **sections):
    study = load_study(scenario(loads=list(entries), **sections))
    return study.loads.batch(0, study.axis.steps), study


def test_a_pattern_scales_the_nominal_load_and_other_nodes_keep_theirs(radial15):
    block, _ = loads(
        {"nodes": ["7"], "pattern": "periodic", "reactive": "fixed"},
        {"nodes": [3], "pattern": "constant", "scale": 2},
    )
    assert block.load_p[:, 7] == pytest.approx(2.35 * periodic(np.arange(48)))
    assert (block.load_q[:, 7] == radial15.load_q[7]).all()
    assert block.load_q[:, 3] == pytest.approx(2 * radial15.load_q[3])
    assert (block.load_p[:, 5] == radial15.load_p[5]).all()


def test_an_entry_with_no_nodes_takes_those_that_the_others_leave(radial15):
    own = {
        "nodes": ["7"],
        "pattern": "periodic",
        "components": [{"amplitude": 1, "frequency": 0.5}],
    }
    block, _ = loads(own, {"pattern": "constant", "scale": 0.5})
    assert block.load_p[:, 7] == pytest.approx(2.35 * np.sin(0.5 * np.arange(48)))
    assert block.load_p[0, :7] == pytest.approx(radial15.load_p[:7] / 2)


def test_a_dataframe_is_matched_by_node_name_and_gives_the_time_axis():
    block, study = loads({"data": FRAME, "unit": "kW"}, time=None)
    assert (study.axis.start, study.axis.step_seconds) == (TIMES[0].timestamp(), 1_800)
    assert block.load_p[:, [3, 7]] == pytest.approx(FRAME.to_numpy() / 1_000)


@pytest.mark.parametrize("step", ["5min", "20min", "1h"])
def test_energy_is_the_same_at_any_step(radial15, step):
    data = scenario(loads=[{"data": FRAME, "unit": "MWh"}], time={"step": step})
    others = 4 * (radial15.load_p.sum() - radial15.load_p[[3, 7]].sum())
    assert simulator.check(data)["energy_mwh"] == pytest.approx(36 + 4_000 + others)


def test_one_meter_can_be_scaled_staggered_and_repeated_over_many_nodes(radial15):
    entry = {"data": FRAME, "column": "3", "unit": "kW", "nodes": ["1", "5"], "scale": "mean"}
    block, _ = loads(entry | {"stagger": "1h", "repeat": True}, time={"steps": 16})
    shape = np.tile(FRAME["3"] / 4.5, 2)
    assert block.load_p[:, 1] == pytest.approx(shape * radial15.load_p[1])
    assert block.load_p[:, 5] == pytest.approx(np.roll(shape, -2) * radial15.load_p[5])


def test_data_that_ends_too_soon_is_refused():
    with pytest.raises(InputError, match=r"covers .* but the run needs"):
        loads({"data": FRAME, "unit": "kW"}, time={"steps": 9})


def test_a_node_that_the_data_lacks_is_refused():
    with pytest.raises(InputError, match="no series for the nodes 9"):
        loads({"data": FRAME, "unit": "kW", "nodes": ["3", "7", "9"]}, time=None)


def test_paths_are_relative_to_the_scenario_file(tmp_path):
    FRAME.to_csv(tmp_path / "meters.csv")
    path = tmp_path / "mine.toml"
    path.write_text('feeder.source = "radial15"\n[[loads]]\nfile = "meters.csv"\nunit = "MW"\n')
    assert simulator.check(path)["energy_mwh_by_node"]["3"] == pytest.approx(18)


def test_beta_follows_the_nominal_load_and_never_the_steps():
    _, study = loads({"pattern": "household", "scale": 3})
    assert study.customers.beta == pytest.approx(0.1 * study.feeder.load_p[1:])


def test_appliances_and_absence_follow_the_load_onto_the_steps():
    frame = FRAME.assign(Kettle=[0, 2.0, 0, 0, 0, 0, 1, 1], out=[False] * 3 + [True] * 5)
    entry = {"data": frame, "unit": "kW", "column": "3", "nodes": ["5"], "scale": 2}
    block, study = loads(
        entry | {"appliances": "Kettle", "away_column": "out"}, time={"step": "1h"}
    )
    assert study.loads.appliances == [(5, "Kettle")]
    assert block.appliances[0][:, 0] * 1e3 == pytest.approx([2, 0, 0, 2])
    assert block.away[0][1][:, 0].tolist() == [0, 0.5, 1, 1]


def test_a_home_has_a_size_of_its_own():
    block, study = loads({"pattern": "home", "nodes": ["0", "3"], "seed": 1})
    assert block.load_p[:, [0, 3]].min() > 0 and block.load_p[:, [0, 3]].max() < 0.03
    assert {node for node, _ in study.loads.appliances} == {0, 3}


@pytest.mark.parametrize("fault", ["gap", "blank", "duplicate"])
def test_a_fault_counts_only_within_the_run(fault):
    frame = {
        "gap": FRAME.drop(TIMES[5]),
        "blank": FRAME.replace(6.0, np.nan),
        "duplicate": pd.concat([FRAME, FRAME[5:6] * 2]),
    }[fault]
    entry = {"data": frame, "unit": "MW"}
    short = {"data": FRAME[:4], "unit": "MW", "column": "7", "nodes": ["9"]}
    for entries, time, expected in (
        ([entry], {"steps": 5}, [1, 2, 3, 4, 5]),
        ([entry], {"start": "2024-05-01T03:00:00"}, [7, 8]),
        ([entry, short], None, [1, 2, 3, 4]),
        ([entry, short | {"data": FRAME[2:]}], {"steps": 3}, [3, 4, 5]),
    ):
        assert loads(*entries, time=time)[0].load_p[:, 3].tolist() == expected
    for entries, time in (
        ([entry], {"steps": 6}),
        ([entry, short | {"data": FRAME[2:]}], {"steps": 4}),
    ):
        with pytest.raises(InputError, match=fault):
            loads(*entries, time=time)


@pytest.mark.parametrize(
    ("keys", "words", "fix"),
    [
        (
            {"unit": "MW"},
            "500 MW from loads[0], far above its nominal load of 2.35 MW",
            {"unit": "kW"},
        ),
        ({"unit": "W"}, "0.5 kW from loads[0], far below", {"unit": "kW"}),
        ({"unit": "kW", "scale": 1e4}, "Check `scale`", {"scale": 1}),
    ],
)
def test_an_implausible_load_is_warned_of_with_its_likely_fix(keys, words, fix):
    def warnings(keys):
        study = loads({"data": FRAME, "column": "7", "nodes": ["7"], **keys}, time=None)[1]
        return [note for note in study.notes if note.startswith("warning: ")]

    (warning,) = warnings(keys)
    assert words in warning and ("unit" not in fix or 'unit = "kW"' in warning)
    assert not warnings(keys | fix)


def test_a_home_that_reads_nothing_gets_a_battery_like_any_other(tmp_path):
    table = tmp_path / "feeder.csv"
    table.write_text("node,parent,kv,r_ohm,x_ohm,load_kw\ns,,,,,\n3,s,.4,.1,.1,0\n7,s,.4,.1,.1,0\n")
    _, study = loads(
        {"data": FRAME.assign(**{"7": 0.0}), "unit": "kW"},
        source=str(table),
        time=None,
        privacy=None,
        mechanism={"kind": "best-effort"},
        batteries={"capacity_kwh": 10, "power_kw": 4},
    )
    assert study.customer_names == ("3", "7")


def test_the_fingerprint_changes_with_appliances_and_days_away():
    frame = FRAME.assign(Kettle=0.0, out=False)
    entry = {"unit": "kW", "column": "3", "nodes": ["5"], "appliances": "Kettle"}
    digests = [
        loads(entry | {"data": data, "away_column": "out"}, time=None)[1].fingerprint[
            "the load data"
        ]
        for data in (frame, frame.copy(), frame.assign(Kettle=0.5), frame.assign(out=True))
    ]
    assert digests[0] == digests[1] and len(set(digests)) == 3
