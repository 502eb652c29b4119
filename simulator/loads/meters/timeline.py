"""The instant in UTC of each row of a meter file, and the regular axis that rows are put on."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from datetime import date, datetime, timedelta, tzinfo
from datetime import timezone as fixed_zone

import numpy as np
import pandas as pd

from simulator.arrays import Bools, Ints
from simulator.errors import InputError
from simulator.files.faults import FixableError
from simulator.loads.axis import duration_seconds
from simulator.loads.meters.body import Body
from simulator.loads.meters.clock import (
    DAY,
    EPOCH,
    changing_zone,
    fixed_offset,
    instants,
    second_pass,
    standard_offset,
    zone_named,
)
from simulator.loads.meters.layout import stamp_side
from simulator.loads.meters.options import MeterOptions
from simulator.loads.meters.stamps import Stamps, read_stamps

_UTC_IN_NAME = re.compile(r"(?<![a-z])(?:utc|gmt)(?![a-z])(\s*[+-]\d\d?(?::\d\d)?)?", re.IGNORECASE)

Place = Callable[[int], str]


@dataclass(frozen=True)
class Timeline:
    """Record `i` is the reading for step `step_of[i]`."""

    start: int
    step_seconds: int
    steps: int
    step_of: Ints
    zone: tzinfo  # in which to word times, so that they look as in the file
    by_clock: bool  # some stamps have no offset, so a wrong zone may be behind a fault
    used: slice  # the steps that the run uses
    spread: int = 1  # the most steps that one reading of the file went into

    def moment(self, seconds: int) -> str:
        return datetime.fromtimestamp(int(seconds), self.zone).isoformat(sep=" ")

    def clock(self, step: int) -> str:
        return self.moment(self.start + int(step) * self.step_seconds)

    def in_run(self, steps: Ints) -> Bools:
        return (steps >= self.used.start) & (steps < self.used.stop)

    def zone_fix(self, steps: Ints, key: str) -> FixableError | None:
        """Advice, if the faulty `steps` start with the one hour that a change of clocks leaves."""
        run = int(np.argmax(np.diff(steps, append=-1) != 1)) + 1
        that_day = (steps[(steps - steps[0]) * self.step_seconds < DAY] - steps[0]).max()
        within = that_day * self.step_seconds < 3_600 and self.step_seconds <= 3_600
        if not self.by_clock or not (run * self.step_seconds == 3_600 if key == "gaps" else within):
            return None
        first = self.start + int(steps[0]) * self.step_seconds
        # A time that ends its interval is one step later.
        local = datetime.fromtimestamp(first, self.zone).replace(tzinfo=None)
        wall = int((local - EPOCH).total_seconds()) + np.array([0, self.step_seconds])
        own = instants(wall, self.zone)
        if (own.early < own.late).any():
            zone: str | None = standard_offset(self.zone, int(wall[0]))
            why = "If the meter ignores daylight saving, set"
        else:
            zone = changing_zone(wall, back=key == "duplicates")
            why = "Clocks change then, so set the file's own zone, as in"
        if zone is None:
            return None
        return FixableError(f'{why} timezone = "{zone}". Otherwise set `{key}`.', timezone=zone)


@dataclass(frozen=True)
class Times:
    """Record `i` is stamped at the instant `seconds[codes[i]]`."""

    codes: Ints
    seconds: Ints
    step: int  # `interval`, or the commonest spacing
    at_end: bool  # of its interval
    file_zone: tzinfo  # of the stamps that give no offset
    zone: tzinfo  # as in Timeline
    by_clock: bool

    def utc_offset(self, seconds: int) -> int:
        offset = datetime.fromtimestamp(seconds, self.zone).utcoffset() or timedelta()
        return int(offset.total_seconds())

    def line(self, start: int, step: int, steps: int, step_of: Ints) -> Timeline:
        return Timeline(start, step, steps, step_of, self.zone, self.by_clock, slice(0, steps))


def file_zone(
    stamps: Stamps, names: Sequence[str], options: MeterOptions, timezone: str, notes: list[str]
) -> str:
    """The zone of the stamps that give no offset. `names` are those of the time columns."""
    if not np.isnan(stamps.offset).any():
        notes.append("read: times with their own UTC offsets")
        return options.timezone or timezone
    zones = {match[0].upper() for match in _UTC_IN_NAME.finditer(" ".join(names))}
    stated = zones.pop() if len(zones) == 1 else None
    if options.timezone or stated:
        name = options.timezone or (stated if stated and fixed_offset(stated) else "UTC")
        notes.append(f"read: clock times in {name}")
        return name
    notes.append(f"assumed: clock times are in {timezone}, as in the scenario (`timezone`)")
    return timezone


def find_times(
    stamps: Stamps,
    series: Ints,
    names: Sequence[str],
    zone_name: str,
    options: MeterOptions,
    place: Place,
    notes: list[str],
) -> Times:
    """`series` tells apart the rows that may share a time: customers and registers."""
    try:
        zone = zone_named(zone_name)
    except ValueError as error:
        raise InputError(f"{place(0)}: {error}") from None
    stamps = _elapsed_hours(stamps, zone, zone_name, place, notes)
    by_clock = bool(np.isnan(stamps.offset).any())
    step = _step(stamps, options, place)
    at_end = not options.cumulative and _side(stamps, names, step, options, place, notes) == "end"
    if at_end and not options.hold and _ends_by_old_clock(stamps, series, zone, step):
        stamps, at_end = replace(stamps, wall=stamps.wall - step), False
    codes, seconds = _to_utc(stamps, series, zone, zone_name, place, notes)
    own = by_clock or options.timezone or stamps.hour is not None
    shown = zone if own else fixed_zone(timedelta(seconds=stamps.offset[0]))
    return Times(codes, seconds, step, at_end, zone, shown, by_clock)


def _elapsed_hours(
    stamps: Stamps, zone: tzinfo, zone_name: str, place: Place, notes: list[str]
) -> Stamps:
    """Place hours that are counted from midnight, to 23 or 25 on a day when the clocks change."""
    if (hour := stamps.hour) is None:
        return stamps
    midnight = stamps.wall - hour * 3_600
    opens, closes = (instants(midnight + later, zone).early for later in (0, DAY))
    hours = (closes - opens) // 3_600
    if (extra := (hour == 25) & (hours < 25)).any():
        row = int(extra[stamps.codes].argmax())
        guess = changing_zone(midnight[extra][0] + 3_600 * np.arange(24), back=True)
        example = f', as in timezone = "{guess}"' if guess else " in `timezone`"
        raise FixableError(
            f"{place(row)}: the day has an hour 25, but clocks in {zone_name} do not go back on "
            f"it. Set the file's own zone{example}.",
            timezone=guess,
        )
    short = hour[hours == 23]
    if hour.max() < 25 and short.max(initial=0) != 23:
        return stamps
    notes.append("read: hours counted from midnight, 23 or 25 on a day when the clocks change")
    wall = opens + (hour - ((hours == 23) & (hour > 2) & (short.max(initial=0) == 24))) * 3_600
    return replace(stamps, wall=wall, offset=np.zeros(len(wall)), side="end")


def _step(stamps: Stamps, options: MeterOptions, place: Place) -> int:
    """The commonest spacing."""
    if options.interval is not None:
        return duration_seconds(options.interval)
    spacings = np.diff(np.sort(stamps.wall - np.nan_to_num(stamps.offset).astype(np.int64)))
    spacings = spacings[spacings > 0]
    if not len(spacings):
        raise FixableError(
            f"{place(0)}: every reading has this time, so their length is unknown. Set it, as in "
            'interval = "15min", or check `time_column`.',
            interval="15min",
        )
    lengths, counts = np.unique(spacings, return_counts=True)
    return int(lengths[counts.argmax()])


def _side(
    stamps: Stamps,
    names: Sequence[str],
    step: int,
    options: MeterOptions,
    place: Place,
    notes: list[str],
) -> str:
    stated = stamps.side or next(filter(None, map(stamp_side, reversed(names))), None)
    side = options.stamps or stated
    if side:
        notes.append(f"read: each time marks the {side} of its interval")
        return side
    if 1 < DAY // step < len(stamps.wall) + 5 and (
        stamps.wall.min() % DAY == step and stamps.wall.max() % DAY == 0
    ):
        raise FixableError(
            f"{place(0)}: the times run from one interval past midnight up to midnight, as they do "
            'when each marks the end of its interval. Set stamps = "end" or stamps = "start".',
            stamps="end",
        )
    notes.append("assumed: each time marks the start of its interval (`stamps`)")
    return "start"


def _ends_by_old_clock(stamps: Stamps, series: Ints, zone: tzinfo, step: int) -> bool:
    """Whether an interval that ends as the clocks change is stamped by the clock before it.

    In central Europe such a file has 02:00 in spring and 03:00 twice in autumn.
    """
    naive = np.isnan(stamps.offset)
    ends, starts = instants(stamps.wall, zone), instants(stamps.wall - step, zone)
    if (naive & ends.skipped & ~starts.skipped).any():
        return True
    closing = naive & (starts.early < starts.late) & (ends.early == ends.late)
    rows = np.flatnonzero(closing[stamps.codes])
    pairs = pd.DataFrame({"series": series[rows], "wall": stamps.wall[stamps.codes[rows]]})
    return bool(pairs.duplicated().any())


def _to_utc(
    stamps: Stamps, series: Ints, zone: tzinfo, zone_name: str, place: Place, notes: list[str]
) -> tuple[Ints, Ints]:
    """Each row's code, and the instant of each code."""
    naive, local = np.isnan(stamps.offset), instants(stamps.wall, zone)
    skipped = naive & local.skipped
    if skipped.any():
        row = int(skipped[stamps.codes].argmax())
        wall = int(stamps.wall[stamps.codes[row]])
        raise FixableError(
            f"{place(row)}: clocks in {zone_name} skip {pd.Timestamp(wall, unit='s')}. If the "
            f'meter ignores daylight saving, set timezone = "{standard_offset(zone, wall)}".',
            timezone=standard_offset(zone, wall),
        )
    stated = stamps.wall - np.nan_to_num(stamps.offset).astype(np.int64)
    seconds = np.where(naive, local.early, stated)
    twice = naive & (local.early < local.late)
    if not twice.any():
        return stamps.codes, seconds
    rows = np.flatnonzero(twice[stamps.codes])
    one = stamps.wall[stamps.codes[series == series[rows[0]]]]
    newest_first = bool(np.sign(np.diff(one)).sum() < 0)
    late = second_pass(stamps.wall[stamps.codes[rows]], series[rows], newest_first=newest_first)
    notes.append(
        f"assumed: where clocks in {zone_name} go back, the rows of the repeated hour are in "
        + ("reverse order of time" if newest_first else "order of time")
    )
    codes = stamps.codes.copy()
    moved, fresh = np.unique(codes[rows[late]], return_inverse=True)
    codes[rows[late]] = len(seconds) + fresh
    emptied = np.setdiff1d(moved, codes[rows[~late]])
    seconds[emptied] = local.late[emptied]
    return codes, np.concatenate([seconds, local.late[moved]])


def stated_lengths(
    body: Body, end: Sequence[int], stamps: Stamps, times: Times, options: MeterOptions, day: date
) -> Ints | None:
    """How long each row lasts, if the columns `end` say so and the rows are not all one step."""
    if not end or options.cumulative or times.at_end:
        return None
    try:
        ends = read_stamps(body, end, options, day, [], days=False)
    except InputError:
        return None
    starts, local = times.seconds[times.codes], instants(ends.wall, times.file_zone)
    stated = ends.wall - np.nan_to_num(ends.offset).astype(np.int64)
    early, late = (
        np.where(np.isnan(ends.offset), side, stated)[ends.codes] - starts
        for side in (local.early, local.late)
    )
    lengths = np.where(early > 0, early, late)
    by_clock = ends.wall[ends.codes] - stamps.wall[stamps.codes]
    # An end may be by the clock before it changed, a time of day alone, or the last minute.
    lengths = np.where(np.abs(by_clock - times.step) <= 60, by_clock, lengths)
    lengths += DAY * ((lengths <= 0) & (len(end) > 1))
    lengths += np.select([lengths % 60 == 59, lengths % 300 == 240], [1, 60]) * (times.step > 240)
    # A row across a change of clocks that the zone lacks shows a wrong zone, not a long reading.
    odd = np.isin((lengths - times.step) % DAY, (3_600, DAY - 3_600))
    for wall in np.unique(stamps.wall[stamps.codes[odd]])[:50]:
        if any(changing_zone(wall + np.array([0, times.step]), back=way) for way in (False, True)):
            lengths[odd & (stamps.wall[stamps.codes] == wall)] = times.step
    if (np.abs(lengths - times.step) <= times.step / 10).all() or (lengths <= 0).any():
        return None
    # Most ends must be starts. Otherwise the column is of something else, such as a contract.
    return lengths if 2 * np.isin(starts + lengths, starts).sum() >= len(starts) - 1 else None
