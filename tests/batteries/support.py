"""Fleets and scenarios of homes."""

import numpy as np
import pandas as pd

from simulator.batteries.physics import Batteries
from simulator.batteries.rule import Fleet, Noise
from simulator.mechanisms.kinds import KINDS, ONE_CHANGE
from simulator.public_series import PublicSeries

RULES = [name for name, kind in KINDS.items() if kind.meter]
PRIVACY = {"epsilon": 4, "delta": 1e-5, "beta_kwh": 0.1}
FEEDER = """node,parent,kv,r_ohm,x_ohm,load_kw,load_kvar,p_max_kw,q_max_kvar,cost_per_mwh,p_min_kw
grid,,,,,,,,,200,
a,grid,0.4,0.2,0.05,0.6,0.2,,,,
shop,a,0.4,0.2,0.05,2,0.5,1,1,90,
b,a,0.4,0.2,0.05,0.5,0.1,,,,
"""


def smoothing(step, memory):
    """A custom rule with memory and noise."""
    memory["mean"] = 0.9 * memory.get("mean", step.last_draw) + 0.1 * step.load
    return memory["mean"] + 1e-4 * step.normals


def batteries(homes=1, kwh=4.0, charge=2.0, discharge=3.0, round_trip=0.81, hours=0.5):
    figures = (kwh / 1e3, charge / 1e3, discharge / 1e3, 1e-3, round_trip**0.5, 6e-4)
    return Batteries(*(np.full(homes, figure) for figure in figures), hours)


def fleet(kind, homes=1, **sizes):
    noise = Noise(np.full(homes, 1e-4), np.full(homes, 4e-4), 500)
    return Fleet(batteries(homes, **sizes), KINDS[kind].meter.module, 12, noise, smoothing)


def loads(steps, homes, seed=0):
    """In whole watts, as meters give them: a base, spikes, and spells of export. MW."""
    rng = np.random.default_rng(seed)
    spikes = (rng.random((steps, homes)) < 0.08) * rng.uniform(1, 5, (steps, homes))
    sun = 1.5 * (np.arange(steps) % 150 > 135)[:, None]
    return np.round(rng.uniform(0.1, 0.7, (steps, homes)) + spikes - sun, 3) / 1e3


def bills(draw, buy, sell, hours=0.5):
    return hours * (buy @ np.maximum(draw, 0) + sell @ np.minimum(draw, 0))


def time_of_use(clock, solar_p):
    """Cheap nights, and dear afternoons on weekdays."""
    hour, weekday = clock % 86_400 / 3_600, (clock // 86_400 + 3) % 7 < 5
    buy = np.select(
        [(hour >= 22) | (hour < 7), weekday & (hour >= 14) & (hour < 20)], [150, 500], 250
    )
    return PublicSeries(clock, clock, buy * 1.0, buy * 1.0, np.full(len(clock), 60.0), solar_p)


def sgsc(shared, kwp=4):
    """A year of 29 real homes' loads in MW, and its public series."""
    energy, sun = (
        pd.read_csv(shared / "meters" / name, index_col=0, parse_dates=True)
        for name in ("sgsc_2013_kwh.csv.gz", "sun_2013.csv.gz")
    )
    load = np.ascontiguousarray(energy.interpolate(limit_direction="both")) / 500
    clock = sun.index.to_numpy("datetime64[s]").astype(np.int64)
    return load, time_of_use(clock, np.broadcast_to(kwp * sun.to_numpy() / 1e3, load.shape))


def entry(node, load_mw, reactive_mvar=None):
    times = pd.date_range("2021-03-20", periods=len(load_mw), freq="30min", tz="UTC")
    frame, keys = pd.DataFrame({"p": load_mw}, times), {}
    if reactive_mvar is not None:
        frame["q"], keys = reactive_mvar, {"reactive_column": "q", "reactive_unit": "Mvar"}
    return {"data": frame, "column": "p", "unit": "MW", "nodes": [node], **keys}


def homes(folder, kind, load=None, kwh=9, kw=4.5, **sections):
    """Two homes with batteries, and a shop with a DER."""
    (path := folder / "lane.csv").write_text(FEEDER)
    load = loads(192, 2) if load is None else load
    data = {
        "seed": 5,
        "feeder": {"source": str(path)},
        "loads": [entry(node, load[:, k]) for k, node in enumerate("ab")],
        "batteries": {"capacity_kwh": kwh, "power_kw": kw, "nodes": ["a", "b"]},
        "mechanism": {"kind": kind} | ({"rule": smoothing} if kind == "custom" else {}),
    }
    return data | ({"privacy": PRIVACY} if KINDS[kind].hides == ONE_CHANGE else {}) | sections
