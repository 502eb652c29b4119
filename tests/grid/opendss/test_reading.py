import copy
import json
import pickle

import numpy as np
import pytest

from simulator.errors import InputError
from simulator.grid.physics import grid_model
from simulator.grid.readers import FeederOptions, read_feeder
from tests.grid.opendss.circuits import VILLAGE, plain_engine, plain_voltages, read


def nominal(feeder):
    state = grid_model(feeder).state(*feeder.nominal_loads)
    return state.voltage[0, : len(feeder.network.voltage)]


@pytest.fixture(scope="module")
def village(tmp_path_factory):
    return read(tmp_path_factory.mktemp("village"))


def test_each_load_and_generator_is_a_node_on_its_own_line(village):
    loads = ("mill", "inn", "forge", "farm", "barn", "crusher")
    assert village.nodes[1:] == (*loads, "pvsystem.roof", "generator.weir")
    assert village.load_p * 1e3 == pytest.approx([0, 420, 90, 110, 130, 60, 200, 0, 0])
    assert village.solar_p[-2:] * 1e3 == pytest.approx([50, 70], rel=1e-3)
    assert not village.parent[1:].any()
    for name, points in {"barn": ["barn.3"], "farm": ["farm.1", "farm.3"]}.items():
        assert [village.points[k] for k in village.own_points(village.index(name, ""))] == points


def test_nominal_voltages_and_flows_are_those_of_opendss(village):
    engine = plain_engine()
    assert nominal(village) == pytest.approx(plain_voltages(engine, village.points), abs=1e-6)
    state, circuit = grid_model(village).state(*village.nominal_loads), engine.ActiveCircuit
    flows = dict(zip(village.flows, (state.flow_p[0] + 1j * state.flow_q[0]) * 1e3, strict=True))
    assert flows["vsource.source"] == pytest.approx(-complex(*circuit.TotalPower), rel=1e-5)
    circuit.SetActiveElement("line.west")
    sent = circuit.ActiveCktElement.Powers.view(complex)[:2]
    assert [flows["line.west.1"], flows["line.west.3"]] == pytest.approx(sent, rel=1e-4)
    assert abs(flows["line.tie.1"]) < 1  # it is open at its far end


def test_an_ungrounded_bus_is_judged_between_its_phases(tmp_path):
    feeder = read(tmp_path, v_min=0.95)
    judged = {name for name, low in zip(feeder.points, feeder.v_min, strict=True) if low == 0.95}
    assert {name for name in judged if name.startswith("pit")} == {"pit.1-2", "pit.1-3", "pit.2-3"}
    assert "mill.2" in judged and "grid.2" not in judged
    circuit = plain_engine().ActiveCircuit
    circuit.SetActiveBus("pit")
    a, b, _ = circuit.ActiveBus.Voltages.view(complex)
    voltage = grid_model(feeder).state(*feeder.nominal_loads).voltage[0]
    assert voltage[feeder.points.index("pit.1-2")] == pytest.approx(abs(a - b) / 690, abs=1e-6)


@pytest.mark.parametrize(
    "lighting",
    [
        "buses=[mill.1 shed.1.2] kvs=[6.35 0.24]",
        "windings=3 buses=[mill.1 shed.1.0 shed.0.2] kvs=[6.35 0.12 0.12] xht=2 xlt=1.4",
        "buses=[mill.1 shed.1.2] kvs=[6.35 0.24]\nNew Reactor.g phases=1 bus1=shed.3 x=0.01",
    ],
    ids=["open", "high leg", "grounded corner"],
)
def test_so_is_a_delta_whose_centre_is_not_at_ground(tmp_path, lighting):
    more = f"""New Transformer.a phases=1 xhl=2 {lighting}
    New Transformer.b phases=1 buses=[mill.2 shed.2.3] kvs=[6.35 0.24] xhl=2
    New Load.shed bus1=shed conn=delta kv=0.24 kw=30
    Set VoltageBases=[33 11 0.69 0.415 0.24]
    CalcVoltageBases"""
    feeder = read(tmp_path, VILLAGE + more)
    voltage = grid_model(feeder).state(*feeder.nominal_loads).voltage[0]
    judged = feeder.limited & np.char.startswith(feeder.points, "shed")
    assert np.array(feeder.points)[judged].tolist() == ["shed.1-2", "shed.1-3", "shed.2-3"]
    assert voltage[judged] == pytest.approx(1, abs=0.04)


def test_a_collapsed_bus_does_not_pass_for_a_lower_level(tmp_path):
    more = """New Line.thin pit hut r1=5 r0=5 x1=0 x0=0 length=1
    New Load.hut bus1=hut conn=delta kv=0.69 kw=170 pf=1 model=2
    Set VoltageBases=[33 11 0.69 0.24]
    CalcVoltageBases"""
    with pytest.raises(InputError, match=r"bus hut is at 0\.3"):
        read(tmp_path, VILLAGE + more)


def test_a_neutral_and_a_dead_bus_have_no_limits(tmp_path):
    more = """New Line.four phases=4 bus1=mill.1.2.3.0 bus2=hut.1.2.3.4 r1=0.3 r0=0.3 length=1
    New Load.hut phases=1 bus1=hut.2.4 kv=6.35 kw=40
    New Line.lost bus1=far bus2=farther
    Set VoltageBases"""
    text = VILLAGE.replace("Set VoltageBases", more)
    feeder = read(tmp_path, text)
    limited = dict(zip(feeder.points, feeder.limited, strict=True))
    assert limited["hut.2"] and not limited["hut.4"] and not limited["far.1"]
    assert [feeder.points[k] for k in feeder.own_points(feeder.index("hut", ""))] == ["hut.2"]
    live = nominal(feeder) > 1e-6
    expected = plain_voltages(plain_engine(text), feeder.points)
    assert nominal(feeder)[live] == pytest.approx(expected[live], abs=1e-6)


@pytest.mark.parametrize(
    "more",
    [
        "New Generator.held bus1=mill kv=11 kw=300 model=3 vpu=1.04 maxkvar=100 minkvar=-100",
        "New Generator.z bus1=cross kv=11 kw=300 pf=0.9 model=2",
        "New PVSystem.high bus1=cross kv=9 pmpp=300 kva=300 conn=delta",
        "New Storage.cell bus1=mill kv=11 kwrated=90 kwhrated=200 state=discharging",
        "New Load.export bus1=mill kv=11 kw=-80 kvar=10",
        "New CapControl.c element=line.east capacitor=bank type=voltage ptratio=60 on=90 off=95",
        "New Reactor.coil bus1=mill kv=11 kvar=100",
        "Edit Load.inn status=fixed\nEdit Load.barn model=6\nSet LoadMult=0.6",
        "Load.barn.kw=(30 3 *)\nvar @k=77\nEdit Load.inn kw=@k\nBatchEdit Load.f.* pf=0.8",
        "New Load.short 1 barn.3 6.35 12 0.9 ! by position\nm mod=2",
        "Disable Capacitor.bank\nClose Line.tie 2",
    ],
)
def test_other_elements_and_spellings_give_the_voltages_of_opendss(tmp_path, more):
    text = VILLAGE.replace("Solve", f"{more}\nSet maxiterations=200\nSolve")
    feeder = read(tmp_path, text)
    expected = plain_voltages(plain_engine(text), feeder.points)
    assert nominal(feeder) == pytest.approx(expected, abs=1e-4)


def test_ratings_are_the_stated_ones_or_leave_room_for_nominal_load(tmp_path):
    feeder = read(tmp_path, VILLAGE.replace("kvas=[500 500]", "kvas=[150 150]"))
    rating = dict(zip(feeder.lines, feeder.rating, strict=True))
    assert rating["line.trunk.1"] == pytest.approx(0.140 * 11 / 3**0.5, rel=0.04)
    assert rating["line.spur.3"] == pytest.approx(0.400 * 11 / 3**0.5, rel=0.04)
    assert rating["transformer.pit.1"] == pytest.approx(1.5 * np.hypot(0.2, 0.08) / 3, rel=0.1)
    assert any("transformer.pit" in note for note in feeder.notes)
    tight = read(tmp_path, VILLAGE.replace("normamps=140", "normamps=10"))
    assert tight.rating[tight.lines.index("line.trunk.1")] < 0.07


def test_the_notes_say_what_was_frozen(village):
    tap = plain_engine().ActiveCircuit.RegControls
    tap.Name = "boost"
    notes = "\n".join(village.notes)
    assert tap.TapNumber and f"boost at {tap.TapNumber:+d}" in notes and "bank on" in notes


def test_the_circuit_is_frozen_at_the_scenarios_own_load_and_voltage(tmp_path):
    feeder = read(tmp_path, load_scale=1.7, root_voltage=0.99)
    engine = plain_engine(f"{VILLAGE}Vsource.source.pu=0.99\nSet LoadMult=1.7")
    assert feeder.load_p[1] == pytest.approx(0.42 * 1.7)
    assert nominal(feeder) == pytest.approx(plain_voltages(engine, feeder.points), abs=1e-4)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_files_saved_on_windows_load_and_all_count_as_inputs(village, tmp_path, encoding):
    head, _, loads = VILLAGE.replace("[0.5 0.8 1.1 0.7]", r"(file=..\DATA\Day.CSV)").partition(
        "New Loadshape.day"
    )
    files = {
        "Master.DSS": f'! Café\n/* a\nblock */\n{head}Redirect "My Parts\\LOADS.dss"\n'
        "Buscoords C:\\Users\\someone\\data\\XY.csv",
        "my parts/Loads.DSS": f"New Loadshape.day{loads}",
        "data/day.csv": "0.5\n0.8\n1.1\n0.7\n",
        "data/xy.csv": "grid, 3, 4\n",
    }
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text(text, encoding, newline="\r\n")
    feeder = read_feeder(FeederOptions(source="Master.DSS"), tmp_path)
    assert {path.resolve() for path in feeder.files} == {tmp_path / name for name in files}
    assert nominal(feeder) == pytest.approx(nominal(village))
    assert feeder.profiles.shape_sets[0].mult[:, 0].tolist() == [0.5, 0.8, 1.1, 0.7]
    assert feeder.network.bus_xy[0].tolist() == [3, 4]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("linecode=pole length=2", "linecode=poll", r"master.dss, line 9: OpenDSS says.*poll"),
        ("kw=420", "kilowatts=420", r"line 19: OpenDSS has no load property 'kilowatts'"),
        ("kw=420", "kw=many", r"line 19: OpenDSS says.*many"),
        ("Clear", "Redirect master.dss", "line 1: master.dss redirects to itself"),
        ("Clear", "Redirect mister.dss", "line 1: there is no file.*Did you mean 'master.dss'"),
        ("kw=420", "kw=90000 vminpu=0 vlowpu=0", "master.dss.*(converge|Iterations)"),
        ("Set VoltageBases=[33 11 0.69]\nCalcVoltageBases", "", "no voltage bases"),
        ("[33 11 0.69]", "[33 11]", "bus pit is at 0.06"),
        ("Solve", "Open Line.spur 1", "no voltage reaches barn.*drop_unsupplied"),
        ("Solve", "New Isource.i bus1=mill amps=3", "'isource' are not supported"),
        ("Solve", "MakePosSeq", "makeposseq is not supported"),
        ("Solve", "Set CktModel=positive", "cktmodel=positive is not supported"),
        ("npts=4", "npts=2000000000", "too many"),
        ("Solve", "Loadshape.day.npts=0", "load shape day needs"),
        ("interval=1 ", "interval=1e30 ", "load shape sun needs"),
        ("Load.inn", "Load.pvsystem.roof", "two flows would be called pvsystem.roof"),
        (VILLAGE, "! nothing", "no New Circuit"),
        (VILLAGE, "New Circuit.c\nSet VoltageBases=[115]\nCalcv", "supplies no load"),
    ],
    ids=range(18),
)
def test_a_faulty_circuit_is_refused_with_the_place(tmp_path, old, new, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, VILLAGE.replace(old, new))


def test_unsupplied_loads_can_be_left_out(tmp_path):
    feeder = read(tmp_path, VILLAGE.replace("Solve", "Open Line.spur 1"), drop_unsupplied=True)
    assert "barn" not in feeder.nodes and nominal(feeder)[feeder.points.index("barn.3")] < 1e-3


def test_a_feeder_in_use_can_be_pickled_and_copied(village):
    expected = nominal(village)
    for other in (pickle.loads(pickle.dumps(village)), copy.deepcopy(village)):
        assert (nominal(other) == expected).all()


@pytest.mark.parametrize("name", ["ieee13", "ieee37", "ieee123", "european-lv"])
def test_the_standard_feeders_match_their_references(shared, simulate, name):
    folder = shared / "opendss" / name
    reference = json.loads((folder / "reference.json").read_text())
    run = simulate(
        {
            "feeder": {"source": str(folder / reference["master"])},
            "time": {"steps": 1},
            "loads": [{"pattern": "constant"}],
            "mechanism": {"kind": "deterministic"},
        }
    )
    assert dict(run.frame("voltage").iloc[0]) == pytest.approx(reference["voltage_pu"], abs=1e-4)
    assert run.array("generation_p")[0, 0] * 1e3 == pytest.approx(reference["source_kw"], rel=1e-4)
    assert len(run.nodes) == reference["loads"] + 1 and not run.array("status").any()
