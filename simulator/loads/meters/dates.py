"""Dates and clock times as text: recognising them, and settling the order of day and month."""

import re
from collections.abc import Callable, Sequence
from datetime import date

import numpy as np

from simulator.errors import InputError
from simulator.files.faults import FixableError
from simulator.loads.meters.clock import DAY, EPOCH, fixed_offset

_MONTHS = "january february march april may june july august september october november december"
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_DATE = (
    r"\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.] ?\d\d?[-/.] ?(?:\d{4}|\d\d)"
    r"|(?:19|20)\d\d[01]\d[0-3]\d(?=\d{4}(?:\d\d)?(?!\d)|(?![\d.,]))"
    rf"|\d\d?[-/. ]*{_MONTH}[-/., ]*(?:\d{{4}}|\d\d)|{_MONTH}\.? \d\d?,? \d{{4}}"
    rf"|\d{{4}}[-/ ]{_MONTH}[-/ ]\d\d?"
)
_STAMP = re.compile(
    rf"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*[.,]? +)?({_DATE})[-T_,. ]*(.*)", re.IGNORECASE
)
_CLOCK = re.compile(
    r"(\d\d?)(?:[:.h]?([0-5]\d)(?:[:.]?([0-5]\d)([.,]\d+)?)?)?\s*(?:([ap])\.?m\.?)?\s*(.*)",
    re.IGNORECASE,
)
_RANGE = re.compile(r"(\d\d?):(\d\d)(?::00)?\s*(?:-|–|to)\s*(\d\d?):(\d\d)(?::00)?")
SECOND_DATE = re.compile(r" +(?:-|–|to) +(?=\d+[-/.]\d+[-/.]\d)")
_ZONE_HOURS = {"z": 0, "utc": 0, "gmt": 0, "cet": 1, "cest": 2, "eet": 2, "eest": 3}
# Where the year, the month and the day stand.
_ORDERS = {"day-first": (2, 1, 0), "month-first": (2, 0, 1), "year-first": (0, 1, 2)}
FORMAT_HINT = (
    "If all are written so, give their strptime form in `time_format`. Otherwise correct it, or "
    'set bad_rows = "skip".'
)


def split_stamp(text: str) -> tuple[str, str] | None:
    """The date and whatever follows it, or None if `text` does not start with a date."""
    match = _STAMP.fullmatch(text)
    return (match[1], match[2]) if match else None


def is_stamp(text: str) -> bool:
    """Whether `text` is a date in some order, with a time of day or without."""
    parts = split_stamp(text)
    if parts is None or all(_day(parts[0], order) is None for order in _ORDERS):
        return False
    return not parts[1] or is_clock(parts[1]) or bool(parse_clock(SECOND_DATE.split(parts[1])[0]))


def is_clock(text: str) -> bool:
    return ":" in text and (parse_clock(text) is not None or bool(_RANGE.fullmatch(text)))


def parse_clock(text: str) -> tuple[int, int | None] | None:
    """Seconds since midnight, up to 24:00, and the UTC offset if there is one."""
    match = _CLOCK.fullmatch(text)
    if not match:
        return None
    hour, half, zone = int(match[1]), (match[5] or "").lower(), match[6].lower()
    if half:
        if not 1 <= hour <= 12:
            return None
        hour = hour % 12 + 12 * (half == "p")
    fraction = float((match[4] or "0").replace(",", "."))
    seconds = hour * 3_600 + int(match[2] or 0) * 60 + int(match[3] or 0) + round(fraction)
    offset = _ZONE_HOURS[zone] * 3_600 if zone in _ZONE_HOURS else fixed_offset(zone)
    return None if seconds > DAY or (zone and offset is None) else (seconds, offset)


def range_starts(clocks: Sequence[str]) -> list[str] | None:
    """The starts, if all of `clocks` are ranges of one length, as in "00:00-00:15".

    The one length tells ranges from times with a negative UTC offset.
    """
    starts, lengths = [], set()
    for text in clocks:
        match = _RANGE.fullmatch(text)
        if not match:
            return None
        starts.append(f"{match[1]}:{match[2]}")
        lengths.add(((int(match[3]) - int(match[1])) * 60 + int(match[4]) - int(match[2])) % 1_440)
    return starts if len(lengths) == 1 and len(starts) > 1 else None


def parse_dates(
    texts: Sequence[str], place: Callable[[int], str], order: str | None, *, within_day: bool
) -> tuple[list[int], str | None]:
    """Days since 1970 of distinct dates, and a note if their order had to be worked out.

    `within_day` says that each date has several readings, which rules out monthly data.
    """
    days = {name: [_day(text, name) for text in texts] for name in ([order] if order else _ORDERS)}
    fitting = {name: [d for d in found if d is not None] for name, found in days.items()}
    valid = {name: found for name, found in fitting.items() if len(found) == len(texts)}
    if not valid:
        best = max(fitting, key=lambda name: len(fitting[name]))
        bad = days[best].index(None)
        read = f" when read {best}" if order or any(_day(texts[bad], o) for o in _ORDERS) else ""
        raise InputError(
            f"{place(bad)}: {texts[bad]!r} is not a date from 1900 to 2199{read}. "
            "Correct it, check `date_order`, or leave out such rows with `bad_rows`."
        )
    name, found = next(iter(valid.items()))
    if all(other == found for other in valid.values()):
        worked_out = not order and len(valid) == 1
        return found, f"read: dates as {name}, the only order that fits" if worked_out else None
    daily = [name for name in valid if _consecutive(valid[name])]
    if within_day and len(daily) == 1:
        return valid[daily[0]], f"assumed: dates are {daily[0]}, which makes the days consecutive"
    unclear = next(i for i in range(len(texts)) if len({days[o][i] for o in valid}) > 1)
    ways = " or ".join(f'date_order = "{order}"' for order in valid)
    raise FixableError(
        f"{place(unclear)}: the date {texts[unclear]!r} can be read in more than one order, and "
        f"no other date settles it. Set {ways}.",
        date_order=name,
    )


def _consecutive(days: list[int]) -> bool:
    steps = np.diff(np.unique(days))
    return len(steps) > 0 and bool(np.mean(steps == 1) > 0.5)


def _day(text: str, order: str) -> int | None:
    """A date that shows its own order, by a leading year or a month's name, ignores `order`."""
    parts = re.findall(r"\d+|[a-z]+", text.lower())
    if len(parts) == 1:
        parts = [text[:4], text[4:6], text[6:]]
    if len(parts[0]) == 4 and parts[0].isdigit():
        order = "year-first"
    elif parts[0].isalpha():
        order = "month-first"
    elif parts[1].isalpha() and (order == "month-first" or len(parts[2]) == 4):
        order = "day-first"
    year, month, day = (parts[at] for at in _ORDERS[order])
    if month.isalpha():
        month = next((str(n) for n, m in enumerate(_MONTHS.split(), 1) if m.startswith(month)), "0")
    full_year = int(year) + (0 if len(year) == 4 else 1900 if int(year) > 68 else 2000)
    if len(year) == 1 or not 1900 <= full_year < 2200:
        return None
    try:
        return (date(full_year, int(month), int(day)) - EPOCH.date()).days
    except ValueError:
        return None
