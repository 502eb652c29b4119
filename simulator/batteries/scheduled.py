"""One constant draw a period, set from earlier draws and the charge at each boundary.

docs/battery-proofs.md has the guarantee. It rests on `_replan` seeing no load.
"""

import numpy as np

from simulator.arrays import Floats
from simulator.batteries.physics import Flow, follow
from simulator.batteries.rule import Fleet, Normals, State

_WH = 1e6  # in a MWh
_WEIGHT = 0.3


def start(fleet: Fleet) -> State:
    batteries, (hours, slots) = fleet.batteries, _calendar(fleet)
    zero = np.zeros_like(batteries.capacity)
    return {
        "planned": batteries.nominal_load,
        "opening": _read(batteries.half),
        "excess": zero,
        "forecast": np.tile(batteries.nominal_load * hours, (slots, 1)),
    }


def advance(
    fleet: Fleet, state: State, first: int, load: Floats, normals: Normals | None
) -> tuple[Flow, State]:
    batteries, period, parts = fleet.batteries, fleet.period or 1, []
    state, step, stop = dict(state), first, first + len(load)
    while step < stop:
        end = min(stop, (step // period + 1) * period)
        flow = follow(
            batteries, state["charge"], state["planned"], load[step - first : end - first]
        )
        parts.append(flow)
        state["charge"], step = flow.charge[-1], end
        if flow.exposed.any():  # in whole mWh, which add up exactly
            beyond = np.rint((flow.draw - state["planned"]) * (batteries.step_hours * _WH * 1e3))
            state["excess"] = state["excess"] + beyond.sum(axis=0)
        if step % period == 0:
            state |= _replan(fleet, state, step // period, _read(state["charge"]))
    return Flow.joined(parts), state


def _replan(fleet: Fleet, state: State, number: int, charge: Floats) -> State:
    hours, slots = _calendar(fleet)
    used = state["planned"] * hours + state["excess"] / (_WH * 1e3) - (charge - state["opening"])
    forecast = state["forecast"].copy()
    forecast[(number - 1) % slots] += _WEIGHT * (used - forecast[(number - 1) % slots])
    planned = (forecast[number % slots] + fleet.batteries.half - charge) / hours
    return {"planned": planned, "opening": charge, "excess": 0 * used, "forecast": forecast}


def _calendar(fleet: Fleet) -> tuple[float, int]:
    hours = (fleet.period or 1) * fleet.batteries.step_hours
    return hours, max(1, round(24 / hours))


def _read(charge: Floats) -> Floats:
    return np.rint(charge * _WH) / _WH
