"""Which columns of a meter file hold its times, customers, units and whole days."""

import re
from collections import defaultdict
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from simulator.errors import InputError, listing
from simulator.files.delimited import fold, spaced
from simulator.files.faults import FixableError, toml
from simulator.files.numbers import is_number
from simulator.loads.axis import DAY
from simulator.loads.meters.options import VALUE_KEYS, Request, as_tuple
from simulator.loads.meters.source import MeterSource
from simulator.loads.meters.stamps import (
    as_counts,
    counted_times,
    is_clock,
    parse_clock,
    range_starts,
    split_stamp,
)
from simulator.loads.meters.units import is_price_unit, is_unit, split_unit, units_in_text

_UNIT_NAMES = {"unit", "units", "uom", "eenheid", "einheit", "unité", "unidad"}
_SIDE = r"(?:interval|period|hour)?(?:{})(?:date|time|stamp)*"  # words may be run together
_START = re.compile(_SIDE.format("start|starting|begin|beginning|from|van|vanaf|von|début"))
_END = re.compile(_SIDE.format("end|ending|ended|to|until|tot|bis|ende|eind|fin"))
_ZONE_NAME = re.compile(r"time.?zone|zeitzone|^tz$")
_TIME_NAME = re.compile(r"time|date|epoch|unix|zeit|tijd|datum|^ts?$")
_HOUR_NAME = re.compile(r"he|(hours?|hr|time|uur|stunde|heure|h?ora)[ _]?(end.*|begin.*|start)?")
_PERIOD_NAME = re.compile(r"(settlement|trading)?[ _]?(period[eo]?|slot|half[ _-]?hour|quarter)")
_CUSTOMER_NAME = re.compile(
    r"(customer|client|consumer|household|house|home|meter|node|bus|site|user|klant|kunde)"
    r"[ _-]?(id|no\.?|nr|number|name)?|id|name|ean|nmi|mpan|lclid"
)


@dataclass(frozen=True)
class DayColumns:
    """The columns of a row that holds a whole day."""

    columns: tuple[int, ...]
    starts: tuple[int, ...]  # seconds since midnight
    step_seconds: int
    note: str


@dataclass(frozen=True)
class Layout:
    """Column positions by role."""

    time: tuple[int, ...]  # one column, or a date and a clock time
    customer: int | None
    end: tuple[int, ...]  # as `time`, if the file also says when each reading ends
    zones: tuple[int, ...]  # text such as "CET", which names the zone of the times
    units: tuple[int, ...]
    described: tuple[int, ...]  # text with a unit in it, as in "Import (kW)"
    filters: tuple[int, ...]
    day: DayColumns | None
    spare: tuple[int, ...]  # the rest, where the readings are

    @property
    def texts(self) -> list[int]:
        roles = self.time + self.end + self.zones + self.units + self.described + self.filters
        return sorted({column for column in (*roles, self.customer) if column is not None})


def find_layout(source: MeterSource, request: Request) -> Layout:
    _check_names(source, request)
    values = {
        source.position(name) for key in VALUE_KEYS for name in as_tuple(getattr(request, key))
    }
    keys = [*(request.where or {}), *(request.subtract_where or {})]
    filters = tuple(dict.fromkeys(map(source.position, keys)))
    time = _time_columns(source, request, values)
    spare = [at for at in range(len(source.header)) if at not in time]
    day = _day_columns(source, request, time, spare)
    taken = values | set(day.columns if day else ())
    free = [at for at in spare if at not in taken]
    end = () if day else _end_columns(source, time, free)
    zones = tuple(at for at in free if _ZONE_NAME.search(fold(source.header[at])))
    if request.prices:
        units = tuple(at for at in free if source.mostly(at, is_price_unit))
        rest = tuple(at for at in spare if at not in (*end, *zones, *units, *filters))
        return Layout(time, None, end, zones, units, (), filters, day, rest)
    units = tuple(at for at in free if _holds_units(source, at))
    described = () if units else tuple(at for at in free if _describes_unit(source, at))
    layout = Layout(time, None, end, zones, units, described, filters, day, tuple(free))
    layout = replace(layout, customer=_customer_column(source, request, layout, bool(taken)))
    for column in values.intersection(layout.texts):
        raise InputError(
            f"{source.label}: column {source.header[column]!r} cannot hold both the readings and "
            "their time, customer or kind. Name another in `column`."
        )
    texts = set(layout.texts) - set(described).difference(filters, [layout.customer])
    return replace(layout, spare=tuple(at for at in spare if at not in texts))


def _check_names(source: MeterSource, request: Request) -> None:
    """Refuse a key that names no one column, with a fix that lets the next be checked."""
    for key in (*VALUE_KEYS, "time_column", "customer_column", "where", "subtract_where"):
        given = getattr(request, key)
        for name in given if isinstance(given, dict) else as_tuple(given):
            try:
                source.position(name, key)
            except FixableError as error:
                better = error.keys["name"]
                if isinstance(given, tuple):
                    better = tuple(better if own == name else own for own in given)
                fix = {} if isinstance(given, dict) else {key: better}
                raise FixableError(str(error), **fix) from None


def match_names(
    label: str, have: Sequence[str], wanted: Collection[str], *, headers: bool
) -> dict[str, int]:
    """Where each wanted name is in `have`: exactly, or else ignoring case, spaces and a unit."""
    forms: list[Callable[[str], str]] = [str, _squeeze]
    if headers:
        forms.append(lambda name: _squeeze(split_unit(name)[0]))
    found: dict[str, int] = {}
    for level, form in enumerate(forms):
        used, places, askers = set(found.values()), defaultdict(list), defaultdict(list)
        for at, name in enumerate(have):
            if name and at not in used:
                places[form(name)].append(at)
        for name in dict.fromkeys(wanted):
            if name not in found:
                askers[_squeeze(name) if level else name].append(name)
        for key in askers.keys() & places.keys():
            if len(places[key]) > 1 or len(askers[key]) > 1:
                raise InputError(
                    f"{label}: {listing(repr(have[at]) for at in places[key])} cannot be matched "
                    f"one to one with {listing(map(repr, askers[key]))}. Name each exactly as its "
                    "node, once."
                )
            found[askers[key][0]] = places[key][0]
    return {name: found[name] for name in wanted if name in found}


def _squeeze(name: str) -> str:
    """Without case and spaces, or the ".0" that a whole number gains in a column of floats."""
    return re.sub(r"^(\d+)\.0$", r"\1", fold(name).replace(" ", ""))


def _describes_unit(source: MeterSource, column: int) -> bool:
    cells = source.cells(column)
    return bool(cells) and not is_number(cells[0]) and source.mostly(column, units_in_text)


def _holds_units(source: MeterSource, column: int) -> bool:
    cells = source.cells(column)
    if fold(source.header[column]) in _UNIT_NAMES:  # may also be a flat's number
        return any(map(is_unit, cells)) or not any(re.search(r"\d", cell) for cell in cells)
    return bool(cells) and all(len(cell) > 1 and is_unit(cell) for cell in cells)


def _counts_or_measures(source: MeterSource, column: int, time: tuple[int, ...]) -> bool:
    """Whether a column named "id" or "house" numbers the rows, or holds readings."""
    cells = source.cells(column)
    if not all(map(is_number, cells)):
        return False
    if any(re.search(r"[.,]\d*[1-9]", cell) for cell in cells):
        return True
    stamps = [[row[at] for at in time] for row in source.sample]
    changes = sum(a != b for a, b in pairwise(cells))
    return all(a < b for a, b in pairwise(stamps)) and 2 * changes > len(cells)


def _customer_column(
    source: MeterSource, request: Request, layout: Layout, known: bool
) -> int | None:
    """`known` says that the readings' columns are known already, and not among the spare."""
    if request.customer_column is not None:
        return source.position(request.customer_column)
    nodes = set(map(_squeeze, request.wanted))
    sought = nodes if request.customer is None else {_squeeze(request.customer)}
    ranks = {}
    for at in layout.spare if known or len(layout.spare) > 1 else ():
        cells, name = source.cells(at), source.header[at]
        if _squeeze(name) in nodes or not cells:
            continue
        named = at not in layout.filters and bool(_CUSTOMER_NAME.fullmatch(fold(name)))
        if named and _counts_or_measures(source, at, layout.time):
            continue
        if named or not is_number(cells[0]):
            holds_one = any(_squeeze(cell) in sought for cell in cells)
            ranks[at] = (holds_one, named, len(set(cells)) > 1)
    best = max(ranks, key=ranks.__getitem__, default=None)
    if best is not None and any(ranks[best][:2]):
        return best
    if request.customer is not None:
        raise InputError(
            f"{source.label}: `customer` is set, but no column of customers was found among "
            f"{listing(map(repr, source.header))}. Name it in `customer_column`. If each customer "
            "has a column, use `column` instead."
        )
    return None


def stamp_side(header: str) -> str | None:
    """The side of the interval, "start" or "end", if a time column's name gives it."""
    words = re.findall(r"[^\W\d_]+", spaced(header).casefold())
    if any(map(_START.fullmatch, words)):
        return "start"
    return "end" if any(map(_END.fullmatch, words)) else None


def _time_columns(source: MeterSource, request: Request, values: set[int]) -> tuple[int, ...]:
    if request.time_column is not None:
        return tuple(map(source.position, as_tuple(request.time_column)))
    header = source.header
    free = [at for at in range(len(header)) if at not in values]
    dated = [at for at in free if _holds_dates(source, at)]
    if not dated:
        named = [at for at in free if _TIME_NAME.search(fold(header[at]))]
        clocks = [at for at in named if _holds_clocks(source, at)]
        if len(named) == 2 and len(clocks) == 1:
            return tuple(sorted(named, key=clocks.__contains__))
        if len(named) == 1 or [stamp_side(header[at]) for at in named] == ["start", "end"]:
            return (named[0],)
        fault = f"{source.label}: no column of dates was found among {listing(map(repr, header))}."
        for at in (*named, *free[:50]):
            if _holds_counted_times(source, at) or _holds_clocks(source, at):
                name = source.key_for(at)
                raise FixableError(
                    f"{fault} Name it, as in time_column = {toml(name)}.", time_column=name
                )
        raise InputError(
            f"{fault} Name it in `time_column`, with a `time_format` if its form is unusual, or "
            "check `header_row` and `delimiter`."
        )
    clocks = [at for at in free if _holds_clocks(source, at)]
    candidates = []
    for at in dated:
        parts = filter(None, map(split_stamp, source.cells(at)))
        timed = any(clock.strip("0:") for _, clock in parts)
        clock = [c for c in clocks if stamp_side(header[c]) == stamp_side(header[at])] or clocks
        nearest = sorted(clock, key=lambda c: (c < at, stamp_side(header[c]) == "end", abs(c - at)))
        columns = (at,) if timed or not clock else (at, nearest[0])
        exact = any(_has_offset(cell) for cell in source.cells(at)) or "utc" in fold(header[at])
        side = stamp_side(header[at])
        candidates.append(((timed or bool(clock), exact, side != "end", side == "start"), columns))
    top = max(rank for rank, _ in candidates)
    best = [columns for rank, columns in candidates if rank == top]
    if len({tuple(tuple(source.cells(at)) for at in columns) for columns in best}) > 1:
        names = [header[columns[0]] for columns in best]
        # The time of a reading changes from row to row, unlike that of a bill or an export.
        chosen = max(best, key=lambda columns: len(set(source.cells(columns[0]))))
        keys = [source.key_for(at) for at in chosen]
        raise FixableError(
            f"{source.label}: several columns hold dates: {listing(map(repr, names))}. Choose the "
            f"time of the readings, as in time_column = {toml(keys if keys[1:] else keys[0])}.",
            time_column=keys,
        )
    return best[0]


def _end_columns(source: MeterSource, time: tuple[int, ...], free: list[int]) -> tuple[int, ...]:
    if stamp_side(source.header[time[-1]]) == "end":
        return ()
    ends = [at for at in free[:50] if stamp_side(source.header[at]) == "end"]
    dates = [at for at in ends if _holds_dates(source, at) or _holds_counted_times(source, at)]
    clocks = [at for at in ends if at not in dates and _holds_clocks(source, at)]
    if len(time) == 2 and clocks:
        return (*dates, time[0])[0], clocks[0]
    return tuple(dates[:1]) if len(time) == 1 else ()


def _holds_dates(source: MeterSource, column: int) -> bool:
    opens_with_one = any(map(split_stamp, source.cells(column)[:3]))
    of_customers = _CUSTOMER_NAME.fullmatch(fold(source.header[column]))
    return opens_with_one and not of_customers and source.mostly(column, split_stamp)


def _holds_counted_times(source: MeterSource, column: int) -> bool:
    counts = as_counts(source.cells(column))
    return counts is not None and len(set(counts)) > 1 and counted_times(counts) is not None


def _holds_clocks(source: MeterSource, column: int) -> bool:
    if _PERIOD_NAME.fullmatch(fold(source.header[column])) and "12" in source.cells(column):
        return source.mostly(column, str.isdecimal)
    if _HOUR_NAME.fullmatch(fold(source.header[column])):
        ranges = range_starts(source.cells(column))
        return bool(ranges) or source.mostly(column, lambda c: parse_clock(c) or is_clock(c))
    return any(map(is_clock, source.cells(column)[:3])) and source.mostly(column, is_clock)


def _has_offset(cell: str) -> bool:
    parts = split_stamp(cell)
    clock = parse_clock(parts[1]) if parts else None
    return clock is not None and clock[1] is not None


def _day_columns(
    source: MeterSource, request: Request, time: tuple[int, ...], spare: list[int]
) -> DayColumns | None:
    if request.row_per_day is False:
        return None
    names = {at: split_unit(source.header[at])[0] for at in spare}
    clocked = {at: name for at, name in names.items() if is_clock(name)}
    day = _clocked_day(source, request, clocked) if len(clocked) > 1 else _numbered_day(names)
    if day is None:
        if request.row_per_day:
            raise InputError(
                f"{source.label}: row_per_day = true needs columns named by time of day, as in "
                "00:00, 00:30, or numbered in order, as in 1 to 48."
            )
        return None
    if len(clocked) < 2 and not request.row_per_day:
        parts = filter(None, map(split_stamp, source.cells(time[0])))
        if len(time) > 1 or any(clock.strip("0:") for _, clock in parts):
            return None
        raise FixableError(
            f"{source.label}: the {len(day.columns)} numbered columns could be the intervals of a "
            "day, or customers with one reading a day. Set row_per_day = true or "
            "row_per_day = false.",
            row_per_day=True,
        )
    if request.column is not None:
        raise InputError(
            f"{source.label} has a row for each day, so `column` does not apply. Remove it, and "
            "choose rows with `customer` or `where`."
        )
    return day


def _clocked_day(source: MeterSource, request: Request, names: dict[int, str]) -> DayColumns:
    ranges = range_starts(list(names.values()))
    times = [(parse_clock(name) or (-1,))[0] for name in ranges or names.values()]
    if times[-1] == 0 and (len(times) == 2 or times[0] < times[-2]):
        times[-1] = DAY
    ordered = np.sort(times)
    step = int(ordered[1] - ordered[0])
    if ordered[0] < 0 or step == 0 or (np.diff(ordered) != step).any():
        raise InputError(
            f"{source.label}: the times of day in the header ({listing(names.values(), 4)}) are "
            "not evenly spaced, or one is repeated. Give each interval one column."
        )
    side = request.stamps
    if ranges or ordered[0] == 0:
        side = "start"
    elif ordered[-1] == DAY:
        side = "end"
    if side is None or request.stamps not in (None, side):
        first, *_, last = names.values()
        advice = 'which leaves their meaning open. Set stamps = "start" or stamps = "end".'
        if side:
            advice = f'so they mark the {side} of each interval. Set stamps = "{side}".'
        raise FixableError(
            f"{source.label}: the columns run from {first} to {last}, {advice}",
            stamps=side or "start",
        )
    starts = tuple(time - step if side == "end" else time for time in times)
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
