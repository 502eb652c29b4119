"""The stand-in's draws: the lowest bill for its invented load, with reserves for the real one.

Nothing here sees a load. The plan chooses the *supply*, which is the draw plus the solar output:
all that flows towards the battery and the load. It is the staircase method, with a few values of
θ. A reserve is worth holding while the risk that it removes outweighs the money that it forgoes,
so each θ has its own reserves, and they are large where stored energy is cheap.
"""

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

# Buying rises from nothing to full power over this share of the typical price. That spreads it
# over steps of equal price, at the powers of `_EVENLY`, if there are only a few prices.
_RAMP, _EVENLY, _FEW_PRICES, _MOST_PRICES = 0.02, (0, 0.12, 0.25, 0.5, 1), 3, 12
# The reserve against running empty, in errors of the forecast: its size where a covered period is
# worth ten times the reserve's cost, and what each factor of e adds. Then the same against
# running full, at a caution of 1.
_EMPTY, _EMPTY_GROWTH, _FULL, _FULL_GROWTH = 1.65, 1.45, 2.6, 0.3
_EMPTY_ONSET, _FULL_ONSET = 0.29, 0.6  # each grows with this power of the time into the period
_ROOM = 0.15  # of the capacity, that stays free between the two reserves
_LEAST_COST, _LEAST_HELP_COST = 0.08, 0.25  # of a reserve and of help, over the typical price
_HEAVY = 0.9  # errors that are added to the forecast of later periods
_DULL, _BRIGHT = 0.4, 1.4  # multiples of the sun's forecast, at the prices to sell and to buy
_EXPORT = 0.6  # of the discharge limit: the rest is left for appliances
_PEAK_TAIL = 0.15  # of the discharge limit: each such rise of the supply divides overloads by e
_OVERLOAD_WEIGHT = 1.5
_TRADING = 1.2  # the weight of the margin between selling and buying in a covered period's worth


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
    root = forecast.root(periods, terms.period_seconds)
    error = forecast.error(periods, terms.period_seconds, batteries.capacity)
    mean, period = root**2 + error**2, numbers - periods[0]

    low, high = _bounds(batteries, terms, outlook, market, root, error, period)
    load = np.where(periods[:, None] > numbers[0], mean + _HEAVY * 2 * root * error, mean)[period]
    drain = (load * batteries.drain)[:, None]
    gains = market.gains(outlook.sun[:, None] * market.sunniness, load)
    gains -= drain
    gains *= outlook.steps[:, None, None]
    last = np.maximum(np.minimum(market.last_levels(), high[-1]), low[-1])
    targets = levels_before(last, gains, low[:-1], high[:-1])[1 : steps + 1]
    targets[:, 0] = np.inf

    stairs = market.gains(solar[:, None], load[:steps]) - drain[:steps]
    path = steer(charge, stairs, targets)
    supply = batteries.power_for(np.diff(path, axis=0) + drain[:steps, 0])
    return supply, path[-1]


def overload_rarity(batteries: Batteries, supply: Floats) -> Floats:
    """By what factor this supply is taken to make overloads rarer than no supply does."""
    exponent = batteries.efficiency**2 * supply / (_PEAK_TAIL * batteries.discharge_power)
    return np.exp(np.minimum(exponent, 10))


class _Market:
    """The values of θ for one plan, (θ, home), and the supply that each makes worth its price."""

    def __init__(
        self,
        batteries: Batteries,
        terms: StandInTerms,
        outlook: Outlook,
        steps: int,
        overloads: Floats,
    ) -> None:
        self.batteries, self.terms, self.outlook = batteries, terms, outlook
        efficiency = batteries.efficiency
        if (efficiency == efficiency[0]).all():  # prices are then compared once for all homes
            efficiency = efficiency[:1]
        buy, sell = outlook.buy, outlook.sell
        mean_buy, mean_sell, *sizes = outlook.mean(np.array([buy, sell, abs(buy), abs(sell)]).T)
        self.efficiency, self.mean_sell, self.typical = efficiency, mean_sell, max(sizes) or 1.0
        # A battery that can trade earns more from each risk, and would take many more of them.
        margin = max(np.minimum(buy, sell).max() - terms.wear - buy.min(), 0)
        if not terms.sell_bought:
            margin = 0.0
        self.cover_worth = terms.caution * batteries.capacity * (self.typical + _TRADING * margin)
        ramp = _RAMP * self.typical

        # The θ at which it pays to stop exporting, to store solar, and to buy.
        exporting = worth_of_discharging(np.minimum(buy, sell)[:, None] - terms.wear, efficiency)
        storing = worth_of_charging(sell[:, None], efficiency)
        buying = worth_of_charging(buy[:, None], efficiency)
        saved_wear = terms.wear * efficiency  # by a supply that goes straight to the load
        purchases = _some(buying[:steps])
        shares = np.array(_EVENLY if len(purchases) <= _FEW_PRICES else (1,))[:, None, None]
        values = [_some(exporting[:steps]) + ramp, _some(storing[:steps]) + ramp]
        values += [*(purchases + ramp * shares)]
        if terms.wear:
            values += [values[1] - saved_wear, purchases - saved_wear + ramp]
        self.values = theta = np.concatenate([values[0][:1] - 2 * ramp, *values])

        self.keeps = theta > exporting[:, None]
        self.stores = theta > storing[:, None]
        self.buys = ((theta - buying[:, None]) / ramp).clip(0, 1)
        if terms.wear:
            self.uses_solar = theta > (storing - saved_wear)[:, None]
            self.uses_grid = theta > (buying - saved_wear)[:, None]

        between = (theta * efficiency - mean_sell) / max(mean_buy - mean_sell, ramp)
        self.sunniness = _DULL + (_BRIGHT - _DULL) * np.sqrt(between.clip(0, 1))

        # A supply helps the inverter with peaks. It is kept where that is worth its extra cost.
        tail = _PEAK_TAIL * batteries.discharge_power
        risk = np.log(_OVERLOAD_WEIGHT * self.cover_worth * overloads / tail + 1e-300)
        cost = np.maximum(buy[:, None, None] - theta * efficiency, 0)
        lowest = -_EXPORT * batteries.discharge_power if terms.sell_bought else 0.0
        self.least = tail * (risk - np.log(cost + _LEAST_HELP_COST * self.typical))
        np.maximum(self.least, np.where(self.keeps, 0.0, lowest), out=self.least)
        np.minimum(self.least[:, 0], 0, out=self.least[:, 0])

    def gains(self, solar: Floats, load: Floats) -> Floats:
        """The charge that the best supply adds in the first steps, (step, θ, home), in MWh.

        `solar` is (step, θ or 1, home) and `load` is (step, home), in MW.
        """
        batteries, terms, now = self.batteries, self.terms, slice(len(solar))
        stores, buys = self.stores[now], self.buys[now]
        exported = np.where(stores, 0.0, terms.export_limit)
        supply = np.maximum(self.least[now], solar - exported)
        # The lowest θ turns solar down, so that the battery can always keep clear of full.
        np.minimum(supply[:, 0], 0, out=supply[:, 0])
        if terms.wear:
            direct = (load / batteries.efficiency**2)[:, None]
            uses = self.uses_grid[now] | (self.uses_solar[now] & (solar > 0))
            wanted = np.where(self.uses_grid[now], direct, np.minimum(solar, direct))
            supply = np.where(uses, np.maximum(supply, wanted), supply)
        if (self.outlook.sell[now] > self.outlook.buy[now]).any():
            buys = np.where(stores | (solar <= 0), buys, 0.0)  # buying would give up that export
        most = np.minimum(batteries.charge_power, solar + terms.import_limit)
        np.minimum(supply, most, out=supply)
        supply += buys * (most - supply)
        return np.minimum(supply * batteries.fill, supply * batteries.drain)

    def last_levels(self) -> Floats:
        """A run ends half full. Any other horizon does too, but for energy that comes cheap."""
        batteries = self.batteries
        cheap = max((self.mean_sell + self.outlook.buy.min()) / 2, 0)
        worth_keeping = (self.values * self.efficiency < cheap) & (not self.outlook.ends_run)
        return np.where(worth_keeping, batteries.full, batteries.half)


def _bounds(
    batteries: Batteries,
    terms: StandInTerms,
    outlook: Outlook,
    market: _Market,
    root: Floats,
    error: Floats,
    period: Ints,
) -> tuple[Floats, Floats]:
    """The stand-in's lowest charge, (step + 1, θ, home), and its highest, (step + 1, 1, home).

    `root` and `error` are the forecast, (period, home), and `period` is each step's row in them.
    """
    hours, mean = terms.period_seconds / HOUR, root**2 + error**2
    drained = hours / batteries.efficiency  # MWh of charge, by 1 MW through a whole period
    elapsed = since_monday(outlook.clock) % terms.period_seconds + batteries.step_seconds
    elapsed = np.minimum(elapsed / terms.period_seconds, 1)[:, None]

    light = np.maximum(root - (_FULL + _FULL_GROWTH * np.log(terms.caution)) * error, 0) ** 2
    unused = np.minimum((mean - light)[period] * elapsed**_FULL_ONSET, mean[period] * elapsed)
    highest = np.maximum(0.999 * batteries.full - unused * drained, 2 * _ROOM * batteries.full)

    # Energy left in reserve could have been used, and then replaced by the cheapest to come.
    cheapest = outlook.buy.min()
    sunny = np.minimum(outlook.mean(outlook.sun) / outlook.mean(mean[period]), 1)
    replacement = cheapest - sunny * max(cheapest - market.mean_sell, 0)
    cost = np.maximum(market.values - replacement / market.efficiency, 0)
    cost = (cost + _LEAST_COST * market.typical) * (2 * (root + error) * error * hours)[:, None]
    errors = np.maximum(_EMPTY + _EMPTY_GROWTH * np.log(market.cover_worth / (10 * cost)), 0)
    heavy = (root[:, None] + errors * error[:, None]) ** 2
    reserve = np.maximum(heavy - mean[:, None], 0) * drained

    low = np.zeros((len(period) + 1, *reserve.shape[1:]))
    np.multiply(reserve[period], elapsed[:, None] ** _EMPTY_ONSET, out=low[1:])
    np.minimum(low[1:], (highest - _ROOM * batteries.full)[:, None], out=low[1:])
    return low, np.concatenate([batteries.full[None], highest])[:, None]


def _some(values: Floats) -> Floats:
    """The distinct rows of `values`, rising, or an even choice of them with both extremes."""
    distinct = {value: row for row, value in enumerate(values[:, 0].tolist())}
    rows = [distinct[value] for value in sorted(distinct)]
    if len(rows) > _MOST_PRICES:
        rows = [rows[k * (len(rows) - 1) // (_MOST_PRICES - 1)] for k in range(_MOST_PRICES)]
    return values[rows]
