"""A size that is found does its job in a run, and a smaller one does not."""

import json
import math

import numpy as np
import pytest

import simulator
from simulator import InputError
from simulator.accounting.cover import cover
from simulator.cli.main import main
from simulator.report.size_text import size_text
from simulator.report.terminal import plain_text
from simulator.scenario.document import parse_overrides
from tests.batteries.support import entry, homes, loads, use


def fitted(own, capacity=1.0, power=1.0):
    sizes = {"capacity_kwh": capacity * own.capacity_kwh, "power_kw": power * own.power_kw}
    return {f"batteries.{key}": value for key, value in sizes.items()}


@pytest.mark.parametrize("metered", [False, True])
@pytest.mark.parametrize("share", [0.8, 1])
def test_a_fitted_battery_covers_the_share(simulate, tmp_path, share, metered):
    data = homes(tmp_path, "scheduled", load := loads(500, 2), batteries={"nodes": ["a", "b"]})
    data["mechanism"]["period"] = "12h"
    if metered:
        data["loads"][1] = entry("b", load[:, 1], 1.5 * loads(500, 1, 4)[:, 0])
    own = simulator.size(data, cover=share).customers["b"]
    same, smaller, weaker = (
        cover(simulate(data, overrides=fitted(own, *factors)))["b"].covered_share
        for factors in ((1, 1), (0.9, 1), (1, 0.85))
    )
    assert same == own.covered_share >= share > max(smaller, weaker)


def test_no_battery_makes_up_for_a_weak_inverter(tmp_path):
    data = homes(tmp_path, "scheduled")
    data["loads"][0] = entry("a", loads(192, 1)[:, 0], np.full(192, 5e-3))
    sizes = simulator.size(data, overrides={"batteries.reactive_kvar": 0.1})
    assert sizes.customers["a"].capacity_kwh == math.inf > sizes.customers["b"].capacity_kwh
    text = " ".join(plain_text(size_text(sizes, ["lane.toml"])).split())
    assert "enough for customer a" in text and "fitted to this data" in text


def test_a_size_for_noise_is_accepted_and_a_smaller_one_is_not(simulate, tmp_path):
    data = homes(tmp_path, "battery-noise", kwh=0.5)
    own = simulator.size(data).customers["a"]
    assert simulate(data, overrides=fitted(own)).privacy()["epsilon_within_delta"].max() <= 4
    assert dict(own.curve)[min(dict(own.curve))] > 4 > dict(own.curve)[max(dict(own.curve))]
    with pytest.raises(InputError, match=f"needs {own.capacity_kwh} kWh and {own.power_kw} kW"):
        simulate(data, overrides=fitted(own, 0.98))


def test_a_size_for_noise_names_the_inverter_and_the_outage(simulate, tmp_path):
    data = homes(
        tmp_path, "battery-noise", events=[{"kind": "battery-outage", "node": "b", "at": 9}]
    )
    data["loads"][0] = entry("a", loads(192, 1)[:, 0], 2 * loads(192, 1, 4)[:, 0])
    sizes = simulator.size(data)
    own, text = sizes.customers["a"], " ".join(plain_text(size_text(sizes, ["x.toml"])).split())
    assert (
        "customer a, reactive load is metered" in text and "customer b, the scenario takes" in text
    )
    assert f"batteries.reactive_kvar={own.reactive_kvar:g}" in text
    assert not simulate(data, overrides=fitted(own)).privacy()["guaranteed"].any()
    table = simulate(
        data, overrides=fitted(own) | {"batteries.reactive_kvar": own.reactive_kvar}
    ).privacy()
    assert table["guaranteed"].tolist() == [True, False] and "voids" in table["caveats"]["b"][0]


def test_the_command_gives_sizes_and_a_plot(tmp_path, monkeypatch, capsys):
    pytest.importorskip("matplotlib")
    monkeypatch.chdir(tmp_path)
    assert main(["size", "periodic-load", "--set=mechanism.kind=scheduled", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["customers"]["7"]["power_kw"] > 0
    assert (tmp_path / "outputs/periodic-load-size.png").read_bytes().startswith(b"\x89PNG")
    assert main(["size", "masked"]) == 0 and "energy swing" in capsys.readouterr().out
    for wrong in ("--cover=0.5", "--set=mechanism.kind=nill"):
        assert main(["size", "masked", wrong]) == 2
    assert main(["size", "masked", "--set=mechanism.kind=scheduled", "--cover=99"]) == 2


@pytest.mark.parametrize("stated", [{"charge_kw": 0.1}, {"charge_kw": 0.1, "discharge_kw": 0.1}])
def test_the_suggested_settings_outrank_the_scenarios(simulate, tmp_path, stated):
    data = homes(tmp_path, "battery-noise", kwh=0.5)
    data["batteries"] |= stated
    command = size_text(simulator.size(data), []).next[0].command
    settings = parse_overrides(command.split()[3::2])
    assert simulate(data, overrides=settings).privacy()["guaranteed"].all()


def test_a_key_that_a_table_outranks_is_said_to_be_ignored(tmp_path):
    (tmp_path / "sizes.csv").write_text("node,capacity_kwh\na,9\n")
    data = homes(tmp_path, "scheduled")
    data["batteries"] = {"file": str(tmp_path / "sizes.csv"), "capacity_kwh": 5, "power_kw": 5}
    ignored = [note for note in simulator.check(data)["notes"] if "ignored: batteries" in note]
    assert len(ignored) == 1 and "batteries.capacity_kwh" in ignored[0]
    assert "Put these sizes in" in size_text(simulator.size(data), []).next[0].why


@pytest.mark.parametrize(
    ("steps", "peak", "share"), [(49, 5, 1 / 49), (50, 49, 48 / 50), (9, 20, 1)]
)
def test_a_part_period_weighs_by_its_length(simulate, tmp_path, steps, peak, share):
    load = np.full((steps, 2), 5e-4) * [1, 0.9] + 0.05 * (np.arange(steps) == peak)[:, None]
    data = homes(tmp_path, "scheduled", load)
    own = simulator.privacy_statement(simulate(data))["customers"]["a"]
    assert own["covered_share"] == pytest.approx(share)
    assert any("shorter than one period" in text for text in own["caveats"]) == (steps < 48)


def test_stand_in_is_sized_and_shows_money_against_cover(simulate, tmp_path):
    tariff = {"buy": [{"price": 0.4}, {"price": 0.1, "from": "00:00", "to": "06:00"}]}
    data = homes(tmp_path, "stand-in", use(288, 2), batteries={"nodes": ["b"]}, tariff=tariff)
    sizes = simulator.size(data, cover=0.9)
    own, (daring, *_, careful) = sizes.customers["b"], sizes.trade_offs
    run = simulate(data, overrides=fitted(own))
    usual = next(point for point in sizes.trade_offs if point.caution == 1)
    assert cover(run)["b"].covered_share == own.covered_share == usual.covered_share >= 0.9
    assert usual.kept == pytest.approx(simulator.bills(run)["kept"])
    assert daring.kept > careful.kept and daring.covered_share < careful.covered_share
    assert "Money against cover" in plain_text(size_text(sizes, ["lane.toml"]))
    assert not simulator.size(data | {"tariff": {"buy": 0.3}}).trade_offs


def test_no_size_is_given_for_a_period_of_one_reading(tmp_path):
    data = homes(tmp_path, "scheduled", time={"step": "15min"})
    with pytest.raises(InputError, match="longer than 30min"):
        simulator.size(data, overrides={"mechanism.period": "30min"})
