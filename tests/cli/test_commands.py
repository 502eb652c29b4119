import io
import json
import subprocess
import sys

import pytest

from simulator import progress
from simulator.cli import main
from simulator.scenario.bundled import bundled_scenarios


@pytest.fixture
def dpopf(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def call(line, code=0):
        assert main(line.split()) == code
        out, err = capsys.readouterr()
        if code:
            assert not out
        assert "--json" in line or all(len(row) <= 80 for row in out.splitlines())
        strict = {"parse_constant": lambda word: pytest.fail(f"{word} is not JSON")}
        if code:
            return err
        return json.loads(out, **strict) if "--json" in line else " ".join(out.split())

    return call


def test_run_then_privacy(dpopf, tmp_path):
    assert "outputs/periodic-load.h5" in dpopf("run periodic-load --set time.steps=96")
    entry = dpopf("privacy outputs/periodic-load.h5 --delta 1e-5 --json")["customers"]["7"]
    assert entry["epsilon"] == pytest.approx(25.168, abs=1e-3)
    assert (entry["epsilon_linear"], entry["draws"], entry["delta_floor"]) == (96, 96, 1)
    assert entry["observers"]["own-meter"]["epsilon"] == "inf"
    step = dpopf("privacy outputs/periodic-load.h5 --delta 1e-5 --window 1 --json")["customers"][
        "7"
    ]
    assert step["epsilon"] == pytest.approx(1.6326, abs=1e-4)
    assert 0.015 < step["delta_floor"] < 0.1
    assert "no protection from" in dpopf(
        "privacy outputs/periodic-load.h5 --observer flow_p:7,flow_q:7"
    )

    before = (tmp_path / "outputs" / "periodic-load.h5").read_bytes()
    assert "--force" in dpopf("run periodic-load", code=2)
    assert (tmp_path / "outputs" / "periodic-load.h5").read_bytes() == before
    assert dpopf("run periodic-load --force --json")["steps"] == 500


def test_check_and_solve_give_the_documented_keys(dpopf):
    found = dpopf("check periodic-load --set loads.0.pattern=constant --json")
    assert (found["nodes"], found["steps"]) == (15, 500)
    assert found["nominal_load_mw"] == pytest.approx(29.83)
    assert found["energy_mwh"] == pytest.approx(29.83 * 125)
    plan = dpopf("solve periodic-load --json")
    assert plan["flow_p_std"]["7"] == pytest.approx(0.07 * 2.3926, rel=1e-4)
    assert plan["cvar"] >= plan["expected_cost"]


@pytest.mark.parametrize("name", bundled_scenarios())
def test_every_bundled_scenario_can_be_copied_out_checked_and_solved(dpopf, name):
    assert name in dpopf("scenarios")
    dpopf(f"scenarios {name}")
    assert "exists" in dpopf(f"scenarios {name}", code=2)
    assert "W nominal load" in dpopf(f"check {name}.toml --details")
    assert "plan costs $" in dpopf(f"solve {name}.toml --details")


def test_budget_answers_for_ten_million_steps(dpopf):
    text = dpopf("budget masked --set time.steps=10000000 --epsilon 8")
    assert "10,000,000 steps" in text
    assert "largest β" in text
    assert "1% false alarms" in text


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("run yaer", "Did you mean 'year'"),
        ("check year --set epsilon", "section.key=value"),
        ("solve year --set privacy.beta_fraction=5", "no private plan is feasible"),
        ("privacy absent.h5", "does not exist"),
        ("scenarios masqued", "Did you mean 'masked'"),
    ],
)
def test_bad_input_exits_with_2(dpopf, line, message):
    assert message in dpopf(line, code=2)


def test_draws_that_run_out_suggest_a_joint_bound(dpopf):
    line = "run resampling --force --set time.steps=48 --set mechanism.max_draws="
    assert "mechanism.eta_joint" in dpopf(f"{line}1")
    assert "mechanism.eta_joint" not in dpopf(f"{line}20")


def test_a_terminal_gets_errors_in_80_columns_and_a_sign_of_life(monkeypatch):
    class Terminal(io.StringIO):
        def isatty(self):
            return True

    monkeypatch.setattr(sys, "stderr", screen := Terminal())
    assert main(["scenarios", "\x1b[2J" + "x" * 30]) == 2
    assert "\x1b" not in screen.getvalue() and screen.getvalue().count("\n") > 1
    assert max(map(len, screen.getvalue().splitlines())) <= 80
    monkeypatch.setattr(progress, "_PATIENCE", 0)
    with progress.waiting("dpopf check"):
        assert "dpopf check: working" in screen.getvalue()


SOLVERS = {"cvxpy", "clarabel", "highspy", "simpy"}
READERS = {f"simulator.grid.readers.{name}" for name in ("matpower", "pandapower", "opendss")}


@pytest.mark.parametrize(
    ("line", "needless"),
    [
        ("--help", {"numpy", "pandas", "tqdm", *SOLVERS}),
        ("privacy run.h5", SOLVERS),
        ("run year --set time.steps=2", {"pandas", "openpyxl"}),
    ],
    ids=["help", "privacy", "run"],
)
def test_a_command_imports_only_what_it_needs(dpopf, line, needless):
    if "run.h5" in line:
        dpopf("run periodic-load -o run.h5 --set time.steps=2")
    command = [sys.executable, "-X", "importtime", "-m", "simulator", *line.split()]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    loaded = {row.rpartition("|")[2].strip() for row in done.stderr.splitlines()}
    assert "simulator.cli.main" in loaded
    assert not loaded & {*needless, *READERS, "matplotlib", "dask"}
