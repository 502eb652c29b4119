"""Which files an entry reads, and which node each series goes to."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import simulator
from simulator.errors import InputError
from simulator.grid.readers.options import FeederOptions
from simulator.grid.readers.sources import read_feeder
from simulator.scenario.document import read_document
from simulator.scenario.load_entry import LoadEntry
from simulator.scenario.placing import place_entries
from simulator.scenario.problems import Problems
from simulator.scenario.schema import Time
from simulator.scenario.study import build_study

TIMES = pd.date_range("2025-01-31 20:00", periods=8, freq="h", name="time")
WIDE = pd.DataFrame(np.arange(24.0).reshape(8, 3) % 7, TIMES, ["m1", "m2", "m3"])
LONG = WIDE.melt(var_name="meter", value_name="load", ignore_index=False)


@pytest.fixture
def place(tmp_path):
    """Each node's series in MW, and the readings. Frames are saved under their names first."""
    rows = "".join(f"{node},s,0.4,0.01,0.005,1,0\n" for node in "abc")
    (tmp_path / "feeder.csv").write_text(
        f"node,parent,kv,r_ohm,x_ohm,load_kw,load_kvar\ns,,,,,,\n{rows}"
    )
    feeder = read_feeder(FeederOptions(source="feeder.csv"), tmp_path)

    def place(frames, **keys):
        for name, frame in frames.items():
            frame.to_csv(tmp_path / f"{name}.csv")
        entry = LoadEntry(**{"file": "m*.csv", "unit": "MW", **keys})
        (item,) = place_entries([entry], Time(), feeder, tmp_path, "UTC", Problems("scenario"))
        names = [feeder.nodes[node] for node in item.nodes]
        return dict(zip(names, item.readings.power.T.tolist(), strict=False)), item.readings

    return place


@pytest.mark.parametrize("frame", [WIDE, LONG], ids=["columns", "rows"])
@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        ({"assign": {"m2": "a", "m1": "c"}}, {"a": "m2", "c": "m1"}),
        ({"assign": {"m1": "b", "m2": "a", "m3": "b"}}, {"a": "m2", "b": "m1 + m3"}),
        ({"assign": "sites.csv"}, {"b": "m3", "c": "m1"}),
        ({"assign": "in-order"}, {"a": "m1", "b": "m2", "c": "m3"}),
        ({"assign": "in-order", "nodes": ["c", "a", "b"]}, {"c": "m1", "a": "m2", "b": "m3"}),
    ],
)
def test_series_are_assigned_to_nodes(place, frame, keys, expected):
    sites = pd.Series({"m3": "b", "m1": "c"}, name="node").rename_axis("meter")
    found, readings = place({"m": frame, "sites": sites}, **keys)
    assert found == {node: WIDE.eval(formula).tolist() for node, formula in expected.items()}
    assert (readings.files[-1].name == "sites.csv") == (keys["assign"] == "sites.csv")


def test_parallel_lists_are_warned_of_until_they_are_assigned(place):
    keys = {"column": ["m3", "m1"], "nodes": ["a", "b"]}
    found, readings = place({"m": WIDE}, **keys)
    assert found["a"] == (WIDE.m1 + WIDE.m3).tolist()
    assert readings.notes[-1].startswith("warning") and "assign =" in readings.notes[-1]
    assert place({}, assign="in-order", **keys)[0] == {"a": list(WIDE.m3), "b": list(WIDE.m1)}


@pytest.mark.parametrize(
    ("frames", "keys", "message"),
    [
        ({"m": WIDE}, {"assign": {"m1": "a", "m9": "b"}}, "no column or customer 'm9'"),
        ({"m": WIDE.m1}, {"assign": {"m9": "a"}}, "is named in `assign`"),
        ({"m": WIDE}, {"assign": {"m1": "z"}}, "assign.*'z'"),
        ({"m": WIDE}, {"assign": "in-order", "nodes": ["a", "b"]}, "3 series .* for 2 nodes"),
        ({}, {"nodes": ["a"]}, r"No file matches .*m\*.csv"),
        ({"m1": WIDE.m1[:3], "m2": WIDE.m1[4:]}, {"nodes": ["a"]}, "has a gap.*23:00"),
        (
            {"m1": WIDE.m1, "m2": WIDE.m2},
            {"nodes": ["a"]},
            "m2.csv, line 2 .*m1.csv.*narrow `file`",
        ),
        ({"m1": WIDE[:4], "m2": WIDE.m1[4:]}, {"assign": "in-order"}, "m2.csv holds 'm1', but"),
        (
            {"m1": WIDE.m1, "m2": WIDE.m2.shift(freq="7min")},
            {"nodes": ["a"], "hold": "1h"},
            "cover the same period",
        ),
    ],
)
def test_series_in_doubt_are_refused(place, frames, keys, message):
    with pytest.raises(InputError, match=message):
        place(frames, **keys)


@pytest.mark.parametrize("file", ["m?.csv", ["m2.csv", "m1.csv"]])
def test_files_are_joined_in_time(place, file):
    later = LONG[LONG.index >= TIMES[4]][::-1]
    found, readings = place(
        {"m1": LONG[LONG.index < TIMES[4]], "m2": later}, file=file, assign={"m1": "a", "m3": "b"}
    )
    assert found == {"a": list(WIDE.m1), "b": list(WIDE.m3)}
    assert sorted(path.name for path in readings.files) == ["m1.csv", "m2.csv"]


def test_files_of_the_same_times_may_be_added_up(place):
    found, _ = place({"m1": WIDE.m1, "m2": WIDE.m2}, nodes=["a"], duplicates="sum")
    assert found["a"] == list(WIDE.m1 + WIDE.m2)


def test_a_running_total_runs_on_from_file_to_file_in_any_unit(place):
    total = 500 + WIDE.m1.cumsum()
    frames = {"m1": total[:4].rename("MWh"), "m2": (total[4:] * 1e3).rename("kWh")}
    found, _ = place(frames, nodes=["a"], unit=None, cumulative=True)
    assert found["a"] == pytest.approx(list(WIDE.m1[1:]))


def test_every_file_that_is_read_reaches_the_fingerprint(tmp_path):
    WIDE[:4].to_csv(tmp_path / "m1.csv")
    WIDE[4:].to_csv(tmp_path / "m2.csv")
    (tmp_path / "sites.csv").write_text("meter,node\nm1,3\n")
    entry = {"file": tmp_path / "m?.csv", "unit": "MW", "assign": str(tmp_path / "sites.csv")}
    study = build_study(read_document({"feeder": {"source": "radial15"}, "loads": [entry]}))
    assert all(name in " ".join(study.fingerprint) for name in ("m1.csv", "m2.csv", "sites.csv"))


@pytest.mark.parametrize(("scale", "warned"), [(1, True), (-1, False)])
def test_a_load_that_is_never_above_zero_is_warned_of(scale, warned):
    entry = {"data": -WIDE.m1, "unit": "MW", "nodes": ["3"], "scale": scale}
    notes = simulator.check({"feeder": {"source": "radial15"}, "loads": [entry]})["notes"]
    assert any("scale = -1" in note for note in notes) == warned


def test_the_keys_are_checked_without_importing_pandas():
    code = "import sys, simulator.loads.meters; sys.exit('pandas' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
