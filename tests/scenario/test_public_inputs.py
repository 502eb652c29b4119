"""Change one customer's readings: nothing public may change, or else the statement says why."""

import json
from functools import cache

import h5py
import numpy as np
import pandas as pd
import pytest

from simulator.adversary.exports.contents import export

STEPS, CHANGED = 12, 9
TIMES = pd.date_range("2016-01-01", periods=STEPS, freq="1h")
HOME, NEIGHBOUR = np.random.default_rng(5).uniform(0.2, 1.0, (2, STEPS)).round(3)  # kW
PEAKED = np.where(np.arange(STEPS) == CHANGED, 1.6, HOME)

BATTERY = {"batteries": {"capacity_kwh": 40, "power_kw": 10}}
PROVED = {
    "masked": {
        "privacy": {"epsilon": 1.0, "delta": 1e-5, "beta_fraction": 0.01},
        "ders": {},
        "mechanism": {"kind": "masked"},
    },
    "battery-noise": BATTERY
    | {
        "privacy": {"epsilon": 4.0, "delta": 1e-5, "beta_kwh": 0.1},
        "mechanism": {"kind": "battery-noise"},
    },
    "scheduled": BATTERY | {"mechanism": {"kind": "scheduled", "period": "4h"}},
    "stand-in": BATTERY | {"mechanism": {"kind": "stand-in", "period": "4h"}},
}


def table(folder):
    rows = "".join(f"{node},s,0.4,0.02,0.01,1,0.2\n" for node in "ab")
    (folder / "feeder.csv").write_text(
        f"node,parent,kv,r_ohm,x_ohm,load_kw,load_kvar\ns,,,,,,\n{rows}"
    )
    return {"source": str(folder / "feeder.csv")}


def meter_file(folder, home, **keys):
    pd.DataFrame({"a": home, "b": NEIGHBOUR}, TIMES).to_csv(folder / "meters.csv")
    entry = {"file": str(folder / "meters.csv"), "unit": "kW", **keys}
    return {"feeder": table(folder), "loads": [entry]}


def data_frame(folder, home):
    frame = pd.DataFrame({"a": home, "b": NEIGHBOUR}, TIMES)
    return {"feeder": table(folder), "loads": [{"data": frame, "unit": "kW"}]}


def circuit(folder, home, shape="useactual=yes", points=STEPS):
    """Its own Solve moves a tap, and a cable with no rating is given one."""
    pytest.importorskip("dss")
    (folder / "master.dss").write_text(
        f"""New Circuit.c basekv=0.4 bus1=s mvasc3=5 mvasc1=5
        New Transformer.t phases=1 buses=[s.1 r.1] kvs=[0.23 0.23] kvas=[1 1] xhl=1 numtaps=200
        New RegControl.t transformer=t winding=2 vreg=230 ptratio=1 band=1 ctprim=1 r=1
        New Line.l phases=1 bus1=r.1 bus2=e.1 r1=0.3 x1=0.1 r0=0.3 x0=0.1
        New Loadshape.a npts={points} interval=1 mult={home[-points:].tolist()} {shape}
        New Loadshape.b npts={STEPS} interval=1 mult={NEIGHBOUR.tolist()}
        New Load.a phases=1 bus1=e.1 kv=0.23 kw=1 pf=0.95 daily=a
        New Load.b phases=1 bus1=e.1 kv=0.23 kw=1 pf=0.95 daily=b
        Set VoltageBases=[0.4] MaxControlIter=100
        CalcVoltageBases
        Solve"""
    )
    return {"feeder": {"source": str(folder / "master.dss"), "rating_scale": 10}}


@cache
def pandapower_net():
    pp = pytest.importorskip("pandapower")
    net = pp.create_empty_network()
    pp.create_buses(net, 3, 0.4, name=["s", "a", "b"])
    pp.create_ext_grid(net, 0)
    pp.create_lines_from_parameters(net, [0, 0], [1, 2], 0.1, 0.2, 0.1, 0, 0.4)
    pp.create_loads(net, [1, 2], 0.001, 0.0002, profile=["a", "b"])
    return net


def simbench_style(folder, home):
    columns = {"a_pload": home, "a_qload": home, "b_pload": NEIGHBOUR, "b_qload": NEIGHBOUR}
    profiles = {"load": pd.DataFrame({"time": TIMES.strftime("%d.%m.%Y %H:%M"), **columns})}
    return {"feeder": {"source": {**pandapower_net(), "profiles": profiles}}}


# Each source, and whether one reading reaches more than its own step.
SOURCES = {
    "meter file": (meter_file, False),
    "rescaled file": (lambda folder, home: meter_file(folder, home + 0.1, scale="peak"), True),
    "DataFrame": (data_frame, False),
    "actual shape": (circuit, False),
    "normalised shape": (lambda folder, home: circuit(folder, home, "action=normalize"), True),
    "repeated shape": (lambda folder, home: circuit(folder, home, points=4), True),
    "profile": (simbench_style, False),
}


def header(run):
    """Everything outside /truth that is not a series through time."""
    found = dict(run.hdf5.attrs)

    def add(path, item):
        through_time = isinstance(item, h5py.Dataset) and item.shape[:1] == (STEPS,)
        if path.startswith(("feeder", "network")) or not (through_time or path.startswith("truth")):
            found.update({f"{path}@{key}": item.attrs[key] for key in item.attrs if key.islower()})
            if isinstance(item, h5py.Dataset):
                found[path] = item[()]

    run.hdf5.visititems(add)
    return {key: repr(np.asarray(value).tolist()) for key, value in found.items()}


def caveats(run):
    return {
        t for t, names in json.loads(run.hdf5["ledger"].attrs["caveats"]).items() if "a" in names
    }


def differences(one, other):
    one, other = header(one), header(other)
    return {key for key in {*one, *other} if one.get(key) != other.get(key)}


def exported(run, path):
    export(run, path, "everything", force=True)
    return pd.read_csv(path).to_numpy()


@pytest.mark.parametrize("kind", PROVED)
@pytest.mark.parametrize("source", SOURCES)
def test_one_reading_changes_nothing_public(tmp_path, simulate, source, kind):
    build, reaches_further = SOURCES[source]
    before, after = (
        simulate({"seed": 1, **build(tmp_path, home), **PROVED[kind]}) for home in (HOME, PEAKED)
    )
    assert not differences(before, after) and not before.array("status").any()

    steps, nodes = np.nonzero(before.array("load_p") != after.array("load_p"))
    assert {before.nodes[node] for node in nodes} == {"a"}
    assert np.ptp(steps) < before.hdf5["ledger/reading_steps"][0]
    assert (steps.tolist() != [CHANGED]) == reaches_further
    assert any("not for the meter" in text for text in caveats(before)) == reaches_further
    # Whatever the grid shows ahead of the first load that differs has come by another way.
    one, other = (exported(run, tmp_path / "seen.csv")[: steps[0]] for run in (before, after))
    assert np.array_equal(one, other)


@pytest.mark.parametrize("source", ["meter file", "actual shape", "profile"])
def test_an_empty_home_or_a_copy_changes_nothing_public_unless_it_says_so(
    tmp_path, simulate, source
):
    usual, empty, copy = (
        simulate({"seed": 1, **SOURCES[source][0](tmp_path, home), **PROVED["battery-noise"]})
        for home in (HOME, 0 * HOME, 2 * NEIGHBOUR)
    )
    assert not differences(usual, empty)
    assert differences(usual, copy) == {"ledger@caveats"}
    (added,) = caveats(copy) - caveats(usual)
    assert "the readings themselves show this" in added


@pytest.mark.parametrize("kind", PROVED)
def test_an_invented_homes_own_seed_changes_nothing_public(tmp_path, simulate, kind):
    shared = {"seed": 1, "feeder": table(tmp_path), "time": {"step": "1h", "steps": STEPS}}
    one, other = (
        simulate(
            shared | PROVED[kind] | {"loads": [{"pattern": "home", "nodes": ["a"], "seed": n}]}
        )
        for n in (1, 2)
    )
    assert (one.array("load_p") != other.array("load_p")).any() and not differences(one, other)
