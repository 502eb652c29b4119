"""The instant in UTC of each row of a meter file."""

import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from datetime import timedelta, tzinfo
from datetime import timezone as fixed_zone

import numpy as np
import pandas as pd

from simulator.arrays import Ints
from simulator.errors import InputError
from simulator.files.faults import FixableError
from simulator.loads.axis import duration_seconds
from simulator.loads.meters.clock import (
    DAY,
    changing_zone,
    fixed_offset,
    instants,
    second_pass,
    standard_offset,
    zone_named,
)
from simulator.loads.meters.options import MeterOptions
from simulator.loads.meters.stamps import Stamps
from simulator.loads.meters.time_columns import stamp_side
from simulator.loads.meters.timeline import Times

_UTC_IN_NAME = re.compile(r"(?<![a-z])(?:utc|gmt)(?![a-z])(\s*[+-]\d\d?(?::\d\d)?)?", re.IGNORECASE)

Place = Callable[[int], str]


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
    own = by_clock or options.timezone or stamps.elapsed is not None
    shown = zone if own else fixed_zone(timedelta(seconds=stamps.offset[0]))
    return Times(codes, seconds, step, at_end, zone, shown, by_clock)


def _elapsed_hours(
    stamps: Stamps, zone: tzinfo, zone_name: str, place: Place, notes: list[str]
) -> Stamps:
    """Place periods that are counted from midnight, for 23 or 25 hours when the clocks change."""
    if (elapsed := stamps.elapsed) is None:
        return stamps
    midnight = stamps.wall - elapsed
    opens, closes = (instants(midnight + later, zone).early for later in (0, DAY))
    if (extra := elapsed > np.maximum(closes - opens, DAY)).any():
        row = int(extra[stamps.codes].argmax())
        guess = changing_zone(midnight[extra][0] + 3_600 * np.arange(24), back=True)
        example = f', as in timezone = "{guess}"' if guess else " in `timezone`"
        raise FixableError(
            f"{place(row)}: the day has 25 hours, but clocks in {zone_name} do not go back on it. "
            f"Set the file's own zone{example}.",
            timezone=guess,
        )
    short = closes - opens < DAY
    last = elapsed[short].max(initial=0)
    if elapsed.max() <= DAY and last != DAY - 3_600:
        return stamps
    notes.append("read: periods counted from midnight, through any change of the clocks")
    # A short day may instead be numbered to the usual end, without the hour that clocks skip.
    wall = opens + elapsed - 3_600 * (short & (elapsed > 7_200) & (last == DAY))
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
