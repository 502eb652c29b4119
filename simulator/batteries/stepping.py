"""Draw a whole multiple of the power limit: the lazy stepping of Yang et al. (2012).

The draw is kept while the battery can hold it. Then the load is rounded up if the battery is under
half full, and down if not.
"""

from typing import Any

import numpy as np

from simulator.arrays import Floats
from simulator.batteries import stepwise
from simulator.batteries.physics import Flow
from simulator.batteries.rule import Fleet, Normals, State


def start(fleet: Fleet) -> State:
    """The size of a stair is remembered, since an outage takes the power limits to zero."""
    stair = np.minimum(fleet.batteries.charge_power, fleet.batteries.discharge_power)
    return stepwise.start(fleet.batteries, np.zeros_like(stair), stair)


def advance(
    fleet: Fleet, state: State, first: int, load: Floats, normals: Normals | None
) -> tuple[Flow, State]:
    return stepwise.advance(_rule, fleet.batteries, state, load)


def _rule(homes: stepwise.Homes) -> stepwise.Decide:
    full, low, high = homes.full, -homes.discharge_power, homes.charge_power
    fill, drain, where, some = homes.fill, homes.drain, homes.where, homes.some
    half, floor = full / 2, homes.floor

    def decide(load: Any, charge: Any, draw: Any, memory: Any) -> tuple[Any, Any]:
        level, stair = memory
        power = level - load
        stuck = (power < low) | (power > high)
        stuck |= (charge + power * drain < 0.0) | (charge + power * fill > full)
        if not some(stuck):
            return level, memory
        stairs = floor(load / stair)
        stairs += (charge < half) & (stairs * stair < load)
        level = where(stuck, stairs * stair + 0.0, level)
        return level, (level, stair)

    return decide
