import copy
import json
import sys

import numpy as np
import pytest
from pytest import approx

from simulator.errors import InputError
from tests.grid.support import (
    assert_matches_power_flow,
    assert_same_feeder,
    has_note,
    parents,
    read,
)

pp = pytest.importorskip("pandapower")

CABLE, TRAFO = "NA2XS2Y 1x185 RM/25 12/20 kV", "0.63 MVA 20/0.4 kV"


@pytest.fixture(scope="module")
def town():
    """A net with every feature that the reader handles."""
    net = pp.create_empty_network(sn_mva=7, f_hz=60)
    for index, kv in {3: 20, 5: 20, 8: 110, 9: 20, 12: 20, 20: 0.4, 21: 0.4, 22: 20}.items():
        pp.create_bus(net, kv, index=index, name=f"B{index}")
    pp.create_bus(net, 20, index=30, name="dead", in_service=False)
    pp.create_ext_grid(net, 8, vm_pu=1.03)
    pp.create_transformer(net, 8, 3, "25 MVA 110/20 kV", tap_pos=-2)
    pp.create_transformer(net, 8, 5, "25 MVA 110/20 kV", tap_pos=-2)
    pp.create_transformer_from_parameters(
        *(net, 12, 20, 0.4, 20.5, 0.41, 1.3, 5, 1.1, 0.9),
        **{"tap_side": "lv", "tap_pos": 2, "tap_neutral": 1, "tap_step_percent": 2.5},
        **{"tap_step_degree": 20, "tap_changer_type": "Ratio", "parallel": 2},
    )
    pp.create_switch(net, 20, pp.create_transformer(net, 9, 20, TRAFO, tap_pos=1), "t", False)
    pp.create_switch(net, 3, 5, "b")
    pp.create_switch(net, 3, 12, "b", closed=False)
    pp.create_switch(net, 20, 21, "b", z_ohm=0.01)
    pp.create_line(net, 9, 5, 4, CABLE, index=4, parallel=2, df=0.8)
    pp.create_line(net, 9, 12, 2, CABLE, index=7)
    pp.create_line(net, 12, 9, 3, CABLE, index=8)
    pp.create_switch(net, 3, pp.create_line(net, 3, 12, 9, CABLE, index=11), "l", closed=False)
    pp.create_line(net, 3, 9, 1, CABLE, in_service=False)
    pp.create_line(net, 9, 30, 2, CABLE)
    pp.create_impedance(net, 22, 9, 0.02, 0.05, 10)
    pp.create_load(net, 9, 2, 0.5, scaling=0.7)
    pp.create_load(net, 9, 1, 0.1)
    pp.create_load(net, 5, 3, 1)
    pp.create_load(net, 21, 0.2, 0.05)
    pp.create_load(net, 12, 50, in_service=False)
    pp.create_load(net, 30, 50)
    pp.create_sgen(net, 12, 4, 0.3, scaling=0.5)
    pp.create_storage(net, 20, 0.05, 1, q_mvar=0.01)
    pp.create_shunt(net, 9, -0.4, 0.01, vn_kv=21, step=2, max_step=2)
    pp.create_motor(net, 22, 0.3, 0.85, efficiency_percent=92, loading_percent=80)
    pp.create_ward(net, 22, 0.1, 0.02, 0.03, 0.04)
    return net


@pytest.fixture
def net(town):
    return copy.deepcopy(town)


@pytest.mark.parametrize("model", ["t", "pi"])
def test_ac_flow_matches_pandapower(net, model):
    pp.set_user_pf_options(net, trafo_model=model)
    assert_matches_power_flow(read("unused", net), net, net.bus.name)


def test_a_transformer_fed_from_its_low_side(net):
    net.ext_grid.bus = 9
    pp.create_load(net, 8, 2, 1)
    assert_matches_power_flow(read("unused", net), net, net.bus.name)


def test_line_flows_and_losses_match_pandapower():
    net = pytest.importorskip("pandapower.networks").case33bw()
    feeder = read("unused", net)
    state = assert_matches_power_flow(feeder, net, net.bus.name)
    result = net.res_line[net.line.in_service].set_index(net.line.to_bus[net.line.in_service])
    result = result.loc[list(map(int, feeder.lines))]
    assert state.flow_p[0] == approx(result.p_from_mw.to_numpy(), abs=1e-7)
    assert state.flow_q[0] == approx(result.q_from_mvar.to_numpy(), abs=1e-7)
    assert state.losses[0] == approx(result.pl_mw.sum(), abs=1e-7)


def test_nodes_ratings_and_notes(net):
    feeder = read("unused", net)
    tree = {"B3": "B8", "B9": "B3", "B12": "B9", "B20": "B12", "B21": "B20", "B22": "B9"}
    assert parents(feeder) == tree
    assert feeder.load_p[1:5] == approx([3, 2.4, 0, 0])
    assert feeder.solar_p[1:5] == approx([0, 0, 2, -0.05])
    cable = np.sqrt(3) * 20 * net.line.max_i_ka[4]
    assert feeder.rating[:4] == approx([50, 1.6 * cable, cable * 5 / 3, 0.8])
    assert (feeder.p_min[0], feeder.cost[0]) == (-np.inf, 20)
    assert has_note(feeder, "read", "B5 into B3")
    assert has_note(feeder, "read", "open at a switch, line 11")
    assert has_note(feeder, "ignored", "load 4, load 5")


def test_repeated_names_give_way_to_indices(net):
    net.bus.loc[9, "name"] = "B3"
    assert read("unused", net).nodes == ("8", "3", "9", "12", "20", "21", "22")


def test_a_tap_with_no_changer_type_is_noted_and_can_be_applied(net):
    typed = read("unused", net)
    net.trafo["tap_changer_type"] = None
    feeder = read("unused", net)
    assert_matches_power_flow(feeder, net, net.bus.name)
    assert has_note(feeder, "ignored", "tap position of trafo 0")
    assert_same_feeder(read("unused", net, all_taps=True), typed)


def test_controllable_generators_become_ders(net):
    limits = {"min_p_mw": 0.1, "max_p_mw": 2, "min_q_mvar": -1, "max_q_mvar": 1.5}
    sgen = pp.create_sgen(net, 9, 1, 0.25, controllable=True, **limits)
    pp.create_poly_cost(net, sgen, "sgen", 12)
    pp.create_poly_cost(net, 0, "ext_grid", 55)
    feeder = read("unused", net)
    assert np.flatnonzero(feeder.has_der).tolist() == [2]
    assert [feeder.p_min[2], feeder.p_max[2], feeder.q_min[2], feeder.q_max[2]] == [0.1, 2, -1, 1.5]
    assert (feeder.tan_phi[2], feeder.solar_p[2]) == (0.25, 0)
    assert feeder.cost[[0, 2]].tolist() == [55, 12]


def put(table, row, column, value):
    def change(net):
        net[table][column] = net[table][column].astype(object)
        net[table].loc[row, column] = value

    return change


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (put("switch", 4, "closed", True), "closes a loop through nodes"),
        (put("line", 4, "in_service", False), "island.*B9, B12"),
        (put("trafo", 1, "tap_pos", 0), "trafo 0 with trafo 1 are in parallel at different"),
        (put("trafo", 2, "tap_dependency_table", True), "trafo 2: .*table by tap position"),
        (put("load", 1, "p_mw", np.nan), "load 1: p_mw is missing"),
        (put("load", 1, "scaling", "half"), "load 1: scaling must be a number"),
        (put("load", 1, "bus", 77), "load 1: its bus is not in net.bus"),
        (put("load", 1, "const_z_p_percent", 40), "load 1: its power depends on voltage"),
        (put("impedance", 0, "rtf_pu", 0.3), "impedance 0: .*differs by direction"),
        (put("ext_grid", 0, "in_service", False), "no ext_grid is in service"),
        (lambda net: pp.create_ext_grid(net, 12), "more than one source, at nodes B8, B12"),
        (lambda net: pp.create_gen(net, 12, 1), "gen 0: it is a second source"),
        (lambda net: pp.create_sgen(net, 9, 1, controllable=True), "sgen 1 .* has no limit"),
        (lambda net: pp.create_ssc(net, 9, 1, 1, name="kiln"), r"\(kiln\): it holds a voltage"),
        (lambda net: pp.create_dcline(net, 3, 9, 1, 1, 0, 1, 1), "dcline 0: .*cannot be modelled"),
    ],
)
def test_what_cannot_be_modelled_is_refused_by_name(net, change, message):
    change(net)
    with pytest.raises(InputError, match=message):
        read("unused", net)


def test_json_reads_as_the_net_does(town, tmp_path):
    (tmp_path / "town.json").write_text(pp.to_json(town), encoding="utf-16")
    feeder = read(tmp_path / "town.json")
    assert_same_feeder(feeder, read("unused", town))
    assert feeder.files == (tmp_path / "town.json",)


def test_json_imports_nothing_and_follows_no_path(town, tmp_path, monkeypatch):
    (tmp_path / "named_in_a_net.py").write_text("class Controller: ...")
    monkeypatch.syspath_prepend(tmp_path)
    saved, path = json.loads(pp.to_json(town)), tmp_path / "town.json"
    saved["_object"]["extra"] = {"_module": "named_in_a_net", "_class": "Controller", "_object": ""}
    path.write_text(json.dumps(saved))
    assert len(read(path).nodes) == 7
    assert "named_in_a_net" not in sys.modules

    (tmp_path / "loads.json").write_text(saved["_object"]["load"]["_object"])
    saved["_object"]["load"]["_object"] = str(tmp_path / "loads.json")
    path.write_text(json.dumps(saved))
    with pytest.raises(InputError, match=r"net\.load is not valid JSON"):
        read(path)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('{"bus": ', "not valid JSON: .* line 1"),
        ("[" * 100_000, "not valid JSON"),
        ("[1, 2]", "not a pandapower net"),
        ('{"bus": {"_class": "DataFrame", "_object": "{}"}}', "net.bus is not a table"),
    ],
    ids=["cut", "deep", "other", "table"],
)
def test_other_json_is_refused(tmp_path, text, message):
    (tmp_path / "a.json").write_text(text)
    with pytest.raises(InputError, match=message):
        read(tmp_path / "a.json")
