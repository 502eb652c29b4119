"""Hold the draw to that of an invented home, which knows only each past period's energy.

Every kWh of load is charged the battery's full losses, and what that leaves over is spilled. The
charge then depends on the load through its energy alone. The guarantee in docs/battery-proofs.md
rests on this module: `_hold` alone sees a load, and `_reading` rounds all that it passes on.
"""

import math
from dataclasses import dataclass, fields, replace
from typing import Any, TypeVar

import numpy as np

from simulator.arrays import Bools, Floats
from simulator.batteries.periods import DAY, HOUR, last_steps, period_numbers
from simulator.batteries.physics import Batteries, Cause, Flow, charge_levels
from simulator.batteries.rule import Fleet, RuleInputs, StandInTerms, State
from simulator.batteries.stand_in_forecast import Forecast
from simulator.batteries.stand_in_plan import Outlook, overload_rarity, plan_supply
from simulator.public_series import PublicSeries

_LONGEST_PLAN = 6 * HOUR  # a longer period is planned again as prices and sunshine come in
_WH = 1e-6  # MWh
# Energy is read up to the next whole Wh plus this. Round figures then lie far from any tie.
_READING_OFFSET = math.sqrt(2) - 1


@dataclass
class _Progress:
    """Where the rule is in its period and its plan. Arrays end in (home,)."""

    period_first: int  # step
    plan_first: int
    plan_stop: int
    rated: Floats  # (2,): the MW of charging and discharging, which an outage hides
    supplied: Floats  # MWh of charge that this period would have gained with no load
    gained: Floats  # the same with its load, had the battery no limits
    pretended: Floats  # MW to spill in this period while nobody is home
    absent: Floats  # steps of this period with nobody home
    expected: Floats  # MWh: the stand-in's charge at the end of the plan
    supply: Floats  # (step of the plan,), MW
    overloaded: Bools  # (step of the plan,): the step was exposed by the discharge limit


@dataclass(frozen=True)
class _Steps:
    """Consecutive steps of one plan. Arrays are (step, home)."""

    first: int
    load: Floats  # MW, before solar
    solar: Floats
    away: Floats | None  # the share of each step in which to pretend that somebody is home
    end_period: bool


def start(fleet: Fleet) -> State:
    batteries = fleet.batteries
    zero = np.zeros_like(batteries.capacity)
    progress = _Progress(
        period_first=0,
        plan_first=0,
        plan_stop=0,
        rated=np.array([batteries.charge_power, batteries.discharge_power]),
        supplied=zero,
        gained=zero,
        pretended=zero,
        absent=zero,
        expected=batteries.half,
        supply=zero[None],
        overloaded=zero[None] > 0,
    )
    return _saved(progress, Forecast.first(batteries, _terms(fleet).period_seconds))


def advance(fleet: Fleet, state: State, inputs: RuleInputs) -> tuple[Flow, State]:
    terms, batteries, first = _terms(fleet), fleet.batteries, inputs.first
    progress, forecast = _restored(_Progress, state), _restored(Forecast, state)
    rated = replace(batteries, charge_power=progress.rated[0], discharge_power=progress.rated[1])
    count, horizon = len(inputs.load), max(DAY // batteries.step_seconds, 1)
    series = fleet.series(first, first + count + horizon)
    numbers = period_numbers(series.clock, terms.period_seconds)
    ends_period = ends_plan = last_steps(numbers)
    if terms.period_seconds > _LONGEST_PLAN:
        ends_plan = ends_period | last_steps(period_numbers(series.clock, _LONGEST_PLAN))
    gross = inputs.load + series.solar_p[:count] if inputs.gross is None else inputs.gross
    away = normals = None
    if terms.hide_absence and inputs.away is not None and inputs.normals is not None:
        away, normals = np.nan_to_num(inputs.away), inputs.normals()

    charge, step, parts = state["charge"], first, []
    while step < first + count:
        row = step - first
        number = int(numbers[row])
        if step == progress.period_first:
            progress.expected = charge
            if normals is not None:
                progress.pretended = forecast.pretended(number, terms.period_seconds, normals[row])
        if step == progress.plan_stop:
            ahead = slice(row, row + horizon)
            progress.plan_first = step
            progress.plan_stop = step + int(ends_plan[ahead].argmax()) + 1
            _plan(rated, terms, progress, forecast, series[ahead], ahead.stop >= len(series))

        rows = slice(row, min(progress.plan_stop - first, count))
        absent = None if away is None else away[rows]
        steps = _Steps(step, gross[rows], series.solar_p[rows], absent, ends_period[rows.stop - 1])
        parts.append(_hold(batteries, terms, progress, charge, steps))
        charge, step = parts[-1].charge[-1], first + rows.stop

        if step == progress.plan_stop:
            rarity = np.where(progress.overloaded, overload_rarity(rated, progress.supply), 0.0)
            forecast.learn_overloads(rarity, len(rarity) * batteries.step_hours)
        if steps.end_period:
            _end_period(batteries, terms, progress, forecast, number, step)
    return Flow.joined(parts), _saved(progress, forecast)


def _plan(
    batteries: Batteries,
    terms: StandInTerms,
    progress: _Progress,
    forecast: Forecast,
    ahead: PublicSeries,
    ends_run: bool,
) -> None:
    """Set the supply for the steps of a new plan, given the public series up to its horizon."""
    count, step_seconds = progress.plan_stop - progress.plan_first, batteries.step_seconds
    places, solar = ahead.seconds % DAY // step_seconds, ahead.solar_p[:count]
    outlook = Outlook.of(ahead, forecast.sun[places], count, step_seconds, ends_run)
    supply, progress.expected = plan_supply(
        batteries, terms, forecast, outlook, progress.expected, solar
    )
    # Rounding must not leave a trace where the plan means none, nor pass the charging limit.
    trace = 1e-12 * batteries.capacity / batteries.step_hours
    supply = np.where(np.abs(supply) < trace, 0.0, supply)
    supply = np.where(np.abs(supply - solar) < trace, solar, supply)
    progress.supply = np.minimum(supply, batteries.charge_power)
    progress.overloaded = np.zeros(supply.shape, dtype=bool)
    forecast.learn_sun(places[:count], solar, progress.plan_first * step_seconds // DAY)


def _hold(
    batteries: Batteries, terms: StandInTerms, progress: _Progress, charge: Floats, steps: _Steps
) -> Flow:
    """Hold the planned draws as far as the batteries can, starting from `charge`."""
    load, solar, away, row = steps.load, steps.solar, steps.away, steps.first - progress.plan_first
    in_plan = slice(row, row + len(load))
    supply = progress.supply[in_plan]
    planned = (supply - solar).clip(-terms.export_limit, terms.import_limit) + 0.0

    supplied, pretended = batteries.gain(supply), np.zeros_like(load)
    if away is not None:
        pretended = away * progress.pretended
        supplied -= batteries.in_grains(pretended * batteries.drain)
        progress.absent = _added(progress.absent, away)
    wanted = supplied - batteries.in_grains(np.maximum(load, 0) * batteries.drain)
    progress.supplied = _added(progress.supplied, supplied)
    progress.gained = _added(progress.gained, wanted)
    if steps.end_period:  # spill the part of a Wh by which the reading exceeds the energy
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
    draw = np.where(exposed, net + pretended + power, planned)
    power = np.where(exposed, power, np.minimum(power, planned - net))  # a gain is rounded
    return Flow(
        draw, power, levels[1:], exposed, np.where(exposed, pretended, planned - net - power)
    )


def _reading(batteries: Batteries, progress: _Progress) -> Floats:
    """The MWh of load in the period so far, rounded up by less than 1 Wh."""
    energy = (progress.supplied - progress.gained) * batteries.efficiency
    return (np.maximum(np.ceil(energy / _WH - _READING_OFFSET), 0) + _READING_OFFSET) * _WH


def _end_period(
    batteries: Batteries,
    terms: StandInTerms,
    progress: _Progress,
    forecast: Forecast,
    number: int,
    stop: int,
) -> None:
    steps = stop - progress.period_first
    power = _reading(batteries, progress) / (steps * batteries.step_hours)
    absent = progress.absent / steps
    if terms.hide_absence:
        forecast.learn_presence(number, terms.period_seconds, power, absent == 0, absent == 1)
    forecast.learn_load(number, terms.period_seconds, power + absent * progress.pretended)
    progress.period_first = stop
    progress.supplied, progress.gained, progress.absent = np.zeros((3, len(power)))


def _added(total: Floats, rows: Floats) -> Floats:
    """A running total with these rows added one by one, so that batches change no bit of it."""
    return np.concatenate([total[None], rows]).cumsum(axis=0)[-1]


def _terms(fleet: Fleet) -> StandInTerms:
    if fleet.stand_in is None:
        raise ValueError("stand-in needs its terms")
    return fleet.stand_in


def _saved(progress: _Progress, forecast: Forecast) -> State:
    return {name: np.asarray(value) for name, value in (vars(progress) | vars(forecast)).items()}


_Part = TypeVar("_Part", _Progress, Forecast)


def _restored(part: type[_Part], state: State) -> _Part:
    arrays: dict[str, Any] = {field.name: state[field.name].copy()[()] for field in fields(part)}
    return part(**arrays)
