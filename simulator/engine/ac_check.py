"""The released injections under full AC physics, beside the linear model's answer."""

import numpy as np

from simulator.arrays import Floats
from simulator.grid.ac import ac_flow
from simulator.grid.feeder import Feeder
from simulator.grid.model import GridState

_TOLERANCE = 1e-6  # of the limit


def ac_series(
    feeder: Feeder, drawn_p: Floats, drawn_q: Floats, linear: GridState
) -> dict[str, Floats]:
    """The /ac group. A breach counts only where the linear model kept the same limit."""
    ac = ac_flow(feeder, drawn_p, drawn_q)

    def voltage_excess(voltage: Floats) -> Floats:
        excess = np.maximum(voltage - feeder.v_max, feeder.v_min - voltage)
        excess[:, ~feeder.limited] = 0
        return np.where(excess > _TOLERANCE, excess, 0.0)

    def rating_excess(flow_p: Floats, flow_q: Floats) -> Floats:
        apparent = np.hypot(flow_p, flow_q)
        return np.where(apparent > feeder.rating * (1 + _TOLERANCE), apparent - feeder.rating, 0.0)

    linear_rating = rating_excess(linear.flow_p[:, 1:], linear.flow_q[:, 1:])
    return {
        "ac/flow_p": ac.flow_p,
        "ac/flow_q": ac.flow_q,
        "ac/voltage": ac.voltage,
        "ac/losses": ac.losses,
        "ac/voltage_breach": np.where(
            voltage_excess(linear.voltage) > 0, 0, voltage_excess(ac.voltage)
        ),
        "ac/rating_breach": np.where(linear_rating > 0, 0, rating_excess(ac.flow_p, ac.flow_q)),
    }
