"""Seeded household-like loads: a daily and yearly rhythm, plus appliances and EV charging.

Power is a multiple of the node's nominal load, and averages about 1. The shapes are invented to
give attacks something to find; they are not fitted to data. Time is cut into pages with a
generator each, so any stretch comes out the same however it is asked for.
"""

import zlib
from dataclasses import dataclass
from datetime import UTC, datetime
from zoneinfo import ZoneInfo

import numpy as np

from simulator.arrays import Floats, Ints
from simulator.loads.axis import TimeAxis

EVENT_KINDS = ("appliance", "ev")

_HOUR, _DAY, _YEAR = 3_600, 86_400, 31_557_600
_PAGE_DAYS = 96
_PAGE = _PAGE_DAYS * _DAY
_STREAM = 0x686F6D65  # keeps these draws apart from the privacy noise of the same seed
_RHYTHM_HOURS = (0, 3, 5, 7.5, 10, 16, 19, 22, 24)
_RHYTHM = (0.76, 0.68, 0.70, 1.00, 0.86, 0.90, 1.18, 0.96, 0.76)
# Chance a day, mean and spread of the starting hour, shortest and longest hours, power.
_APPLIANCES = np.array(
    [
        (0.8, 7.5, 0.8, 0.25, 0.75, 0.25),
        (0.5, 13.0, 2.0, 0.75, 2.0, 0.20),
        (0.7, 18.5, 1.0, 0.5, 1.5, 0.30),
    ]
)
_EV_HOURS = (21.0, 1.5, 2.0, 5.0)


@dataclass(frozen=True)
class Switchings:
    """True on and off times, in seconds since 1970. Each array is (event,)."""

    node: Ints
    kind: Ints  # index into EVENT_KINDS
    on: Ints
    off: Ints
    power: Floats


@dataclass(frozen=True)
class Household:
    seed: int
    ev_chance: float  # of charging on a given day
    ev_power: float

    def profiles(
        self, names: list[str], axis: TimeAxis, first: int, stop: int
    ) -> tuple[Floats, Switchings]:
        """Mean power, (step, name), and the events that overlap these steps."""
        # Days follow the clock at the start of the run, without daylight saving.
        zone = datetime.fromtimestamp(axis.start, UTC).astimezone(ZoneInfo(axis.timezone))
        offset = int(zone.replace(tzinfo=UTC).timestamp()) - axis.start
        edges = axis.seconds(first, stop + 1) + offset
        middle = (edges[:-1] + edges[1:]) / 2
        pages = np.arange((edges[0] - _DAY) // _PAGE, (edges[-1] + _DAY) // _PAGE + 1)
        hours = np.arange(pages[0] * _PAGE, (pages[-1] + 1) * _PAGE, _HOUR)
        days = hours[::24]
        rhythm = np.interp(middle % _DAY / _HOUR, _RHYTHM_HOURS, _RHYTHM)
        rhythm *= 1 + 0.08 * np.cos(2 * np.pi * middle / _YEAR)
        ev = (self.ev_chance, *_EV_HOURS, self.ev_power)
        chance, hour, spread, shortest, longest, size = np.vstack([_APPLIANCES, ev]).T

        power = np.empty((len(names), stop - first))
        found = []
        for column, name in enumerate(names):
            key = [self.seed, _STREAM, zlib.crc32(name.encode())]
            drawn = [_page([*key, int(page) % 2**32], len(chance)) for page in pages]
            wander, (occurs, length, timing) = (
                np.concatenate(parts, axis=-1) for parts in zip(*drawn, strict=True)
            )
            day, device = np.nonzero(chance > occurs.T)
            begin = hour[device] + spread[device] * np.clip(timing[device, day], -3, 3)
            lasts = shortest[device] + (longest - shortest)[device] * length[device, day]
            on = days[day] + 60 * np.rint(60 * begin).astype(np.int64)
            off = on + 60 * np.rint(60 * lasts).astype(np.int64)
            seen = (off > edges[0]) & (on < edges[-1])
            on, off, device = on[seen], off[seen], device[seen]
            power[column] = rhythm * (1 + 0.06 * np.interp(middle, hours, wander))
            power[column] += _mean_power(edges, on, off, size[device])
            kind = (device == len(_APPLIANCES)).astype(int)
            found.append((np.full(len(on), column), kind, on - offset, off - offset, size[device]))
        return power.T, Switchings(*(np.concatenate(parts) for parts in zip(*found, strict=True)))


def _page(key: list[int], devices: int) -> tuple[Floats, Floats]:
    """Hourly wander, and (occurs, length, timing) for each device and day."""
    rng = np.random.default_rng(key)
    wander = rng.standard_normal(24 * _PAGE_DAYS)
    shape = (devices, _PAGE_DAYS)
    return wander, np.array([rng.random(shape), rng.random(shape), rng.standard_normal(shape)])


def _mean_power(edges: Ints, on: Ints, off: Ints, power: Floats) -> Floats:
    """Spread each event's energy over the steps that it touches."""
    length = edges[1] - edges[0]
    first = np.maximum((on - edges[0]) // length, 0)
    count = np.minimum(-((edges[0] - off) // length), len(edges) - 1) - first
    event = np.repeat(np.arange(len(on)), count)
    step = first[event] + np.arange(count.sum()) - np.repeat(np.cumsum(count) - count, count)
    overlap = np.minimum(off[event], edges[step + 1]) - np.maximum(on[event], edges[step])
    return np.bincount(step, power[event] * overlap / length, len(edges) - 1).astype(float)
