"""Which columns of a meter file hold its times."""

import re

from simulator.errors import InputError, listing
from simulator.files.delimited import fold
from simulator.files.faults import FixableError, toml
from simulator.loads.meters.counted import as_counts, counted_times
from simulator.loads.meters.dates import is_clock, parse_clock, split_stamp
from simulator.loads.meters.options import MeterOptions, as_tuple
from simulator.loads.meters.source import Source

_START_WORDS = {"start", "starting", "begin", "beginning", "from", "van", "vanaf", "von", "début"}
_END_WORDS = {"end", "ending", "ended", "to", "until", "tot", "bis", "ende", "eind", "fin"}
_TIME_NAME = re.compile(r"time|date|epoch|unix|zeit|tijd|datum|^ts?$")
_HOUR_NAME = re.compile(r"(hour|hr|time|uur|stunde|heure|hora)([ _]?(ending|beginning|start|end))?")
_PERIOD_NAME = re.compile(r"(settlement|trading)?[ _]?(period[eo]?|slot|half[ _-]?hour|quarter)")
CUSTOMER_NAME = re.compile(
    r"(customer|client|consumer|household|house|home|meter|node|bus|site|user|klant|kunde)"
    r"[ _-]?(id|no\.?|nr|number|name)?|id|name|ean|nmi|mpan|lclid"
)


def stamp_side(header: str) -> str | None:
    """The side of the interval, "start" or "end", if a time column's name gives it."""
    words = set(re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", header).casefold()))
    words |= {word.removesuffix("time").removesuffix("date") for word in words}
    return "start" if words & _START_WORDS else "end" if words & _END_WORDS else None


def time_columns(source: Source, options: MeterOptions, values: set[int]) -> tuple[int, ...]:
    if options.time_column is not None:
        return tuple(map(source.position, as_tuple(options.time_column)))
    header = source.header
    free = [at for at in range(len(header)) if at not in values]
    dated = [at for at in free if _holds_dates(source, at)]
    if not dated:
        named = [at for at in free if _TIME_NAME.search(fold(header[at]))]
        clocks = [at for at in named if _holds_clocks(source, at)]
        if len(named) == 2 and len(clocks) == 1:
            return tuple(sorted(named, key=clocks.__contains__))
        if len(named) == 1:
            return (named[0],)
        fault = f"{source.label}: no column of dates was found among {listing(map(repr, header))}."
        for at in (*named, *free[:50]):
            counts = as_counts(source.cells(at))
            moving = counts is not None and len(set(counts)) > 1 and counted_times(counts)
            if moving or _holds_clocks(source, at):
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
        rank = (timed or bool(clock), stamp_side(header[at]) != "end", exact)
        candidates.append(((*rank, stamp_side(header[at]) == "start"), columns))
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


def end_columns(source: Source, time: tuple[int, ...], free: list[int]) -> tuple[int, ...]:
    if stamp_side(source.header[time[-1]]) == "end":
        return ()
    ends = [at for at in free[:50] if stamp_side(source.header[at]) == "end"]
    dates = [at for at in ends if _holds_dates(source, at)]
    clocks = [at for at in ends if at not in dates and _holds_clocks(source, at)]
    if len(time) == 2 and clocks:
        return (*dates, time[0])[0], clocks[0]
    return tuple(dates[:1]) if len(time) == 1 else ()


def _holds_dates(source: Source, column: int) -> bool:
    cells = source.cells(column)
    if not any(map(split_stamp, cells[:3])) or CUSTOMER_NAME.fullmatch(fold(source.header[column])):
        return False
    return source.mostly(column, split_stamp)


def _holds_clocks(source: Source, column: int) -> bool:
    if _PERIOD_NAME.fullmatch(fold(source.header[column])) and "12" in source.cells(column):
        return source.mostly(column, str.isdecimal)
    if _HOUR_NAME.fullmatch(fold(source.header[column])):
        return source.mostly(column, lambda cell: parse_clock(cell) or is_clock(cell))
    return any(map(is_clock, source.cells(column)[:3])) and source.mostly(column, is_clock)


def _has_offset(cell: str) -> bool:
    parts = split_stamp(cell)
    clock = parse_clock(parts[1]) if parts else None
    return clock is not None and clock[1] is not None
