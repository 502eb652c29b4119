"""Hold the draw to that of an invented home, which knows only each past period's energy.

Every kWh of load is charged the battery's full losses, and what that leaves over is spilled. The
charge then depends on the load through its energy alone. The guarantee in docs/battery-proofs.md
rests on this module: `_hold` alone sees a load, and `_reading` rounds all that it passes on.
"""

import math
from dataclasses import dataclass, fields, replace
from typing import Any, TypeVar

import numpy as np

from simulator.arrays import Bools, Floats, Ints
from simulator.batteries.periods import DAY, HOUR, last_steps, period_numbers
from simulator.batteries.physics import Batteries, Cause, Flow, charge_levels
from simulator.batteries.rule import Fleet, Inputs, StandInTerms, State
from simulator.batteries.stand_in_forecast import Forecast
from simulator.batteries.stand_in_plan import Outlook, overload_rarity, plan_supply
from simulator.public_series import PublicSeries

_LONGEST_PLAN = 6 * HOUR  # a longer period is planned again as prices and sunshine come in
_WH = 1e-6  # MWh
# Energy is read up to the next whole Wh plus this. Round figures then lie far from any tie.
_READING_OFFSET = math.sqrt(2) - 1


@dataclass
class _Progress:
    """Where the rule is in its period and its plan. Arrays end in (home,), but for `marks`."""

    marks: Ints  # the first step of the period, and the first step and the stop of the plan
    rated: Floats  # (2,): the MW of charging and discharging, which an outage hides
    supplied: Floats  # MWh of charge that this period would have gained with no load
    gained: Floats  # the same with its load, had the battery no limits
    pretended: Floats  # MW to spill in this period while nobody is home
    absent: Floats  # steps of this period with nobody home
    expected: Floats  # MWh: the stand-in's charge at the end of the plan
    supply: Floats  # (step of the plan,), MW
    overloaded: Bools  # (step of the plan,): the load was more than the inverter could hide


def start(fleet: Fleet) -> State:
    batteries = fleet.batteries
    zero = np.zeros_like(batteries.capacity)
    progress = _Progress(
        marks=np.zeros(3, dtype=np.int64),
        rated=np.array([batteries.charge_power, batteries.discharge_power]),
        supplied=zero,
        gained=zero,
        pretended=zero,
        absent=zero,
        expected=batteries.half,
        supply=zero[None],
        overloaded=zero[None] > 0,
    )
    return vars(progress) | vars(Forecast.first(batteries, _terms(fleet).period_seconds))


def advance(fleet: Fleet, state: State, inputs: Inputs) -> tuple[Flow, State]:
    terms, batteries, first = _terms(fleet), fleet.batteries, inputs.first
    progress, forecast = _restored(_Progress, state), _restored(Forecast, state)
    rated = replace(batteries, charge_power=progress.rated[0], discharge_power=progress.rated[1])
    steps, horizon = len(inputs.load), max(DAY // batteries.step_seconds, 1)
    series = fleet.series(first, first + steps + horizon)
    numbers = period_numbers(series.clock, terms.period_seconds)
    ends_period = ends_plan = last_steps(numbers)
    if terms.period_seconds > _LONGEST_PLAN:
        ends_plan = ends_period | last_steps(period_numbers(series.clock, _LONGEST_PLAN))
    gross = inputs.load + series.solar_p[:steps] if inputs.gross is None else inputs.gross
    away = normals = None
    if terms.hide_absence and inputs.away is not None and inputs.normals is not None:
        away, normals = np.nan_to_num(inputs.away), inputs.normals()

    charge, row, parts = state["charge"], 0, []
    while row < steps:
        if first + row == progress.marks[0]:
            progress.expected = charge
            if normals is not None:
                number = numbers[row]
                progress.pretended = forecast.pretended(number, terms.period_seconds, normals[row])
        if first + row == progress.marks[2]:
            length = int(ends_plan[row : row + horizon].argmax()) + 1
            progress.marks[1:] = first + row, first + row + length
            ends_run = row + horizon >= len(series)
            _plan(rated, terms, progress, forecast, series[row : row + horizon], ends_run)
        rows = slice(row, min(progress.marks[2] - first, steps))
        last = rows.stop - 1
        flow = _hold(
            batteries,
            terms,
            progress,
            charge,
            first + row,
            gross[rows],
            series.solar_p[rows],
            None if away is None else away[rows],
            ends_period[last],
        )
        parts.append(flow)
        charge, row = flow.charge[-1], rows.stop
        if first + row == progress.marks[2]:
            rarity = progress.overloaded * overload_rarity(rated, progress.supply)
            forecast.learn_overloads(rarity, len(rarity) * batteries.step_hours)
        if ends_period[last]:
            _end_period(batteries, terms, progress, forecast, numbers[last], first + row)
    return Flow.joined(parts), vars(progress) | vars(forecast)


def _plan(
    batteries: Batteries,
    terms: StandInTerms,
    progress: _Progress,
    forecast: Forecast,
    ahead: PublicSeries,
    ends_run: bool,
) -> None:
    """Set the supply for the steps of a new plan, given the public series up to its horizon."""
    first, stop = progress.marks[1:].tolist()
    places = ahead.seconds % DAY // batteries.step_seconds
    outlook = Outlook.of(
        ahead, forecast.sun[places], stop - first, batteries.step_seconds, ends_run
    )
    solar = ahead.solar_p[: stop - first]
    supply, progress.expected = plan_supply(
        batteries, terms, forecast, outlook, progress.expected, solar
    )
    # Rounding must not take the supply past a limit, nor leave a trace where it means 0.
    supply = np.where(
        np.abs(supply) < 1e-12 * batteries.capacity / batteries.step_hours, 0.0, supply
    )
    progress.supply = np.minimum(supply, batteries.charge_power)
    progress.overloaded = np.zeros(supply.shape, dtype=bool)
    forecast.learn_sun(places[: len(solar)], solar, first * batteries.step_seconds // DAY)


def _hold(
    batteries: Batteries,
    terms: StandInTerms,
    progress: _Progress,
    charge: Floats,
    first: int,
    load: Floats,
    solar: Floats,
    away: Floats | None,
    ends_period: bool,
) -> Flow:
    """Hold the planned draws through some steps of one plan, as far as the batteries can."""
    in_plan = slice(first - progress.marks[1], first - progress.marks[1] + len(load))
    supply = progress.supply[in_plan]
    planned = (supply - solar).clip(-terms.export_limit, terms.import_limit) + 0.0

    supplied = batteries.gain(supply)
    if away is not None:
        supplied -= batteries.in_grains(away * progress.pretended * batteries.drain)
        progress.absent = _added(progress.absent, away)
    wanted = supplied - batteries.in_grains(np.maximum(load, 0) * batteries.drain)
    progress.supplied = _added(progress.supplied, supplied)
    progress.gained = _added(progress.gained, wanted)
    if ends_period:  # spill the part of a Wh by which the reading exceeds the energy
        as_read = progress.supplied - _reading(batteries, progress) / batteries.efficiency
        wanted[-1] -= batteries.in_grains(progress.gained - batteries.in_grains(as_read))
    least, most = batteries.gain(np.array([-batteries.discharge_power, batteries.charge_power]))
    gain = wanted.clip(least, most)
    levels = charge_levels(charge, gain, batteries.full)
    power = batteries.power_for(levels[1:] - levels[:-1])

    unbounded, exposed = levels[:-1] + gain, np.zeros(load.shape, dtype=np.int8)
    exposed[gain != wanted] = Cause.POWER
    exposed[unbounded < 0] = Cause.EMPTY
    exposed[unbounded > batteries.full] = Cause.FULL
    exposed[load < 0] = Cause.NEGATIVE
    progress.overloaded[in_plan] = (exposed == Cause.POWER) & (batteries.discharge_power > 0)
    net = load - solar
    draw = np.where(exposed, net + power, planned)
    power = np.where(exposed, power, np.minimum(power, planned - net))  # a gain is rounded
    return Flow(draw, power, levels[1:], exposed, np.where(exposed, 0.0, planned - net - power))


def _reading(batteries: Batteries, progress: _Progress) -> Floats:
    """The MWh of load in the period so far, rounded up by less than 1 Wh."""
    energy = (progress.supplied - progress.gained) * batteries.efficiency
    return (np.maximum(np.ceil(energy / _WH - _READING_OFFSET), 0) + _READING_OFFSET) * _WH


def _end_period(
    batteries: Batteries,
    terms: StandInTerms,
    progress: _Progress,
    forecast: Forecast,
    number: Ints,
    stop: int,
) -> None:
    steps = stop - progress.marks[0]
    power = _reading(batteries, progress) / (steps * batteries.step_hours)
    absent = progress.absent / steps
    if terms.hide_absence:
        forecast.learn_presence(number, terms.period_seconds, power, absent == 0, absent == 1)
    forecast.learn_load(number, terms.period_seconds, power + absent * progress.pretended)
    progress.marks[0] = stop
    progress.supplied, progress.gained, progress.absent = np.zeros((3, len(power)))


def _added(total: Floats, rows: Floats) -> Floats:
    """A running total with these rows added one by one, so that batches change no bit of it."""
    return np.concatenate([total[None], rows]).cumsum(axis=0)[-1]


def _terms(fleet: Fleet) -> StandInTerms:
    if fleet.stand_in is None:
        raise ValueError("stand-in needs its terms")
    return fleet.stand_in


_Part = TypeVar("_Part", _Progress, Forecast)


def _restored(part: type[_Part], state: State) -> _Part:
    arrays: dict[str, Any] = {field.name: state[field.name].copy() for field in fields(part)}
    return part(**arrays)
