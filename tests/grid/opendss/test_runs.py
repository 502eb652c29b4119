"""Whole runs on the small circuit, and what can be done with their files alone."""

import sys

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import simulator
from simulator.adversary import attack, export
from simulator.adversary.exposure import Exposure
from simulator.adversary.observers import resolve_observer
from simulator.errors import InputError
from simulator.grid.physics import grid_model
from simulator.report.plots.feeder import _map
from simulator.scenario.study import load_study
from simulator.store.checkpoints import Checkpoints
from tests.grid.opendss.circuits import VALLEY, VILLAGE, read
from tests.store.support import break_off, contents, finish


def scenario(folder, kind, **sections):
    (folder / "master.dss").write_text(VILLAGE)
    return {
        "feeder": {"source": str(folder / "master.dss")},
        "seed": 3,
        "ders": {"min_fraction": -1, "size": 1},
        "time": {"steps": 24},
        "loads": [{"pattern": "periodic"}],
        "privacy": {"epsilon": 1.0, "delta": 0.01, "beta_fraction": 0.03},
        "mechanism": {"kind": kind},
        **sections,
    }


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    """The paper's mechanism, checked in AC, with its circuit then deleted."""
    folder = tmp_path_factory.mktemp("run")
    given = scenario(folder, "chance-constrained", run={"ac": True})
    with simulator.run(given, folder / "run.h5", progress=False) as made:
        (folder / "master.dss").unlink()
        yield made


@pytest.mark.parametrize(
    "kind", ["masked", "cvar", "total-variance", "target-variance", "output-perturbation"]
)
def test_each_mechanism_puts_noise_on_each_customers_own_connection(tmp_path, simulate, kind):
    given = scenario(tmp_path, kind, time={"steps": 200})
    run = simulate(given | {"privacy": given["privacy"] | {"customers": ["inn", "barn"]}})
    own = run.frame("flow_p", columns=run.customers).to_numpy()
    drawn = (run.frame("load_p") - run.frame("generation_p"))[list(run.customers)].to_numpy()
    assert own == pytest.approx(drawn, abs=1e-12)
    noise = (run.frame("generation_p") - run.frame("plan/output_p"))[list(run.customers)]
    noisy = run.array("sigma") > 0
    scaled = noise.to_numpy()[noisy] / run.array("sigma")[noisy]
    assert len(scaled) > 40 and np.mean(scaled**2) > 0.6  # a DER may also answer others' noise


def test_a_derated_line_holds_on_every_phase(tmp_path, simulate):
    event = {"kind": "derating", "node": "line.trunk", "factor": 0.5, "at": 12}
    run = simulate(scenario(tmp_path, "deterministic", events=[event], ders={"min_fraction": -1}))
    phases = [f"line.trunk.{phase}" for phase in "123"]
    carried = np.hypot(*(run.frame(f"flow_{part}", columns=phases) for part in "pq"))
    used = (carried / run.feeder.rating[[run.lines.index(name) for name in phases]]).to_numpy()
    assert used[:12].min() > 0.7 and 0.45 < used[12:].max() <= 0.5 + 1e-6


def test_a_scheduled_battery_leaves_every_ac_voltage_steady(tmp_path, simulate):
    given = scenario(tmp_path, "scheduled", run={"ac": True})
    given = {key: value for key, value in given.items() if key not in ("ders", "privacy")}
    run = simulate(given | {"batteries": {"capacity_kwh": 20_000, "power_kw": 2_000}})
    assert run.array("load_p")[:, 1:7].std(axis=0).min() > 1e-3
    for name in ("observed/voltage", "ac/voltage", "ac/flow_q"):
        assert np.ptp(run.array(name), axis=0).max() < 1e-12


def test_the_file_alone_gives_the_linear_model_and_ac_attacks(run, monkeypatch):
    monkeypatch.setitem(sys.modules, "dss", None)
    drawn = [run.array(f"load_{part}") - run.array(f"generation_{part}") for part in "pq"]
    assert grid_model(run.feeder).state(*drawn).voltage == pytest.approx(run.array("voltage"))
    assert attack(run, "own-voltage", "barn", ac=True)
    with xr.open_dataset(run.path, group="network", engine="h5netcdf") as network:
        assert network["voltage"].sel(wire="grid.1", part="real") == pytest.approx(19.4, abs=0.1)
    numbers = [x for x in run.hdf5["network"].values() if x.dtype != object]
    assert all(dataset.fletcher32 for dataset in numbers)


def test_a_line_to_line_voltage_is_a_column_only_on_request(run):
    assert len(run.frame("voltage").columns) == 24
    assert run.frame("voltage", columns="pit.1-2").to_numpy() == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize(
    ("observer", "customer", "sensors"),
    [
        ("own-meter", "farm", "flow_p:farm flow_q:farm"),
        ("own-voltage", "farm", "voltage:farm.1 voltage:farm.3"),
        ("neighbour-voltage", "barn", "voltage:farm.3"),
        ("other-phase-voltage", "barn", "voltage:farm.1"),
        ("other-phase-voltage", "inn", "voltage:cross.2"),
        ("flow_q:line.spur.3,voltage:pit.2-3", None, "flow_q:line.spur.3 voltage:pit.2-3"),
        ("substation", None, " ".join(f"flow_{x}:vsource.source.{k}" for x in "pq" for k in "123")),
    ],
)
def test_observers_read_by_phase(run, tmp_path, observer, customer, sensors):
    export(run, tmp_path / "seen.csv", observer, customer)
    seen = pd.read_csv(tmp_path / "seen.csv", index_col=0)
    assert list(seen.columns) == sensors.split()
    for name, values in seen.items():
        quantity, place = name.split(":")
        assert values.to_numpy() == pytest.approx(run.array(quantity, columns=[place])[:, 0])


def test_the_sources_phases_add_up_to_its_supply_less_second_order_losses(run, tmp_path):
    export(run, tmp_path / "seen.csv", "flow_p:vsource.source")
    seen = pd.read_csv(tmp_path / "seen.csv", index_col=0).to_numpy()[:, 0]
    drawn = [run.array(f"load_{part}") - run.array(f"generation_{part}") for part in "pq"]
    extra = grid_model(run.feeder).extra_supply(*drawn)
    assert seen + extra == pytest.approx(run.array("generation_p")[:, 0])
    assert export(run, tmp_path / "all.csv", tables="voltage")["columns"] == 27


def test_a_voltage_on_another_phase_leaks_less(run):
    exposure = Exposure(run)
    same, other = (
        exposure.measure("barn", resolve_observer(name, run.feeder, "barn"))
        for name in ("neighbour-voltage", "other-phase-voltage")
    )
    assert 0 < other < same / 2


def test_a_missing_sensor_or_neighbour_is_explained(run, radial15):
    with pytest.raises(InputError, match=r"Name a phase: farm\.1, farm\.3"):
        resolve_observer("voltage:farm", run.feeder)
    with pytest.raises(InputError, match="no neighbour on another phase"):
        resolve_observer("other-phase-voltage", radial15, "7")
    ((_, place),) = resolve_observer("neighbour-voltage", radial15, "7").sensors
    assert radial15.parent[7] == place or radial15.parent[place] == 7


def test_the_map_keeps_the_shape_and_no_customer_hides_another(tmp_path):
    (tmp_path / "xy.csv").write_text("yard,0,0\ntop,0,0\ncross,40,0\nmill,40,30\nfarm,80,0\n")
    drawing = _map(read(tmp_path, f"{VILLAGE}Buscoords xy.csv").network)
    source, mill = drawing.spots[:2]
    assert (mill - source)[1] / (mill - source)[0] == pytest.approx(30 / 40)
    apart = np.linalg.norm(drawing.spots[:, None] - drawing.spots, axis=2)
    assert apart[np.triu_indices(len(apart), 1)].min() >= drawing.width
    assert _map(read(tmp_path).network) is None


def test_a_change_in_a_redirected_file_changes_what_a_resumed_run_must_match(tmp_path):
    given = scenario(tmp_path, "masked")
    (tmp_path / "master.dss").write_text(f"{VILLAGE}Redirect more.dss")
    prints = []
    for length in (2, 2, 3):
        (tmp_path / "more.dss").write_text(f"Line.east.length={length}")
        prints.append(load_study(given).fingerprint)
    assert prints[0] == prints[1] != prints[2]


def test_a_resumed_ac_run_with_controls_at_work_gives_the_same_bits(tmp_path):
    given = scenario(tmp_path, "masked", run={"ac": True, "checkpoint_steps": 5})
    given |= {"time": {"step": "2h", "steps": 14}, "ders": {"min_fraction": -1, "size": 0.5}}
    control = "New CapControl.bank line.east capacitor=bank type=current ctratio=1 on=22 off=18"
    (tmp_path / "master.dss").write_text(VILLAGE + control)
    path, whole = tmp_path / "run.h5", finish(given, tmp_path / "whole.h5")
    for _ in range(2):
        break_off(given, path, 1, resume=True)
    assert contents(finish(given, path, resume=True)) == contents(whole)


REGULATED = VALLEY.format(
    "\n".join(f"New Line.s{k} inn spur{k} linecode=wire length=1 units=km" for k in range(4))
)


@pytest.mark.parametrize("kind", ["masked", "chance-constrained"])
@pytest.mark.parametrize("keep", ["all", "voltage"])
def test_checkpoints_hold_draws_in_place_of_flows_and_give_the_same_bits(tmp_path, kind, keep):
    """An event cuts the second batch in two, so that one is saved in full."""
    outage = {"kind": "derating", "node": "line.b", "factor": 0.9, "at": 7}
    settings = {"checkpoint_steps": 5, "keep": keep, "measure_steps": 0}
    given = scenario(tmp_path, kind, run=settings, events=[outage], time={"steps": 18})
    (tmp_path / "master.dss").write_text(REGULATED)
    path, whole = tmp_path / "run.h5", finish(given, tmp_path / "whole.h5")
    break_off(given, path, 3)
    derived = [index.derived for index in Checkpoints(path).saved()]
    assert ["observed/voltage" in paths for paths in derived] == [True, False, True]
    with simulator.open_run(path, partial=True) as part, simulator.open_run(whole) as run:
        assert np.array_equal(part.array("voltage"), run.array("voltage", 0, 15))
        assert ("observed/flow_p" in part) == (keep == "all")
    assert contents(finish(given, path, resume=True)) == contents(whole)
