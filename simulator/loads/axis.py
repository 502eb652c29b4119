"""The time axis: evenly spaced steps, kept in UTC."""

import re
from dataclasses import dataclass
from datetime import UTC, datetime
from zoneinfo import ZoneInfo, available_timezones

import numpy as np

from simulator.arrays import Ints
from simulator.errors import suggest

MAX_STEPS = 100_000_000

_UNIT_SECONDS = {
    **dict.fromkeys(("s", "sec", "second", "seconds"), 1),
    **dict.fromkeys(("min", "mins", "minute", "minutes"), 60),
    **dict.fromkeys(("h", "hr", "hour", "hours"), 3_600),
    **dict.fromkeys(("d", "day", "days"), 86_400),
    **dict.fromkeys(("w", "week", "weeks"), 7 * 86_400),
    **dict.fromkeys(("y", "year", "years"), 365 * 86_400),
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
        return self.step_seconds / 3_600

    def seconds(self, first: int, stop: int) -> Ints:
        """When each of the steps `first` to `stop - 1` starts."""
        return self.start + self.step_seconds * np.arange(first, stop, dtype=np.int64)

    def clock(self, seconds: int) -> str:
        """An instant as local time with its offset, for messages."""
        moment = datetime.fromtimestamp(int(seconds), UTC).astimezone(ZoneInfo(self.timezone))
        return moment.isoformat(sep=" ")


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
