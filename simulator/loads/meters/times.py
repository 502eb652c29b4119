"""From clock times to instants: when each reading starts, and how long it lasts."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import timedelta, tzinfo
from datetime import timezone as fixed_zone
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from simulator.arrays import Bools, Ints
from simulator.errors import InputError
from simulator.files.delimited import spaced
from simulator.files.faults import FixableError
from simulator.loads.axis import DAY, duration_seconds
from simulator.loads.meters.body import Body
from simulator.loads.meters.clock import changing_zone, instants, standard_offset, zone_named
from simulator.loads.meters.layout import DayColumns, Layout, stamp_side
from simulator.loads.meters.options import Request
from simulator.loads.meters.records import Records, Timeline
from simulator.loads.meters.stamps import SECOND_DATE, Place, Stamps, read_stamps

_LOCAL_IN_NAME = {
    "CES?T|MES?Z": "Europe/Brussels",
    "EES?T": "Europe/Helsinki",
    "WET": "Europe/Lisbon",
    "BST": "Europe/London",
    "E[DP]T": "America/New_York",
    "C[DP]T": "America/Chicago",
    "P[DP]T": "America/Los_Angeles",
}
# Files use these both for winter time all year, and for the local clock.
_STANDARD_IN_NAME = re.compile(r"(?<![A-Z])(?:[ECMP]|A[ECW]|NZ)ST(?![A-Z])")
_CAISO_HOUR = re.compile(r"opr[_ ]?(?:hr|hour)", re.IGNORECASE)
_UTC_IN_NAME = re.compile(r"(?<![a-z])(?:utc|gmt)(?![a-z])(\s*[+-]\d\d?(?::\d\d)?)?", re.IGNORECASE)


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
    lengths: Ints | None = None  # of each record, in seconds, if they are known to differ

    @property
    def each(self) -> Ints:
        return self.seconds[self.codes]

    def line(self, start: int, step: int, steps: int, step_of: Ints) -> Timeline:
        return Timeline(start, step, steps, step_of, self.zone, self.by_clock, slice(0, steps))


def file_zone(stamps: Stamps, names: Sequence[str], request: Request) -> str:
    """The zone of the stamps that give no offset. `names` are the texts that may state it."""
    if not stamps.naive.any():
        request.note("read: times with their own UTC offsets")
        return request.timezone or request.scenario_zone
    if request.format == "refit" and request.timezone is None:
        return _refit_zone(stamps, request)
    text = spaced(" ".join(names)).upper()
    zones = {match[0] if match[1] else "UTC" for match in _UTC_IN_NAME.finditer(text)}
    zones |= {z for code, z in _LOCAL_IN_NAME.items() if re.search(rf"(\b|_)({code})(\b|_)", text)}
    if name := request.timezone or (zones.pop() if len(zones) == 1 else None):
        request.note(f"read: clock times in {name}")
        return name
    name = request.scenario_zone
    if (code := _STANDARD_IN_NAME.search(text)) and name == "UTC":
        request.note(f"warning: times that are marked {code[0]} are read as UTC. Set `timezone`.")
    request.note(f"assumed: clock times are in {name}, as in the scenario (`timezone`)")
    return name


def _refit_zone(stamps: Stamps, request: Request) -> str:
    """Raw REFIT keeps British clock time and the cleaned files UTC, so the data must decide."""
    london, wall = ZoneInfo("Europe/London"), np.sort(stamps.wall)
    spans_an_hour = wall[:-1][np.abs(np.diff(wall) - 3_720) <= 120] + 1_800
    jumps = instants(spans_an_hour, london).skipped.any()
    goes_back = instants(_steps_back(stamps.wall[stamps.codes]), london).repeated.any()
    local = instants(wall, london)
    if (jumps or goes_back) and not local.skipped.any():
        request.note("read: clock times in Europe/London, since they change with its clocks")
        return "Europe/London"
    if local.skipped.any() or local.repeated.any() or (local.early == wall).all():
        request.note("read: clock times in UTC")
    else:
        request.note(
            "warning: nothing in these REFIT readings shows whether their summer times are in UTC, "
            'as assumed. Set timezone = "Europe/London" for the raw files, or timezone = "UTC".'
        )
    return "UTC"


def _steps_back(wall: Ints) -> Ints:
    """The times to which rows that are otherwise in order go back by most of an hour."""
    changes = np.diff(wall)
    back = (changes >= -3_600) & (changes <= -1_800)
    return wall[1:][back][:100] if np.count_nonzero(changes < 0) < len(changes) / 4 else wall[:0]


def find_times(
    stamps: Stamps, records: Records, names: Sequence[str], zone_name: str, request: Request
) -> Times:
    """When each of the `records` is stamped. `names` are those of the time columns."""
    series, place = records.series, records.where
    try:
        zone = zone_named(zone_name)
    except ValueError as error:
        raise InputError(f"{place(0)}: {error}") from None
    _refuse_late_hour_25(stamps, names, place)
    stamps = _elapsed_hours(stamps, zone, zone_name, place, request)
    by_clock = bool(stamps.naive.any())
    step = _step(stamps, request, place)
    at_end = not request.cumulative and _side(stamps, names, step, request, place) == "end"
    if at_end and not request.hold:
        own = _commonest_spacing(stamps.stated[stamps.codes[series == series[0]]]) or step
        length = own if 2 * own <= step else step  # readings may come more often than `interval`
        if _ends_by_old_clock(stamps, series, zone, length):
            stamps, at_end = replace(stamps, wall=stamps.wall - length), False
    codes, seconds = _to_utc(stamps, series, zone, zone_name, place, request)
    if request.duplicates != "refuse" or request.hold:  # nothing else would show a wrong zone
        back = _steps_back(seconds[codes[series == series[0]]])
        if other := changing_zone(
            stamps.wall[np.isin(seconds[: len(stamps.wall)], back)], back=True
        ):
            request.note(
                f"warning: the times from {place(0)} on go back an hour when the clocks in {other} "
                "do, and the two passes are blended. If they are local, set their `timezone`."
            )
    zoned = by_clock or request.timezone or stamps.elapsed is not None
    shown = zone if zoned else fixed_zone(timedelta(seconds=stamps.offset[0]))
    return Times(codes, seconds, step, at_end, zone, shown, by_clock)


def _refuse_late_hour_25(stamps: Stamps, names: Sequence[str], place: Place) -> None:
    """Most markets count a long day's hours in order. California's calls the repeated one 25."""
    if stamps.elapsed is None or not _CAISO_HOUR.search(" ".join(names)):
        return
    if (extra := (stamps.elapsed > DAY)[stamps.codes]).any():
        raise InputError(
            f"{place(int(extra.argmax()))}: CAISO's hour 25 is the one that repeats when the "
            "clocks go back, not the day's last, so these hours are out of order. Use the file's "
            'own times, as in time_column = "INTERVALSTARTTIME_GMT".'
        )


def _elapsed_hours(
    stamps: Stamps, zone: tzinfo, zone_name: str, place: Place, request: Request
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
    request.note("read: periods counted from midnight, through any change of the clocks")
    # A short day may instead be numbered to the usual end, without the hour that clocks skip.
    wall = opens + elapsed
    if last == DAY:
        wall[short & (elapsed > 7_200)] -= 3_600
    return replace(stamps, wall=wall, offset=np.zeros(len(wall)), side="end")


def _step(stamps: Stamps, request: Request, place: Place) -> int:
    if request.interval is not None:
        return duration_seconds(request.interval)
    if (step := _commonest_spacing(stamps.stated)) is None:
        raise FixableError(
            f"{place(0)}: every reading has this time, so their length is unknown. Set it, as in "
            'interval = "15min", or check `time_column`.',
            interval="15min",
        )
    return step


def _commonest_spacing(seconds: Ints) -> int | None:
    lengths, counts = np.unique(np.diff(np.unique(seconds)), return_counts=True)
    return int(lengths[counts.argmax()]) if len(lengths) else None


def _side(stamps: Stamps, names: Sequence[str], step: int, request: Request, place: Place) -> str:
    stated = stamps.side or next(filter(None, map(stamp_side, reversed(names))), None)
    side = request.stamps or stated
    if side:
        request.note(f"read: each time marks the {side} of its interval")
        return side
    opening = np.sort(stamps.wall)[:2]  # the interval may change later on
    one_past = opening[0] % DAY in (step, np.ptp(opening)) and stamps.wall.max() % DAY == 0
    if one_past and opening[0] % DAY and 1 < DAY // step < len(stamps.wall) + 5:
        raise FixableError(
            f"{place(0)}: the times run from one interval past midnight up to midnight, as they do "
            'when each marks the end of its interval. Set stamps = "end" or stamps = "start".',
            stamps="end",
        )
    request.note("assumed: each time marks the start of its interval (`stamps`)")
    return "start"


def _ends_by_old_clock(stamps: Stamps, series: Ints, zone: tzinfo, step: int) -> bool:
    """Whether an interval that ends as the clocks change is stamped by the clock before it.

    In central Europe such a file has 02:00 in spring and 03:00 twice in autumn.
    """
    naive = stamps.naive
    ends, starts = instants(stamps.wall, zone), instants(stamps.wall - step, zone)
    if (naive & ends.skipped & ~starts.skipped).any():
        return True
    closing = naive & starts.repeated & ~ends.repeated
    rows = np.flatnonzero(closing[stamps.codes])
    pairs = pd.DataFrame({"series": series[rows], "wall": stamps.wall[stamps.codes[rows]]})
    return bool(pairs.duplicated().any())


def _to_utc(
    stamps: Stamps, series: Ints, zone: tzinfo, zone_name: str, place: Place, request: Request
) -> tuple[Ints, Ints]:
    """Each row's code, and the instant of each code."""
    naive, local = stamps.naive, instants(stamps.wall, zone)
    skipped = naive & local.skipped
    if skipped.any():
        row = int(skipped[stamps.codes].argmax())
        wall = int(stamps.wall[stamps.codes[row]])
        raise FixableError(
            f"{place(row)}: clocks in {zone_name} skip {pd.Timestamp(wall, unit='s')}. If the "
            f'meter ignores daylight saving, set timezone = "{standard_offset(zone, wall)}".',
            timezone=standard_offset(zone, wall),
        )
    seconds = np.where(naive, local.early, stamps.stated)
    twice = naive & local.repeated
    if not twice.any():
        return stamps.codes, seconds
    rows = np.flatnonzero(twice[stamps.codes])
    one = stamps.wall[stamps.codes[series == series[rows[0]]]]
    newest_first = bool(np.sign(np.diff(one)).sum() < 0)
    late = _second_pass(stamps.wall[stamps.codes[rows]], series[rows], newest_first=newest_first)
    request.note(
        f"assumed: where clocks in {zone_name} go back, the rows of the repeated hour are in "
        + ("reverse order of time" if newest_first else "order of time")
    )
    codes = stamps.codes.copy()
    moved, fresh = np.unique(codes[rows[late]], return_inverse=True)
    codes[rows[late]] = len(seconds) + fresh
    emptied = np.setdiff1d(moved, codes[rows[~late]])
    seconds[emptied] = local.late[emptied]
    return codes, np.concatenate([seconds, local.late[moved]])


def _second_pass(wall: Ints, series: Ints, *, newest_first: bool) -> Bools:
    """Which rows of a repeated hour come after the clocks went back. Rows are in file order.

    A series that steps back once holds the hour as two passes. Otherwise the hour is
    interleaved, and the first row with each time is the earlier.
    """
    second = np.zeros(len(wall), dtype=bool)
    rows = pd.DataFrame({"series": series, "night": (wall + DAY // 2) // DAY})
    for members in rows.groupby(["series", "night"]).indices.values():
        ordered = members[::-1] if newest_first else members
        back = np.flatnonzero(np.diff(wall[ordered]) < 0)
        if len(back) == 1:
            second[ordered[back[0] + 1 :]] = True
        else:
            second[ordered] = pd.Index(wall[ordered]).duplicated()
    return second


def spread_days(dates: Stamps, day: DayColumns, body: Body) -> Stamps:
    """A stamp for each cell of a file with a row for each day."""
    timed = (dates.wall % DAY != 0)[dates.codes]
    if timed.any():
        raise InputError(
            f"{body.place(int(timed.argmax()))}: a row that holds a day must start at "
            "midnight. Give the date alone, or set row_per_day = false."
        )
    width = len(day.columns)
    codes = (dates.codes[:, None] * width + np.arange(width)).ravel()
    wall = (dates.wall[:, None] + np.array(day.starts)).ravel()
    return Stamps(codes, wall, np.repeat(dates.offset, width), "start")


def without_skipped(
    stamps: Stamps, empty: Bools, zone: str, request: Request
) -> tuple[Stamps, Ints]:
    """Leave out the `empty` records for times that the clocks skip. Also gives those kept."""
    skipped = instants(stamps.wall, zone_named(zone)).skipped & stamps.naive
    unused = skipped[stamps.codes] & empty
    if unused.any():
        request.note(f"ignored: {unused.sum():,} empty cells for times that clocks in {zone} skip")
    kept = np.flatnonzero(~unused)
    codes, present = pd.factorize(stamps.codes[kept])
    return Stamps(codes, stamps.wall[present], stamps.offset[present], stamps.side), kept


def stated_lengths(
    body: Body, layout: Layout, stamps: Stamps, times: Times, request: Request
) -> Ints | None:
    """How long each row lasts, if the file says so and the rows are not all one step."""
    both = len(layout.time) == 1 and bool(SECOND_DATE.search(body.first(layout.time[0])))
    end = layout.time if both else layout.end
    if not end or layout.day or request.cumulative or times.at_end:
        return None
    try:
        ends = read_stamps(body, end, request.but(notes=[]), ends=both)
    except InputError:
        return None
    starts, local = times.each, instants(ends.wall, times.file_zone)
    early, late = (
        np.where(ends.naive, side, ends.stated)[ends.codes] - starts
        for side in (local.early, local.late)
    )
    lengths, naive = np.where(early > 0, early, late), ends.naive[ends.codes]
    by_clock = ends.wall[ends.codes] - stamps.wall[stamps.codes]
    if len(end) > 1:  # the end may be a time of day alone
        lengths[lengths <= 0] += DAY
        by_clock[by_clock <= 0] += DAY
    # An end may be by the clock before it changed, or be the interval's last minute.
    usual = (np.abs(by_clock - times.step) <= 60) | ((by_clock > 0) & (by_clock <= 3_600))
    lengths = np.where(usual & naive, by_clock, lengths)
    if times.step > 240:
        lengths += np.select([lengths % 60 == 59, lengths % 300 == 240], [1, 60])
    # A row across a change of clocks that the zone lacks shows a wrong zone, not a long reading.
    odd = naive & np.isin((lengths - times.step) % DAY, (3_600, DAY - 3_600))
    for wall in np.unique(stamps.wall[stamps.codes[odd]])[:50]:
        if any(changing_zone(wall + np.array([0, times.step]), back=way) for way in (False, True)):
            lengths[odd & (stamps.wall[stamps.codes] == wall)] = times.step
    if (np.abs(lengths - times.step) <= min(times.step / 10, 1_800)).all() or (lengths <= 0).any():
        return None
    # Most ends must be starts. Otherwise the column is of something else, such as a contract.
    return lengths if 2 * np.isin(starts + lengths, starts).sum() >= len(starts) - 1 else None


def joined_times(parts: list[Times], request: Request) -> Times:
    """The times of several files' records. Each file may have its own interval."""
    at_end, steps = all(part.at_end for part in parts), {part.step for part in parts}
    seconds, lengths = [], []
    for part in parts:
        lengths.append(
            np.full(len(part.codes), part.step) if part.lengths is None else part.lengths
        )
        seconds.append(part.each - lengths[-1] if part.at_end and not at_end else part.each)
    codes, moments = pd.factorize(np.concatenate(seconds))
    whole = replace(parts[0], codes=codes, seconds=moments, step=min(steps), at_end=at_end)
    differ = len(steps) > 1 and not (request.hold or request.cumulative)
    if differ or any(part.lengths is not None for part in parts):
        return replace(whole, lengths=np.concatenate(lengths))
    return whole
