"""Reading the time columns of a meter file into clock times."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import date, datetime, timedelta

import numpy as np
import pandas as pd

from simulator.arrays import Floats, Ints
from simulator.errors import InputError
from simulator.files.faults import FixableError
from simulator.loads.meters.body import Body, Labels
from simulator.loads.meters.clock import DAY, EPOCH
from simulator.loads.meters.counted import (
    SPREADSHEET_1970,
    as_counts,
    cer_times,
    counted_times,
    look_like_cer,
)
from simulator.loads.meters.dates import (
    FORMAT_HINT,
    SECOND_DATE,
    is_clock,
    parse_clock,
    parse_dates,
    range_starts,
    split_stamp,
)
from simulator.loads.meters.options import MeterOptions

Place = Callable[[int], str]


@dataclass(frozen=True)
class Stamps:
    """The distinct stamps of a file. Row `i` has stamp `codes[i]`."""

    codes: Ints
    wall: Ints  # seconds since 00:00 on 1970-01-01, by the clock that wrote the stamp
    offset: Floats  # seconds east of UTC, or NaN where the stamp gives none
    side: str | None = None  # "start" or "end" of the interval, if their form shows it
    elapsed: Ints | None = None  # since midnight, where a column numbers each day's periods from 1


def read_stamps(
    body: Body,
    columns: Sequence[int],
    options: MeterOptions,
    undated: date,
    notes: list[str],
    *,
    days: bool,
    ends: bool = False,
) -> Stamps:
    """`days` says that each stamp is the date of a row that holds a whole day.

    Times of day with no date fall on `undated`. `ends` takes the second of two stamps in a cell.
    """
    labels = _joined(body, columns, plain=options.time_format is not None)
    if ends:
        labels = Labels(labels.codes, [SECOND_DATE.split(text)[-1] for text in labels.values])

    def place(code: int) -> str:
        return body.place(labels.first_row(code), columns[0])

    if options.time_format is not None:
        return _formatted(labels, options.time_format, undated, place)
    if options.format == "cer":
        return _cer(labels, place)
    if is_clock(labels.values[0]) and split_stamp(labels.values[0]) is None:
        notes.append(f"assumed: the times have no date, so they fall on {undated} (time.start)")
        labels = Labels(labels.codes, [f"{undated} {text}" for text in labels.values])
    if quick := _plain(labels) or _counted(labels, place, notes):
        return quick
    dates: dict[str, int] = {}  # each with the first stamp that has it
    clocks: dict[str, int] = {}
    pairs = np.empty((len(labels.values), 2), dtype=np.int64)
    for code, text in enumerate(labels.values):
        parts = split_stamp(text)
        if parts is None:
            raise InputError(f"{place(code)}: {text!r} is not a date and time. {FORMAT_HINT}")
        clock = SECOND_DATE.split(parts[1])[0] if len(parts[1]) > 14 else parts[1]
        pairs[code] = dates.setdefault(parts[0], code), clocks.setdefault(clock, code)

    day, second, offset = (np.zeros(len(pairs), dtype=kind) for kind in (np.int64, np.int64, float))
    starts = range_starts(list(clocks))
    period = _period(list(clocks)) if len(columns) == 2 else None
    for text, code in zip(starts or clocks, clocks.values(), strict=True):
        # Spreadsheets leave midnight out.
        parsed = (
            (int(text.removesuffix(":00")) * period, None) if period else parse_clock(text or "0")
        )
        if parsed is None:
            raise InputError(f"{place(code)}: {text!r} is not a time of day. {FORMAT_HINT}")
        second[code], offset[code] = parsed[0], np.nan if parsed[1] is None else parsed[1]
    firsts = list(dates.values())
    day[firsts], note = parse_dates(
        list(dates),
        lambda at: place(firsts[at]),
        options.date_order,
        within_day=days or len(clocks) > 1,
    )
    notes += [note] if note else []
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
        return f"{EPOCH + timedelta(days=int(text) - SPREADSHEET_1970):%Y-%m-%d}"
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
    if times.hasnans or times.min().year < 1900 or times.max().year >= 2200:
        return None
    return Stamps(labels.codes, times.as_unit("s").asi8, np.full(len(times), np.nan))


def _counted(labels: Labels, place: Place, notes: list[str]) -> Stamps | None:
    if (numbers := as_counts(labels.values)) is None:
        return None
    if look_like_cer(numbers):
        raise FixableError(
            f"{place(0)}: times such as {labels.values[0]!r} look like the Irish CER trial's codes "
            'for a day and a half hour. Set format = "cer", or give the times as dates.',
            format="cer",
        )
    if (found := counted_times(numbers)) is None:
        return None
    notes.append(f"assumed: the times are {found[2]}")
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
