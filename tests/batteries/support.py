"""Fleets and scenarios of homes."""

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
import pandas as pd

from simulator.batteries.physics import Batteries, Flow
from simulator.batteries.rule import Fleet, Noise, StandInTerms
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


@dataclass(frozen=True)
class Source:
    """The public series of a whole run, held in memory."""

    series: PublicSeries

    @property
    def steps(self):
        return len(self.series)

    def batch(self, first, stop):
        return self.series[first:stop]


def sunny_days(steps, kwp=3, hours=0.5):
    """A time-of-use tariff from a Monday's midnight, and one roof under changing clouds."""
    clock = 4 * 86_400 + np.arange(steps) * round(3_600 * hours)
    clear = np.maximum(-np.cos(2 * np.pi * clock / 86_400), 0)
    clouds = np.random.default_rng(0).uniform(0.2, 1, steps)
    return time_of_use(clock, (kwp / 1e3 * clear * clouds)[:, None])


def fleet(kind, homes=1, public=None, terms=None, **sizes):
    noise = Noise(np.full(homes, 1e-4), np.full(homes, 4e-4), 500)
    chosen = Fleet(batteries(homes, **sizes), KINDS[kind].meter.module, 12, noise, smoothing)
    if kind != "stand-in":
        return chosen
    unlimited = StandInTerms(6 * 3_600, *np.full((2, homes), np.inf))
    return replace(
        chosen,
        stand_in=replace(unlimited, **terms or {}),
        public=Source(sunny_days(600) if public is None else public),
        nodes=np.zeros(homes, dtype=int),
    )


def loads(steps, homes, seed=0):
    """In whole watts, as meters give them: a base, spikes, and spells of export. MW."""
    rng = np.random.default_rng(seed)
    spikes = (rng.random((steps, homes)) < 0.08) * rng.uniform(1, 5, (steps, homes))
    sun = 1.5 * (np.arange(steps) % 150 > 135)[:, None]
    return np.round(rng.uniform(0.1, 0.7, (steps, homes)) + spikes - sun, 3) / 1e3


def use(steps, homes, seed=0):
    """A home's load before solar, in MW: a base and a few appliances."""
    rng = np.random.default_rng(seed)
    spikes = (rng.random((steps, homes)) < 0.08) * rng.uniform(0.5, 2, (steps, homes))
    return np.round(rng.uniform(0.1, 0.6, (steps, homes)) + spikes, 3) / 1e3


def reshaped(load, period, seed=0):
    """Other loads with each period's energy, which is a number of steps or each step's number."""
    numbers = np.arange(len(load)) // period if np.isscalar(period) else period
    shares = pd.DataFrame(np.random.default_rng(seed).uniform(0.2, 1, load.shape))
    totals = (frame.groupby(numbers).transform("sum") for frame in (pd.DataFrame(load), shares))
    return np.ascontiguousarray(shares * next(totals) / next(totals))


def advance(chosen, load, cuts=(), noise=None, **more):
    """The whole flow, from batches that are cut at these steps. No state may be changed."""
    noise = np.random.default_rng(1).standard_normal(load.shape) if noise is None else noise
    state, parts = chosen.start(), []
    for a, b in pairwise(sorted({0, *cuts, len(load)})):
        before = {name: array.tobytes() for name, array in state.items()}
        rows = {name: values[a:b] for name, values in more.items() if values is not None}
        flow, after = chosen.advance(state, a, load[a:b], lambda a=a, b=b: noise[a:b], **rows)
        assert before == {name: array.tobytes() for name, array in state.items()}
        state = after
        parts.append(flow)
    return Flow.joined(parts)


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
