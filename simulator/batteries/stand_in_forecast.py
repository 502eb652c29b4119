"""What the stand-in expects of the load, learnt from each period's energy, and of the sun.

Loads are forecast by the square root of a period's mean power. Errors of that root are about
alike for light and heavy loads, and about as large upwards as downwards.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from simulator.arrays import Bools, Floats, Ints
from simulator.batteries.periods import DAY, HOUR
from simulator.batteries.physics import Batteries

# The share of an error that each part of a forecast takes up. Those of the recent parts are for
# periods of six hours.
_USUAL, _DAY_TYPE, _RECENT, _SPREAD, _RECENT_SPREAD, _SUN = 0.09, 0.03, 0.11, 0.045, 0.17, 0.2
_RECENT_WEIGHT, _RECENT_SPREAD_WEIGHT = 0.7, 0.33
_FIRST_SPREAD, _ADDED_SPREAD = 0.3, 0.036  # of the nominal load's root
_OVERLOAD_DAYS = 55  # how long an overload is remembered
_MOST_OVERLOADS = 6  # that one overload can stand for
_JITTER = 0.1  # of the energy that a day away repeats


@dataclass
class Forecast:
    """A slot is a period's place in the day. Arrays end in (home,), but for `seen`."""

    usual: Floats  # (slot,), √MW
    day_type: Floats  # (2, slot): what a weekday and a day of the weekend add to it
    recent: Floats  # what the last few periods have added to it
    spread: Floats  # (slot,): the mean size of an error
    added_spread: Floats  # so that a steady past is not taken for a certain future
    recent_spread: Floats  # the last few errors, over their spread
    seen: Ints  # (slot,): how many periods have been learnt from
    overloads: Floats  # an hour: how often the load would pass the discharge limit, unaided
    sun: Floats  # (step of the day,), MW
    at_home: Floats  # (day of the week, slot): the last mean MW with somebody home, or NaN
    standby: Floats  # the last mean MW with nobody home, or else the least so far

    @staticmethod
    def first(batteries: Batteries, period_seconds: int) -> "Forecast":
        homes, slots = len(batteries.capacity), max(round(DAY / period_seconds), 1)
        nominal = batteries.nominal_load
        root = np.sqrt(np.where(nominal > 0, nominal, batteries.capacity / 48))
        return Forecast(
            usual=np.tile(root, (slots, 1)),
            day_type=np.zeros((2, slots, homes)),
            recent=np.zeros(homes),
            spread=np.tile(_FIRST_SPREAD * root, (slots, 1)),
            added_spread=_ADDED_SPREAD * root,
            recent_spread=np.ones(homes),
            seen=np.zeros(slots, dtype=np.int64),
            overloads=np.zeros(homes),
            sun=np.zeros((math.ceil(DAY / batteries.step_seconds), homes)),
            at_home=np.full((7, slots, homes), np.nan),
            standby=root**2,
        )

    def load(self, numbers: Ints, period_seconds: int) -> tuple[Floats, Floats]:
        """The root of these periods' likeliest mean power, and its error, each (period, home)."""
        weekday, slot = self._calendar(numbers, period_seconds)
        lately = 1 + _RECENT_SPREAD_WEIGHT * (self.recent_spread - 1)
        return self._root(weekday, slot), self.spread[slot] * lately + self.added_spread

    def learn_load(self, number: int, period_seconds: int, power: Floats) -> None:
        """Take in the mean power of a period that has ended."""
        weekday, slot = self._calendar(number, period_seconds)
        seen, pace = int(self.seen[slot]), min(math.sqrt(period_seconds / (6 * HOUR)), 2)
        root = np.sqrt(power)
        error, unusual = np.abs(root - self._root(weekday, slot)), root - self.usual[slot]

        types = self.day_type[:, slot]
        left = unusual - _RECENT_WEIGHT * self.recent - types[weekday // 5]
        types[weekday // 5] += _DAY_TYPE * left
        self.day_type[:, slot] = types - (5 * types[0] + 2 * types[1]) / 7
        # Until there is a history, the slow parts are plain means.
        self.usual[slot] += max(_USUAL, 1 / (seen + 1.5)) * unusual
        if seen:
            self.recent += pace * _RECENT * (unusual - self.recent)
        surprise = np.minimum(error / (self.spread[slot] + 1e-12), 4)
        self.recent_spread += pace * _RECENT_SPREAD * (surprise - self.recent_spread)
        self.spread[slot] += max(_SPREAD, 1 / (seen + 3)) * (error - self.spread[slot])
        self.seen[slot] += 1

    def learn_overloads(self, rarity: Floats, hours: float) -> None:
        """Take in some hours. `rarity` is (step, home), and 0 where there was no overload.

        An overload in spite of help from the grid stands for that many without it.
        """
        memory = 24 * _OVERLOAD_DAYS
        self.overloads *= math.exp(-hours / memory)
        if rarity.any():
            self.overloads += np.cumsum(np.minimum(rarity, _MOST_OVERLOADS), axis=0)[-1] / memory

    def learn_sun(self, places: Ints, solar: Floats, days: int) -> None:
        """Take in the solar output at these steps of the day, after `days` whole days."""
        self.sun[places] += max(_SUN, 1 / (days + 1)) * (solar - self.sun[places])

    def pretended(self, number: int, period_seconds: int, normals: Floats) -> Floats:
        """The MW that an empty home must spill to repeat this weekday's last period at home."""
        place = self._calendar(number, period_seconds)
        last = np.where(np.isnan(self.at_home[place]), self._root(*place) ** 2, self.at_home[place])
        return np.maximum(last * (1 + _JITTER * normals) - self.standby, 0.0)

    def learn_presence(
        self, number: int, period_seconds: int, power: Floats, home: Bools, away: Bools
    ) -> None:
        """Take in a period's real mean power, and who was at home or away throughout."""
        place = self._calendar(number, period_seconds)
        self.at_home[place] = np.where(home, power, self.at_home[place])
        self.standby = np.where(away, power, np.minimum(self.standby, power))

    def _root(self, weekday: Any, slot: Any) -> Floats:
        root = self.usual[slot] + self.day_type[weekday // 5, slot] + _RECENT_WEIGHT * self.recent
        return np.maximum(root, 0.0)

    def _calendar(self, numbers: Ints | int, period_seconds: int) -> tuple[Any, Any]:
        """The day of the week, from 0 for Monday, and the slot of these periods' middles."""
        middle = numbers * period_seconds + period_seconds // 2
        return middle // DAY % 7, middle % DAY * len(self.seen) // DAY
