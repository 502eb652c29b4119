"""The node table, the three-file layout, radial15 and the `[feeder]` keys."""

import shutil
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from pytest import approx

from simulator.errors import InputError
from simulator.grid.lindistflow import LinDistFlow
from simulator.grid.readers import BUNDLED
from tests.grid.support import DATA, assert_same_feeder, edited, has_note, parents, read


def test_node_table_is_read_in_its_units():
    feeder = read("village.csv")
    assert feeder.nodes == ("Werk", "Mühle", "Markt", "007")
    assert parents(feeder) == {"Mühle": "Markt", "Markt": "Werk", "007": "Markt"}
    assert feeder.root_voltage == 1.02
    assert feeder.resistance == approx([0.003, 0.001, 0.025])
    assert feeder.reactance == approx([0.002, 0.005, 0.1])
    assert feeder.rating.tolist() == [2.5, 8, np.inf]
    assert feeder.tap.tolist() == [1, 0.975, 1]
    assert feeder.net_load_p == approx([0, 0.3, 1.25, 0.2])
    assert feeder.shunt_q.tolist() == [0, 0, -0.3, 0]
    assert feeder.p_min.tolist() == [0, -0.25, 0, 0]
    assert feeder.p_max.tolist() == [12.5, 0.5, 0, 0.75]
    assert feeder.q_max.tolist() == [np.inf, np.inf, 0, np.inf]
    assert feeder.cost.tolist() == [42.5, 11.5, 0, 9]
    assert feeder.files == (DATA / "village.csv",)
    assert has_note(feeder, "assumed", "lower voltage limit of 0.9")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_node_table_as_a_german_spreadsheet_saves_it(tmp_path, encoding):
    text = (DATA / "village.csv").read_text("utf-8").replace(",", ";").replace(".", ",")
    (tmp_path / "a.csv").write_text(f"Netz\n\n{text}\n", encoding=encoding, newline="\r\n")
    assert_same_feeder(read(tmp_path / "a.csv"), read("village.csv"))


UNITS = ",,kV,Ω,[Ohm],MVA,-,MW,MVAr,MW,Mvar,p.u.,MW,MW,,€/MWh"


def test_a_row_of_units_is_checked_against_the_headers(tmp_path):
    def with_units(units):
        return read(edited("village.csv", tmp_path, ("per_mwh\n", f"per_mwh\n{units}\n")))

    assert_same_feeder(with_units(UNITS), read("village.csv"))
    assert_same_feeder(with_units(",," + "-," * 13 + "$"), read("village.csv"))
    with pytest.raises(InputError, match="has 'W' under load_mw"):
        with_units(",,,,,,,W" + "," * 8)
    with pytest.raises(InputError, match="line 2: the row of units has 'kW' under load_mw"):
        with_units(UNITS.replace("-,MW", "-,kW"))
    with pytest.raises(InputError, match="has '€/kWh' under cost_per_mwh"):
        with_units(UNITS.replace("/MWh", "/kWh"))


def test_every_bundled_table_is_a_source():
    assert "radial15" in BUNDLED
    for name in BUNDLED:
        assert read(name).name == name


def test_a_der_that_its_reactive_limits_hold_back_is_noted(tmp_path):
    header = "node,parent,kv,r_ohm,x_ohm,load_kw,p_max_kw,q_max_kvar,tan_phi,cost_per_mwh"
    rows = ["a,,,,,,,,,", "b,a,11,1,1,5,20,0,0.4,3", "c,a,11,1,1,5,20,8,0.4,3"]
    (tmp_path / "a.csv").write_text("\n".join([header, *rows]))
    notes = [note for note in read(tmp_path / "a.csv").notes if "narrow the active range" in note]
    assert notes[0].endswith("at node b")


def test_kilowatts_remarks_and_parents_that_pandas_made_floats(tmp_path):
    columns = {"node": [1.0, 2.0], "parent": [None, 1], "kv": 0.4, "r_ohm": [0, 0.1], "x_ohm": 0}
    pd.DataFrame({**columns, "Load (kW)": [0, 7], "# street": "Mill"}).to_csv(tmp_path / "a.csv")
    feeder = read(tmp_path / "a.csv")
    assert parents(feeder) == {"2": "1"}
    assert feeder.load_p.tolist() == [0, 0.007]
    assert has_note(feeder, "ignored", "# street")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("solar_mw", "solar_wm", "unknown column 'solar_wm'. Did you mean 'solar_mw'"),
        ("solar_mw", "load_kw", "load_mw and load_kw give the same thing"),
        ("r_ohm", "# r", "no column 'r_ohm'"),
        ("Mühle,Markt", "Mühle,Mart", "line 2: parent is 'Mart'.*Did you mean 'Markt'"),
        ("Mühle,Markt", "Mühle,", "line 2: .*second source"),
        ("Markt,Werk", "Markt,007", "island.*Mühle, Markt, 007"),
        ("007,", "Mühle,", "line 5: node Mühle is listed twice"),
        ("Markt,0.4,", "Markt,400,", "line 5: kv must be"),
        ("1.2,0.8", ",0.8", "line 2: the line needs both r_ohm and x_ohm"),
        ("1.2,0.8", "-1.2,0.8", "resistance of the line to node Mühle"),
        ("0.35", "lots", "line 2, column 'load_mw'"),
        ("0.35", "NaN", "line 2, column 'load_mw'"),
        (",2.5,", ",0,", r"rating of the line to node Mühle \(0\)"),
        (",11.5", ",", "line 2: the DER has no cost_per_mwh"),
        (",0.75,", ",,", "line 5: .*no p_max_mw"),
        ("1.02", "20", "substation's voltage is 20"),
        ("0.975", "50", "line 4: tap must be"),
    ],
)
def test_node_table_mistakes(tmp_path, old, new, message):
    with pytest.raises(InputError, match=f"village.csv.*{message}"):
        read(edited("village.csv", tmp_path, (old, new)))


def test_three_files_are_per_unit_with_squared_bounds():
    feeder = read("three_files")
    assert feeder.nodes == ("0", "1", "2", "3")
    assert parents(feeder) == {"1": "0", "2": "3", "3": "1"}
    assert feeder.load_p == approx([0, 1.2, 0.7, 3.1])
    assert feeder.resistance == approx([2e-4, 7e-4, 4e-4])
    assert feeder.rating == approx([45, 15, 35])
    assert feeder.v_min == approx([0.95, 0.95, 0.95, 0.94])
    assert feeder.p_max == approx([250, 0, 0, 5])
    assert feeder.tan_phi.tolist() == [0, 0, 0, 0.5]
    assert not feeder.p_min.any() and not feeder.q_min.any()
    assert has_note(feeder, "ignored", "b of lines.csv")
    assert_same_feeder(read("three_files/lines.csv"), feeder)


@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        ("lines.csv", "2,2,3", "2,2,8", "lines.csv, line 3: node_t is '8'"),
        ("lines.csv", "s_max", "limit", "lines.csv: no column s_max"),
        ("generators.csv", "g1,3", "g1,0", "line 3: node 0 has a second generator"),
        ("generators.csv", "g2,0", "g2,1", "no generator is at node 0"),
        ("nodes.csv", "0.012", "", "nodes.csv, line 2, column 'd_p'"),
    ],
)
def test_three_file_mistakes(tmp_path, name, old, new, message):
    folder = shutil.copytree(DATA / "three_files", tmp_path / "feeder")
    edited(f"three_files/{name}", folder, (old, new))
    with pytest.raises(InputError, match=message):
        read(folder)


def test_radial15_has_the_published_tree_and_loads(shared):
    published, bundled = read(shared / "feeder15"), read("radial15")
    assert parents(bundled) == parents(published)
    assert bundled.load_p == approx(published.load_p)
    assert not np.isclose(bundled.resistance, published.resistance).any()


def test_radial15_is_within_limits_at_one_and_a_half_times_its_load():
    feeder = read("radial15", load_scale=1.5)
    state = LinDistFlow(feeder).state(feeder.load_p[None], feeder.load_q[None])
    assert state.flow_p[0, 0] == approx(1.5 * 29.83)
    assert (state.voltage > feeder.v_min).all()
    assert (np.hypot(state.flow_p, state.flow_q)[0, 1:] < feeder.rating).all()


def test_feeder_keys_override_the_source_and_leave_it_unchanged():
    source = read("village.csv")
    keys = {"v_min": 0.97, "v_max": 1.03, "root_voltage": 1.04, "substation_cost": 0}
    feeder = read("unused", source, **keys, export=True, import_limit_mw=3, rating_scale=2)
    assert feeder.v_min[1:].tolist() == [0.97] * 3
    assert feeder.v_max.tolist() == [1.04, 1.03, 1.03, 1.03]
    assert (feeder.root_voltage, feeder.cost[0]) == (1.04, 0)
    assert (feeder.p_min[0], feeder.p_max[0]) == (-np.inf, 3)
    assert feeder.rating.tolist() == [5, 16, np.inf]
    assert has_note(feeder, "read", "feeder.export = true")
    assert read("unused", feeder, export=False).p_min[0] == 0
    assert_same_feeder(source, read("village.csv"))
    with pytest.raises(InputError, match="above the upper voltage limit"):
        read("village.csv", v_min=1.2)


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("radial51", "Did you mean 'radial15'"),
        ("vilage.csv", "Did you mean 'village.csv'"),
        (".", "the folder has no nodes.csv"),
        ("../support.py", "no reader takes this kind of file"),
        ("x" * 5000, "feeder.source"),
        ("a\0/b", "feeder.source"),
    ],
    ids=["bundled", "file", "folder", "kind", "long", "null"],
)
def test_unusable_sources(source, message):
    with pytest.raises(InputError, match=message):
        read(source)


def test_heavy_libraries_are_not_imported_for_a_plain_feeder():
    script = (
        "import sys, simulator.grid.ac, simulator.grid.ders\n"
        "from simulator.grid.readers import FeederOptions, read_feeder\n"
        "read_feeder(FeederOptions(source='radial15'), None)\n"
        "sys.exit(' '.join({'pandapower', 'simbench', 'power_grid_model'} & set(sys.modules)) or 0)"
    )
    subprocess.run([sys.executable, "-c", script], check=True, cwd=DATA.parents[2])
