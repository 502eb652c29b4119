"""Each script here would, at worst, leave a file in the test's own folder."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from simulator.errors import InputError
from simulator.grid.readers.opendss import rules
from simulator.grid.readers.opendss.engine import private_engine, vocabulary
from simulator.grid.readers.opendss.syntax import words
from tests.grid.opendss.circuits import VILLAGE, dss, read

ACTS = [
    "DOScmd touch {here}/ran",
    "dos touch {here}/ran",
    "Set Editor={here}/editor\nShow Voltages\nFileEdit master.dss\nFormEdit Line.trunk",
    "Export Voltages {here}/out.csv\nexp currents\nSa circuit dir={here}/saved\nDump\nsh taps",
    "Plot Profile\nVisualize currents Line.trunk\nPanel\nHelp\nAbout",
    "CD {here}/inner\nSet DataPath={here}/made\nset datap={here}/inner",
    "Set Recorder=yes Log=yes QueryLog=yes TraceControl=yes\n? Line.trunk.length\nSolve",
    "Solve trace=yes rec=yes",
    "New EnergyMeter.m Line.trunk 1\nSet DemandInterval=yes DIVerbose=yes\nSolve mode=daily",
    "New EnergyMeter.m Line.trunk 1 action=save\n~ act=zonedump",
    "New Monitor.m Line.trunk 1 action=save\nExport Monitor m",
    "Loadshape.day.action=dblsave\nEdit Loadshape.sun act=s\nBatchEdit Loadshape..* action=sng",
    "New TShape.t npts=1 temp=[3] action=dblsave",
    "Edit Generator.weir debug=yes\nRegControl.boost.DebugTrace=yes\nSolve",
    "Edit Generator.weir dutystart=0 yes\nSolve",
    "Select PVSystem.roof\ndebugtrace=yes\nSolve",
    "var @do=export\n@do voltages {here}/out.csv",
    '"export" voltages {here}/out.csv',
    "AlignFile master.dss\nDistribute kw=10 file={here}/spread.dss\nCvrtLoadshapes",
]


@pytest.fixture
def watched(tmp_path, monkeypatch):
    """A folder that is also the working and the temporary one, and a check that it is unchanged."""
    (tmp_path / "inner").mkdir()
    (tmp_path / "editor").write_text(f"#!/bin/sh\ntouch {tmp_path}/edited\n")
    (tmp_path / "editor").chmod(0o755)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    yield tmp_path
    found = {path.name for path in tmp_path.rglob("*")}
    assert found <= {"inner", "editor", "master.dss", "part.dss"}
    assert Path.cwd() == tmp_path


@pytest.mark.parametrize("redirected", [False, True])
@pytest.mark.parametrize("act", ACTS, ids=lambda act: act[:24])
def test_a_script_leaves_no_trace(watched, act, redirected):
    act = act.format(here=watched)
    (watched / "inner" / "part.dss").write_text(act)
    feeder = read(watched, VILLAGE + ("Compile inner/part.dss" if redirected else act))
    assert len(feeder.nodes) == 9
    # What it wrote in the engine's own folder would be gone, so the commands are checked too.
    given = " ".join(feeder.network.script.commands).lower()
    assert not any(
        w in given for w in ("trace", "action", "export", "demand", str(watched).lower())
    )


def test_opendss_itself_would_have_written_there(tmp_path):
    with private_engine() as (engine, _):
        for line in [*VILLAGE.splitlines(), f"Export Voltages {tmp_path}/out.csv"]:
            engine.Text.Command = line
    assert (tmp_path / "out.csv").exists()


@pytest.mark.parametrize(
    "line",
    [
        "Edit Generator.weir UserModel=mine.so",
        "Generator.weir.userm=mine.so",
        "Edit Generator.weir d=1 mine.so",
        "BatchEdit Generator..* ShaftModel=mine.so",
        "Edit PVSystem.roof\n~ user=mine.so",
        "New Storage.s bus1=mill DynaDLL=mine.so",
        "New CapControl.c element=line.east capacitor=bank usermodel=mine.so",
    ],
)
def test_no_library_is_loaded(watched, line):
    with pytest.raises(InputError, match=r"line \d+: \w+ would load a library"):
        read(watched, VILLAGE + line)


def test_neither_importing_nor_reading_changes_folder_or_the_librarys_switches(watched):
    read(watched)
    assert dss.DSS.AllowChangeDir
    program = (
        "import os, simulator; os.chdir('inner');"
        "simulator.check({'feeder': {'source': '../master.dss'}, 'mechanism': {'kind': "
        "'deterministic'}}); print(os.getcwd())"
    )
    env = os.environ | {"PYTHONPATH": str(Path(__file__).parents[3])}
    printed = subprocess.check_output([sys.executable, "-c", program], env=env, text=True)
    assert printed.strip() == str(watched / "inner")


def test_the_rules_use_opendss_own_words():
    known = vocabulary()
    assert set(known["command"]) >= rules.PLAIN_COMMANDS | rules.SKIPPED_COMMANDS
    assert set(known["option"]) >= rules.OPTIONS and set(known["class"]) >= rules.CLASSES


@given(st.text(" \t,=!/()[]{}\"'ab.", max_size=14))
def test_a_value_is_handed_on_as_one_word(line):
    """OpenDSS's own parser is the judge."""
    parser = dss.DSS.Parser
    for word in words(line):
        parser.CmdString = f"first={word.written()} second=2"
        found = [(parser.NextParam, parser.StrValue) for _ in range(3)]
        assert found == [("first", word.value), ("second", "2"), ("", "")]
