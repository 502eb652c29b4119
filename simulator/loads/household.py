"""Seeded household-like loads: a daily and yearly rhythm, plus appliances and EV charging.

Power is a multiple of the node's nominal load, and averages about 1. The shapes are invented to
give attacks something to find; they are not fitted to data. Time is cut into pages with a
generator each, so a step comes out the same in whichever batch it is asked for.
"""

import zlib
from dataclasses import dataclass, field
from datetime import UTC, datetime
from zoneinfo import ZoneInfo

import numpy as np

from simulator.arrays import Floats, Ints
from simulator.loads.axis import DAY, HOUR, TimeAxis

EVENT_KINDS = ("appliance", "ev")

_YEAR = 31_557_600  # seconds
_PAGE_DAYS = 96
_PAGE = _PAGE_DAYS * DAY
_STREAM = 0x686F6D65  # keeps these samples apart from the privacy noise of the same seed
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
_EV_HOURS = (21.0, 1.5, 2.0, 5.0)  # as the middle four columns above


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
    """The pattern of one `[[loads]]` entry, for any number of customers."""

    seed: int
    ev_chance: float  # of charging on a given day
    ev_power: float
    _recent: dict[object, tuple[Floats, Switchings]] = field(
        default_factory=dict, init=False, compare=False
    )

    def profiles(
        self, names: list[str], axis: TimeAxis, first: int, stop: int
    ) -> tuple[Floats, Switchings]:
        """Mean power, (step, name), and the events that overlap these steps."""
        # Days follow the clock at the start of the run, without daylight saving.
        zone = datetime.fromtimestamp(axis.start, UTC).astimezone(ZoneInfo(axis.timezone))
        offset = int(zone.replace(tzinfo=UTC).timestamp()) - axis.start
        edges = axis.seconds(first, stop + 1) + offset
        middle = (edges[:-1] + edges[1:]) / 2
        rhythm = np.interp(middle % DAY / HOUR, _RHYTHM_HOURS, _RHYTHM)
        rhythm *= 1 + 0.08 * np.cos(2 * np.pi * middle / _YEAR)

        # The slow random wander has a value each hour. A step lies between two of them.
        hours = (middle // HOUR).astype(np.int64) + np.arange(2)[:, None]
        around, found = np.empty((len(names), *hours.shape)), []
        for page in range((edges[0] - DAY) // _PAGE, (edges[-1] + DAY) // _PAGE + 1):
            wander, events = self._page(tuple(names), page)
            within = hours // wander.shape[1] == page
            around[:, within] = wander[:, hours[within] % wander.shape[1]]
            seen = (events.off > edges[0]) & (events.on < edges[-1])
            found.append([values[seen] for values in vars(events).values()])
        table = [np.concatenate(parts) for parts in zip(*found, strict=True)]
        order = np.argsort(table[0], kind="stable")
        node, kind, on, off, size = (values[order] for values in table)
        slope = (around[:, 1] - around[:, 0]) / HOUR
        power = rhythm * (1 + 0.06 * (slope * (middle - hours[0] * HOUR) + around[:, 0]))
        power += mean_power(edges, on, off, size, node, len(names)).reshape(power.shape)
        return power.T, Switchings(node, kind, on - offset, off - offset, size)

    def _page(self, names: tuple[str, ...], page: int) -> tuple[Floats, Switchings]:
        """The wander, (name, hour), and the events by the local clock.

        A large feeder is read a few days at a time, so the last two pages are kept.
        """
        if (names, page) not in self._recent:
            for old in list(self._recent)[:-1]:
                del self._recent[old]
            self._recent[names, page] = self._sample_page(names, page)
        return self._recent[names, page]

    def _sample_page(self, names: tuple[str, ...], page: int) -> tuple[Floats, Switchings]:
        ev = (self.ev_chance, *_EV_HOURS, self.ev_power)
        chance, hour, spread, shortest, longest, size = np.vstack([_APPLIANCES, ev]).T
        wander = np.empty((len(names), 24 * _PAGE_DAYS))
        occurs, length, timing = np.empty((3, len(names), len(chance), _PAGE_DAYS))
        for k, name in enumerate(names):
            key = [self.seed, _STREAM, zlib.crc32(name.encode()), page % 2**32]
            rng = np.random.default_rng(key)
            rng.standard_normal(out=wander[k])
            rng.random(out=occurs[k])
            rng.random(out=length[k])
            rng.standard_normal(out=timing[k])
        node, day, device = np.nonzero(chance > occurs.transpose(0, 2, 1))
        begin = hour[device] + spread[device] * np.clip(timing[node, device, day], -3, 3)
        lasts = shortest[device] + (longest - shortest)[device] * length[node, device, day]
        on = page * _PAGE + day * DAY + 60 * np.rint(60 * begin).astype(np.int64)
        off = on + 60 * np.rint(60 * lasts).astype(np.int64)
        kind = np.where(device < len(_APPLIANCES), 0, EVENT_KINDS.index("ev"))
        return wander, Switchings(node, kind, on, off, size[device])


def mean_power(
    edges: Ints, on: Ints, off: Ints, power: Floats, node: Ints | None = None, nodes: int = 1
) -> Floats:
    """Spread each event's energy over the steps that it touches, one node after another."""
    length, steps = edges[1] - edges[0], len(edges) - 1
    first = np.maximum((on - edges[0]) // length, 0)
    count = np.minimum(-((edges[0] - off) // length), steps) - first
    event = np.repeat(np.arange(len(on)), count)
    step = first[event] + np.arange(count.sum()) - np.repeat(np.cumsum(count) - count, count)
    overlap = np.minimum(off[event], edges[step + 1]) - np.maximum(on[event], edges[step])
    place = step if node is None else node[event] * steps + step
    return np.bincount(place, power[event] * overlap / length, nodes * steps).astype(float)
