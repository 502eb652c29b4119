"""Slices with their labels, unfinished runs, and files that are not whole runs."""

import shutil
from datetime import UTC, date, datetime

import h5py
import numpy as np
import pandas as pd
import pytest

import simulator
from simulator import InputError, open_run
from simulator.store.checkpoints import Checkpoints
from tests.store.support import break_off, finish, names, short

TIME = {"start": "2016-06-01T00:00:00", "step": "1h", "steps": 48, "timezone": "Europe/Berlin"}
DATA = short(every=20, time=TIME)


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return finish(DATA, tmp_path_factory.mktemp("run") / "run.h5")


@pytest.fixture
def run(path):
    with open_run(path) as opened:
        yield opened


def test_frames_have_labels(run):
    flows = run.frame("flow_p")
    assert flows.index[0] == pd.Timestamp("2016-05-31T22:00Z") and str(flows.index.tz) == "UTC"
    assert (flows.index.name, flows.columns.name) == ("time", "line")
    assert list(flows) == list(run.nodes[1:])
    assert np.array_equal(flows, run.hdf5["observed/flow_p"])
    assert run.frame("ledger/draws").columns.name == "customer"
    assert list(run.frame("cost")) == ["cost"]
    assert run.frame("steps", 2, 4)["cost"].tolist() == run.hdf5["steps/cost"][2:4].tolist()


@pytest.mark.parametrize(
    ("start", "stop", "rows"),
    [
        (5, 9, slice(5, 9)),
        (np.int64(-3), None, slice(45, 48)),
        (-100, 100, slice(0, 48)),
        (9, 5, slice(0, 0)),
        ("2016-06-01 03:00", "2016-06-01 05:01", slice(3, 6)),
        (date(2016, 6, 2), None, slice(24, 48)),
        (datetime(2016, 6, 1, tzinfo=UTC), pd.Timestamp("2016-06-01T04:00Z"), slice(2, 6)),
        (np.datetime64("2016-06-01T01:00"), "2030-01-01", slice(1, 48)),
    ],
)
def test_slices(run, start, stop, rows):
    whole = run.frame("voltage")
    for columns in (["12", "3", "12"], []):
        part = run.frame("voltage", start, stop, columns)
        pd.testing.assert_frame_equal(part, whole.iloc[rows][columns], check_column_type=False)
    assert list(run.frame("voltage", start, stop, 7)) == ["7"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["observed/flowp"], "Did you mean 'observed/flow_p'"),
        (["ac/voltage"], "run.ac = true"),
        (["flow_p", None, None, "0"], "no column '0'"),
        (["steps", None, None, "costs"], "Did you mean 'steps/cost'"),
        (["flow_p", "noon"], "not a step or a time"),
        (["flow_p", 1.5], "not a step or a time"),
    ],
)
def test_wrong_names_and_times(run, arguments, message):
    with pytest.raises(InputError, match=message):
        run.frame(*arguments)


def test_an_unfinished_run_is_read_only_on_request(tmp_path, run):
    folder = break_off(DATA, tmp_path / "run.h5", 2)
    before = names(folder)
    with pytest.raises(InputError, match=r"incomplete: 40 steps.*resume=True.*partial=True"):
        open_run(tmp_path / "run.h5")
    with open_run(tmp_path / "run.h5", partial=True) as part:
        assert (part.complete, part.steps) == (False, 40)
        pd.testing.assert_frame_equal(part.frame("flow_p"), run.frame("flow_p", 0, 40))
        assert set(part.privacy()["draws"]) == {40}
        events = run.events()
        begun = events[events["on"] < run.frame("cost").index[40]]
        assert len(begun) and part.events().equals(begun)
    assert names(folder) == before


def test_reading_a_run_that_finishes_meanwhile(tmp_path, monkeypatch):
    break_off(DATA, tmp_path / "run.h5", 2)
    copy_to = Checkpoints.copy_to

    def overtaken(self, target):
        finish(DATA, tmp_path / "run.h5", resume=True)
        copy_to(self, target)

    monkeypatch.setattr(Checkpoints, "copy_to", overtaken)
    with open_run(tmp_path / "run.h5", partial=True) as run:
        assert run.complete


def edited(change):
    def edit(path):
        with h5py.File(path, "r+") as file:
            change(file)

    return edit


SPOILT = {
    "does not exist": lambda path: path.unlink(),
    "is empty": lambda path: path.write_bytes(b""),
    "is not an HDF5 file": lambda path: path.write_text("time,load\n"),
    "is truncated": lambda path: path.write_bytes(path.read_bytes()[:-100]),
    "is truncated,": lambda path: path.write_bytes(path.read_bytes()[:20]),
    "is HDF5, but not a dpopf run": lambda path: h5py.File(path, "w").close(),
    "is incomplete": edited(lambda file: file.attrs.modify("complete", False)),
    "has format 4.*upgrade": edited(lambda file: file.attrs.modify("format_version", 4)),
    "is .*damaged.*format_version": edited(lambda file: file.attrs.pop("format_version")),
    "is .*damaged": edited(lambda file: file.pop("ledger")),
}


@pytest.mark.parametrize("message", SPOILT)
def test_each_kind_of_wrong_file_has_its_message(tmp_path, path, message):
    SPOILT[message](copy := shutil.copy(path, tmp_path / "copy.h5"))
    with pytest.raises(InputError, match=f"copy.h5 {message}"):
        open_run(copy)


def test_a_broken_dataset_is_met_on_opening(tmp_path, path, run):
    data, place = bytearray(path.read_bytes()), h5py.h5o.get_info(run.hdf5["feeder/tap"].id).addr
    data[place : place + 16] = bytes(16)
    (tmp_path / "copy.h5").write_bytes(data)
    with pytest.raises(InputError, match="damaged"):
        open_run(tmp_path / "copy.h5")


def test_damage_in_the_ledger_is_not_read_as_a_figure(tmp_path, path, run):
    data = bytearray(path.read_bytes())
    chunk = run.hdf5["ledger/mu_squared"].id.get_chunk_info(0)
    data[chunk.byte_offset + chunk.size // 2] ^= 4
    (tmp_path / "copy.h5").write_bytes(data)
    with pytest.raises(InputError, match="damaged"):
        simulator.privacy_statement(tmp_path / "copy.h5")


def test_damage_to_any_number_is_refused(tmp_path):
    """One bit of each dataset, of a chunk index and of an attribute."""
    data = short(loads=[{"pattern": "household"}], steps=48, mechanism={}, run={"ac": True})
    whole, copy = finish(data, tmp_path / "run.h5"), tmp_path / "copy.h5"
    image, paths = whole.read_bytes(), []
    with h5py.File(whole) as file:
        file.visit(paths.append)
        sets = [file[p] for p in paths if getattr(file[p], "dtype", object) != np.dtype(object)]
        places = {d.name: d.id.get_chunk_info(0).byte_offset + 1 for d in sets}
        places["start"] = image.index(file.attrs["start"].tobytes())
        places["index"] = image.index(np.int64(places["/ledger/mu_squared"] - 1).tobytes())
    assert {"/feeder/rating", "/truth/events/on", "/truth/exposure/response"} < set(places)
    for name, place in places.items():
        copy.write_bytes(image[:place] + bytes([image[place] ^ 4]) + image[place + 1 :])
        if name in ("/time", "/truth/events/event"):  # coordinates that only other tools read
            with h5py.File(copy) as file, pytest.raises(OSError):
                file[name][()]
            continue
        with pytest.raises(InputError, match="damaged"), open_run(copy) as run:
            run.events()
            run.frame(name)
