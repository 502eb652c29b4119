"""Turning homes' draws into bills, batch by batch."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from simulator.arrays import Floats, Ints
from simulator.loads.axis import DAY, HOUR, TimeAxis
from simulator.public_series import PublicSeries
from simulator.settings import Settings
from simulator.tariffs.schedule import Pieces, cut_steps
from simulator.tariffs.urdb import HOUR_MARKS, Rate, Tier

# Under net metering a period's surplus goes to the period that holds at the same hour of a weekday
# in the next month. These are the hours that NREL's System Advisor Model compares.
_ROLLOVER_HOURS = (0, 5, 11, 17)


class Tariff(Settings):
    """All that a bill needs beside the public series. A run file holds it, and it is public."""

    currency: str = "$"
    stated: bool = False  # the scenario has a [tariff]; otherwise homes pay the substation's price
    standing_charge: float = 0.0  # for each day
    rate: Rate | None = None  # if given, it makes the whole bill
    ignored: tuple[str, ...] = ()  # the parts of the rate's record that no bill includes

    @property
    def unplanned(self) -> list[str]:
        """The charges that a battery's plan cannot see in the prices to buy and to sell."""
        if (rate := self.rate) is None:
            return []
        present = {
            "tiers above the first": any(len(tiers) > 1 for tiers in rate.energyratestructure),
            "demand charges": rate.demandratestructure or rate.flatdemandstructure,
            "the minimum charge": rate.mincharge,
            "the lapse of net metering's credits": rate.dgrules == "Net Metering",
        }
        return [name for name, found in present.items() if found]


@dataclass(frozen=True, eq=False)
class Charges:
    """The parts of some homes' bills. Each array is (home,)."""

    energy: Floats  # imports, less what exports earn
    demand: Floats
    fixed: Floats  # standing charges, and what tops a bill up to a minimum
    unused_credit_kwh: Floats  # net metering's surplus that lapsed or is left at the end

    @property
    def total(self) -> Floats:
        return self.energy + self.demand + self.fixed


class Account:
    """Some homes' running bills. Give it every step of a run in order, and then `close` it."""

    def __init__(self, tariff: Tariff, axis: TimeAxis, homes: int) -> None:
        self._tariff, self._axis, self._steps = tariff, axis, 0
        self._energy = np.zeros(homes)
        self._monthly = _MonthlyAccount(tariff.rate, axis, homes) if tariff.rate else None

    def add(self, public: PublicSeries, draw: Floats, solar: Floats) -> None:
        """Bill the next steps.

        Parameters
        ----------
        public : PublicSeries
            Those steps' prices.
        draw, solar : ndarray, (step, home)
            The power from the grid, and the solar output of which it is net, in MW.
        """
        first, self._steps = self._steps, self._steps + len(draw)
        if self._monthly:
            self._monthly.add(first, draw, solar)
        else:
            hourly = public.buy @ np.maximum(draw, 0) + public.sell @ np.minimum(draw, 0)
            self._energy += hourly * self._axis.step_hours

    def close(self) -> Charges:
        """The bills for all the steps."""
        if self._monthly:
            return self._monthly.close()
        pieces = cut_steps(_as_one_step(self._axis, self._steps), 0, 1, np.array([0]))
        nothing = np.zeros_like(self._energy)
        standing = nothing + self._tariff.standing_charge * _days(pieces)
        return Charges(self._energy, nothing, standing, nothing)


def _as_one_step(axis: TimeAxis, steps: int) -> TimeAxis:
    return replace(axis, step_seconds=axis.step_seconds * steps, steps=1)


def _days(pieces: Pieces) -> float:
    """How far the local calendar moves, so that a day of 23 or 25 hours is one day."""
    if not len(pieces.clock):
        return 0.0
    return float(pieces.clock[-1] + pieces.seconds[-1] - pieces.clock[0]) / DAY


@dataclass(frozen=True, eq=False)
class _Month:
    """The pieces of one calendar month that a run covers, with the homes' power in kW."""

    number: int  # months since January 1970
    pieces: Pieces
    draw: Floats  # (piece, home)
    days: float  # how many of its days are covered
    peak: Floats  # (home,)

    @property
    def share(self) -> float:
        """The part of the month that is covered."""
        first, after = np.array([self.number, self.number + 1], "datetime64[M]").astype("M8[D]")
        return self.days / int((after - first).astype(int))

    def kwh(self, power: Floats) -> Floats:
        return power * (self.pieces.seconds / HOUR)[:, None]

    def energy_limits(self, tiers: Sequence[Tier]) -> list[Floats | float]:
        """Where each tier but the last ends, in kWh."""
        unit = tiers[0].unit or "kwh"
        size: Floats | float = self.days if unit.endswith("daily") else self.share
        if "/kw" in unit:
            size = size * self.peak
        return [(tier.max or 0.0) * size for tier in tiers[:-1]]


def _tiered(amount: Floats, limits: Sequence[Floats | float], prices: Sequence[float]) -> Floats:
    """The cost of an amount, each part of it at the price of its own tier."""
    cost = prices[0] * amount
    for limit, before, after in zip(limits, prices, prices[1:], strict=False):
        cost += (after - before) * np.maximum(amount - limit, 0)
    return cost


class _MonthlyAccount:
    """Bills under a rate record. It holds a month of draws, since tiers and peaks go by month."""

    def __init__(self, rate: Rate, axis: TimeAxis, homes: int) -> None:
        self.rate, self.axis = rate, axis
        self.energy, self.demand, self.fixed, self.lapsed = np.zeros((4, homes))
        self.waiting: list[tuple[Ints, Ints, Floats, Floats]] = []  # seconds, clock, draw, solar
        self.month = self.months_billed = 0
        # These are settled after every twelfth month, and at the end.
        self.surplus = np.zeros((len(rate.energyratestructure), homes))  # kWh by period
        self.credit, self.year_total = np.zeros((2, homes))
        self.year_share = 0.0

    def add(self, first: int, draw: Floats, solar: Floats) -> None:
        pieces = cut_steps(self.axis, first, first + len(draw), HOUR_MARKS)
        months = pieces.month
        for month in np.unique(months).tolist():
            if month != self.month:
                self._bill_month()
            self.month, own = month, months == month
            steps = pieces.step[own]
            sold = solar[steps] if self.rate.dgrules == "Buy All Sell All" else solar[steps, :0]
            self.waiting.append((pieces.seconds[own], pieces.clock[own], draw[steps], sold))

    def close(self) -> Charges:
        self._bill_month()
        self._settle_year()
        return Charges(self.energy, self.demand, self.fixed, self.lapsed)

    def _bill_month(self) -> None:
        if not self.waiting:
            return
        seconds, clock, draw, sold = map(np.concatenate, zip(*self.waiting, strict=True))
        self.waiting.clear()
        draw, sold = 1e3 * draw, 1e3 * sold
        if self.rate.dgrules == "Buy All Sell All":
            draw += sold
        pieces = Pieces(np.arange(len(clock)), seconds, clock)
        month = _Month(self.month, pieces, draw, _days(pieces), draw.max(0, initial=0))

        energy, demand = self._energy_charge(month, sold), self._demand_charge(month)
        self.energy += energy
        self.demand += demand
        self.fixed += self._fixed_charge(month, energy + demand)
        self.months_billed += 1
        if self.months_billed % 12 == 0:
            self._settle_year()

    def _energy_charge(self, month: _Month, sold: Floats) -> Floats:
        rule, periods = self.rate.dgrules, self.rate.energy_periods.at(month.pieces)
        if rule == "Net Metering":
            return self._netted(month, periods)
        charge = self._in_order(month, periods, np.maximum(month.draw, 0), "price")
        exports = np.maximum(-month.draw, 0)
        if rule == "Buy All Sell All":  # a second meter, whose earnings meet no minimum
            self.energy -= self._in_order(month, periods, exports + sold, "sell")
            return charge
        earned = self._in_order(month, periods, exports, "sell")
        if rule == "Net Billing Hourly":  # earnings are set against later months' energy
            applied = np.minimum(self.credit, charge)
            self.credit += earned - applied
            return charge - applied
        return charge - earned

    def _in_order(self, month: _Month, periods: Floats, power: Floats, side: str) -> Floats:
        """The value of each piece's energy, in the tiers that the month's total has reached."""
        kwh = month.kwh(power)
        after, value = kwh.cumsum(axis=0), np.zeros(kwh.shape[1])
        for period, tiers in enumerate(self.rate.energyratestructure):
            own, limits = periods == period, month.energy_limits(tiers)
            prices = [getattr(tier, side) for tier in tiers]
            so_far = _tiered(after[own], limits, prices)
            value += (so_far - _tiered(after[own] - kwh[own], limits, prices)).sum(axis=0)
        return value

    def _netted(self, month: _Month, periods: Floats) -> Floats:
        """Net each period's energy. Periods share the tiers in proportion to their use."""
        structure, kwh = self.rate.energyratestructure, month.kwh(month.draw)
        net = np.array([kwh[periods == period].sum(axis=0) for period in range(len(structure))])
        weekdays = np.array(self.rate.energyweekdayschedule)[:, _ROLLOVER_HOURS]
        before, now = (weekdays[at % 12].tolist() for at in (month.number - 1, month.number))
        for period, surplus in enumerate(self.surplus):
            if period in before:
                net[now[before.index(period)]] -= surplus
            else:
                self.lapsed += surplus
        self.surplus, used = np.maximum(-net, 0), np.maximum(net, 0)
        total = used.sum(axis=0)
        shares = used / np.where(total > 0, total, 1)
        costs = [
            _tiered(total, month.energy_limits(tiers), [tier.price for tier in tiers])
            for tiers in structure
        ]
        return (shares * costs).sum(axis=0)

    def _demand_charge(self, month: _Month) -> Floats:
        rate, peaks = self.rate, []
        if rate.flatdemandmonths:
            flat = rate.flatdemandstructure[rate.flatdemandmonths[month.number % 12]]
            peaks.append((flat, month.peak))
        if schedule := rate.demand_periods:
            periods = schedule.at(month.pieces)
            for period, tiers in enumerate(rate.demandratestructure):
                peaks.append((tiers, month.draw[periods == period].max(axis=0, initial=0)))
        charge = np.zeros_like(month.peak)
        for tiers, peak in peaks:
            limits = [tier.max or 0.0 for tier in tiers[:-1]]
            charge += _tiered(peak, limits, [tier.price for tier in tiers])
        return charge * month.share

    def _fixed_charge(self, month: _Month, usage_charges: Floats) -> Floats:
        rate = self.rate
        # A bill is tested against its minimum in months of equal length, as NREL's model does.
        in_even_month = {"$/day": 365 / 12, "$/month": 1.0, "$/year": 1 / 12}
        fixed = rate.fixedchargefirstmeter * in_even_month[rate.fixedchargeunits] * month.share
        bill = np.maximum(usage_charges + fixed, 0)
        self.year_total += bill
        self.year_share += month.share / 12
        if rate.fixedchargeunits == "$/day":
            fixed = rate.fixedchargefirstmeter * month.days
        minimum = 0.0
        if rate.minchargeunits != "$/year":
            minimum = rate.mincharge * in_even_month[rate.minchargeunits] * month.share
        return fixed + np.maximum(minimum - bill, 0)

    def _settle_year(self) -> None:
        if self.rate.minchargeunits == "$/year":
            self.fixed += np.maximum(self.rate.mincharge * self.year_share - self.year_total, 0)
        self.energy -= self.credit
        self.lapsed += self.surplus.sum(axis=0)
        self.surplus[:] = self.credit[:] = self.year_total[:] = self.year_share = 0.0
