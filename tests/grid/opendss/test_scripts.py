"""An accepted script builds the circuit that OpenDSS builds from the same file."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from simulator.errors import InputError
from simulator.grid.ac import ac_flow
from simulator.grid.physics import grid_model
from simulator.grid.readers import FeederOptions, read_feeder
from tests.grid.opendss.circuits import plain_engine, plain_voltages, read

RING = """\
New Circuit.ring basekv=10 pu=1.03 bus1=grid mvasc3=150 mvasc1=140
New Linecode.cable nphases=3 r1=0.4 x1=0.2 r0=1.1 x0=0.7 units=km
New Line.north grid dairy linecode=cable length=5 units=km
New Line.link dairy quay linecode=cable length=2 units=km
New Line.south grid quay linecode=cable length=8 units=km
New Load.dairy bus1=dairy kv=10 kw=700 pf=0.93
New Load.h7 bus1=dairy kv=10 kw=90 pf=0.99
New Load.quay bus1=quay kv=10 kw=500 pf=0.88
{}
Set VoltageBases=[10 0.4]
CalcVoltageBases
"""
# Any of these may follow any other. In each, # becomes a number of its own.
FRAGMENTS = [
    "var @p=130\nEdit Load.quay kw=(@p 3 *)",
    "var @a=40\nvar @B=(@a 4 *)\nvar @a=60\nLoad.dairy.kw=@b",
    "var @c=70 @d=@c\nvar @c=5\nEdit Load.h7 kw='@D 2 *'",
    "var @r=0.8\nNew Line.x# phases=2 bus1=quay.1.2 bus2=x#.1.2 rmatrix=[@r|0.1 @r] length=2\n"
    "New Load.x# phases=1 bus1=x#.1 kv=5.77 kw=40",
    "var @at=quay @kv=10\nNew Transformer.t# buses=[@at.1.2.3 @at^#] kvs=[@kv,0.4]\n"
    "New Load.t# bus1=@at^# kv=0.4 kw=80",
    "var @it=load.dairy\nEdit @it pf=0.8",
    r"BatchEdit Load.^\D+$ kw=250",
    "BatchEdit Load.DAIRY kvar=30\n~ kw=111",
    "Open Line.link 1 2\nClose Line.link 1 2\n~ length=9",
    "Disable Load.h7\nEnable Load.dairy\nm kw=300",
    "? Load.h7.kw\n~ kw=200",
    "Select Line.north\nlength=3",
    "Set Object=Line.south\nmore len=4",
    "Edit Circuit.ring pu=1\nEdit Load.nobody kw=9\nLoad.quay.kvar=10",
    "New Line.s# dairy quay\nNew SwtControl.s# switchedobj=line.s# normal=closed state=open",
    "New Line.f# dairy quay\nNew Fuse.f# line.f# ratedcurrent=900 state=[open open open]",
    "New Line.g# dairy quay\nNew Fuse.g# line.g# ratedcurrent=900 state=[open closed closed]\n"
    "Solve\nEdit Fuse.g# normal=[closed closed closed] state=[closed closed closed]",
    "New Line.r# dairy quay\nNew Relay.r# monitoredobj=line.r# state=open",
    "New Line.n# dairy quay\nNew SwtControl.n# line.n# normal=closed state=open\nSet Mode=snap",
    "New Line.twin# phases=6 bus1=grid.1.2.3.1.2.3 bus2=quay.1.2.3.1.2.3 r1=3 x1=2 r0=4 x0=4",
    "New Load.n# bus1=dairy.1.2.3.1# kv=10 kw=200 rneut=0",
    "New Load.n# bus1=dairy.1.2.3.1# kv=10 kw=200 model=2",
    "New Capacitor.c# bus1=quay bus2=quay.2#.2#.2# kv=10 kvar=200",
    'New "Load.Côte d #" bus1=quay kv=10 kw=60 enabled=y\0',
    "/* Load.quay.kw=1\n*/ Load.quay.kw=2\nLoad.dairy.kw = 30 , pf = 1// Load.quay.kw=3",
    "Set LoadMult=0.7 mode=snap\nSolve",
]


def assert_same_circuit(folder, fragments):
    numbered = (text.replace("#", str(k)) for k, text in enumerate(fragments))
    feeder = read(folder, RING.format("\n".join(numbered)))
    engine = plain_engine(f'Redirect "{folder / "master.dss"}"')
    state, expected = (
        grid_model(feeder).settled(*feeder.nominal_loads),
        plain_voltages(engine, feeder.points),
    )
    assert state.voltage[0, : len(expected)] == pytest.approx(expected, abs=1e-6)
    assert state.flow_p[0, 0] == pytest.approx(-engine.ActiveCircuit.TotalPower[0] / 1e3, rel=1e-5)
    return feeder


@pytest.mark.parametrize("fragment", FRAGMENTS, ids=range(len(FRAGMENTS)))
def test_each_form_of_script_is_read_as_opendss_reads_it(tmp_path, fragment):
    feeder = assert_same_circuit(tmp_path, [fragment])
    half = [part / 2 for part in feeder.nominal_loads]
    linear = grid_model(feeder).settled(*half).voltage[0]
    assert linear == pytest.approx(ac_flow(feeder, *half).voltage[0], abs=1e-3)


@settings(max_examples=6, deadline=None)
@given(st.lists(st.sampled_from(FRAGMENTS), min_size=3, max_size=8, unique=True))
def test_they_are_in_any_order_too(tmp_path_factory, fragments):
    assert_same_circuit(tmp_path_factory.mktemp("script"), fragments)


def test_each_conductor_of_a_double_circuit_has_its_own_flow(tmp_path):
    feeder = assert_same_circuit(tmp_path, [next(one for one in FRAGMENTS if "twin" in one)])
    flows = [feeder.flows[k] for k in feeder.flow_indices("line.twin0", "")]
    assert flows == [f"line.twin0.{phase}" for phase in ("1", "2", "3", "1b", "2b", "3b")]


@pytest.mark.parametrize(
    ("more", "note"),
    [
        ("Load.quay.bus1=quay.1.2.3.4 rneut=2", "warning: only loads or generators are connected"),
        ("Edit Load.key kw=3", "the edit of load.key, which does not exist"),
    ],
)
def test_what_would_surprise_is_noted(tmp_path, more, note):
    assert note in "\n".join(read(tmp_path, RING.format(more)).notes)


@pytest.mark.parametrize("device", ["Fuse.f ratedcurrent=4", "Recloser.r phasetrip=4 shots=1"])
def test_nothing_trips_at_nominal_load(tmp_path, device):
    radial = RING.format("Disable Line.south")
    text = f"{radial}New {device} monitoredobj=line.link\nSolve"
    assert plain_voltages(plain_engine(text), ["quay.1"]) < 0.1
    feeder = read(tmp_path, text)
    assert np.array_equal(feeder.network.voltage, read(tmp_path, f"{radial}Solve").network.voltage)
    warned = any(note.startswith("warning: nominal load is above") for note in feeder.notes)
    assert warned == device.startswith("Fuse")


@pytest.mark.parametrize("name", ["master.txt", "MASTER", "feeder.csv"])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_script_is_known_by_its_commands_whatever_its_name(tmp_path, name, encoding):
    (tmp_path / name).write_text(RING.format(""), encoding)
    assert read_feeder(FeederOptions(source=name), tmp_path).load_p.sum() == pytest.approx(1.29)


def test_stray_nuls_are_dropped_wherever_they_are(tmp_path):
    (tmp_path / "day.csv").write_bytes(b"0.5\r\n1\0\r\n" + bytes(500))
    more = "New Loadshape.d npts=2 mult=(file=day.csv)\0\nLoad.h7.daily=d\0 kw=1\x000"
    feeder = read(tmp_path, RING.format(more) + "\0" * 4_000)
    assert feeder.load_p[2] == 0.01


def test_spaces_pasted_from_a_page_are_spaces(tmp_path):
    assert read(tmp_path, RING.format("Edit\xa0Load.h7\xa0kw=7")).load_p[2] == 0.007


@pytest.mark.parametrize(
    ("more", "cause"),
    [
        ("Load.quay.kw=(@lost 2 *)", r'line 9: OpenDSS says: Invalid inline math entry: "@lost"'),
        ("Set DefaultBaseFrequency=50", "The source is at 60 Hz, and the circuit at 50 Hz"),
        (
            "Open Line.link 1\nOpen Line.south 2",
            r"quay\.1\.2\.3\.0, and the open line.link, line.s",
        ),
        ("Edit kw=3", "line 9: edit needs an object first"),
        ("var @x='1) action=(save'\nLoad.quay.kw=(2 @x)", "does not make one word here"),
    ],
    ids=range(5),
)
def test_a_refusal_names_the_true_cause(tmp_path, more, cause):
    with pytest.raises(InputError, match=cause):
        read(tmp_path, RING.format(more))


def read_shape(folder, content, source):
    (folder / "day.csv").write_text(content)
    return read(folder, RING.format(f"New Loadshape.d npts=3 {source}\nLoad.h7.daily=d"))


@pytest.mark.parametrize(
    ("content", "source"),
    [
        ('.5\n "1"\n2.5e-1 ! evening\n\nsource: a guess', "mult=(file=day.csv)"),
        ("0.5,\n1,\n0.25,\n\n", "csvfile=day.csv"),
        ("0.5,0.1\n1,0.2\n0.25,0.1", "csvfile=day.csv"),
        ("0.5, 1\n1, 2\n0.25, 1", "pqcsvfile=day.csv"),
        ("1,0.5\n2,1\n3,0.25", "interval=0\n~ csvfile=day.csv"),
        ('at,kw\n"1 May",0.5\n,1,7\nnoon\t0.25', "mult=[file=day.csv, column=2, header=yes]"),
    ],
    ids=range(6),
)
def test_a_shape_is_read_from_each_form_of_file(tmp_path, content, source):
    feeder = read_shape(tmp_path, content, source)
    assert feeder.profiles.shape_sets[0].mult.ravel().tolist() == [0.5, 1, 0.25]
    assert not any(note.startswith("warning") for note in feeder.notes)


@pytest.mark.parametrize(
    ("content", "source", "cause"),
    [
        ("1\n0,5\n0,25", "mult=(file=day.csv)", "line 2: '0,5' seems to have a decimal comma"),
        ("0,5\n0,7\n0,2", "csvfile=day.csv", "line 1: '0,5' seems"),
        ("990.5\n1,200.5\n80", "csvfile=day.csv", "line 2: '1,200.5' seems"),
        ("1\t1\n2\t0,5\n3\t1", "mult=(file=day.csv col=2)", "line 2: .* seems"),
        ("1;1\n2;0,5\n3;1", "mult=(file=day.csv col=2)", "line 1: '1;1' does not give"),
        ('1\n"0,5"\n1', "csvfile=day.csv", "line 2: .* does not give"),
        ("0.5\n\n1\n0.25", "mult=(file=day.csv)", "line 2: an empty line does not give"),
        ("kw\n0.5\n1\n0.25", "mult=(file=day.csv)", "line 1: 'kw' .* header=yes"),
        ("1,0.5\n2,\n3,1", "interval=0 csvfile=day.csv", "line 2: '2,' .* column 2"),
        ("0.5\n1\n0.25", "pqcsvfile=day.csv", "line 1: '0.5' .* column 2"),
    ],
    ids=range(10),
)
def test_a_line_that_opendss_would_misread_is_refused(tmp_path, content, source, cause):
    with pytest.raises(InputError, match=f"day.csv, {cause}"):
        read_shape(tmp_path, content, source)


def test_a_file_with_too_few_lines_is_warned_of(tmp_path):
    notes = read_shape(tmp_path, "0.5,0.7,0.2", "mult=(file=day.csv)").notes
    assert any(note.startswith("warning: day.csv has only 1 line for npts=3") for note in notes)
