"""The time axis: evenly spaced steps, kept in UTC."""

import re
from bisect import bisect_left
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo, available_timezones

import numpy as np

from simulator.arrays import Ints
from simulator.errors import suggest

MAX_STEPS = 100_000_000
HOUR, DAY = 3_600, 86_400  # seconds

_UNIT_SECONDS = {
    **dict.fromkeys(("s", "sec", "second", "seconds"), 1),
    **dict.fromkeys(("min", "mins", "minute", "minutes"), 60),
    **dict.fromkeys(("h", "hr", "hour", "hours"), HOUR),
    **dict.fromkeys(("d", "day", "days"), DAY),
    **dict.fromkeys(("w", "week", "weeks"), 7 * DAY),
    **dict.fromkeys(("y", "year", "years"), 365 * DAY),
}


@dataclass(frozen=True)
class TimeAxis:
    """Step `t` covers [start + t·step_seconds, start + (t + 1)·step_seconds)."""

    start: int  # seconds since 1970, UTC
    step_seconds: int
    steps: int
    timezone: str = "UTC"  # for clock times that users write or read

    @property
    def end(self) -> int:
        return self.start + self.steps * self.step_seconds

    @property
    def step_hours(self) -> float:
        return self.step_seconds / HOUR

    def seconds(self, first: int, stop: int) -> Ints:
        """When each of the steps `first` to `stop - 1` starts."""
        return self.start + self.step_seconds * np.arange(first, stop, dtype=np.int64)

    def local_clock(self, first: int, stop: int) -> Ints:
        """The same moments on the local clock: `seconds` plus the UTC offset then in force."""
        seconds = self.seconds(first, stop)
        if stop <= first:
            return seconds
        since, offsets = utc_offsets(self.timezone, int(seconds[0]), int(seconds[-1]))
        return seconds + offsets[np.searchsorted(since, seconds, side="right") - 1]

    @property
    def standard_offset(self) -> int:
        """The seconds by which the zone is ahead of UTC at the start, without daylight saving."""
        start = datetime.fromtimestamp(self.start, ZoneInfo(self.timezone))
        ahead = (start.utcoffset() or timedelta()) - (start.dst() or timedelta())
        return int(ahead.total_seconds())

    def clock(self, seconds: int) -> str:
        """An instant as local time with its offset, for messages."""
        moment = datetime.fromtimestamp(int(seconds), UTC).astimezone(ZoneInfo(self.timezone))
        return moment.isoformat(sep=" ")


def utc_offsets(timezone: str, start: int, end: int) -> tuple[Ints, Ints]:
    """The UTC offsets of a zone from `start` to `end`, both in seconds since 1970.

    Returns
    -------
    since, offsets : ndarray, (offset,)
        When each offset takes effect, beginning with `start`, and its size in seconds.
    """
    if timezone == "UTC":
        return np.array([start]), np.array([0])
    zone = ZoneInfo(timezone)

    def offset(seconds: int) -> int:
        ahead = datetime.fromtimestamp(seconds, zone).utcoffset() or timedelta()
        return int(ahead.total_seconds())

    since, offsets = [start], [offset(start)]
    for day in range(start, end, DAY):  # no zone changes its clocks twice in a day
        moments = range(day + 1, min(day + DAY, end) + 1)
        if (new := offset(moments[-1])) != offsets[-1]:
            since.append(moments[bisect_left(moments, True, key=lambda at: offset(at) == new)])
            offsets.append(new)
    return np.array(since), np.array(offsets)


def duration_seconds(text: str) -> int:
    """Read "15min", "1h" or "7 days". A year is 365 days. Raises ValueError."""
    match = re.fullmatch(r"\s*(\d+(?:\.\d+)?)\s*([a-zA-Z]+)\s*", text)
    if not match or match[2].lower() not in _UNIT_SECONDS:
        raise ValueError(
            f'{text!r} is not a duration; write a number and s, min, h, d, w or y, as in "15min"'
        )
    seconds = float(match[1]) * _UNIT_SECONDS[match[2].lower()]
    if seconds > 1e12:
        raise ValueError(f"{text[:30]!r} is over the limit of 30,000 years; shorten it")
    if seconds < 1 or abs(seconds - round(seconds)) > 1e-6:
        raise ValueError(f"{text!r} must come to a whole number of seconds, at least one")
    return round(seconds)


def duration_text(seconds: int) -> str:
    """The shortest spelling that `duration_seconds` reads back."""
    unit = next(u for u in ("d", "h", "min", "s") if seconds % _UNIT_SECONDS[u] == 0)
    return f"{seconds // _UNIT_SECONDS[unit]}{unit}"


def known_timezone(name: str) -> str:
    """Return `name` if it is an IANA time zone. Raises ValueError."""
    try:
        ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        raise ValueError(
            f'{name!r} is not a time zone; use an IANA name such as "Europe/Brussels" or "UTC".'
            + suggest(name, available_timezones())
        ) from None
    return name


def instant(moment: datetime, timezone: str) -> int:
    """Seconds since 1970 of a time, read in `timezone` if it has no offset. Raises ValueError."""
    if moment.tzinfo is None:
        moment = moment.replace(tzinfo=ZoneInfo(timezone))
        if moment.utcoffset() != moment.replace(fold=1).utcoffset():
            raise ValueError(
                f"clocks in {timezone} skip or repeat {moment:%Y-%m-%d %H:%M}; add the UTC offset"
            )
    return int(moment.timestamp())


def span_steps(span: int | str, step_seconds: int) -> int:
    """A number of steps, or a duration that is a whole number of them. Raises ValueError."""
    if isinstance(span, str) and len(span) > 30:
        raise ValueError(f"{span[:30]!r}… is too long; give fewer steps")
    if isinstance(span, int) or span.strip().lstrip("-").isdecimal():
        steps, spare = int(span), 0
    else:
        steps, spare = divmod(duration_seconds(span), step_seconds)
    if spare or steps < 1:
        raise ValueError(
            f"{span!r} must be a whole number of {duration_text(step_seconds)} steps, 1 or more"
        )
    return steps
