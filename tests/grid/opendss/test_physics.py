import json
from dataclasses import replace

import numpy as np
import pytest

from simulator.grid import three_phase
from simulator.grid.ac import ac_flow
from simulator.grid.model import GridState
from simulator.grid.physics import grid_model
from simulator.grid.readers import FeederOptions, read_feeder
from simulator.scenario.study import load_study
from tests.grid.opendss.circuits import VILLAGE, plain_engine, plain_voltages, read


def stored(feeder):
    """As a run file has it, with nothing to give OpenDSS."""
    return replace(feeder, network=replace(feeder.network, script=None))


def varied(feeder, steps, low=0.3, high=1.3):
    factor = np.random.default_rng(1).uniform(low, high, (steps, len(feeder.nodes)))
    factor[:2] = [[low], [high]]
    return factor * feeder.net_load_p, factor * feeder.load_q


@pytest.mark.parametrize("model", range(1, 9))
@pytest.mark.parametrize("kv", [9.5, 11, 12.5, 25])  # above, in and below its band, and collapsed
def test_every_load_model_solves_as_in_opendss(tmp_path, model, kv):
    load = f"kv={kv} kw=420 kvar=140 model={model} zipv=[0.2 0.3 0.5 0.6 0.1 0.3 0.3]"
    feeder = read(tmp_path, VILLAGE.replace("kv=11 kw=420 kvar=140", load))
    drawn = varied(feeder, 4, -1.0)
    theirs, ours = ac_flow(feeder, *drawn), ac_flow(stored(feeder), *drawn)
    assert theirs.converged.all()
    assert ours.voltage == pytest.approx(theirs.voltage, abs=1e-6)
    assert ours.flow_q == pytest.approx(theirs.flow_q, abs=1e-5)


@pytest.mark.parametrize(
    "connection",
    [
        "phases=2 bus1=mill.3.1 kv=11",
        "phases=2 bus1=mill.1.2.3 conn=delta kv=11",
        "phases=1 bus1=mill.2.3 kv=11",
        "phases=3 bus1=mill.3.1.2 conn=delta kv=11",
    ],
)
def test_every_connection_solves_as_in_opendss(tmp_path, connection):
    feeder = read(tmp_path, VILLAGE.replace("bus1=mill kv=11 kw=420", f"{connection} kw=420"))
    theirs, ours = (ac_flow(one, *varied(feeder, 3)) for one in (feeder, stored(feeder)))
    assert ours.voltage == pytest.approx(theirs.voltage, abs=1e-6)


def test_the_ac_check_is_opendss_with_the_taps_held_and_each_load_set_to_its_draw(tmp_path):
    feeder = read(tmp_path, freeze_controls=True)
    drawn_p, drawn_q = (x.copy() for x in feeder.nominal_loads)
    drawn_p[0, 2], drawn_q[0, 2] = -0.3, 0.02
    engine = plain_engine(f"{VILLAGE}Set ControlMode=off\nEdit Load.inn kw=-300 kvar=20")
    flow, expected = ac_flow(feeder, drawn_p, drawn_q), plain_voltages(engine, feeder.points)
    assert flow.voltage[0, : len(expected)] == pytest.approx(expected, abs=1e-6)
    assert flow.losses[0] * 1e6 == pytest.approx(engine.ActiveCircuit.Losses[0], rel=1e-3)
    engine.ActiveCircuit.SetActiveElement("load.inn")
    assert flow.flow_p[0, 1] * 1e3 == pytest.approx(engine.ActiveCircuit.ActiveCktElement.Powers[0])


def test_an_ac_step_depends_on_its_own_draws_alone(tmp_path):
    feeder = read(tmp_path, VILLAGE.replace("kw=420", "kw=420 vminpu=0 vlowpu=0"))
    drawn_p, drawn_q = varied(feeder, 6)
    drawn_p[2, 1], drawn_p[4, 1] = 900, np.nan
    for one in (feeder, stored(feeder)):
        flow = ac_flow(one, drawn_p, drawn_q)
        assert flow.converged.tolist() == [True, True, False, True, False, True]
        assert np.isnan(flow.flow_q[2]).all()
    together, alone = ac_flow(feeder, drawn_p, drawn_q), ac_flow(feeder, drawn_p[3], drawn_q[3])
    assert (together.voltage[3] == alone.voltage[0]).all()


@pytest.mark.parametrize("dense", [True, False])
def test_the_linear_model_is_the_tangent_of_opendss(tmp_path, monkeypatch, dense):
    monkeypatch.setattr(three_phase, "_DENSE_ENTRIES", 10**9 if dense else 0)
    feeder, rng = read(tmp_path, freeze_controls=True), np.random.default_rng(0)
    grid, (p, q), nodes = grid_model(feeder), feeder.nominal_loads, len(feeder.nodes)
    more_p, more_q = 2e-3 * rng.standard_normal((2, 40, nodes))
    up, down = (ac_flow(feeder, p + sign * more_p, q + sign * more_q) for sign in (1, -1))
    change = grid.response(more_p, more_q)
    assert change.squared_voltage == pytest.approx((up.voltage**2 - down.voltage**2) / 2, abs=2e-7)
    for ours, high, low in (
        (change.flow_p, up.flow_p, down.flow_p),
        (change.flow_q, up.flow_q, down.flow_q),
    ):
        assert ours[:, nodes:] == pytest.approx((high - low)[:, nodes - 1 :] / 2, abs=1e-6)
    assert (change.flow_p[:, 1:nodes] == more_p[:, 1:]).all()
    assert grid.supply(more_p, more_q) == pytest.approx(grid.state(more_p, more_q).flow_p[:, 0])

    weights = GridState(*(rng.standard_normal(part.shape) for part in vars(change).values()))
    per_p, per_q = grid.gradient(weights)
    total = sum((vars(weights)[name] * part).sum(axis=1) for name, part in vars(change).items())
    assert (per_p * more_p + per_q * more_q).sum(axis=1) == pytest.approx(total)


def test_reach_is_about_the_fall_in_a_customers_own_squared_voltage(tmp_path):
    feeder = read(tmp_path)
    grid, unit = grid_model(feeder), np.eye(len(feeder.nodes))
    per_p, per_q = grid.response(unit, 0 * unit), grid.response(0 * unit, unit)
    fall = np.hypot(per_p.squared_voltage, per_q.squared_voltage)
    for node in (feeder.index(name, "") for name in ("inn", "forge", "barn")):
        (point,) = feeder.own_points(node)
        assert 0.5 < grid.reach[point] / fall[node, point] < 2


def test_a_circuit_that_rounding_keeps_from_a_close_solution_still_loads(tmp_path, monkeypatch):
    monkeypatch.setattr("simulator.grid.readers.opendss.read._TOLERANCE", -1.0)  # never met
    feeder = read(tmp_path, freeze_controls=True)
    assert "miniterations" in " ".join(feeder.network.script.commands)
    drawn = varied(feeder, 3)
    error = ac_flow(feeder, *drawn).voltage - grid_model(feeder).state(*drawn).voltage
    assert np.abs(error[:, feeder.limited]).max() < 0.003


def standard(shared, name, **options):
    folder = shared / "opendss" / name
    reference = json.loads((folder / "reference.json").read_text())
    return read_feeder(FeederOptions(source=reference["master"], **options), folder), reference


@pytest.mark.parametrize("name", ["ieee13", "ieee37", "ieee123", "european-lv"])
def test_the_standard_feeders_stay_within_a_hundredth_of_opendss(shared, name):
    feeder, _ = standard(shared, name, freeze_controls=True)
    drawn = varied(feeder, 20)
    exact = ac_flow(feeder, *drawn).voltage
    assert np.abs(grid_model(feeder).state(*drawn).voltage - exact).max() < 0.01
    assert np.abs(ac_flow(stored(feeder), *drawn).voltage - exact).max() < 1e-6


def test_the_european_day_has_the_reference_figures(shared):
    feeder, reference = standard(shared, "european-lv")
    loads = load_study({"feeder": {"source": feeder}}).loads.batch(0, 1_440)
    flow, day = ac_flow(feeder, loads.load_p, loads.load_q), reference["day"]
    assert flow.substation_p.sum() * 1e3 / 60 == pytest.approx(day["source_kwh"], abs=0.01)
    assert flow.substation_p.max() * 1e3 == pytest.approx(day["peak_kw"], abs=0.01)
    assert flow.substation_p.argmax() + 1 == day["peak_minute"]
    span = [flow.voltage.min(), flow.voltage.max()]
    assert span == pytest.approx([day["v_min"], day["v_max"]], abs=1e-5)
