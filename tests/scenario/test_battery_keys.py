"""Where batteries go, and the mistakes that users make with them."""

import pytest

from simulator import InputError
from simulator.scenario.study import load_study
from tests.batteries.support import PRIVACY, homes


def test_a_table_of_sizes_outranks_the_section(tmp_path):
    (path := tmp_path / "sizes.csv").write_text(
        "Node;Capacity (kWh);power_kw;charge_kw;round_trip\nb;6,5;3;;0,81\na;;;1,5;\n"
    )
    section = {"file": str(path), "capacity_kwh": 10, "power_kw": 5, "discharge_kw": 4}
    study = load_study(homes(tmp_path, "scheduled", batteries=section))
    b = study.fleet.batteries
    assert study.customer_names == ("a", "b") and path in study.files
    sizes = [b.capacity, b.charge_power, b.discharge_power, b.reactive_power]
    assert [(1e3 * size).tolist() for size in sizes] == [[10, 6.5], [1.5, 3], [4, 3], [1.5, 3]]
    assert b.efficiency**2 == pytest.approx([0.9, 0.81])


def test_every_load_gets_a_battery_by_default(tmp_path):
    study = load_study(homes(tmp_path, "nill"), {"batteries.nodes": None})
    assert study.customer_names == ("a", "shop", "b")


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("a,5,90", "line 2: round_trip is out of range"),
        ("a,0,", "line 2: capacity_kwh is out of range"),
        ("a,5,\na,6,", "line 3: node a has a second battery"),
        ("grid,5,", "is the substation"),
        ("a,5,\nb,,", "capacity_kwh: is required for b"),
    ],
)
def test_a_faulty_table_is_refused(tmp_path, rows, message):
    (path := tmp_path / "sizes.csv").write_text(f"node,capacity_kwh,round_trip\n{rows}\n")
    with pytest.raises(InputError, match=message):
        load_study(homes(tmp_path, "nill", batteries={"file": str(path), "power_kw": 5}))


@pytest.mark.parametrize(
    ("kind", "keys", "message"),
    [
        ("scheduled", {"batteries": None}, "scheduled needs this section"),
        ("scheduled", {"batteries.power_kw": None}, "power_kw: is required for a, b"),
        ("scheduled", {"batteries.nodes": ["a", "a"]}, "a is listed twice"),
        (
            "scheduled",
            {"batteries.round_trip": 90},
            "round_trip: should be less than or equal to 1",
        ),
        ("scheduled", {"mechanism.period": "45min"}, "whole number of 30min steps"),
        ("scheduled", {"mechanism.period": 1}, "one step hides nothing"),
        (
            "scheduled",
            {"events": [{"kind": "battery-outage", "node": "shop", "at": 1}]},
            "no battery",
        ),
        ("battery-noise", {"privacy": None}, "beta_kwh: battery-noise needs it"),
        ("battery-noise", {"privacy.cap": {"epsilon": 1, "delta": 0.1}}, "privacy.cap"),
        ("battery-noise", {"privacy.customers": ["a"]}, "batteries.nodes instead"),
        ("battery-noise", {"privacy.per_customer.shop.epsilon": 1}, "no battery at shop"),
        (
            "battery-noise",
            {"events": [{"kind": "beta", "node": "a", "at": 1, "beta_mw": 1}]},
            "cannot change",
        ),
        (
            "battery-noise",
            {"privacy.epsilon": 1},
            r"a needs 1\d\.\d kWh and .* could hide beta_kwh = 0.0",
        ),
        ("masked", {"privacy": PRIVACY}, "give `beta_fraction` or `beta_mw`"),
    ],
)
def test_keys_that_cannot_be_met_are_refused(tmp_path, kind, keys, message):
    with pytest.raises(InputError, match=message):
        load_study(homes(tmp_path, kind), keys)


@pytest.mark.parametrize(
    ("kind", "keys", "note"),
    [
        ("deterministic", {}, "[batteries], since deterministic uses none"),
        ("scheduled", {"privacy": PRIVACY}, "[privacy], since scheduled has no ε"),
        ("scheduled", {"batteries.reactive_kvar": 0}, "batteries.reactive_kvar at a, b, whose"),
        ("nill", {"mechanism.period": "6h"}, "mechanism.period, since nill"),
        ("battery-noise", {"privacy.window": "1d"}, "privacy.window, since battery-noise"),
    ],
)
def test_keys_of_other_kinds_are_noted(tmp_path, caplog, kind, keys, note):
    notes = load_study(homes(tmp_path, kind), keys).notes
    assert any(line.startswith(f"ignored: {note}") for line in notes) and note in caplog.text
