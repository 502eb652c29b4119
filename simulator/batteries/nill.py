"""Non-intrusive load levelling (McLaughlin, McDaniel and Aiello, 2011).

Hold a target draw. When the battery would run empty, draw its charging limit until it is 80% full.
When it would overflow, draw a little under the load until it is half full. After either recovery,
move the target towards that recovery's mean load.
"""

from typing import Any

import numpy as np

from simulator.batteries import stepwise
from simulator.batteries.physics import Flow
from simulator.batteries.rule import Fleet, RuleInputs, State

_REFILLED, _DRAINED = 0.8, 0.5  # of the capacity
_UNDER = 0.02  # of the discharging limit
_WEIGHT = 0.5  # of a recovery's mean load in the next target
_STEADY, _FILLING, _DRAINING = 0.0, 1.0, 2.0


def start(fleet: Fleet) -> State:
    zero = np.zeros_like(fleet.batteries.capacity)
    return stepwise.start(fleet.batteries, fleet.batteries.nominal_load, zero + _STEADY, zero, zero)


def advance(fleet: Fleet, state: State, inputs: RuleInputs) -> tuple[Flow, State]:
    return stepwise.advance(_rule, fleet.batteries, state, inputs.load)


def _rule(figures: stepwise.BatteryFigures) -> stepwise.Decide:
    full, high, under = figures.full, figures.charge_power, _UNDER * figures.discharge_power
    fill, drain, where, some = figures.fill, figures.drain, figures.where, figures.some
    refilled, drained = _REFILLED * full, _DRAINED * full

    def decide(load: Any, charge: Any, draw: Any, memory: Any) -> tuple[Any, Any]:
        target, mode, total, steps = memory  # the last two add up the loads of a recovery
        if some(mode):
            done = where(mode == _FILLING, charge >= refilled, (charge <= drained) & (steps > 0.0))
            if some(done):
                mean = total / where(done, steps, 1.0)
                target = where(done, target + _WEIGHT * (mean - target), target)
                mode, total, steps = (where(done, 0.0, x) for x in (mode, total, steps))
        steady = mode == _STEADY
        if some(steady):
            power = target - load
            empty, over = charge + power * drain < 0.0, charge + power * fill > full
            if some(empty | over):
                mode = where(steady, where(empty, _FILLING, where(over, _DRAINING, _STEADY)), mode)
            if not some(mode):
                return target, (target, mode, total, steps)
        recovering = mode != _STEADY
        lower = where(load > under, load - under, where(load < 0.0, load, 0.0))  # adds no export
        planned = where(mode == _DRAINING, lower, where(recovering, high, target))
        total, steps = where(recovering, total + load, total), where(recovering, steps + 1.0, steps)
        return planned, (target, mode, total, steps)

    return decide
