"""What the grid tests share."""

import re
import tomllib
from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import linprog

from simulator.errors import InputError
from simulator.grid.ac import ac_flow
from simulator.grid.feeder import LINE_ARRAYS, NODE_ARRAYS
from simulator.grid.lindistflow import LinDistFlow
from simulator.grid.readers import FeederOptions, read_feeder

DATA = Path(__file__).parent / "data"


def read(source, given=None, **options):
    return read_feeder(FeederOptions(source=str(source), **options), DATA, given)


def read_as_advised(source, given=None, **options):
    """Expect a refusal, and read again with every key that its message spells out."""
    with pytest.raises(InputError) as refusal:
        read(source, given, **options)
    keys = re.findall(r'feeder\.(\w+ = (?:true|"[^"]*"|\[\[.*?\]\]|-?\d+))', str(refusal.value))
    assert keys, refusal.value
    return read(source, given, **options, **tomllib.loads("\n".join(keys)))


def dispatch(feeder):
    """Each node's DER output in MVA at nominal load, and the cost in $/h, by a plain LP."""
    ders, model = np.flatnonzero(feeder.has_der), LinDistFlow(feeder)
    made = np.r_[np.zeros((1, len(ders))), np.eye(len(ders))] @ np.eye(len(feeder.nodes))[ders]
    state = model.state(feeder.net_load_p - made, feeder.load_q - made * feeder.tan_phi)
    p, q, u = state.flow_p, state.flow_q, state.squared_voltage
    pairs = [(u, feeder.v_max**2), (-u, -(feeder.v_min**2))]
    for output, flow, low, high in (
        (made, p, feeder.p_min, feeder.p_max),
        (made * feeder.tan_phi, q, feeder.q_min, feeder.q_max),
    ):
        output = np.c_[flow[:, 0], output[:, 1:]]
        pairs += [(output, high), (-output, -low)]
    for angle in np.radians(np.arange(360)):
        pairs.append(((np.cos(angle) * p + np.sin(angle) * q)[:, 1:], feeder.rating))
    values, bound = (np.hstack(part) for part in zip(*pairs, strict=True))
    values, bound = values[:, np.isfinite(bound)], bound[np.isfinite(bound)]
    premium = feeder.cost[ders] - feeder.cost[0]
    plan = linprog(premium, (values[1:] - values[0]).T, bound - values[0], bounds=(None, None))
    assert plan.success
    output = plan.x @ made[1:] * (1 + 1j * feeder.tan_phi)
    return dict(zip(feeder.nodes, output, strict=True)), plan.fun + feeder.cost[0] * p[0, 0]


def edited(name, folder, *changes):
    """A copy of a sample file, with each (old, new) pair of texts replaced."""
    text = (DATA / name).read_text(encoding="utf-8")
    for old, new in changes:
        assert old in text
        text = text.replace(old, new)
    path = folder / Path(name).name
    path.write_text(text, encoding="utf-8")
    return path


def nominal_ac(feeder):
    pytest.importorskip("power_grid_model")
    return ac_flow(feeder, feeder.net_load_p, feeder.load_q)


def parents(feeder):
    return {
        line: feeder.nodes[at] for line, at in zip(feeder.lines, feeder.parent[1:], strict=True)
    }


def has_note(feeder, kind, words):
    assert all(note.startswith(("read: ", "assumed: ", "ignored: ")) for note in feeder.notes)
    return any(note.startswith(kind) and words in note for note in feeder.notes)


def assert_same_feeder(one, other):
    assert one.nodes == other.nodes
    assert one.root_voltage == other.root_voltage
    for key in (*NODE_ARRAYS, *LINE_ARRAYS):
        np.testing.assert_allclose(
            getattr(one, key), getattr(other, key), rtol=1e-9, atol=1e-15, err_msg=key
        )


def assert_matches_power_flow(feeder, net, names):
    """Compare with pandapower's own solution. `names` gives each bus's node name."""
    pytest.importorskip("pandapower").runpp(net, numba=False, tolerance_mva=1e-10)
    state = nominal_ac(feeder)
    expected = dict(zip(map(str, names), net.res_bus.vm_pu, strict=True))
    for node, voltage in zip(feeder.nodes, state.voltage[0], strict=True):
        if not node.endswith(" star"):
            assert voltage == pytest.approx(expected[node.partition("#")[0]], abs=1e-8), node
    assert state.substation_p[0] == pytest.approx(net.res_ext_grid.p_mw.sum(), abs=1e-7)
    assert state.substation_q[0] == pytest.approx(net.res_ext_grid.q_mvar.sum(), abs=1e-7)
    return state
