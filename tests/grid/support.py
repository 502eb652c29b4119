"""What the grid tests share."""

from pathlib import Path

import numpy as np
import pytest

from simulator.grid.ac import ac_flow
from simulator.grid.feeder import LINE_ARRAYS, NODE_ARRAYS
from simulator.grid.readers import FeederOptions, read_feeder

DATA = Path(__file__).parent / "data"


def read(source, given=None, **options):
    return read_feeder(FeederOptions(source=str(source), **options), DATA, given)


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
    np.testing.assert_allclose(
        state.voltage[0], [expected[n] for n in feeder.nodes], atol=1e-8, rtol=0
    )
    assert state.substation_p[0] == pytest.approx(net.res_ext_grid.p_mw.sum(), abs=1e-7)
    assert state.substation_q[0] == pytest.approx(net.res_ext_grid.q_mvar.sum(), abs=1e-7)
    return state
