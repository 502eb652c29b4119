"""Reading the time columns of a meter file into clock times."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta

import numpy as np
import pandas as pd

from simulator.arrays import Floats, Ints
from simulator.errors import InputError
from simulator.loads.meters.clock import DAY, EPOCH
from simulator.loads.meters.dates import (
    FORMAT_HINT,
    parse_clock,
    parse_dates,
    range_starts,
    split_stamp,
)
from simulator.loads.meters.options import MeterOptions
from simulator.loads.meters.source import Body, Labels

_SPREADSHEET_1970 = 25_569  # spreadsheets count days from 1899-12-30
_SECOND_DATE = re.compile(r" +(?:-|–|to) +(?=\d+[-/.]\d+[-/.]\d)")

Place = Callable[[int], str]


@dataclass(frozen=True)
class Stamps:
    """The distinct stamps of a file. Row `i` has stamp `codes[i]`."""

    codes: Ints
    wall: Ints  # seconds since 00:00 on 1970-01-01, by the clock that wrote the stamp
    offset: Floats  # seconds east of UTC, or NaN where the stamp gives none
    side: str | None = None  # "start" or "end" of the interval, if their form shows it


def read_stamps(
    body: Body, columns: Sequence[int], options: MeterOptions, notes: list[str], *, days: bool
) -> Stamps:
    """`days` says that each stamp is the date of a row that holds a whole day."""
    labels = _joined(body, columns, plain=options.time_format is not None)

    def place(code: int) -> str:
        return body.place(labels.first_row(code), columns[0])

    if options.time_format is not None:
        return _formatted(labels, options.time_format, place)
    if split_stamp(labels.values[0]) is None and (counted := _counted(labels, notes)):
        return counted
    dates: dict[str, int] = {}  # each with the first stamp that has it
    clocks: dict[str, int] = {}
    pairs = np.empty((len(labels.values), 2), dtype=np.int64)
    for code, text in enumerate(labels.values):
        parts = split_stamp(text)
        if parts is None:
            raise InputError(f"{place(code)}: {text!r} is not a date and time. {FORMAT_HINT}")
        clock = _SECOND_DATE.split(parts[1])[0] if len(parts[1]) > 14 else parts[1]
        pairs[code] = dates.setdefault(parts[0], code), clocks.setdefault(clock, code)

    day, second, offset = (np.zeros(len(pairs), dtype=kind) for kind in (np.int64, np.int64, float))
    starts = range_starts(list(clocks))
    for text, code in zip(starts or clocks, clocks.values(), strict=True):
        parsed = parse_clock(text or "0")  # spreadsheets leave midnight out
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
    side = "end" if seconds.max() == DAY and seconds.min() > 0 else None
    if starts or _SECOND_DATE.search(labels.values[0]):
        side = "start"
    return Stamps(labels.codes, day[pairs[:, 0]] * DAY + seconds, offset[pairs[:, 1]], side)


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
        raise InputError(f"{place}: the time is blank. Fill it in, or remove the row.")
    days = dates.values if plain else [_date_alone(text) for text in dates.values]
    count = len(clocks.values)
    codes, pairs = pd.factorize(dates.codes.astype(np.int64) * count + clocks.codes)
    return Labels(codes, [f"{days[p // count]} {clocks.values[p % count]}" for p in pairs.tolist()])


def _date_alone(text: str) -> str:
    """A date without the midnight that a spreadsheet adds, or from a spreadsheet's day number."""
    if re.fullmatch(r"[3-5][0-9]{4}", text):
        return f"{EPOCH + timedelta(days=int(text) - _SPREADSHEET_1970):%Y-%m-%d}"
    return re.sub(r"[T ]0?0:00(:00)?$", "", text)


def _formatted(labels: Labels, form: str, place: Place) -> Stamps:
    wall, offsets = [], []
    for code, text in enumerate(labels.values):
        try:
            moment = datetime.strptime(text, form)
        except (ValueError, re.error) as error:
            raise InputError(
                f'{place(code)}: {text!r} does not fit time_format = "{form}" ({error}). '
                "Correct one or the other."
            ) from None
        if not 1900 < moment.year < 2200:
            raise InputError(
                f"{place(code)}: {text!r} reads as the year {moment.year}. Check `time_format`; "
                "it must include the year."
            )
        offset = moment.utcoffset()
        wall.append(round((moment.replace(tzinfo=None) - EPOCH).total_seconds()))
        offsets.append(np.nan if offset is None else offset.total_seconds())
    return Stamps(labels.codes, np.array(wall), np.array(offsets))


def _counted(labels: Labels, notes: list[str]) -> Stamps | None:
    """Unix times and spreadsheet day numbers, told apart by size. Both span about 1990 to 2050."""
    try:
        numbers = np.array([float(text.replace(",", ".")) for text in labels.values])
    except ValueError:
        return None
    for kind, per_day, origin, offset in (
        ("seconds since 1970, UTC", DAY, 0, 0.0),
        ("milliseconds since 1970, UTC", DAY * 1e3, 0, 0.0),
        ("spreadsheet day numbers, counted from 1900", 1, _SPREADSHEET_1970, np.nan),
    ):
        days = numbers / per_day - origin
        if ((days > 20 * 365) & (days < 80 * 365)).all():
            notes.append(f"assumed: the times are {kind}")
            wall = np.rint(days * DAY).astype(np.int64)
            return Stamps(labels.codes, wall, np.full(len(wall), offset))
    return None
