"""Running a rule that decides each step from the charge that the last one left.

Such a rule is written once, with operators and `where` alone. It runs on arrays of homes or, where
homes are few, on each home's floats, with the same result to the bit.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from simulator.arrays import Floats
from simulator.batteries.physics import FEW_HOMES, Batteries, Flow, follow
from simulator.batteries.rule import State

# From the load, the charge, the last draw and the memory, to the planned draw and the next memory.
Decide = Callable[[Any, Any, Any, Any], tuple[Any, Any]]


@dataclass(frozen=True)
class Homes:
    """The figures of `Batteries`, as one home's floats or as arrays, and what works on either."""

    full: Any
    charge_power: Any
    discharge_power: Any
    fill: Any
    drain: Any
    where: Callable[[Any, Any, Any], Any] = np.where
    some: Callable[[Any], Any] = np.count_nonzero
    floor: Callable[[Any], Any] = np.floor


def start(batteries: Batteries, *memory: Floats) -> State:
    shape = (len(memory), len(batteries.capacity))
    return {"draw": batteries.nominal_load, "memory": np.reshape(memory, shape)}


def advance(
    rule: Callable[[Homes], Decide], batteries: Batteries, state: State, load: Floats
) -> tuple[Flow, State]:
    b, planned, memory = batteries, np.empty_like(load), state["memory"].copy()
    figures = (b.full, b.charge_power, b.discharge_power, b.fill, b.drain)
    if load.shape[1] > FEW_HOMES:
        decide = rule(Homes(*figures))
        memory[:] = np.reshape(_all_homes(decide, b, state, load, planned), memory.shape)
    else:
        for k in range(load.shape[1]):
            own: list[Any] = [*(float(figure[k]) for figure in figures), _either, bool, math.floor]
            home = Homes(*own)
            begin = state["charge"][k], state["draw"][k], b.grain_shift[k]
            planned[:, k], memory[:, k] = _one_home(
                rule(home), home, load[:, k].tolist(), memory[:, k].tolist(), *map(float, begin)
            )
    flow = follow(batteries, state["charge"], planned, load)
    return flow, {"draw": flow.draw[-1].copy(), "memory": memory}


def _all_homes(decide: Decide, b: Batteries, state: State, load: Floats, planned: Floats) -> Any:
    charge, draw, memory = state["charge"], state["draw"], tuple(state["memory"])
    for step, now in enumerate(load):
        planned[step], memory = decide(now, charge, draw, memory)
        charge, draw = one_step(b, charge, planned[step], now)
    return memory


def one_step(b: Batteries, charge: Floats, planned: Floats, load: Floats) -> tuple[Floats, Floats]:
    """The charge and the draw that `follow` gives for a single step, at less cost."""
    wanted = planned - load
    power = b.limited(wanted)
    free = charge + b.gain(power)
    after = np.minimum(np.maximum(free, 0.0), b.full)
    missed = power != wanted
    if len(at := (after != free).nonzero()[0]):
        power[at] = (after[at] - charge[at]) / np.where(free[at] < 0, b.drain[at], b.fill[at])
        missed[at] = True
    return after, np.where(missed, load + power, planned)


def _one_home(
    decide: Decide,
    home: Homes,
    loads: list[float],
    memory: Any,
    charge: float,
    draw: float,
    shift: float,
) -> tuple[list[float], Any]:
    """`one_step` in floats."""
    full, low, high = home.full, -home.discharge_power, home.charge_power
    fill, drain, plans = home.fill, home.drain, []
    for load in loads:
        draw, memory = decide(load, charge, draw, memory)
        plans.append(draw)
        power = draw - load
        if not low <= power <= high:
            power = low if power < low else high
            draw = load + power
        free = charge + (power * (fill if power > 0.0 else drain) + shift - shift)
        if free < 0.0:
            draw, charge = load - charge / drain, 0.0
        elif free > full:
            draw, charge = load + (full - charge) / fill, full
        else:
            charge = free
    return plans, memory


def _either(condition: bool, one: float, other: float) -> float:
    return one if condition else other
