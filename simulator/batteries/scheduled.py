"""One constant draw a period, set from earlier draws and the charge at each boundary.

The draw brings the charge to a target, if the period uses what is forecast. Use is the energy drawn
less the rise in charge. The guarantee in docs/battery-proofs.md rests on `_replan` seeing no load.
"""

import math

import numpy as np

from simulator.arrays import Floats
from simulator.batteries.physics import Flow, follow
from simulator.batteries.rule import Fleet, RuleInputs, State

_WH, _MILLI_WH = 1e6, 1e9  # in a MWh

# The share of a forecast's error that each of its parts takes up, and that the next one repeats.
_LEVEL, _TIME_OF_DAY, _WEEKDAY, _PERSISTENCE = 0.2, 0.06, 0.02, 0.3
# Of the capacity: how far a target moves after a shortfall, the shortfall that moves it that far,
# and how near it may come to empty or full.
_NUDGE, _SHORTFALL, _MARGIN = 0.01, 0.02, 0.1


def start(fleet: Fleet) -> State:
    batteries, (hours, daily, weekly) = fleet.batteries, _calendar(fleet)
    homes = len(batteries.capacity)
    return {
        "planned": batteries.nominal_load,  # MW; the rest is in MWh
        "opening": _read(batteries.half),
        "beyond": np.zeros((2, homes)),  # drawn above and below the plan, in whole mWh
        "level": batteries.nominal_load * hours,
        "time_of_day": np.zeros((daily, homes)),
        "weekday": np.zeros((weekly, homes)),
        "target": np.tile(batteries.half, (daily, 1)),
    }


def advance(fleet: Fleet, state: State, inputs: RuleInputs) -> tuple[Flow, State]:
    batteries, period, parts = fleet.batteries, fleet.period or 1, []
    first, load = inputs.first, inputs.load
    state = {name: array.copy() for name, array in state.items()}
    charge, step, stop = state.pop("charge"), first, first + len(load)
    while step < stop:
        end = min(stop, (step // period + 1) * period)
        parts.append(
            flow := follow(batteries, charge, state["planned"], load[step - first : end - first])
        )
        charge, step = flow.charge[-1], end
        if len(homes := np.flatnonzero(flow.exposed.any(axis=0))):
            beyond = flow.draw[:, homes] - state["planned"][homes]
            beyond = np.rint(beyond * (batteries.step_hours * _MILLI_WH))  # so that sums are exact
            state["beyond"][:, homes] += np.maximum([beyond, -beyond], 0).sum(axis=1)
        if step % period == 0:
            _replan(fleet, state, step // period - 1, _read(charge))
    return Flow.joined(parts), state


def _replan(fleet: Fleet, state: State, ended: int, charge: Floats) -> None:
    """Learn from the period numbered `ended`, and plan the next. Changes `state`."""
    (hours, daily, weekly), capacity = _calendar(fleet), fleet.batteries.capacity
    level, time_of_day, weekday = state["level"], state["time_of_day"], state["weekday"]

    def forecast(period: int) -> Floats:
        return level + time_of_day[period % daily] + weekday[period % weekly]

    above, below = state["beyond"] / _MILLI_WH
    used = state["planned"] * hours + above - below - (charge - state["opening"])
    error = used - forecast(ended)
    # Until there is a history, the parts are plain means.
    level += max(_LEVEL / math.sqrt(daily), 1 / (ended + 1)) * error
    if daily > 1 and ended:
        time_of_day[ended % daily] += max(_TIME_OF_DAY, 1 / (ended // daily + 2)) * error
    if ended >= weekly > 1:
        weekday[ended % weekly] += _WEEKDAY * error
    if state["beyond"].any():
        up, down = np.minimum(np.array([above, below]) / _SHORTFALL, capacity)
        moved = state["target"][ended % daily] + _NUDGE * (up - down)
        state["target"][ended % daily] = np.clip(
            moved, _MARGIN * capacity, (1 - _MARGIN) * capacity
        )

    expected = forecast(ended + 1) + _PERSISTENCE * (used - forecast(ended))
    wanted = expected + state["target"][(ended + 1) % daily] - charge
    state["planned"] = np.maximum(wanted, np.minimum(expected, 0)) / hours  # no export of its own
    state["opening"], state["beyond"][:] = charge, 0


def _calendar(fleet: Fleet) -> tuple[float, int, int]:
    """A period's hours, and the periods in a day and a week. Both are 1 unless it divides a day."""
    hours = (fleet.period or 1) * fleet.batteries.step_hours
    daily = round(24 / hours)
    return (hours, daily, 7 * daily) if math.isclose(daily * hours, 24) else (hours, 1, 1)


def _read(charge: Floats) -> Floats:
    return np.rint(charge * _WH) / _WH
