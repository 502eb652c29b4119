"""Placing each row of a meter file on one regular axis in UTC."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from datetime import datetime, timedelta, tzinfo
from datetime import timezone as fixed_zone
from math import gcd

import numpy as np
import pandas as pd

from simulator.arrays import Ints
from simulator.errors import InputError
from simulator.loads.axis import duration_seconds, duration_text
from simulator.loads.meters.clock import (
    DAY,
    fixed_offset,
    instants,
    second_pass,
    standard_offset,
    zone_named,
)
from simulator.loads.meters.layout import stamp_side
from simulator.loads.meters.options import MeterOptions
from simulator.loads.meters.stamps import Stamps

_UTC_IN_NAME = re.compile(r"(?<![a-z])(?:utc|gmt)(?![a-z])(\s*[+-]\d\d?(?::\d\d)?)?", re.IGNORECASE)

Place = Callable[[int], str]


@dataclass(frozen=True)
class Timeline:
    """Row `i` is the reading for step `step_of[i]`."""

    start: int
    step_seconds: int
    steps: int
    step_of: Ints
    zone: tzinfo  # in which to word times, so that they look as in the file
    by_clock: bool  # some stamps have no offset, so a wrong zone may be behind a fault

    def clock(self, step: int) -> str:
        moment = datetime.fromtimestamp(self.start + int(step) * self.step_seconds, self.zone)
        return moment.isoformat(sep=" ")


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


def find_timeline(
    stamps: Stamps,
    series: Ints,
    names: Sequence[str],
    zone_name: str,
    options: MeterOptions,
    place: Place,
    notes: list[str],
) -> Timeline:
    """`series` tells apart the rows that may share a time: customers and registers."""
    try:
        zone = zone_named(zone_name)
    except ValueError as error:
        raise InputError(f"{place(0)}: {error}") from None
    by_clock = bool(np.isnan(stamps.offset).any())
    step = _step(stamps, options, place)
    at_end = not options.cumulative and _side(stamps, names, step, options, place, notes) == "end"
    if at_end and _ends_by_old_clock(stamps, series, zone, step):
        stamps, at_end = replace(stamps, wall=stamps.wall - step), False
    codes, seconds = _to_utc(stamps, series, zone, zone_name, place, notes)
    seconds = _on_grid(codes, seconds - step * at_end, step, options, place, notes)
    start = int(seconds.min())
    steps = (int(seconds.max()) - start) // step + 1
    if not by_clock and options.timezone is None:
        zone = fixed_zone(timedelta(seconds=stamps.offset[0]))
    return Timeline(start, step, steps, ((seconds - start) // step)[codes], zone, by_clock)


def _step(stamps: Stamps, options: MeterOptions, place: Place) -> int:
    """The commonest spacing."""
    spacings = np.diff(np.unique(stamps.wall - np.nan_to_num(stamps.offset).astype(np.int64)))
    if options.interval is not None:
        return duration_seconds(options.interval)
    if not len(spacings):
        raise InputError(
            f"{place(0)}: every reading has this time, so their length is unknown. Set it, as in "
            'interval = "15min", or check `time_column`.'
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
        raise InputError(
            f"{place(0)}: the times run from one interval past midnight up to midnight, as they do "
            'when each marks the end of its interval. Set stamps = "end" or stamps = "start".'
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
        raise InputError(
            f"{place(row)}: clocks in {zone_name} skip {pd.Timestamp(wall, unit='s')}. If the "
            f'meter ignores daylight saving, set timezone = "{standard_offset(zone, wall)}".'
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


def _on_grid(
    codes: Ints, seconds: Ints, step: int, options: MeterOptions, place: Place, notes: list[str]
) -> Ints:
    """Refuse uneven times. With `interval` set, move those within a tenth of it onto the grid."""
    phases, counts = np.unique(seconds % step, return_counts=True)
    if len(phases) == 1:
        return seconds
    phase = int(phases[counts.argmax()])
    if options.interval is not None:
        mark = gcd(step, 60)
        phase = round(phase / mark) * mark
    drift = (seconds - phase + step // 2) % step - step // 2
    off = np.abs(drift) > (0 if options.interval is None else min(step // 10, 300))
    if off.any():
        fix = (
            'A day with a clock change has 23 or 25 hours; set timezone = "UTC" to even them out.'
            if step % DAY == 0 and np.abs(drift).max() == 3_600
            else "Remove the row, or split the file where the spacing changes. If the times only "
            'drift by seconds, set their spacing, as in interval = "15min".'
        )
        raise InputError(
            f"{place(int(off[codes].argmax()))}: the time does not fit readings every "
            f"{duration_text(step)}. {fix}"
        )
    notes.append(f"assumed: times that drift by up to {np.abs(drift).max()} s are on the interval")
    return seconds - drift
