import csv
import os
import re
import shutil
import struct
from dataclasses import replace

import h5py
import numpy as np
import pandas as pd
import pytest

import simulator
from simulator.adversary import export, observe
from simulator.adversary.exports import contents as exporting
from simulator.grid.synthetic import random_feeder

SEED = 918_273_645_546
ENDINGS = [".h5", ".csv", ".parquet"]
NAMES = ("sub", "007", "=1+1", "a;=2", 'b,"@c', "d/é", "e\n-f")


@pytest.fixture(params=ENDINGS)
def target(request, tmp_path):
    if request.param == ".parquet":
        pytest.importorskip("pyarrow")
    return tmp_path / f"out{request.param}"


@pytest.fixture
def path(run_file):
    return run_file("masked", {"seed": SEED, "time.steps": 50})


def read(target):
    """Any export as one table, indexed by time."""
    if target.suffix == ".csv":
        table = pd.read_csv(target, index_col="time", dtype=str)
        table = table.map(lambda cell: int(cell) if cell.isdigit() else float(cell))
        return table.set_axis(pd.to_datetime(table.index))
    if target.suffix == ".parquet":
        return pd.read_parquet(target).set_index("time")
    with h5py.File(target) as file:
        columns = {}
        for name, data in file.items():
            if data.ndim == 2:
                places = data.dims[1][0].asstr()[()]
                columns |= {f"{name}:{place}": data[:, k] for k, place in enumerate(places)}
            elif not data.is_scale:
                columns[name] = data[()]
        return pd.DataFrame(columns, pd.to_datetime(file["time"][()], unit="s", utc=True))


def test_an_export_holds_the_readings_exactly(path, target, monkeypatch):
    monkeypatch.setattr(simulator.Run, "blocks", lambda run: iter([(0, 7), (7, 50)]))
    export(path, target, "voltage:3,own-meter,flow_p:0", "7")
    table = read(target)
    assert list(table) == ["flow_p:7", "flow_p:0", "flow_q:7", "voltage:3"]
    with simulator.open_run(path) as run:
        flows = run.frame("observed/flow_p")
        assert np.array_equal(table["voltage:3"], run.frame("voltage")["3"])
    assert list(table.index) == list(flows.index)
    assert np.array_equal(table["flow_p:7"], flows["7"])
    assert np.array_equal(table["flow_p:0"], flows["1"] + flows["12"])


def test_an_export_holds_no_secret(path, target):
    export(path, target, "everything")
    data = target.read_bytes()
    with simulator.open_run(path) as run:
        series = ("load_p", "load_q", "masked_load_p", "steps/cost", "expected_cost")
        secrets = np.concatenate([run.array(name).ravel() for name in series])
    assert not np.isin(secrets[secrets != 0], read(target).to_numpy()).any()
    for secret in (SEED, *secrets[secrets != 0][::7].tolist()):
        assert struct.pack("<q" if secret is SEED else "<d", secret) not in data
        assert repr(secret).encode() not in data
    words = f"truth|seed|plan|cost|status|draws|household|masked|radial15|{path.parent.name}"
    assert not re.search(words.encode(), data)


def test_the_bytes_depend_on_nothing_but_the_readings(path, target, tmp_path):
    forged = shutil.copy(path, tmp_path / "forged.h5")
    with h5py.File(forged, "r+") as file:
        del file["truth"], file["steps"], file["ledger/draws"]
        file["feeder/load_p"][:] += 1
        file["feeder/cost"][:] += 1
        file.attrs.update(name="other", stopped="a budget ran out")
    export(path, target, "everything")
    export(forged, other := target.with_stem("other"), "everything")
    assert target.read_bytes() == other.read_bytes()


def test_sensor_noise_is_fresh_unless_seeded(path, tmp_path):
    def readings(**options):
        export(path, tmp_path / "a.csv", "own-flow", "7", power_noise=0.1, force=True, **options)
        return read(tmp_path / "a.csv").to_numpy()

    assert not np.isin(readings(), readings()).any()
    view = observe(path, "own-flow", "7", power_noise=0.1, seed=5)
    assert np.array_equal(readings(seed=5), view.readings)


def test_an_export_does_not_pass_for_a_run_and_xarray_reads_it(path, tmp_path):
    export(path, target := tmp_path / "out.h5", "everything")
    with pytest.raises(simulator.InputError, match="not a dpopf run"):
        simulator.open_run(target)
    with pytest.importorskip("xarray").open_dataset(target, engine="h5netcdf") as data:
        assert data["flow_p"].sel(flow_p_at="7").attrs["units"] == "MW"
        assert data["time"][1] == np.datetime64("2016-01-01T00:15")


def test_full_tables(path, target, command):
    code, text, _ = command("export", path, "-o", target, "--table", "all")
    assert code == 0
    assert "secret" in text
    table = read(target)
    with simulator.open_run(path) as run:
        assert np.array_equal(table["truth_load_p:7"], run.frame("load_p")["7"])
        assert np.array_equal(table["ledger_sigma:3"], run.frame("sigma")["3"])
    assert table["steps_draws"].dtype.kind == "i"
    chosen = export(path, target, tables=["observed", "cost", "voltage"], force=True)["tables"]
    assert chosen == ["observed_flow_p", "observed_flow_q", "observed_voltage", "steps_cost"]


def test_a_ledger_of_nobody(run_file, target):
    export(run_file({"feeder": {"source": "radial15"}}), target, tables=["ledger"])
    assert read(target).shape == (96, 0)


def test_names_stay_text(run_file, target):
    feeder = replace(random_feeder(len(NAMES), 0), nodes=NAMES)
    export(run_file({"feeder": {"source": feeder}}), target, "all-flows")
    expected = [f"flow_p:{name}" for name in NAMES[1:]]
    if target.suffix != ".csv":
        assert list(read(target)) == expected
        return
    assert [name.replace("'", "") for name in read(target)] == expected
    for delimiter in ",;\t":
        with target.open(encoding="utf-8-sig", newline="") as file:
            cells = [cell for row in csv.reader(file, delimiter=delimiter) for cell in row]
        assert not [cell for cell in cells if re.match(r"[=+@]|-\D", cell)]


def test_nothing_is_overwritten_unasked_and_never_a_run(path, tmp_path, command):
    run = shutil.copy(path, tmp_path / "run.h5")
    (kept := tmp_path / "kept.csv").write_text("mine")
    os.link(run, tmp_path / "hard.h5")
    (tmp_path / "soft.h5").symlink_to(run)
    other = shutil.copy(path, tmp_path / "other.h5")
    (tmp_path / "cut.h5").write_bytes(path.read_bytes()[:-100])
    arguments = "export", run, "--observer", "substation", "-o"
    assert command(*arguments, kept)[0] == 2
    assert kept.read_text() == "mine"
    for name in ("run.h5", "hard.h5", "soft.h5", "other.h5", "cut.h5"):
        code, _, error = command(*arguments, tmp_path / name, "--force")
        assert (code, "is a run file" in error) == (2, True)
    assert run.read_bytes() == other.read_bytes() == path.read_bytes()
    for _ in range(2):
        assert command(*arguments, tmp_path / "export.h5", "--force")[0] == 0
    assert command(*arguments, kept, "--force")[0] == 0
    assert list(read(kept)) == ["flow_p:0", "flow_q:0"]


def test_a_failure_part_way_leaves_the_old_file(path, target, monkeypatch):
    def failing(*_):
        yield np.zeros((10, 2))
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(exporting, "read_batches", failing)
    target.write_text("mine")
    with pytest.raises(simulator.InputError, match="No space left"):
        export(path, target, "substation", force=True)
    assert [(file, file.read_text()) for file in target.parent.iterdir()] == [(target, "mine")]


@pytest.mark.parametrize(
    ("name", "arguments", "message"),
    [
        ("a.xlsx", ["--observer", "everything"], "the ending gives the format"),
        ("a.csv", [], "either --observer"),
        ("a.csv", ["--observer", "everything", "--table", "truth"], "either --observer"),
        ("a.csv", ["--observer", "own-flow"], "--customer"),
        ("a.csv", ["--observer", "everything", "--ac"], "run.ac = true"),
        ("a.csv", ["--table", "step"], "Did you mean 'steps'"),
        ("a.csv", ["--table", "observed", "--power-noise", "1"], "describe an observer"),
    ],
)
def test_bad_input_exits_with_2_and_writes_nothing(
    path, tmp_path, command, name, arguments, message
):
    code, _, error = command("export", path, "-o", tmp_path / name, *arguments)
    assert (code, message in error) == (2, True)
    assert not list(tmp_path.iterdir())
