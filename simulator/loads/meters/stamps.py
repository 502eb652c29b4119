"""From the cells of the time columns to clock times: dates as text, counts and codes."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import date, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from simulator.arrays import Bools, Floats, Ints
from simulator.errors import InputError
from simulator.files.faults import FixableError
from simulator.loads.axis import DAY
from simulator.loads.meters.body import Body, Labels
from simulator.loads.meters.clock import EPOCH, fixed_offset, instants
from simulator.loads.meters.options import Request

_MONTHS = "january february march april may june july august september october november december"
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_DATE = (
    r"\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.] ?\d\d?[-/.] ?(?:\d{4}|\d\d)"
    r"|(?:19|20)\d\d[01]\d[0-3]\d(?=\d{4}(?:\d\d)?(?!\d)|(?![\d.,]))"
    rf"|\d\d?[-/. ]*{_MONTH}[-/., ]*(?:\d{{4}}|\d\d)|{_MONTH}\.? \d\d?,? \d{{4}}"
    rf"|\d{{4}}[-/ ]{_MONTH}[-/ ]\d\d?"
)
_STAMP = re.compile(
    rf"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*[.,]? +)?({_DATE})[-T_,.: ]*(.*)", re.IGNORECASE
)
_CLOCK = re.compile(
    r"(\d\d?)(?:[:.h]?([0-5]\d)(?:[:.]?([0-5]\d)([.,]\d+)?)?)?\s*(?:([ap])\.?m\.?)?\s*(.*)",
    re.IGNORECASE,
)
_RANGE = re.compile(r"(\d\d?)(?::(\d\d)(?::00)?)?\s*(?:-|–|to)\s*(\d\d?)(?::(\d\d)(?::00)?)?")
SECOND_DATE = re.compile(rf"(?i)(?: +|(?<=:\d\d))(?:-|–|to) *(?={_DATE})|/(?=\d{{4}}-\d\d-\d\dT)")
_ZONE_HOURS = {"z": 0, "utc": 0, "gmt": 0, "cet": 1, "cest": 2, "eet": 2, "eest": 3}
_ZONE_HOURS |= {"bst": 1, "mez": 1, "mesz": 2, "aest": 10, "aedt": 11, "est": -5, "edt": -4}
_ZONE_HOURS |= {"mst": -7, "mdt": -6, "pst": -8, "pdt": -7}  # CST is also China's
# Where the year, the month and the day stand.
_ORDERS = {"day-first": (2, 1, 0), "month-first": (2, 0, 1), "year-first": (0, 1, 2)}
_FORMAT_HINT = (
    "If all are written so, give their strptime form in `time_format`. Otherwise correct it, or "
    'set bad_rows = "skip".'
)
_SPREADSHEET_1970 = 25_569  # spreadsheets count days from 1899-12-30
_CER_DAY_0 = 14_244  # 2008-12-31, in days since 1970
Place = Callable[[int], str]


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
    hour, half, zone = int(match[1]), (match[5] or "").lower(), match[6].lower().strip("()")
    if half:
        if not 1 <= hour <= 12:
            return None
        hour = hour % 12 + (12 if half == "p" else 0)
    fraction = float((match[4] or "0").replace(",", "."))
    seconds = hour * 3_600 + int(match[2] or 0) * 60 + int(match[3] or 0) + round(fraction)
    offset = _ZONE_HOURS[zone] * 3_600 if zone in _ZONE_HOURS else fixed_offset(zone)
    return None if seconds > DAY or (zone and offset is None) else (seconds, offset)


def range_starts(clocks: Sequence[str]) -> list[str] | None:
    """The starts, if all of `clocks` are ranges, as in "00:00-00:15" or "00 - 01".

    Times with a negative UTC offset look alike, but they differ in length and share their ends.
    """
    starts, ends = [], []
    for text in clocks:
        if not (match := _RANGE.fullmatch(text)):
            return None
        starts.append(int(match[1]) * 60 + int(match[2] or 0))
        ends.append(int(match[3]) * 60 + int(match[4] or 0))
    lengths = set(np.subtract(ends, starts) % 1_440)
    if len(starts) > 1 and (len(lengths) == 1 or len(set(ends)) > 4):
        return [f"{start // 60}:{start % 60:02}" for start in starts]
    return None


def _parse_dates(
    texts: list[str], place: Place, request: Request, *, within_day: bool
) -> list[int]:
    """Days since 1970 of distinct dates.

    `within_day` says that each date has several readings, which rules out monthly data.
    """
    order = request.date_order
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
        if not order and len(valid) == 1:
            request.note(f"read: dates as {name}, the only order that fits")
        return found
    daily = [name for name in valid if _consecutive(valid[name])]
    if within_day and len(daily) == 1:
        request.note(f"assumed: dates are {daily[0]}, which makes the days consecutive")
        return valid[daily[0]]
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
    full_year = int(year)
    if len(year) != 4:
        full_year += 1900 if full_year > 68 else 2000
    if len(year) == 1 or not 1900 <= full_year < 2200:
        return None
    try:
        return (date(full_year, int(month), int(day)) - EPOCH.date()).days
    except ValueError:
        return None


def as_counts(texts: list[str]) -> Floats | None:
    try:
        return np.array([float(text.replace(",", ".")) for text in texts])
    except ValueError:
        return None


def counted_times(numbers: Floats) -> tuple[Ints, float, str] | None:
    """Clock times, their UTC offset and their kind, told by size. All span about 1990 to 2050."""
    for kind, per_day, origin, offset in (
        ("seconds since 1970, UTC", DAY, 0, 0.0),
        ("milliseconds since 1970, UTC", DAY * 1e3, 0, 0.0),
        ("spreadsheet day numbers, counted from 1900", 1, _SPREADSHEET_1970, np.nan),
    ):
        days = numbers / per_day - origin
        if ((days > 20 * 365) & (days < 80 * 365)).all():
            return np.rint(days * DAY).astype(np.int64), offset, kind
    return None


def _look_like_cer(numbers: Floats) -> bool:
    """Whether whole numbers count up to 48 in their last two digits, and then start again."""
    if not ((numbers > 100) & (numbers < 100_000)).all() or (numbers % 1).any():
        return False
    slots = numbers % 100
    restarts = np.isin(numbers[slots == 48] + 53, numbers).any()
    whole_day = len(numbers) == 48 and (slots.min(), slots.max()) == (1, 48)
    return bool(np.mean((slots >= 1) & (slots <= 50)) > 0.9 and (restarts or whole_day))


def cer_times(texts: list[str]) -> Ints:
    """When each half hour starts, in seconds since 1970, or -1 for a code that names none.

    A code is the day, with 1 for 2009-01-01, and two digits for the half hour since midnight in
    Ireland. The day on which clocks go forward has 46, numbered to 46, or to 48 with a hole.
    """
    codes = np.array([int(t) if t.isdecimal() and len(t) < 6 else 0 for t in texts])
    day, slot = np.divmod(codes, 100)
    midnight, following = (
        instants((_CER_DAY_0 + day + later) * DAY, ZoneInfo("Europe/Dublin")).early
        for later in (0, 1)
    )
    slots = (following - midnight) // 1_800
    holed = (slots == 46) & np.isin(day, day[(slot == 47) | (slot == 48)])
    absent = np.where(np.isin(day * 100 + 2, codes), 3, 2)  # the first of the two that are left out
    skipped = holed & (slot >= absent) & (slot < absent + 2)
    slot[holed & (slot >= absent + 2)] -= 2
    sound = (day > 0) & (slot >= 1) & (slot <= slots) & ~skipped
    return np.where(sound, midnight + (slot - 1) * 1_800, -1)


@dataclass(frozen=True)
class Stamps:
    """The distinct stamps of a file. Row `i` has stamp `codes[i]`."""

    codes: Ints
    wall: Ints  # seconds since 00:00 on 1970-01-01, by the clock that wrote the stamp
    offset: Floats  # seconds east of UTC, or NaN where the stamp gives none
    side: str | None = None  # "start" or "end" of the interval, if their form shows it
    elapsed: Ints | None = None  # since midnight, where a column numbers each day's periods from 1

    @property
    def naive(self) -> Bools:
        return np.isnan(self.offset)

    @property
    def stated(self) -> Ints:
        """Seconds since 1970 by each stamp's own offset, or as if in UTC where it has none."""
        return self.wall - np.nan_to_num(self.offset).astype(np.int64)


def read_stamps(
    body: Body,
    columns: Sequence[int],
    request: Request,
    *,
    days: bool = False,
    ends: bool = False,
) -> Stamps:
    """`days` says that each stamp is the date of a row that holds a whole day.

    `ends` takes the second of two stamps in a cell.
    """
    if len(columns) == 1 and body.has_datetimes(columns[0]) and request.time_format is None:
        codes, times = pd.factorize(body.frame[columns[0]])
        if typed := _from_datetimes(codes, times):
            return typed
    undated = request.day
    labels = _joined(body, columns, plain=request.time_format is not None)
    if ends:
        labels = Labels(labels.codes, [SECOND_DATE.split(text)[-1] for text in labels.values])

    def place(code: int) -> str:
        return body.place(labels.first_row(code), columns[0])

    if request.time_format is not None:
        return _formatted(labels, request.time_format, undated, place)
    if request.format == "cer":
        return _cer(labels, place)
    if is_clock(labels.values[0]) and split_stamp(labels.values[0]) is None:
        request.note(f"assumed: the times have no date, so they fall on {undated} (time.start)")
        labels = Labels(labels.codes, [f"{undated} {text}" for text in labels.values])
    if quick := _plain(labels) or _counted(labels, place, request):
        return quick
    dates: dict[str, int] = {}  # each with the first stamp that has it
    clocks: dict[str, int] = {}
    pairs = np.empty((len(labels.values), 2), dtype=np.int64)
    for code, text in enumerate(labels.values):
        parts = split_stamp(text)
        if parts is None:
            raise InputError(f"{place(code)}: {text!r} is not a date and time. {_FORMAT_HINT}")
        clock = SECOND_DATE.split(parts[1])[0] if len(parts[1]) > 14 else parts[1]
        pairs[code] = dates.setdefault(parts[0], code), clocks.setdefault(clock, code)

    day, second, offset = (np.zeros(len(pairs), dtype=kind) for kind in (np.int64, np.int64, float))
    starts = range_starts(list(clocks))
    period = _period(list(clocks)) if len(columns) == 2 else None
    for text, code in zip(starts or clocks, clocks.values(), strict=True):
        parsed = parse_clock(text or "0")  # spreadsheets leave midnight out
        if period:
            parsed = int(text.removesuffix(":00")) * period, None
        if parsed is None:
            raise InputError(f"{place(code)}: {text!r} is not a time of day. {_FORMAT_HINT}")
        second[code], offset[code] = parsed[0], np.nan if parsed[1] is None else parsed[1]
    firsts = list(dates.values())
    several = days or len(clocks) > 1
    day[firsts] = _parse_dates(
        list(dates), lambda at: place(firsts[at]), request, within_day=several
    )
    seconds = second[pairs[:, 1]]
    side = "end" if seconds.max() >= DAY and seconds.min() > 0 else None
    if starts or SECOND_DATE.search(labels.values[0]):
        side = "start"
    wall = day[pairs[:, 0]] * DAY + seconds
    return Stamps(labels.codes, wall, offset[pairs[:, 1]], side, seconds if period else None)


def _period(clocks: list[str]) -> int | None:
    """The seconds in a period, if `clocks` number the hours, half hours or quarters of a day."""
    if "25:00" in clocks:
        clocks = [clock.removesuffix(":00") for clock in clocks]
    if not all(re.fullmatch(r"0?[1-9]\d?|100", clock) for clock in clocks):
        return None
    most = max(map(int, clocks))
    return 3_600 if most <= 25 else 1_800 if 46 <= most <= 50 else 900 if most >= 92 else None


def _joined(body: Body, columns: Sequence[int], *, plain: bool) -> Labels:
    """A date column and a clock column as one. If `plain`, both stay as typed."""
    dates = body.labels(columns[0])
    if len(columns) == 1:
        return dates
    clocks = body.labels(columns[1])
    if not plain and split_stamp(clocks[0]) and not split_stamp(dates[0]):
        dates, clocks = clocks, dates
    if "" in clocks.values:
        place = body.place(clocks.first_row(clocks.values.index("")), columns[1])
        raise FixableError(
            f'{place}: the time is blank. Fill it in, or set bad_rows = "skip".', bad_rows="skip"
        )
    days = dates.values if plain else [_date_alone(text) for text in dates.values]
    count = len(clocks.values)
    codes, pairs = pd.factorize(dates.codes.astype(np.int64) * count + clocks.codes)
    return Labels(codes, [f"{days[p // count]} {clocks.values[p % count]}" for p in pairs.tolist()])


def _date_alone(text: str) -> str:
    """A date without the midnight that a spreadsheet adds, or from a spreadsheet's day number."""
    if re.fullmatch(r"[3-5][0-9]{4}", text):
        return f"{EPOCH + timedelta(days=int(text) - _SPREADSHEET_1970):%Y-%m-%d}"
    return re.sub(r"[T ]0?0:00(:00)?$", "", text)


def _formatted(labels: Labels, form: str, undated: date, place: Place) -> Stamps:
    wall, offsets = [], []
    for code, text in enumerate(labels.values):
        try:
            moment = datetime.strptime(text, form)
        except (ValueError, re.error) as error:
            raise InputError(
                f'{place(code)}: {text!r} does not fit time_format = "{form}" ({error}). '
                "Correct one or the other."
            ) from None
        if moment.date() == date(1900, 1, 1):  # the form has no date
            moment = datetime.combine(undated, moment.timetz())
        if not 1900 < moment.year < 2200:
            raise InputError(
                f"{place(code)}: {text!r} reads as the year {moment.year}. Check `time_format`; "
                "it must include the year."
            )
        offset = moment.utcoffset()
        wall.append(round((moment.replace(tzinfo=None) - EPOCH).total_seconds()))
        offsets.append(np.nan if offset is None else offset.total_seconds())
    return Stamps(labels.codes, np.array(wall), np.array(offsets))


def _plain(labels: Labels) -> Stamps | None:
    """A shortcut for the commonest form, 2024-01-15 10:30:00, which pandas reads at once."""
    if not (shape := re.fullmatch(r"\d{4}-\d\d-\d\d([ T])\d\d:\d\d(:\d\d)?", labels.values[0])):
        return None
    form = f"%Y-%m-%d{shape[1]}%H:%M{':%S' if shape[2] else ''}"
    times = pd.to_datetime(labels.values, format=form, errors="coerce", cache=False)
    return _from_datetimes(labels.codes, times)


def _from_datetimes(codes: Ints, times: pd.DatetimeIndex) -> Stamps | None:
    """None if a time is at fault, which the reading of its text then explains."""
    if times.hasnans or times.min().year < 1900 or times.max().year >= 2200:
        return None
    wall = times.tz_localize(None).round("s").as_unit("s").asi8
    offset = np.full(len(times), np.nan)
    if times.tz:
        offset[:] = (times.tz_localize(None) - times.tz_convert(None)).total_seconds()
    return Stamps(codes, wall, offset)


def _counted(labels: Labels, place: Place, request: Request) -> Stamps | None:
    if (numbers := as_counts(labels.values)) is None:
        return None
    if _look_like_cer(numbers):
        raise FixableError(
            f"{place(0)}: times such as {labels.values[0]!r} look like the Irish CER trial's codes "
            'for a day and a half hour. Set format = "cer", or give the times as dates.',
            format="cer",
        )
    if (found := counted_times(numbers)) is None:
        return None
    request.note(f"assumed: the times are {found[2]}")
    return Stamps(labels.codes, found[0], np.full(len(numbers), found[1]))


def _cer(labels: Labels, place: Place) -> Stamps:
    seconds = cer_times(labels.values)
    if (seconds < 0).any():
        code = int(seconds.argmin())
        raise FixableError(
            f"{place(code)}: {labels.values[code]!r} is not a day and one of its half hours. To "
            'leave out such rows, set bad_rows = "skip".',
            bad_rows="skip",
        )
    return Stamps(labels.codes, seconds, np.zeros(len(seconds)), "start")
