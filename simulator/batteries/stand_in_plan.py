"""The stand-in's draws: the lowest bill for its invented load, with reserves for the real one.

Nothing here sees a load. The plan chooses the *supply*, which is the draw plus the solar output:
all that flows towards the battery and the load. It is the staircase method, with a few values of
θ. A reserve is worth holding while the risk that it removes outweighs the money that it forgoes,
so each θ has its own reserves, and they are large where stored energy is cheap.
"""

import math
from dataclasses import dataclass

import numpy as np

from simulator.arrays import Floats, Ints
from simulator.batteries.periods import HOUR, period_numbers, since_monday
from simulator.batteries.physics import Batteries
from simulator.batteries.rule import StandInTerms
from simulator.batteries.staircase import (
    levels_before,
    steer,
    worth_of_charging,
    worth_of_discharging,
)
from simulator.batteries.stand_in_forecast import Forecast
from simulator.public_series import PublicSeries

# The figures below were tuned on every other home of the SGSC data, from the first.
# Buying rises from nothing to full power as θ passes the price by this share of the typical price.
# Where there are few prices, a θ at each of `_EVENLY` spreads it over the steps of equal price.
_RAMP, _EVENLY = 0.02, (0, 0.12, 0.25, 0.5, 1)
_FEW_PRICES, _MOST_PRICES = 3, 12
_DEPTHS = (30, 2)  # typical prices by which two more θ lie below all, for a battery near full
_TRADING = 1.2  # the weight of the margin between selling and buying in a covered period's worth

# Reserves are counted in errors of the forecast. That against running empty is `_EMPTY` where a
# covered period is worth ten times the reserve's cost, and that against running full is `_FULL` at
# a caution of 1. Each factor of e in the worth adds their growth.
_EMPTY, _EMPTY_GROWTH, _FULL, _FULL_GROWTH = 1.65, 1.45, 2.6, 0.3
_EMPTY_ONSET, _FULL_ONSET = 0.29, 0.6  # each grows with this power of the time into the period
_MOST_EMPTY, _MOST_FULL = 0.65, 0.7  # of the charge that is left, and of the capacity
_LEAST_RESERVE_COST = 0.08  # of the typical price

_HEAVY = 0.9  # errors that are added to the forecast of later periods
_DULL, _BRIGHT = 0.4, 1.4  # multiples of the sun's forecast, for a θ at the price to sell, and buy

# An overload is a load that passes the supply by more than the discharge limit.
_MOST_EXPORT = 0.6  # of the discharge limit: the rest is left for appliances
_OVERLOAD_SCALE = 0.15  # of the discharge limit: so much more supply divides overloads by e
_OVERLOAD_WEIGHT, _LEAST_SUPPLY_COST = 1.5, 0.25  # the cost is a share of the typical price


@dataclass(frozen=True)
class Outlook:
    """The public series up to the horizon: a row for each step to plan, then one for each hour."""

    steps: Ints  # (row,): how many steps it stands for
    clock: Ints  # (row,): when its last step starts
    buy: Floats  # (row,), per MWh
    sell: Floats
    sun: Floats  # (row, home), MW, as forecast
    ends_run: bool

    @staticmethod
    def of(
        ahead: PublicSeries, sun: Floats, planned: int, step_seconds: int, ends_run: bool
    ) -> "Outlook":
        later = range(planned, len(ahead), max(HOUR // step_seconds, 1))
        edges = np.array([*range(planned), *later, len(ahead)])
        starts, steps = edges[:-1], edges[1:] - edges[:-1]
        buy, sell = np.add.reduceat([ahead.buy, ahead.sell], starts, axis=1) / steps
        sun = sun[starts + steps // 2]
        return Outlook(steps, ahead.clock[edges[1:] - 1], buy, sell, sun, ends_run)

    def mean(self, values: Floats) -> Floats:
        """Over time, added up row by row so that no bit depends on the number of homes."""
        return (values.T * self.steps).cumsum(axis=-1)[..., -1] / self.steps.sum()


def plan_supply(
    batteries: Batteries,
    terms: StandInTerms,
    forecast: Forecast,
    outlook: Outlook,
    charge: Floats,
    solar: Floats,
) -> tuple[Floats, Floats]:
    """The supply in MW at each step of `solar`, (step, home), and the stand-in's last charge.

    `solar` is the real output in the outlook's first steps. The backward pass never sees it, and
    the forward pass takes it step by step, so no supply depends on later sunshine.
    """
    steps = len(solar)
    market = _Market(batteries, terms, outlook, steps, forecast.overloads)
    numbers = period_numbers(outlook.clock, terms.period_seconds)
    periods = np.arange(numbers.min(), numbers.max() + 1)
    root, error = forecast.load(periods, terms.period_seconds)
    mean, period = root**2 + error**2, numbers - periods[0]
    load = np.where(periods[:, None] > numbers[0], mean + _HEAVY * 2 * root * error, mean)[period]
    drain = (load * batteries.drain)[:, None]

    low, high = _bounds(market, root, error, period)
    gains = market.gains(outlook.sun[:, None] * market.sunniness(), load)
    gains -= drain
    gains[steps:] *= outlook.steps[steps:, None, None]
    last = np.maximum(np.minimum(market.last_levels(), high[-1]), low[-1])
    targets = levels_before(last, gains[1:], low[:-1], high[:-1])[:steps]
    targets[:, 0] = np.inf

    path = steer(charge, market.gains(solar[:, None], load[:steps]) - drain[:steps], targets)
    return batteries.power_for(path[1:] - path[:-1] + drain[:steps, 0]), path[-1]


def overload_rarity(batteries: Batteries, supply: Floats) -> Floats:
    """By what factor this supply is taken to make overloads rarer than no supply does."""
    exponent = batteries.efficiency**2 * supply / (_OVERLOAD_SCALE * batteries.discharge_power)
    return np.exp(np.minimum(exponent, 10))


class _Market:
    """The values of θ for one plan, and the supply that each of them makes worth its price.

    Arrays end in (θ, home). Those that follow from prices alone have one column for all homes if
    their batteries are equally efficient.
    """

    def __init__(
        self,
        batteries: Batteries,
        terms: StandInTerms,
        outlook: Outlook,
        steps: int,
        overloads: Floats,
    ) -> None:
        self.batteries, self.terms, self.outlook = batteries, terms, outlook
        buy, sell, efficiency = outlook.buy, outlook.sell, batteries.efficiency
        self.efficiency = efficiency[:1] if (efficiency == efficiency[0]).all() else efficiency
        means = outlook.mean(np.array([buy, sell, abs(buy), abs(sell)]).T).tolist()
        self.mean_buy, self.mean_sell, self.typical = means[0], means[1], max(means[2:]) or 1.0
        self.cheapest, self.ramp = float(buy.min()), _RAMP * self.typical

        # Where selling pays more than buying costs, the battery sells as if at the buying price.
        selling = np.minimum(buy, sell) - terms.wear
        # A battery that can trade earns more from each risk, and would take many more of them.
        margin = max(selling.max() - self.cheapest, 0) if terms.sell_bought else 0
        self.cover_worth = terms.caution * batteries.capacity * (self.typical + _TRADING * margin)

        # The θ at which it pays to stop exporting, to store solar, and to buy: each (row, home).
        self.exporting = worth_of_discharging(selling[:, None], self.efficiency)
        self.storing = worth_of_charging(sell[:, None], self.efficiency)
        self.buying = worth_of_charging(buy[:, None], self.efficiency)
        self.saved_wear = terms.wear * self.efficiency  # by supply that goes straight to the load
        self.theta = self._choose_theta(steps)

        self.stores = self.theta > self.storing[:, None]
        self.buys = ((self.theta - self.buying[:, None]) / self.ramp).clip(0, 1)
        self.least_supply = self._least_supply(overloads)

    def _choose_theta(self, steps: int) -> Floats:
        """Just above each price of the steps to plan. The first is below all of them."""
        exports = _some(self.exporting[:steps]) + self.ramp
        stores = _some(self.storing[:steps]) + self.ramp
        purchases = _some(self.buying[:steps])
        shares = _EVENLY if len(purchases) <= _FEW_PRICES else (1,)
        values = [exports[:1] - depth * self.typical for depth in _DEPTHS]
        values += [exports, stores, *(purchases + share * self.ramp for share in shares)]
        if self.terms.wear:
            values += [stores - self.saved_wear, purchases + self.ramp - self.saved_wear]
        return np.concatenate(values)

    def _least_supply(self, overloads: Floats) -> Floats:
        """The most that may be exported, or the supply that is worth keeping against overloads."""
        rating = self.batteries.discharge_power
        scale = _OVERLOAD_SCALE * rating
        risk = np.log(_OVERLOAD_WEIGHT * self.cover_worth * overloads / scale + 1e-300)
        cost = np.maximum(self.outlook.buy[:, None, None] - self.theta * self.efficiency, 0)
        least = scale * (risk - np.log(cost + _LEAST_SUPPLY_COST * self.typical))
        exports = (self.theta <= self.exporting[:, None]) & self.terms.sell_bought
        return np.maximum(least, np.where(exports, -_MOST_EXPORT * rating, 0.0), out=least)

    def sunniness(self) -> Floats:
        """What to multiply the sun's forecast by.

        Stored energy is worth little only if even a dull day would fill the battery.
        """
        spread = max(self.mean_buy - self.mean_sell, self.ramp)
        between = (self.theta * self.efficiency - self.mean_sell) / spread
        return _DULL + (_BRIGHT - _DULL) * np.sqrt(between.clip(0, 1))

    def gains(self, solar: Floats, load: Floats) -> Floats:
        """The MWh that the best supply adds to the charge in a step of each of the first rows.

        `solar` is (row, θ or 1, home) and `load` is (row, home), in MW.
        """
        batteries, terms, rows = self.batteries, self.terms, slice(len(solar))
        stores, buys = self.stores[rows], self.buys[rows]
        supply = solar - np.where(stores, 0.0, terms.export_limit)
        np.maximum(supply, self.least_supply[rows], out=supply)
        if terms.wear:
            direct = (load / batteries.efficiency**2)[:, None]
            for worth, wanted in ((self.storing, np.minimum(solar, direct)), (self.buying, direct)):
                pays = (self.theta > (worth[rows] - self.saved_wear)[:, None]) & (wanted > 0)
                supply = np.where(pays, np.maximum(supply, wanted), supply)
        if (self.outlook.sell[rows] > self.outlook.buy[rows]).any():
            buys = np.where(stores | (solar <= 0), buys, 0.0)  # buying would give up that export
        most = np.minimum(batteries.charge_power, solar + terms.import_limit)
        np.minimum(supply, most, out=supply)
        supply += buys * (most - supply)
        # The lowest θ turns solar down, so that the battery can always keep clear of full.
        np.minimum(supply[:, 0], 0, out=supply[:, 0])
        return np.minimum(supply * batteries.fill, supply * batteries.drain)

    def last_levels(self) -> Floats:
        """A run ends half full. Any other horizon does too, but for energy that comes cheap."""
        cheap = -np.inf if self.outlook.ends_run else max((self.mean_sell + self.cheapest) / 2, 0)
        worth_keeping = self.theta * self.efficiency < cheap
        return np.where(worth_keeping, self.batteries.full, self.batteries.half)


def _bounds(market: _Market, root: Floats, error: Floats, period: Ints) -> tuple[Floats, Floats]:
    """The stand-in's lowest charge after each row, (row, θ, home), and its highest, in MWh.

    `root` and `error` are the forecast, (period, home), and `period` is each row's place in them.
    """
    batteries, terms, outlook = market.batteries, market.terms, market.outlook
    hours, mean = terms.period_seconds / HOUR, root**2 + error**2
    drained = hours / batteries.efficiency  # MWh of charge, by 1 MW through a whole period
    seconds = since_monday(outlook.clock) % terms.period_seconds + batteries.step_seconds
    elapsed = np.minimum(seconds / terms.period_seconds, 1)[:, None]

    light = np.maximum(root - (_FULL + _FULL_GROWTH * math.log(terms.caution)) * error, 0) ** 2
    unused = np.minimum((mean - light)[period] * elapsed**_FULL_ONSET, mean[period] * elapsed)
    highest = 0.999 * batteries.full - np.minimum(unused * drained, _MOST_FULL * batteries.full)

    # Energy left in reserve could have been used, and then replaced by the cheapest to come.
    sunny = np.minimum(outlook.mean(outlook.sun) / outlook.mean(mean[period]), 1)
    replacement = market.cheapest - sunny * max(market.cheapest - market.mean_sell, 0)
    forgone = np.maximum(market.theta - replacement / market.efficiency, 0)
    one_error = 2 * (root + error) * error * hours  # MWh
    cost = (forgone + _LEAST_RESERVE_COST * market.typical) * one_error[:, None]
    errors = np.maximum(_EMPTY + _EMPTY_GROWTH * np.log(market.cover_worth / (10 * cost)), 0)
    heavy = (root[:, None] + errors * error[:, None]) ** 2
    reserve = np.maximum(heavy - mean[:, None], 0) * drained
    lowest = reserve[period] * elapsed[:, None] ** _EMPTY_ONSET
    return np.minimum(lowest, _MOST_EMPTY * highest[:, None], out=lowest), highest[:, None]


def _some(values: Floats) -> Floats:
    """The distinct rows of `values`, rising, or an even choice of them with both extremes."""
    distinct = {value: row for row, value in enumerate(values[:, 0].tolist())}
    rows = [distinct[value] for value in sorted(distinct)]
    if len(rows) > _MOST_PRICES:
        rows = [rows[k * (len(rows) - 1) // (_MOST_PRICES - 1)] for k in range(_MOST_PRICES)]
    return values[rows]
