"""The mistakes that users make in a scenario, and what they are told."""

import pytest

import simulator
from simulator import InputError
from tests.support import scenario

OUTAGE = {"kind": "outage", "node": "4", "at": 3}


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ({"privacy.epsilom": 1}, "privacy.epsilom: unknown key. Did you mean 'epsilon'"),
        ({"mechansim.kind": "cvar"}, "Did you mean 'mechanism'"),
        ({"theta": 0.3}, r"belongs under \[mechanism\]"),
        ({"time.seed": 3}, "belongs at the top"),
        ({"mechanism.kind": "maskd"}, "Did you mean 'masked'"),
        ({"mechanism.on_infeasible": "resampel"}, "Did you mean 'resample'"),
        ({"privacy.epsilon": 2}, "classical.*analytic"),
        ({"privacy.epsilon": 0}, "privacy.epsilon: is zero"),
        ({"privacy.epsilon": True}, "privacy.epsilon: true and false"),
        ({"privacy.epsilon": float("nan")}, "privacy.epsilon"),
        ({"privacy.delta": 1}, "privacy.delta: should be less than 1"),
        ({"privacy.beta_fraction": -0.1}, "privacy.beta_fraction"),
        ({"privacy.beta_fraction": None}, "give `beta_fraction"),
        ({"privacy.beta_mw": {"77": 1}}, "privacy.beta_mw.*no node '77'"),
        ({"privacy.beta_mw": {"0": 1}}, "is the substation"),
        ({"privacy.customers": ["7"], "privacy.beta_mw": {"7": 0}}, "β is zero for 7"),
        ({"privacy.scope": "window"}, "`window`.*needs it"),
        ({"privacy.window": "20min"}, "whole number of 15min"),
        ({"privacy.per_customer.7.epsilom": 1}, "per_customer.7.epsilom.*Did you mean 'epsilon'"),
        ({"privacy.scope": "run", "mechanism.kind": "output-perturbation"}, "no bound on its δ"),
        ({"time.step": 15}, "time.step: give a duration with its unit"),
        ({"time.steps": 10**9}, "time.steps"),
        ({"time.start": "01/02/2016"}, "time.start: write the time year first"),
        ({"time.timezone": "Europe/Brusels"}, "Did you mean 'Europe/Brussels'"),
        ({"time.timezone": "Europe/Berlin", "time.start": "2016-03-27T02:30"}, "skip or repeat"),
        ({"loads": {"pattern": "periodic"}}, "double brackets"),
        ({"loads": [{"nodes": ["7"]}]}, r"loads\[0\]: give either `pattern` or `file`"),
        ({"loads": [{"pattern": "periodic", "unit": "kW"}]}, "no use for unit"),
        ({"loads": [{"pattern": "feeder"}]}, "has no profiles"),
        ({"loads": [{"pattern": "constant", "nodes": ["0"]}]}, "nominal load, which is zero"),
        ({"loads": [{"pattern": "constant", "nodes": [7]}] * 2}, "is already set by"),
        ({"loads": [{"file": "absent.csv"}]}, r"loads\[0\].*absent.csv"),
        ({"loads.scale": 2}, "loads is a list of 0"),
        ({"events": [OUTAGE | {"node": "40"}]}, r"events\[0\].*no node '40'"),
        ({"events": [OUTAGE | {"until": 3}]}, "at least one step after"),
        ({"events": [OUTAGE | {"until": 9}, OUTAGE | {"at": 5}]}, "overlaps"),
        ({"events": [OUTAGE | {"kind": "derating"}]}, "`factor` goes with"),
        ({"feeder.source": "radial51"}, "Did you mean 'radial15'"),
    ],
)
def test_the_message_names_the_place_and_the_fix(overrides, message):
    with pytest.raises(InputError, match=message):
        simulator.check(scenario(), overrides=overrides)


@pytest.mark.parametrize(
    "overrides",
    [
        {"privacy.delta": 3, "time.stepz": 1, "mechanism.theta": 2},
        {"privacy.beta_mw": {"x": 1, "y": 1}, "events": [OUTAGE | {"node": "z"}]},
    ],
)
def test_all_problems_come_at_once(overrides):
    with pytest.raises(InputError, match="has 3 problems"):
        simulator.check(scenario(), overrides=overrides)


@pytest.mark.parametrize(
    ("line", "fix"),
    [
        ("source = “radial15”", "curly"),
        ('source = "C:\\grids"', "single quotes"),
        ("v_min = 0,9", "point"),
    ],
)
def test_broken_toml_gives_the_file_the_line_and_the_fix(tmp_path, line, fix):
    path = tmp_path / "mine.toml"
    path.write_text(f"[feeder]\n{line}\n", encoding="utf-8")
    with pytest.raises(InputError, match=f"mine.toml.*line 2.*{fix}"):
        simulator.check(path)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_scenario_reads_as_windows_saves_it(tmp_path, encoding):
    path = tmp_path / "mine.toml"
    path.write_bytes('# Zürich\r\n[feeder]\r\nsource = "radial15"\r\n'.encode(encoding))
    assert simulator.check(path)["nodes"] == 15


def test_runs_refuse_the_rule_that_loses_power(tmp_path):
    with pytest.raises(InputError, match="does not conserve power"):
        simulator.run(scenario(mechanism={"balance": "published"}), tmp_path / "run.h5")
    assert not list(tmp_path.iterdir())
