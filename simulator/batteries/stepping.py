"""Draw a whole multiple of the power limit: the lazy stepping of Yang et al. (2012).

The draw is kept while the battery can hold it. Then the load is rounded up if the battery is under
half full, and down if not.
"""

from typing import Any

import numpy as np

from simulator.batteries import stepwise
from simulator.batteries.physics import Flow
from simulator.batteries.rule import Fleet, RuleInputs, State


def start(fleet: Fleet) -> State:
    """The size of a stair is remembered, since an outage takes the power limits to zero."""
    stair = np.minimum(fleet.batteries.charge_power, fleet.batteries.discharge_power)
    return stepwise.start(fleet.batteries, np.zeros_like(stair), stair)


def advance(fleet: Fleet, state: State, inputs: RuleInputs) -> tuple[Flow, State]:
    return stepwise.advance(_rule, fleet.batteries, state, inputs.load)


def _rule(figures: stepwise.BatteryFigures) -> stepwise.Decide:
    full, low, high = figures.full, -figures.discharge_power, figures.charge_power
    fill, drain, where, some = figures.fill, figures.drain, figures.where, figures.some
    half, floor = full / 2, figures.floor

    def decide(load: Any, charge: Any, draw: Any, memory: Any) -> tuple[Any, Any]:
        level, stair = memory
        power = level - load
        stuck = (power < low) | (power > high)
        stuck |= (charge + power * drain < 0.0) | (charge + power * fill > full)
        if not some(stuck):
            return level, memory
        stairs = floor(load / stair)
        stairs = where((charge < half) & (stairs * stair < load), stairs + 1, stairs)
        level = where(stuck, stairs * stair + 0.0, level)
        return level, (level, stair)

    return decide
