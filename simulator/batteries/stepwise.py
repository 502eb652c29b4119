"""Running a rule that decides each step from the charge that the last one left.

Such a rule is written once, with operators and `where` alone. It runs on arrays of homes or, where
homes are few, on each home's floats, with the same result to the bit. For one home's year of
minutes, floats are over ten times as fast.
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
class BatteryFigures:
    """The figures of `Batteries`, as one home's floats or as arrays, and what works on either."""

    full: Any
    charge_power: Any
    discharge_power: Any
    fill: Any
    drain: Any
    grain_shift: Any
    where: Callable[[Any, Any, Any], Any] = np.where
    some: Callable[[Any], Any] = np.count_nonzero
    floor: Callable[[Any], Any] = np.floor

    @staticmethod
    def of(batteries: Batteries, home: int | None = None) -> "BatteryFigures":
        names = ("full", "charge_power", "discharge_power", "fill", "drain", "grain_shift")
        arrays = {name: getattr(batteries, name) for name in names}
        if home is None:
            return BatteryFigures(**arrays)
        floats = {name: float(array[home]) for name, array in arrays.items()}
        return BatteryFigures(**floats, where=_either, some=bool, floor=math.floor)


def start(batteries: Batteries, *memory: Floats) -> State:
    shape = (len(memory), len(batteries.capacity))
    return {"draw": batteries.nominal_load, "memory": np.reshape(memory, shape)}


def advance(
    rule: Callable[[BatteryFigures], Decide], batteries: Batteries, state: State, load: Floats
) -> tuple[Flow, State]:
    planned, memory = np.empty_like(load), state["memory"].copy()
    if load.shape[1] > FEW_HOMES:
        figures = BatteryFigures.of(batteries)
        planned[:], kept = plan_steps(
            rule(figures), figures, load, state["charge"], state["draw"], tuple(state["memory"])
        )
        memory[:] = np.reshape(kept, memory.shape)
    else:
        for home in range(load.shape[1]):
            figures = BatteryFigures.of(batteries, home)
            own = (load, state["charge"], state["draw"], memory)
            floats = (array[..., home].tolist() for array in own)
            planned[:, home], memory[:, home] = plan_steps(rule(figures), figures, *floats)
    flow = follow(batteries, state["charge"], planned, load)
    return flow, {"draw": flow.draw[-1].copy(), "memory": memory}


def plan_steps(
    decide: Decide, figures: BatteryFigures, loads: Any, charge: Any, draw: Any, memory: Any
) -> tuple[list[Any], Any]:
    """Each step's planned draw, and the last memory. The rule sees what `follow` would give."""
    full, low, high = figures.full, -figures.discharge_power, figures.charge_power
    fill, drain, shift = figures.fill, figures.drain, figures.grain_shift
    where, some, plans = figures.where, figures.some, []
    for load in loads:
        draw, memory = decide(load, charge, draw, memory)
        plans.append(draw)
        power = draw - load
        if some(beyond := (power < low) | (power > high)):
            power = where(beyond, where(power < low, low, high), power)
            draw = where(beyond, load + power, draw)
        after = charge + (power * where(power > 0.0, fill, drain) + shift - shift)
        if some(empty := after < 0.0):
            draw, after = where(empty, load - charge / drain, draw), where(empty, 0.0, after)
        if some(over := after > full):
            draw, after = where(over, load + (full - charge) / fill, draw), where(over, full, after)
        charge = after
    return plans, memory


def _either(condition: bool, one: float, other: float) -> float:
    return one if condition else other
