"""Three-winding transformers, taps, options and what responds to voltage, against `runpp`."""

import numpy as np
import pytest
from pytest import approx

from simulator.errors import InputError
from tests.grid.nets import lane, line, matches, pp
from tests.grid.support import has_note, nominal_ac, read, read_as_advised


def three_winding(**changes):
    """The lane, fed by the middle winding, with a load on the tertiary."""
    net = lane()
    net.ext_grid["bus"] = top = pp.create_bus(net, 66, name="top")
    pp.create_load(net, works := pp.create_bus(net, 6, name="works"), 2, 0.9)
    sizes = {"vn_hv_kv": 67, "vn_mv_kv": 11.2, "vn_lv_kv": 6.1}
    sizes |= {"sn_hv_mva": 20, "sn_mv_mva": 14, "sn_lv_mva": 8, "pfe_kw": 30, "i0_percent": 0.8}
    sizes |= {"vk_hv_percent": 9, "vk_mv_percent": 6, "vk_lv_percent": 13}
    sizes |= {"vkr_hv_percent": 0.3, "vkr_mv_percent": 0.2, "vkr_lv_percent": 0.5}
    sizes |= {"tap_side": "hv", "tap_pos": 3, "tap_neutral": 1, "tap_step_percent": 1.5}
    sizes |= {"tap_step_degree": 0, "tap_changer_type": "Ratio", "max_loading_percent": 50}
    pp.create_transformer3w_from_parameters(net, top, 0, works, **sizes | changes)
    return net


@pytest.mark.parametrize("inner", [False, True])
@pytest.mark.parametrize("side", ["hv", "mv", "lv"])
def test_three_windings_with_each_tap(side, inner):
    net = three_winding(tap_side=side, tap_at_star_point=inner, tap_step_degree=25)
    feeder = read("unused", net)
    matches(feeder, net)
    ratings = dict(zip(feeder.lines, feeder.rating, strict=True))
    assert [ratings[node] for node in ("trafo3w 0 star", "yard", "works")] == [10, 7, 4]
    assert feeder.resistance.min() < 0
    assert not has_note(feeder, "ignored", "tap")


@pytest.mark.filterwarnings("ignore:invalid value:RuntimeWarning")
def test_a_star_point_tap_that_pandapower_passes_over():
    net = three_winding(tap_at_star_point=True, tap_step_degree=np.nan)
    feeder = read("unused", net)
    matches(feeder, net)
    assert has_note(feeder, "ignored", "feeder.all_taps = true")
    matches(read("unused", net, all_taps=True), three_winding(tap_at_star_point=True))


@pytest.mark.parametrize("losses", ["mv", "lv", "star"])
def test_three_windings_with_each_place_of_the_iron_losses(losses):
    net = three_winding()
    pp.set_user_pf_options(net, trafo3w_losses=losses)
    matches(read("unused", net), net)


@pytest.mark.parametrize("opened", ["top", "works"])
def test_three_windings_with_one_switched_off(opened):
    net = three_winding()
    if opened == "top":
        net.ext_grid["bus"] = 0
    else:
        net.load.loc[2, "in_service"] = False
    pp.create_switch(net, net.bus.name.tolist().index(opened), 0, "t3", closed=False)
    feeder = read("unused", net)
    assert opened not in feeder.nodes
    matches(feeder, net)


def tapped(**tap):
    net = lane()
    pp.create_load(net, low := pp.create_bus(net, 0.4, name="shop"), 0.15)
    pp.create_transformer_from_parameters(net, 2, low, 0.5, 11, 0.4, 1, 4, 0.8, 0.2, **tap)
    return net


@pytest.mark.parametrize("tap", ["tap", "tap2"])
def test_a_tap_applies_only_where_pandapower_applies_it(tap):
    settings = {"side": "hv", "pos": 1, "neutral": 0, "step_percent": 4}
    net = tapped(**{f"{tap}_{key}": value for key, value in settings.items()})
    feeder = read("unused", net)
    matches(feeder, net)
    assert has_note(feeder, "ignored", f"no {tap}_changer_type")
    assert read("unused", net, all_taps=True).tap[-1] == approx(1.04)
    older = net.trafo.drop(columns=f"{tap}_changer_type", errors="ignore")
    assert read("unused", {**net, "version": "2.14.1", "trafo": older}).tap[-1] == approx(1.04)


def test_a_tap_with_no_neutral_is_noted():
    net = tapped(tap_side="hv", tap_pos=2, tap_step_percent=2, tap_changer_type="Ratio")
    feeder = read("unused", net)
    matches(feeder, net)
    assert has_note(feeder, "ignored", "tap_pos of trafo 0")


def test_phases_add_up_and_imbalance_is_noted():
    net = lane()
    pp.create_asymmetric_load(net, 1, 0.1, 0.1, 0.1, 0.02, 0.02, 0.02, scaling=0.5)
    assert not has_note(read("unused", net), "assumed", "unbalanced")
    pp.create_asymmetric_sgen(net, 2, 0.2, q_b_mvar=0.05, name="roof")
    feeder = read("unused", net)
    matches(feeder, net)
    assert has_note(feeder, "assumed", "unbalanced asymmetric_sgen 0 (roof)")


@pytest.mark.parametrize(
    "option",
    [
        {"enforce_p_lims": True},
        {"enforce_q_lims": True},
        {"neglect_open_switch_branches": True},
        {"voltage_depend_loads": False},
    ],
)
def test_power_flow_options(option):
    net = lane()
    pp.create_sgen(net, 2, 0.5, 0.3, max_p_mw=0.2, min_q_mvar=0, max_q_mvar=0.1, scaling=0.9)
    net.line.loc[line(net, 0, 2, 9), "c_nf_per_km"] = 300
    pp.create_switch(net, 2, 2, "l", closed=False)
    net.load["const_z_p_percent"] = 50.0 * ("voltage_depend_loads" in option)
    pp.set_user_pf_options(net, **option)
    matches(read("unused", net), net)


def assert_frozen_at_power_flow(feeder, net):
    pp.runpp(net, numba=False, tolerance_mva=1e-10, max_iteration=50)
    expected = net.res_bus.vm_pu.set_axis(net.bus.name)[list(feeder.nodes)]
    assert nominal_ac(feeder).voltage[0] == approx(expected.tolist(), abs=1e-7)


def test_frozen_loads_draw_what_they_do_in_the_power_flow():
    net = lane()
    net.load["const_z_p_percent"], net.load["const_i_p_percent"] = [40, 0], [25, 100]
    net.load["const_z_q_percent"], net.load["const_i_q_percent"] = [100, 10], [0, 60]
    feeder = read_as_advised("unused", net)
    assert_frozen_at_power_flow(feeder, net)
    assert feeder.load_p[1:] == approx(net.res_load.p_mw.tolist(), abs=1e-7)
    assert feeder.load_q[1:] == approx(net.res_load.q_mvar.tolist(), abs=1e-7)
    assert has_note(feeder, "assumed", "load 0, load 1 has constant power")


@pytest.mark.parametrize("limited", [False, True])
def test_frozen_generators_hold_their_voltages_at_nominal_load(limited):
    net = lane()
    pp.create_gen(net, 1, 0.4, 1.015, scaling=0.5)
    pp.create_gen(net, 2, 0.3, 1.01, min_q_mvar=-0.1, max_q_mvar=0.1)
    pp.create_gen(net, 0, 0.1, 1.02)
    pp.set_user_pf_options(net, enforce_q_lims=limited)
    feeder = read_as_advised("unused", net)
    assert_frozen_at_power_flow(feeder, net)
    assert feeder.solar_p == approx([0.1, 0.2, 0.3])
    assert has_note(feeder, "ignored", "reactive limits of gen 1") != limited


def test_one_refusal_names_both_keys():
    net = lane()
    net.load.loc[0, "const_z_p_percent"] = 60
    pp.create_gen(net, 2, 0.3, 1.0)
    assert_frozen_at_power_flow(read_as_advised("unused", net), net)


def test_voltages_that_cannot_be_held_are_refused():
    net = lane()
    pp.create_gen(net, 2, 0.3, 1.0)
    pp.create_gen(net, 2, 0.3, 1.01)
    with pytest.raises(InputError, match="no solution at the voltages that gen 0, gen 1 hold"):
        read("unused", net, freeze_generators=True)


def test_an_extended_ward_reads_once_replaced_as_advised():
    net = lane()
    pp.create_xward(net, 2, 0.2, 0.1, 0.05, 0.02, 1, 8, 1.01, name="next town")
    pp.runpp(net, numba=False)
    expected = net.res_bus.vm_pu.tolist()
    with pytest.raises(InputError, match=r"toolbox\.replace_xward_by_internal_elements"):
        read("unused", net)
    pytest.importorskip("pandapower.toolbox").replace_xward_by_internal_elements(net)
    voltage = nominal_ac(read("unused", net, freeze_generators=True)).voltage[0]
    assert voltage == approx(np.r_[expected, 1.01], abs=1e-7)
