"""Regulators and losses, against OpenDSS with its own controls at work."""

import json
from dataclasses import replace

import numpy as np
import pytest

from simulator.grid import three_phase
from simulator.grid.ac import ac_flow
from simulator.grid.model import GridState
from simulator.grid.physics import grid_model
from tests.grid.opendss.circuits import VALLEY, plain_engine, plain_voltages, read

FORMS = {
    "plain": "",
    "compensated": "RegControl.up.r=3 x=2",
    "by impedance": "RegControl.up.ldc_z=3",
    "remote": "RegControl.up.bus=inn",
    "lowest phase": "RegControl.up.ptphase=min r=2",
    "third phase": "RegControl.up.ptphase=3 x=2",
    "tapped on the other side": "RegControl.up.tapwinding=1\nTransformer.up.wdg=1 numtaps=400",
    "delta": "Transformer.up.conns=[delta delta]\nRegControl.up.ptratio=173 r=1 x=2\n"
    "Edit Load.barn bus1=inn.1.2 kv=20\nEdit Load.inn conn=delta",
    "in series": "New Transformer.far buses=[inn top] kvs=[20 20] kvas=[3000 3000] xhl=0.1\n"
    "New RegControl.far like=up transformer=far vreg=118 delay=30\nEdit Load.inn bus1=top",
    "in parallel": "New Transformer.twin like=up buses=[ford hill]\n"
    "BatchEdit Transformer..* xhl=4\nNew RegControl.twin like=up transformer=twin",
}
LEVELS = np.array([0.2, 0.4, 0.7, 1.2, 0.9, 0.5, 0.2])


def scaled(feeder, levels=LEVELS):
    return levels[:, None] * feeder.net_load_p, levels[:, None] * feeder.load_q


def as_written(text, points, levels=LEVELS):
    """Voltages and supply at each load in turn, with the taps left where the last one put them."""
    engine, voltages, supply = plain_engine(text), [], []
    for level in levels:
        engine.Text.Command = f"solve loadmult={level}"
        voltages.append(plain_voltages(engine, points))
        supply.append(-engine.ActiveCircuit.TotalPower[0] / 1e3)
    return np.array(voltages), np.array(supply)


@pytest.mark.parametrize("form", FORMS)
def test_each_form_of_regulator_is_followed(tmp_path, form):
    """Taps and a band this fine leave only the tangent's own error."""
    fine = "BatchEdit Transformer..* numtaps=400\nBatchEdit RegControl..* band=0.2"
    text = VALLEY.format(f"{FORMS[form]}\n{fine}")
    feeder = read(tmp_path, text)
    expected, supply = as_written(text, feeder.points)
    state, wires = grid_model(feeder).settled(*scaled(feeder)), expected.shape[1]
    assert state.voltage[:, :wires] == pytest.approx(expected, abs=0.008)
    assert state.flow_p[:, 0] == pytest.approx(supply, rel=0.006)
    frozen = grid_model(read(tmp_path, text, freeze_controls=True)).settled(*scaled(feeder))
    assert np.abs(frozen.voltage[:, :wires] - expected).max() > 0.04
    theirs = ac_flow(feeder, *scaled(feeder))
    assert theirs.voltage[:, :wires] == pytest.approx(expected, abs=0.002)
    ours = ac_flow(replace(feeder, network=replace(feeder.network, script=None)), *scaled(feeder))
    assert ours.voltage == pytest.approx(theirs.voltage, abs=0.002)
    assert ours.flow_p == pytest.approx(theirs.flow_p, abs=0.002)


@pytest.mark.parametrize("dense", [True, False])
def test_flows_through_a_moving_tap_have_the_slope_of_opendss(tmp_path, monkeypatch, dense):
    monkeypatch.setattr(three_phase, "_DENSE_ENTRIES", 10**9 if dense else 0)
    fine = "Transformer.up.numtaps=40000 maxtap=1.3\nRegControl.up.band=0.002 r=3 maxtapchange=9999"
    text = VALLEY.format(fine)
    feeder, levels = read(tmp_path, text), np.array([0.9, 1.1])
    grid, engine, sent = grid_model(feeder), plain_engine(text), []
    for level in levels:
        engine.Text.Command = f"solve loadmult={level}"
        engine.ActiveCircuit.SetActiveElement("transformer.up")
        sent.append(engine.ActiveCircuit.ActiveCktElement.Powers[:2] / 1e3)
    change, flow = grid.response(*scaled(feeder, np.diff(levels))), "transformer.up.1"
    ours = [part[0, feeder.flows.index(flow)] for part in (change.flow_p, change.flow_q)]
    assert ours == pytest.approx(sent[1] - sent[0], rel=2e-3)
    assert ac_flow(feeder, *scaled(feeder, levels)).flow_p[
        :, feeder.lines.index(flow)
    ] == pytest.approx(np.array(sent)[:, 0], rel=1e-4)

    rng = np.random.default_rng(0)
    weights = GridState(*(rng.standard_normal(part.shape) for part in vars(change).values()))
    slopes = np.hstack(grid.gradient(weights)) * np.hstack(scaled(feeder, np.diff(levels)))
    assert slopes.sum() == pytest.approx(
        sum((vars(weights)[name] * part).sum() for name, part in vars(change).items())
    )
    supply = as_written(text, feeder.points)[1]
    assert grid.settled(*scaled(feeder)).flow_p[:, 0] == pytest.approx(supply, rel=0.006)


@pytest.mark.parametrize(("highest", "warned"), [(1.11, False), (1.05, True)])
def test_a_tap_stops_at_its_end_and_is_reported(tmp_path, highest, warned):
    text = VALLEY.format(f"Transformer.up.wdg=2 maxtap={highest}")
    feeder, levels = read(tmp_path, text), np.array([0.2, 1.0, 1.5])
    grid, drawn = grid_model(feeder), scaled(feeder, levels)
    assert grid.taps_at_end(*drawn).tolist() == [0, warned, 1]
    expected = as_written(text, feeder.points, levels)[0]
    assert grid.settled(*drawn).voltage == pytest.approx(expected, abs=0.012)
    assert np.abs(grid.state(*drawn).voltage - expected).max() > 0.02
    assert any("warning: at nominal load the tap of" in note for note in feeder.notes) == warned


@pytest.mark.parametrize("script", ["Set ControlMode=time", "Set ControlMode=event\nSolve"])
def test_a_control_mode_with_delays_still_lets_the_taps_settle(tmp_path, script):
    settled = read(tmp_path, VALLEY.format("")).network.regulators.tap
    assert settled > 1.05
    assert read(tmp_path, VALLEY.format("") + script).network.regulators.tap == settled


@pytest.mark.parametrize(
    ("more", "followed", "note"),
    [
        ("Set ControlMode=off", 0, "assumed: taps frozen as at nominal load: up at +0"),
        ("RegControl.up.maxtapchange=0", 0, "warning: these taps stay"),
        ("RegControl.up.reversible=yes\nLoad.inn.kw=-900", 0, "power flows back through it"),
        ("RegControl.up.reversible=yes", 1, "warning: these regulators keep their forward"),
        ("RegControl.up.vlimit=126", 1, "warning: only run.ac applies the VLimit"),
        ("New RegControl.again like=up transformer=up", 1, "the second control"),
    ],
)
def test_what_is_not_followed_is_said(tmp_path, more, followed, note):
    feeder = read(tmp_path, VALLEY.format(more))
    assert len(feeder.network.regulators) == followed and note in "\n".join(feeder.notes)
    assert ac_flow(feeder, *scaled(feeder)).converged.all()


@pytest.mark.parametrize("steps", [1, 3])
def test_an_ac_step_works_the_controls_and_depends_on_no_other_step(tmp_path, steps):
    bank = f"""New Capacitor.bank bus1=ford kv=20 kvar=900 numsteps={steps}
    New CapControl.bank element=line.a capacitor=bank type=kvar ptratio=1 ctratio=1
    ~ on=700 off=-60"""
    text = VALLEY.format(bank)
    feeder, levels = read(tmp_path, text), np.array([0.1, 1.0, 0.5, 0.1, 0.5, 1.2, 0.1, 1.0])
    assert any("warning: capacitors stay" in note for note in feeder.notes)
    together = ac_flow(feeder, *scaled(feeder, levels))
    engine = plain_engine(text)
    engine.Text.Command = "solve loadmult=0.1"
    assert not engine.ActiveCircuit.Capacitors.States.any()
    supplied = -engine.ActiveCircuit.TotalPower[1] / 1e3
    assert together.substation_q[0] == pytest.approx(supplied, abs=0.005)
    backwards = ac_flow(read(tmp_path, text), *scaled(feeder, levels[::-1]))
    assert (backwards.voltage[::-1] == together.voltage).all()


def test_an_ac_step_that_moves_no_tap_depends_on_no_other_step_either(tmp_path):
    feeder, levels = read(tmp_path, VALLEY.format("")), np.array([0.3, 0.301, 0.8, 0.801, 0.302])
    forwards = ac_flow(feeder, *scaled(feeder, levels))
    backwards = ac_flow(feeder, *scaled(feeder, levels[::-1]))
    assert (backwards.voltage[::-1] == forwards.voltage).all()


def test_losses_are_never_negative(tmp_path):
    feeder, rng = read(tmp_path, VALLEY.format("")), np.random.default_rng(0)
    drawn_p, drawn_q = (rng.uniform(-0.3, 0.6, (300, 4)) * part for part in feeder.nominal_loads)
    grid = grid_model(feeder)
    assert (grid.supply(drawn_p, drawn_q) < drawn_p.sum(axis=1)).any()
    assert (grid.settled(drawn_p, drawn_q).flow_p[:, 0] > drawn_p.sum(axis=1)).all()


@pytest.mark.parametrize("name", ["ieee13", "ieee37", "ieee123", "european-lv"])
def test_the_standard_feeders_follow_opendss_as_their_authors_run_them(shared, tmp_path, name):
    folder = shared / "opendss" / name
    master = folder / json.loads((folder / "reference.json").read_text())["master"]
    feeder = read(tmp_path, f'Redirect "{master}"')
    levels = np.r_[1.2:0.2:11j, 0.2:1.2:11j]
    expected, supply = as_written(f'Redirect "{master}"\nSet Mode=snap', feeder.points, levels)
    state = grid_model(feeder).settled(*scaled(feeder, levels))
    assert np.abs(state.voltage[:, : expected.shape[1]] - expected).max() < 0.015
    assert state.flow_p[:, 0] == pytest.approx(supply, rel=0.02)


def test_a_run_stores_settled_taps_and_costs_its_losses(tmp_path, simulate):
    day = "New Loadshape.day npts=3 interval=8 mult=[0.2 1.5 0.6]\nBatchEdit Load..* daily=day"
    text, levels = VALLEY.format(day), np.array([0.2, 1.5, 0.6])
    (tmp_path / "master.dss").write_text(text)
    source = {"source": str(tmp_path / "master.dss"), "v_min": 0.8, "rating_scale": 2}
    run = simulate({"feeder": source, "mechanism": {"kind": "deterministic"}})
    voltage, supply = as_written(text, run.feeder.points, levels)
    assert run.array("taps_at_end").tolist() == [0, 1, 0] and not run.array("status").any()
    assert run.array("voltage") == pytest.approx(voltage, abs=0.015)
    assert run.array("generation_p")[:, 0] == pytest.approx(supply, rel=0.006)
    for name in ("cost", "expected_cost", "nonprivate_cost"):
        assert run.array(name) == pytest.approx(20 * supply, rel=0.006)
