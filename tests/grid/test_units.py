"""Limits and costs of dispatchable units, against `runopp` and closed forms."""

import numpy as np
import pytest
from pytest import approx

from simulator.errors import InputError
from tests.grid.nets import lane, pp
from tests.grid.support import dispatch, edited, has_note, nominal_ac, read, read_as_advised


def offer(net, bus, price, p_max, p=0.0, q=0.0, p_min=0.0, q_range=(0.0, 0.0)):
    limits = {"min_p_mw": p_min, "max_p_mw": p_max, "min_q_mvar": q_range[0]}
    sgen = pp.create_sgen(net, bus, p, q, controllable=True, max_q_mvar=q_range[1], **limits)
    if price is not None:
        pp.create_poly_cost(net, sgen, "sgen", price)
    return sgen


BINDING = ("line", "trafo", "impedance", "bus", "gen", "import", "export")


def random_net(binding, seed):
    """Lightly loaded, so that losses are slight, and with one kind of limit in the way."""
    rng, net = np.random.default_rng([seed, BINDING.index(binding)]), lane()
    net.load["p_mw"], net.load["q_mvar"] = rng.uniform(0.05, 0.1, 2), 0.0
    net.ext_grid["vm_pu"] = 1.0
    for bus in range(3, 7):
        pp.create_bus(net, 11, name=f"bus {bus}")
        pp.create_load(net, bus, rng.uniform(0.02, 0.1))
        above = int(rng.integers(1, bus))
        if bus == 3:
            pp.create_transformer_from_parameters(net, above, bus, 0.4, 11, 11, 0.1, 0.3, 0, 0)
        elif bus == 4:
            pp.create_impedance(net, above, bus, 1e-4, 1e-4, 0.11 if binding == "impedance" else 9)
        else:
            pp.create_line_from_parameters(net, above, bus, 1, 0.3, 0.1, 0, 0.4)
    net.bus["min_vm_pu"], net.bus["max_vm_pu"] = 0.9, 1.003 if binding == "bus" else 1.1
    net.line["df"] = rng.uniform(0.7, 1, len(net.line))
    net.line["max_loading_percent"] = 4.0 if binding == "line" else 100.0
    net.trafo["max_loading_percent"] = 30.0 if binding == "trafo" else 900.0
    pp.create_poly_cost(net, 0, "ext_grid", 2 if binding == "import" else 40)
    net.ext_grid["max_p_mw"] = 0.1 if binding == "import" else 9.0
    net.ext_grid["min_p_mw"] = -0.2 if binding == "export" else -9.0
    for bus, price in zip((0, 3, 4, 4, 5, 6), rng.permutation(6) * 5 + 5, strict=True):
        offer(net, bus, price, rng.uniform(0.2, 0.3), p=0.1, q=0.03, p_min=0.01)
    limits = {"min_p_mw": 0, "max_p_mw": 0.3, "min_q_mvar": 0, "max_q_mvar": 0}
    limits |= {"min_vm_pu": 0.9, "max_vm_pu": 1.003 if binding == "gen" else net.bus.max_vm_pu[2]}
    pp.create_poly_cost(net, pp.create_gen(net, 2, 0.1, **limits), "gen", 17)
    return net


@pytest.mark.parametrize("binding", BINDING)
def test_dispatch_matches_pandapowers_opf(binding):
    net = random_net(binding, seed=0)
    output, _ = dispatch(read("unused", net))
    pp.runopp(net, numba=False, delta=1e-8, init="pf")
    by_bus = np.zeros(len(net.bus))
    for node, power in output.items():
        by_bus[net.bus.name.tolist().index(node.partition("#")[0])] += power.real
    expected = np.bincount(net.sgen.bus, net.res_sgen.p_mw)
    expected[2] += net.res_gen.p_mw[0]
    # Losses and voltages off 1 pu, which the linear model leaves out, are worth up to 1%.
    assert by_bus == approx(expected, abs=0.01 * expected.sum())
    unbound = net.sgen.max_p_mw.sum() + 0.3 if binding != "import" else net.sgen.min_p_mw.sum()
    assert abs(expected.sum() - unbound) > 0.1


def test_units_at_one_bus_keep_their_own_prices_and_limits():
    net = lane()
    pp.create_poly_cost(net, 0, "ext_grid", 30)
    offer(net, 2, 4, 0.25)
    offer(net, 2, 50, 0.6, p_min=0.1)
    offer(net, 2, 4, 0.05)
    offer(net, 2, 4, 0.2, p=0.1, q=0.05, q_range=(-1, 1))
    offer(net, 0, 9, 0.4)
    feeder = read("unused", net)
    output, cost = dispatch(feeder)
    expected = {"farm": 0.3, "farm#2": 0.1, "farm#3": 0.2 + 0.1j, "yard#2": 0.4}
    assert output == approx({"yard": 0, "mill": 0, **expected})
    assert cost == approx(4 * 0.5 + 50 * 0.1 + 9 * 0.4 + 30 * 0.8)
    assert feeder.load_p.tolist() == [0, 0.7, 1.1, 0, 0, 0]


@pytest.mark.parametrize(
    ("p_min", "q_range", "reactive"),
    [
        (0, (-1, 1), 0.25),
        (0, (0, 0), 0),
        (0, (-1, 0.1), 0.1),
        (0, (0.05, 0.15), 0.1),
        (0.4, (0.3, 0.4), 0.375),
        (0.5, (0.07, 0.07), 0.07),
        (-0.5, (-0.05, 1), 0.05),
    ],
)
def test_a_set_point_never_narrows_the_active_range(p_min, q_range, reactive):
    net = lane()
    offer(net, 2, 1, 0.5, p=0.2, q=0.1, p_min=p_min, q_range=q_range)
    feeder = read("unused", net)
    output = dispatch(feeder)[0]["farm"] - 1j * feeder.shunt_q[2]
    assert output == approx(0.5 + 1j * reactive)
    assert not has_note(feeder, "assumed", "narrow")


def test_a_gen_with_limits_is_a_der_as_its_refusal_advises():
    net = lane()
    pp.create_poly_cost(net, pp.create_gen(net, 2, 0.1), "gen", 3)
    with pytest.raises(InputError, match="make it controllable, with max_p_mw"):
        read("unused", net)
    net.gen["max_p_mw"] = 0.35
    assert dispatch(read("unused", net))[0]["farm"] == approx(0.35)


def test_piecewise_costs_with_one_price_in_reach():
    net = lane()
    net.ext_grid["min_p_mw"] = 0.0
    pp.create_pwl_cost(net, 0, "ext_grid", [[-5, 0, 3], [0, 1, 38]])
    pp.create_pwl_cost(net, offer(net, 2, None, 0.5), "sgen", [[0, 0.5, 12], [0.5, 2, 90]])
    pp.create_pwl_cost(net, 0, "sgen", [[0, 1, 5]], power_type="q", check=False)
    feeder = read("unused", net)
    assert feeder.cost.tolist() == [38, 0, 12]
    assert has_note(feeder, "ignored", "pwl_cost 2")
    net.ext_grid["min_p_mw"] = -5.0
    assert read_as_advised("unused", net).cost[0] == 38
    net.sgen["max_p_mw"] = 1.0
    with pytest.raises(InputError, match="sgen 0 is piecewise"):
        read("unused", net, substation_cost=38)


@pytest.mark.parametrize("points", [[], [[0, 1]], [[0, 1, 2], [3, 4, 5]], "dear", None])
def test_malformed_segments_are_refused(points):
    net = lane()
    pp.create_pwl_cost(net, 0, "ext_grid", [[0, 1, 2]])
    net.pwl_cost.at[0, "points"] = points
    with pytest.raises(InputError, match="pwl_cost 0: points must be"):
        read("unused", net)


def test_costs_that_are_dropped_are_named_and_doubles_refused():
    net = lane()
    pp.create_poly_cost(net, 0, "ext_grid", 25, cp0_eur=7, cq2_eur_per_mvar2=1)
    pp.create_poly_cost(net, 1, "load", -60)
    feeder = read("unused", net)
    assert has_note(feeder, "ignored", "cp0_eur, cq2_eur_per_mvar2 of net.poly_cost")
    assert has_note(feeder, "ignored", "poly_cost 1, for")
    pp.create_poly_cost(net, 0, "ext_grid", 26, check=False)
    with pytest.raises(InputError, match="poly_cost 2: its element has another cost"):
        read("unused", net)


def hamlet(folder, generator, *changes):
    """The sample case, with these columns from Pg to Pmin for the generator at bus 20."""
    return edited(
        "hamlet.m", folder, ("0.2\t0.05\t0.3\t-0.3\t1\t100\t1\t0.6\t0.1", generator), *changes
    )


@pytest.mark.parametrize(
    ("q_max", "q_min", "drawn"), [(0, -0.09, 0.09), (0.06, 0, -0.06), (0, 0, 0)]
)
def test_a_dispatchable_load_has_the_power_factor_of_its_limits(tmp_path, q_max, q_min, drawn):
    path = hamlet(tmp_path, f"0 0 {q_max} {q_min} 1 100 1 0 -0.3", ("10\t4\t1;", "0 80 0;"))
    assert dispatch(read(path, v_max=1.2))[0]["20"] == approx(-0.3 - 1j * drawn)


def test_a_generator_with_placeholder_limits_gives_its_set_point(tmp_path):
    feeder = read(hamlet(tmp_path, "0.22 0.04 0 0 1 100 1 0 0"))
    assert not feeder.has_der.any()
    assert (feeder.net_load_p[3], feeder.load_q[3]) == approx((0.3 - 0.22, -0.04 - 0.04))


def test_a_generator_at_a_pv_bus_can_be_frozen(tmp_path):
    path = hamlet(tmp_path, "0.2 0 9 -9 1.035 100 1 0.6 0", ("\t20\t1\t900", "\t20\t2\t900"))
    assert has_note(read(path), "ignored", "feeder.freeze_generators = true")
    feeder = read(path, freeze_generators=True)
    assert nominal_ac(feeder).voltage[0, 3] == approx(1.035, abs=1e-7)
    assert feeder.solar_p[3] == 0.2


def test_a_fixed_output_survives_rounding(tmp_path, simulate):
    path = hamlet(tmp_path, "0.11 0.07 0.07 0.07 1 100 1 0.11 0.11")
    feeder = {"source": str(path), "v_max": 1.2}
    run = simulate({"feeder": feeder, "time": {"steps": 1}, "mechanism": {"kind": "deterministic"}})
    assert run.array("generation_p")[0, 3] == approx(0.11)
