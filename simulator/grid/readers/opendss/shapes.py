"""A circuit's own load shapes, as the feeder's profiles."""

import math
from dataclasses import dataclass

import numpy as np

from simulator.arrays import Floats
from simulator.errors import InputError, listing, plural
from simulator.grid.feeder import Profiles
from simulator.grid.readers.opendss.customers import Customer
from simulator.grid.readers.opendss.engine import Engine, stated

_START = 1_451_606_400  # 2016-01-01, since OpenDSS has hours but no dates
_MOST_ENTRIES = 40_000_000  # steps times customers


@dataclass(frozen=True)
class _Shape:
    ends: Floats  # seconds from the start, at which each value stands
    p: Floats
    q: Floats | None
    actual: bool  # kW and kvar, not multiples of the nominal draw
    even: bool  # each value holds for its interval; otherwise they are joined by straight lines

    def at(self, seconds: Floats, values: Floats) -> Floats:
        within = (seconds - 1) % self.ends[-1] + 1
        if self.even:
            return values[np.searchsorted(self.ends, within)]
        return np.interp(within, self.ends, values)


def read_profiles(
    engine: Engine, customers: list[Customer], where: str
) -> tuple[Profiles | None, list[str]]:
    """At the longest step that fits every shape, and as long as the longest. The rest repeat."""
    following = [one for one in customers if one.shape and not one.element.startswith("storage.")]
    shapes = {name: _shape(engine, name, where) for name in {one.shape for one in following}}
    if not shapes:
        return None, []
    step = math.gcd(*np.concatenate([shape.ends for shape in shapes.values()]).astype(int).tolist())
    steps = int(max(shape.ends[-1] for shape in shapes.values())) // step
    if steps * len(customers) > _MOST_ENTRIES:
        return None, [f"ignored: the load shapes, since {steps:,} steps of {step} s are too many"]
    seconds = step * np.arange(1.0, steps + 1)
    load_p, load_q, solar_p = np.zeros((3, steps, len(customers) + 1))
    for node, one in enumerate(customers, start=1):
        p, q = np.array([[one.drawn.real], [one.drawn.imag]])
        if one.shape and not one.element.startswith("storage."):
            p, q = _follow(engine, one, shapes[one.shape], seconds)
        if one.is_load and one.drawn.real >= 0:
            load_p[:, node] = p / 1e3
        else:
            solar_p[:, node] = -p / 1e3
        load_q[:, node] = q / 1e3
    notes = [
        f"read: {plural(len(shapes), 'load shape')} (yearly, else daily, else duty) for "
        f"{plural(len(following), 'customer')}, as {steps:,} steps of {step:,} s",
        "assumed: the load shapes start at 2016-01-01 00:00 UTC, and the shorter ones repeat",
    ]
    if solar := [one.name for one in following if one.element.startswith("pvsystem.")]:
        notes.append(f"assumed: nominal temperature and efficiency throughout at {listing(solar)}")
    return Profiles(_START, step, "UTC", load_p, load_q, solar_p), notes


def _shape(engine: Engine, name: str, where: str) -> _Shape:
    shapes = engine.ActiveCircuit.LoadShapes
    shapes.Name = name
    p, q, even = shapes.Pmult, shapes.Qmult, shapes.SInterval > 0
    ends = np.rint(shapes.SInterval * np.arange(1, len(p) + 1) if even else shapes.TimeArray * 3600)
    ordered = 0 < len(p) == len(ends) and (np.diff(ends) > 0).all() and ends[0] >= 0
    if not (ordered and shapes.Npts and 0 < ends[-1] < 1e10 and np.isfinite(np.r_[p, q]).all()):
        raise InputError(
            f"{where}: load shape {name} needs finite values, at rising times that are a second "
            "or more apart. Correct its mult, and its interval or hour."
        )
    return _Shape(ends, p, q if len(q) == len(p) and q.any() else None, shapes.UseActual, even)


def _follow(engine: Engine, one: Customer, shape: _Shape, seconds: Floats) -> tuple[Floats, Floats]:
    """The kW and kvar drawn at each step."""
    p, nominal = shape.at(seconds, shape.p), one.drawn
    q = p if shape.q is None else shape.at(seconds, shape.q)
    ratio = nominal.imag / nominal.real if nominal.real else 0.0
    if one.element.startswith("pvsystem."):
        engine.ActiveCircuit.SetActiveElement(one.element)
        rated, sun, kva, cap, cut = (
            float(stated(engine, key)) for key in ("pmpp", "irradiance", "kva", "%pmpp", "%cutout")
        )
        most, panel = min(kva / np.hypot(1, ratio), rated * cap / 100), rated * sun * p
        made = -nominal.real * p if -nominal.real < 0.999 * most else panel
        p = -np.minimum(made, most) * (panel >= kva * cut / 100)
        return p, ratio * p
    if shape.actual:
        scale = one.multiplier if one.is_load else -1.0
        return p * scale, q * scale * (ratio if shape.q is None else 1)
    fixed_q = one.curve[0] in (6, 7)
    return nominal.real * p, nominal.imag * (np.ones_like(q) if fixed_q else q)
