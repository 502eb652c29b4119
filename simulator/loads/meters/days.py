"""Files with a row for each day and a column for each interval."""

import re
from collections import defaultdict
from dataclasses import dataclass

import numpy as np
import pandas as pd

from simulator.arrays import Floats, Ints
from simulator.errors import InputError, listing
from simulator.files.delimited import fold
from simulator.files.faults import FixableError
from simulator.loads.meters.body import Body
from simulator.loads.meters.clock import DAY, instants, zone_named
from simulator.loads.meters.dates import is_clock, parse_clock, range_starts, split_stamp
from simulator.loads.meters.options import MeterOptions
from simulator.loads.meters.source import Source
from simulator.loads.meters.stamps import Stamps
from simulator.loads.meters.units import split_unit


@dataclass(frozen=True)
class DayColumns:
    """The columns of a row that holds a whole day."""

    columns: tuple[int, ...]
    starts: tuple[int, ...]  # seconds since midnight
    step_seconds: int
    note: str


def day_columns(
    source: Source, options: MeterOptions, time: tuple[int, ...], spare: list[int]
) -> DayColumns | None:
    if options.row_per_day is False:
        return None
    names = {at: split_unit(source.header[at])[0] for at in spare}
    clocked = {at: name for at, name in names.items() if is_clock(name)}
    day = _clocked_day(source, options, clocked) if len(clocked) > 1 else _numbered_day(names)
    if day is None:
        if options.row_per_day:
            raise InputError(
                f"{source.label}: row_per_day = true needs columns named by time of day, as in "
                "00:00, 00:30, or numbered in order, as in 1 to 48."
            )
        return None
    if len(clocked) < 2 and not options.row_per_day:
        parts = filter(None, map(split_stamp, source.cells(time[0])))
        if len(time) > 1 or any(clock.strip("0:") for _, clock in parts):
            return None
        raise FixableError(
            f"{source.label}: the {len(day.columns)} numbered columns could be the intervals of a "
            "day, or customers with one reading a day. Set row_per_day = true or "
            "row_per_day = false.",
            row_per_day=True,
        )
    if options.column is not None:
        raise InputError(
            f"{source.label} has a row for each day, so `column` does not apply. Remove it, and "
            "choose rows with `customer` or `where`."
        )
    return day


def _clocked_day(source: Source, options: MeterOptions, names: dict[int, str]) -> DayColumns:
    ranges = range_starts(list(names.values()))
    times = [(parse_clock(name) or (-1,))[0] for name in ranges or names.values()]
    if times[-1] == 0 and times[0] < times[-2] + (len(times) == 2):
        times[-1] = DAY
    ordered = np.sort(times)
    step = int(ordered[1] - ordered[0])
    if ordered[0] < 0 or step == 0 or (np.diff(ordered) != step).any():
        raise InputError(
            f"{source.label}: the times of day in the header ({listing(names.values(), 4)}) are "
            "not evenly spaced, or one is repeated. Give each interval one column."
        )
    side = "start" if ranges or ordered[0] == 0 else "end" if ordered[-1] == DAY else options.stamps
    if side is None or options.stamps not in (None, side):
        raise FixableError(
            f"{source.label}: the columns run from {next(iter(names.values()))} to "
            f"{next(reversed(names.values()))}, "
            + (
                f'so they mark the {side} of each interval. Set stamps = "{side}".'
                if side
                else 'which leaves their meaning open. Set stamps = "start" or stamps = "end".'
            ),
            stamps=side or "start",
        )
    starts = tuple(time - step * (side == "end") for time in times)
    note = f"read: a row for each day, with columns named by the {side} of each interval"
    return DayColumns(tuple(names), starts, step, note)


def _numbered_day(names: dict[int, str]) -> DayColumns | None:
    families = defaultdict(list)
    for at, name in names.items():
        if match := re.fullmatch(r"(\D*)([0-9]{1,4})", name):
            families[fold(match[1])].append((int(match[2]), at))
    members = max(families.values(), key=len) if families else []
    members.sort()
    count = len(members)
    if count not in (24, 48, 96, 144, 288, 1_440):
        return None
    numbers, columns = zip(*members, strict=True)
    if numbers not in (tuple(range(count)), tuple(range(1, count + 1))):
        return None
    note = f"read: a row for each day, in {count} numbered intervals from midnight"
    return DayColumns(columns, tuple(range(0, DAY, DAY // count)), DAY // count, note)


def spread_days(
    dates: Stamps, day: DayColumns, zone: str, values: Floats, body: Body, notes: list[str]
) -> tuple[Stamps, Ints]:
    """A stamp for each cell, and which cells count: not the empty ones that the clocks skip."""
    timed = (dates.wall % DAY != 0)[dates.codes]
    if timed.any():
        raise InputError(
            f"{body.place(int(timed.argmax()))}: a row that holds a day must start at "
            "midnight. Give the date alone, or set row_per_day = false."
        )
    width = len(day.columns)
    wall = (dates.wall[:, None] + np.array(day.starts)).ravel()
    offset = np.repeat(dates.offset, width)
    codes = dates.codes[:, None] * width + np.arange(width)
    skipped = instants(wall, zone_named(zone)).skipped & np.isnan(offset)
    unused = skipped[codes] & (np.nan_to_num(values) == 0)
    if unused.any():
        values[unused] = 0.0
        notes.append(f"ignored: {unused.sum():,} empty cells for times that clocks in {zone} skip")
    picked = np.flatnonzero(~unused)
    codes, present = pd.factorize(codes.ravel()[picked])
    return Stamps(codes, wall[present], offset[present], "start"), picked
