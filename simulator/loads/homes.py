"""Invented homes at real sizes: a background, appliances, days away and electric cars.

Powers and energies are of the size that household data show, but nothing is fitted, and the
feeder's nominal load plays no part. Every load is a sum of rectangles on a grid of seconds, sampled
from a generator for each home and page of days. So any batch has the same energy however it is
asked for, at any step length, and whichever other homes there are. Days follow standard time.
"""

import zlib
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from simulator.arrays import Bools, Floats, Ints
from simulator.loads.axis import DAY, HOUR, TimeAxis
from simulator.loads.household import mean_power
from simulator.loads.sources import LoadBatch

NOTE = (
    "assumed: pattern home is invented, with appliances of real sizes; it is not measured, and "
    "does not follow the feeder's nominal load"
)

_YEAR_DAYS = 365.25
_PAGE_DAYS = 56  # whole weeks, which begin on a Thursday as 1970 did
_SATURDAY = 2
_STREAM = 0x73747274  # keeps these samples apart from the privacy noise of the same seed
_WEEKEND_TRIP, _HOLIDAY, _HOLIDAY_DAYS = 0.1, 0.35, (4, 13)  # chance a week; chance a page; length
# Lights and electronics while someone is home, in kW, through each hour of the day.
_LIVING_KW = np.interp(
    np.arange(24),
    (0, 2, 5, 7, 10, 15, 19, 21, 24),
    (0.05, 0.01, 0.01, 0.14, 0.08, 0.1, 0.36, 0.33, 0.05),
)
_FRIDGE_KW, _FRIDGE_RUNS_A_DAY = 0.08, 20


class _Appliance(NamedTuple):
    phases: tuple[tuple[float, float], ...]  # minutes and kW of each part of one use
    habits: tuple[tuple[float, float, float], ...]  # chance a day; mean and spread of the hour
    variation: float  # a use lasts up to this share more or less


_NAMED = {
    "kettle": _Appliance(
        ((2, 2.7),),
        ((0.9, 7.2, 0.6), (0.5, 10.5, 1.2), (0.4, 13, 1.2), (0.6, 16.5, 1.3), (0.6, 20.5, 1.1)),
        0.3,
    ),
    "dishwasher": _Appliance(
        ((8, 0.07), (14, 2.2), (35, 0.07), (11, 2.2), (15, 0.02)),
        ((0.4, 20.5, 1.1), (0.1, 10, 2)),
        0.1,
    ),
    "washing_machine": _Appliance(
        ((5, 0.1), (13, 2.0), (55, 0.15), (8, 0.45)), ((0.35, 10, 1.8), (0.15, 17, 2)), 0.25
    ),
    "oven": _Appliance(((10, 2.4), (35, 0.9)), ((0.45, 18, 0.8), (0.08, 12.3, 0.7)), 0.35),
    "car": _Appliance(((150, 7.0),), ((0.35, 20, 1.3),), 0.6),
}
# A microwave, a toaster and an iron: part of the load, but not kept as truth.
_UNNAMED = (
    _Appliance(((2.5, 1.25),), ((0.5, 12.7, 0.9), (0.6, 18.5, 1.3)), 0.6),
    _Appliance(((2.5, 0.9),), ((0.5, 7.5, 0.6),), 0.3),
    _Appliance(((20, 0.9),), ((0.2, 14, 3),), 0.6),
)
_APPLIANCES = (*_NAMED.values(), *_UNNAMED)
_CAR = list(_NAMED).index("car")
_HABITS = np.array([(at, *h) for at, one in enumerate(_APPLIANCES) for h in one.habits])


class _Traits(NamedTuple):
    """What stays the same in one home."""

    activity: float  # multiplies lights and electronics; its root, how often appliances run
    standby_kw: float
    late_hours: float
    has_car: bool


@dataclass(frozen=True, eq=False)
class HomeSource:
    nodes: Ints
    names: list[str]
    seed: int
    ev_share: float  # the chance that a home has an electric car
    scale: float = 1.0

    @property
    def appliances(self) -> list[tuple[int, str]]:
        return [
            (node, appliance)
            for node, name in zip(self.nodes.tolist(), self.names, strict=True)
            for appliance in _owned(self._traits(name))
        ]

    def fill(self, batch: LoadBatch, axis: TimeAxis, first: int, stop: int) -> None:
        edges = axis.seconds(first, stop + 1) + axis.standard_offset
        # A use may run on past midnight, so the day before counts too.
        days = np.arange(edges[0] // DAY - 1, (edges[-1] - 1) // DAY + 1)
        to_mw = self.scale / 1e3
        loads, parts, absences = [], [], []
        for name in self.names:
            traits = self._traits(name)
            away, hourly, daily = self._samples(name, days)
            uses = _uses(traits, days[~away], daily[~away], edges)
            loads.append(_background(traits, days, away, hourly, edges) + sum(uses))
            parts += uses[: len(_owned(traits))]
            gone = days[away] * DAY
            absences.append(_spread(edges, gone, gone + DAY, 1.0))
        batch.load_p[:, self.nodes] += np.transpose(loads) * to_mw
        batch.appliances.append(np.transpose(parts) * to_mw)
        batch.away.append((self.nodes, np.transpose(absences)))

    def _generator(self, name: str, *key: int) -> np.random.Generator:
        return np.random.default_rng([self.seed, _STREAM, zlib.crc32(name.encode()), *key])

    def _traits(self, name: str) -> _Traits:
        activity, standby, late, car = self._generator(name, 1).random(4).tolist()
        return _Traits(
            0.5 * 4**activity, 0.04 + 0.1 * standby, 1.5 * late - 0.75, car < self.ev_share
        )

    def _samples(self, name: str, days: Ints) -> tuple[Bools, Floats, Floats]:
        """Who is away (day,), normals (day, hour), and normals and uniforms (day, 3, habit)."""
        pages = []
        for page in range(days[0] // _PAGE_DAYS, days[-1] // _PAGE_DAYS + 1):
            rng = self._generator(name, 2, page % 2**32)
            hourly = rng.standard_normal((_PAGE_DAYS, 24)) + rng.standard_normal((_PAGE_DAYS, 1))
            daily = rng.random((_PAGE_DAYS, 3, len(_HABITS)))
            daily[:, 0] = rng.standard_normal((_PAGE_DAYS, len(_HABITS)))
            pages.append((_days_away(rng), hourly, daily))
        rows = days - days[0] // _PAGE_DAYS * _PAGE_DAYS
        away, hourly, daily = (np.concatenate(part)[rows] for part in zip(*pages, strict=True))
        return away, hourly, daily


def _owned(traits: _Traits) -> list[str]:
    return [name for name in _NAMED if name != "car" or traits.has_car]


def _days_away(rng: np.random.Generator) -> Bools:
    """One page's weekends away, and perhaps a holiday."""
    away = np.zeros(_PAGE_DAYS, dtype=bool)
    weeks = away.reshape(-1, 7)
    weeks[rng.random(len(weeks)) < _WEEKEND_TRIP, _SATURDAY : _SATURDAY + 2] = True
    length = rng.integers(*_HOLIDAY_DAYS)
    leaves = rng.integers(_PAGE_DAYS - length + 1)
    away[leaves : leaves + length] |= rng.random() < _HOLIDAY
    return away


def _is_weekend(days: Ints) -> Bools:
    return (days - _SATURDAY) % 7 < 2


def _background(traits: _Traits, days: Ints, away: Bools, hourly: Floats, edges: Ints) -> Floats:
    """Standby, the fridge, and lights and electronics, in kW. Winter is in January."""
    winter = np.cos(2 * np.pi * (days - 10) / _YEAR_DAYS)
    activity = np.where(away, 0.0, traits.activity)
    level = activity * (1 + 0.3 * winter) * np.where(_is_weekend(days), 1.15, 1.0)
    living = level[:, None] * _LIVING_KW * np.exp(0.2 * hourly)
    hours = (days[:, None] * DAY + np.arange(24) * HOUR).ravel()
    cycle = DAY // _FRIDGE_RUNS_A_DAY
    delay = np.rint(cycle * (hourly[:, :_FRIDGE_RUNS_A_DAY] % 0.2)).astype(np.int64)
    cools = days[:, None] * DAY + np.arange(_FRIDGE_RUNS_A_DAY) * cycle + delay
    lasts = np.rint(cycle * (0.38 - 0.05 * winter[:, None])).astype(np.int64)
    return (
        traits.standby_kw
        + _spread(edges, hours, hours + HOUR, living.ravel())
        + _spread(edges, cools.ravel(), (cools + lasts).ravel(), _FRIDGE_KW)
    )


def _uses(traits: _Traits, days: Ints, daily: Floats, edges: Ints) -> list[Floats]:
    """Each appliance's kW, from the days at home. Every use starts within its day."""
    owner, chance, hour, spread = _HABITS.T
    timing, occurs, length = daily.transpose(1, 0, 2)
    chance = chance * np.where(owner == _CAR, float(traits.has_car), np.sqrt(traits.activity))
    lie_in = np.where(_is_weekend(days)[:, None] & (hour < 9), 1.3, 0.0)
    begins = (hour + traits.late_hours + lie_in + spread * timing) % 24
    starts = days[:, None] * DAY + (begins * HOUR).astype(np.int64)
    series = []
    for number, appliance in enumerate(_APPLIANCES):
        used = (occurs < chance) & (owner == number)
        minutes, kw = np.transpose(appliance.phases)
        factor = 1 + appliance.variation * (2 * length[used] - 1)
        seconds = np.rint(60 * factor[:, None] * minutes).astype(np.int64)
        off = starts[used][:, None] + seconds.cumsum(axis=1)
        series.append(_spread(edges, (off - seconds).ravel(), off.ravel(), np.tile(kw, len(off))))
    return series


def _spread(edges: Ints, on: Ints, off: Ints, power: Floats | float) -> Floats:
    """The mean of these rectangles in each step."""
    seen = (off > edges[0]) & (on < edges[-1])
    return mean_power(edges, on[seen], off[seen], np.broadcast_to(power, on.shape)[seen])
