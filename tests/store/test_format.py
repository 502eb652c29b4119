"""The run file as other programs see it."""

import shutil
import tracemalloc
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest

import simulator
from simulator.scenario.study import load_study
from simulator.store.checkpoint_file import Checkpoint
from simulator.store.checkpoints import Checkpoints
from simulator.store.header import Measured, header_image
from simulator.store.layout import SERIES
from tests.store.support import contents, finish, short
from tests.support import PAPER_PRIVACY

NAMES = {"3": "Müller-Straße 3", "7": "变电站/七", "12": "007"}
PROMISED = {
    "observed": {"flow_p": "MW", "flow_q": "Mvar", "voltage": "pu"},
    "truth": {"load_p": "MW", "load_q": "Mvar", "generation_p": "MW", "generation_q": "Mvar"},
}


def renamed_feeder(folder):
    source = Path(simulator.__file__).parent / "grid/bundled/radial15.csv"
    table = pd.read_csv(source, dtype=str)
    table[table.columns[:2]] = table[table.columns[:2]].replace(NAMES)
    table.to_csv(folder / "réseau.csv", index=False)
    return {"source": str(folder / "réseau.csv")}


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("données")
    spent = PAPER_PRIVACY | {"cap": {"epsilon": 0, "delta": 0}}
    made = {
        "masked": short(100, 30, feeder=renamed_feeder(folder)),
        "chance": short(privacy=PAPER_PRIVACY, mechanism={}),
        "nobody": short(privacy=None),
        "empty": short(privacy=spent, mechanism={}),
    }
    return {name: finish(data, folder / f"{name}.h5") for name, data in made.items()}


def objects(file, kind):
    found = {}
    file.visititems(lambda name, item: found.update({name: item}))
    return {name: item for name, item in found.items() if isinstance(item, kind)}


@pytest.mark.parametrize(("name", "steps"), [("masked", 100), ("nobody", 12), ("empty", 0)])
def test_the_promised_layout(files, name, steps):
    with h5py.File(files[name], "r") as file:
        assert file.attrs["format_version"] == 3 and file.attrs["complete"]
        assert file.attrs["package_version"] == simulator.__version__
        assert file["time"][()].tolist() == [1451606400 + 900 * step for step in range(steps)]
        assert file["line"].asstr()[()].tolist() == file["node"].asstr()[1:].tolist()
        for group, series in PROMISED.items():
            for key, units in series.items():
                dataset, scale = file[group][key], "line" if "flow" in key else "node"
                assert (dataset.dtype, dataset.attrs["units"]) == (np.float64, units)
                assert dataset.shape == (steps, len(file[scale]))
                assert [axis[0].name for axis in dataset.dims] == ["/time", f"/{scale}"]
                assert dataset.chunks or not steps
        for key in ("status", "draws", "expected_cost", "cost"):
            assert file["steps"][key].shape == (steps,)
        assert file["ledger/mu_squared"].shape == (steps, 0 if name == "nobody" else 14)
        for path, dataset in objects(file, h5py.Dataset).items():
            assert dataset.compression in (None, "gzip"), path
            if not dataset.is_scale:
                assert dataset.attrs["units"], path
                assert tuple(len(axis[0]) for axis in dataset.dims) == dataset.shape, path


@pytest.mark.parametrize("engine", ["h5netcdf", "netCDF4"])
@pytest.mark.filterwarnings("ignore:numpy.ndarray size changed")
def test_xarray_opens_every_group(files, engine):
    xarray, _ = pytest.importorskip("xarray"), pytest.importorskip(engine)
    for path in files.values():
        with h5py.File(path, "r") as file:
            groups = list(objects(file, h5py.Group))
            voltage = file["observed/voltage"][()]
        opened = {
            group: xarray.load_dataset(path, group=group, engine=engine.lower())
            for group in ("/", *groups)
        }
        assert not [name for data in opened.values() for name in data.dims if "phony" in name]
        assert opened["observed"].voltage.dims == ("time", "node")
        assert np.array_equal(opened["observed"].voltage, voltage)
        assert opened["ledger"].mu_squared.dims == ("time", "customer")
        if path == files["masked"]:
            assert opened["/"].time[1] == np.datetime64("2016-01-01T00:15")
            assert set(NAMES.values()) < set(opened["/"].node.values)


def test_the_seed_and_the_scenario_are_only_under_truth(tmp_path):
    seed = 987654321987
    path = finish(short(seed=seed), tmp_path / "run.h5")
    holders = [key for key, value in contents(path).items() if str(seed) in str(value)]
    assert holders and all(key.startswith("truth") for key in holders)


def test_the_reference_names_everything_in_a_file(files):
    text = (Path(__file__).parents[2] / "docs/run-file.md").read_text(encoding="utf-8")
    keys = {*SERIES, *(key for path in files.values() for key in contents(path))}
    words = {key.replace("@", "/").rpartition("/")[2] for key in keys} - {"CLASS", "NAME"}
    words |= {status.name.lower() for status in simulator.Status}
    assert not {word for word in words if f"`{word}`" not in text and f"/{word}`" not in text}


def assembled(path, lengths, series, source="radial15"):
    """A run file of made-up series. `series` gives those of the steps `first` to `stop - 1`."""
    study, checkpoints = load_study(short(feeder={"source": source})), Checkpoints(path)
    checkpoints.folder.mkdir()
    checkpoints.begin(header_image(study, Measured(), scripted=False))
    for first, length in zip(np.cumsum([0, *lengths]).tolist(), lengths, strict=False):
        checkpoints.save(Checkpoint(first, length, series(first, first + length)))
    checkpoints.assemble()
    shutil.rmtree(checkpoints.folder)
    return path


@pytest.mark.parametrize("lengths", [[5_000], [1, 2_999, 7, 1_993], [1_667, 1_667, 1_666]])
def test_chunks_hold_the_steps_however_they_were_saved(tmp_path, lengths):
    table = Path(simulator.__file__).parent / "grid/bundled/radial15.csv"
    rows = table.read_text().splitlines()
    rows += [f"n{k},{rows[-1].partition(',')[2]}" for k in range(56)]
    (tmp_path / "wide.csv").write_text("\n".join(rows))
    values = np.random.default_rng(0).standard_normal((5_000, 71))
    steady = np.where(np.arange(5_000)[:, None] < 3_002, 0.0, -0.0) * np.ones(70)

    def series(first, stop):
        found = {"observed/voltage": values, "ledger/sigma": steady, "steps/cost": values[:, 0]}
        found |= {"truth/plan/voltage_std": values} if stop == 5_000 else {}
        found |= {"truth/draw_p": values} if first == 0 or stop == 5_000 else {}
        return {path: whole[first:stop] for path, whole in found.items()}

    path = assembled(tmp_path / "run.h5", lengths, series, str(tmp_path / "wide.csv"))
    with h5py.File(path, "r") as file:
        assert file["observed/voltage"].chunks == (1_667, 24)
        for name in ("observed/voltage", "ledger/sigma", "steps/cost"):
            assert file[name][()].tobytes() == series(0, 5_000)[name].tobytes()
        late = np.arange(5_000)[:, None] >= 5_000 - lengths[-1]
        assert np.array_equal(file["truth/plan/voltage_std"], values * late)
        early = np.arange(5_000)[:, None] < lengths[0]
        assert np.array_equal(file["truth/draw_p"], values * (early | late))


def test_what_a_stretch_hands_on_comes_back_and_stays_out_of_the_file(tmp_path):
    memory = {"count": np.array(3), "none": np.zeros((0, 2)), "table": np.eye(2, 3).T > 0}
    path, checkpoints = tmp_path / "run.h5", Checkpoints(tmp_path / "run.h5")
    checkpoints.folder.mkdir()
    checkpoints.begin(header_image(load_study(short()), Measured(), scripted=False))
    checkpoints.save(Checkpoint(0, 1, {}, {"on": np.zeros(1, int)}, memory=memory))
    (later := Checkpoints(path)).assemble()
    assert repr(later.memory(0)) == repr(memory)
    assert not [key for key in contents(path) if "memory" in key]


def test_memory_does_not_grow_with_the_steps(tmp_path):
    def peak(stretches):
        tracemalloc.start()
        try:
            assembled(tmp_path / f"{stretches}.h5", [4_096] * stretches, lambda *_: block)
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    block = {"observed/voltage": np.ones((4_096, 15))}
    peak(1)
    assert peak(40) < 1.2 * peak(4)
