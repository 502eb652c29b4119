"""Time zones: what a clock time means, across changes to and from daylight saving."""

import re
from dataclasses import dataclass
from datetime import datetime, timedelta, timezone, tzinfo
from zoneinfo import ZoneInfo

import numpy as np

from simulator.arrays import Bools, Ints
from simulator.loads.axis import DAY, known_timezone

EPOCH = datetime(1970, 1, 1)
_EXAMPLE_ZONES = (
    "Europe/Brussels",
    "Europe/London",
    "Europe/Helsinki",
    "America/New_York",
    "Australia/Sydney",
    "Pacific/Auckland",
    "America/Santiago",
)
_FIXED = re.compile(r"(?:UTC|GMT)?\s*([+-])(0?\d|1[0-4])(?::?([0-5]\d))?", re.IGNORECASE)


@dataclass(frozen=True)
class Instants:
    """What each of some clock times means in a zone, in seconds since 1970."""

    early: Ints
    late: Ints  # differs from `early` where the clock shows the time twice
    skipped: Bools  # the clock never shows the time

    @property
    def repeated(self) -> Bools:
        return self.early < self.late


def fixed_offset(text: str) -> int | None:
    """Seconds east of UTC in "+10:00", "-0330" or "UTC+1"."""
    match = _FIXED.fullmatch(text.strip())
    if not match:
        return None
    return int(f"{match[1]}1") * (int(match[2]) * 3_600 + int(match[3] or 0) * 60)


def zone_named(name: str) -> tzinfo:
    """An IANA zone, or a fixed offset for a meter that ignores daylight saving."""
    offset = fixed_offset(name)
    return ZoneInfo(known_timezone(name)) if offset is None else timezone(timedelta(seconds=offset))


def standard_offset(zone: tzinfo, wall: int) -> str:
    """The zone's winter time in the year of `wall`, spelled for `zone_named`."""
    year = (EPOCH + timedelta(seconds=wall)).year
    moments = (datetime(year, month, 1, tzinfo=zone) for month in (1, 7))
    return min(moments, key=utc_offset).isoformat()[19:]


def utc_offset(moment: datetime) -> int:
    return int((moment.utcoffset() or timedelta()).total_seconds())


def instants(wall: Ints, zone: tzinfo) -> Instants:
    """Place clock times, given as seconds since 00:00 on 1970-01-01 by that clock."""

    def offset(seconds: int, fold: int = 0) -> int:
        moment = (EPOCH + timedelta(seconds=int(seconds))).replace(tzinfo=zone, fold=fold)
        return utc_offset(moment)

    # Only on the days when clocks change does each time need a look-up of its own.
    days, day = np.unique(wall // DAY, return_inverse=True)
    opening = np.array([offset(d * DAY - 1) for d in days], dtype=np.int64)
    closing = np.array([offset(d * DAY + DAY, 1) for d in days], dtype=np.int64)
    before, after = opening[day], opening[day]
    changing = np.flatnonzero((opening != closing)[day])
    before[changing] = [offset(seconds) for seconds in wall[changing]]
    after[changing] = [offset(seconds, 1) for seconds in wall[changing]]
    return Instants(wall - before, wall - after, before < after)


def changing_zone(wall: Ints, *, back: bool) -> str | None:
    """A well-known zone whose clocks repeat one of these times, or if not `back`, skip one."""
    for name in _EXAMPLE_ZONES:
        found = instants(wall, ZoneInfo(name))
        if (found.repeated if back else found.skipped).any():
            return name
    return None
