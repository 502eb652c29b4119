"""Files that releases wrote. They are never regenerated."""

import shutil
import sys
from pathlib import Path

import h5py
import pytest

import simulator
from simulator.adversary import attack
from simulator.findings.summary import summarise
from tests.support import imbalance

FORMAT_1 = Path(__file__).parent / "data" / "format1.h5"
FORMAT_2 = FORMAT_1.with_name("format2.h5")
FORMAT_3 = FORMAT_1.with_name("format3.h5")


@pytest.mark.parametrize(
    ("path", "version", "count"), [(FORMAT_1, 1, 31), (FORMAT_2, 2, 38), (FORMAT_3, 3, 44)]
)
def test_every_series_reads(path, version, count):
    with h5py.File(path) as file, simulator.open_run(path) as run:
        assert file.attrs["format_version"] == version
        paths = []
        file.visit(paths.append)
        datasets = [file[path] for path in paths if isinstance(file[path], h5py.Dataset)]
        series = [d for d in datasets if d.dims[0] and d.dims[0][0].name == "/time"]
        assert len(series) == count
        for dataset in series:
            assert run.frame(dataset.name).to_numpy().tobytes() == dataset[()].tobytes()


def test_format_1_holds_its_values():
    with simulator.open_run(FORMAT_1) as run:
        assert imbalance(run) < 1e-12
        assert str(run.frame("flow_p").index[0]) == "2016-01-04 18:00:00+00:00"
        assert run.frame("flow_p")["7"].iloc[0] == pytest.approx(-2.4210832572829286, abs=1e-15)
        assert (len(run.events()), run.seed) == (18, 1)


def test_format_1_can_be_accounted_summarised_and_attacked():
    entry = simulator.privacy_statement(FORMAT_1, 1e-5)["customers"]["7"]
    assert entry["epsilon"] == pytest.approx(10.110899, abs=1e-6)
    assert entry["delta_floor"] == pytest.approx(0.559096, abs=1e-6)
    assert entry["observers"]["own-meter"]["verdict"] == "no protection"
    with simulator.open_run(FORMAT_1) as run:
        assert summarise(run)["ac"]["losses_mwh"] == pytest.approx(0.9977, abs=1e-4)
    assert attack(FORMAT_1, "own-meter", "7", ["reconstruction"]).scores["rmse_mw"] < 1e-9


def test_format_2_can_be_accounted_and_attacked_with_no_opendss(monkeypatch):
    monkeypatch.setitem(sys.modules, "dss", None)
    customers = simulator.privacy_statement(FORMAT_2)["customers"]
    assert customers["red"]["epsilon_within_delta"] == pytest.approx(4)
    assert (customers["red"]["guaranteed"], customers["blue"]["guaranteed"]) == (True, False)
    with simulator.open_run(FORMAT_2) as run:
        assert run.frame("voltage")["end.2"].iloc[0] == pytest.approx(0.99952477543, abs=1e-11)
        assert run.frame("charge")["red"].iloc[-1] == pytest.approx(0.00691124199638, abs=1e-14)
        assert summarise(run)["ac"]["steps_broken_in_ac_only"] == 0
    scores = attack(FORMAT_2, "own-meter", "blue", ["reconstruction"], ac=True).scores
    assert 1e-5 < scores["rmse_mw"] < 1e-3


def test_format_3_holds_its_prices_sun_and_guarantee_with_no_opendss(monkeypatch):
    monkeypatch.setitem(sys.modules, "dss", None)
    with simulator.open_run(FORMAT_3) as run:
        assert (run.currency, run.feeder.curtailable) == ("EUR", (1, 2))
        assert run.kind.hides == "all but the energy of each covered period"
        assert run.public.batch(16, 18).price.tolist() == [180, 180]
        assert run.frame("price")["red"].iloc[17] == pytest.approx(179.874602117, abs=1e-9)
        assert run.array("solar_p").sum() == pytest.approx(0.0849817624337, abs=1e-13)
        assert run.privacy()["covered_share"].tolist() == pytest.approx([1, 41 / 47])
    assert simulator.bills(FORMAT_3)["customers"]["red"]["bill"] == pytest.approx(-0.8828648)


def test_resuming_keeps_a_finished_file_of_an_earlier_release(tmp_path):
    path, data = shutil.copy(FORMAT_1, tmp_path), FORMAT_1.with_suffix(".toml")
    simulator.run(data, path, resume=True).close()
    with pytest.raises(
        simulator.InputError, match="changed since it began: the scenario's privacy"
    ):
        simulator.run(data, path, resume=True, overrides={"privacy.epsilon": 0.5})
    assert Path(path).read_bytes() == FORMAT_1.read_bytes()
