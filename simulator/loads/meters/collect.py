"""From each file's rows and columns to records, and from the joined records to readings."""

import re
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from simulator.arrays import Bools, Floats, Ints
from simulator.errors import InputError, listing, plural
from simulator.files.delimited import fold
from simulator.files.faults import FixableError, RowError, toml
from simulator.files.numbers import is_number
from simulator.loads.axis import HOUR, duration_text
from simulator.loads.meters.body import Body, Labels
from simulator.loads.meters.formats import open_file
from simulator.loads.meters.layout import Layout, find_layout
from simulator.loads.meters.options import Request
from simulator.loads.meters.readings import Readings
from simulator.loads.meters.records import Records
from simulator.loads.meters.rows import ChosenRows, NoRowsError, choose_rows
from simulator.loads.meters.series import to_readings
from simulator.loads.meters.source import MeterSource, open_frame
from simulator.loads.meters.stamps import read_stamps
from simulator.loads.meters.steps import off_grid, price_lengths
from simulator.loads.meters.times import (
    Times,
    file_zone,
    find_times,
    joined_times,
    spread_days,
    stated_lengths,
    without_skipped,
)
from simulator.loads.meters.units import common_currency
from simulator.loads.meters.values import (
    EXPORT,
    Columns,
    choose_columns,
    is_gas,
    read_price_values,
    read_values,
    unmatched,
)

_KINDS = ("warning", "read", "assumed", "ignored")
_SERIES_NAME = re.compile(
    r"entity|sensor|channel|kanal|series|device|topic|measurement|statistic|variable|parameter|"
    r"metric|circuit|register|obis|fuel|commodity|zone|area|region|node|location|country|"
    r"^(phase|feed|direction)$|(^|[ _])id$"
)
_FLAG_NAME = re.compile(
    r"quality|status|state|mode|flag|estimat|valid|tarif|rate|note|"
    r"day|time(?!.?series)|zeit|period|interval|slot|half|hour"
)
_FUEL_NAME = re.compile(r"fuel|commodity|type|service|medium|entity|sensor|channel|register")


@dataclass(frozen=True)
class _Collected:
    """What one file holds, or several."""

    records: Records
    times: Times
    columns: Columns
    names: tuple[str, ...]  # of the series
    selected: bool  # as in Readings
    currency: str


def read_request(source: Any, data_label: str, request: Request) -> Readings:
    """Read files, a DataFrame or a Series once."""
    if isinstance(source, pd.Series):
        source = source.to_frame("value" if source.name is None else source.name)
    if isinstance(source, str | Path):
        source = [source]
    files: tuple[Path, ...] = ()
    if isinstance(source, pd.DataFrame):
        parts = [_collect(open_frame(source, request, data_label), request)]
    elif isinstance(source, list | tuple) and source and isinstance(source[0], str | Path):
        files = tuple(map(Path, source))
        parts = _collect_files(files, request)
    else:
        kind = type(source).__name__
        raise InputError(f"`data` is a {kind}. Give a pandas DataFrame or Series, with times.")
    whole = parts[0] if len(parts) == 1 else _joined(parts, request)
    found = to_readings(whole.records, whole.times, whole.columns, request)
    axis, power = found.axis, found.power
    amount = f"{power.sum() * axis.step_hours * 1e3:,.3f} kWh in all"
    if request.prices:
        amount = f"a mean of {power.mean():,.6g} per MWh"
    summary = (
        f"read: {len(whole.names):,} series of {axis.steps:,} steps of "
        f"{duration_text(axis.step_seconds)}, from {axis.clock(axis.start)} to "
        f"{axis.clock(axis.end)}, with {amount}"
    )
    notes = sorted(dict.fromkeys(request.notes), key=lambda n: _KINDS.index(n.partition(":")[0]))
    found = replace(found, names=whole.names, selected=whole.selected, currency=whole.currency)
    return replace(found, notes=(summary, *notes), files=files)


def _collect_files(files: tuple[Path, ...], request: Request) -> list[_Collected]:
    parts, faults = [], []
    for path in files:
        try:
            parts.append(_collect(open_file(path, request), request))
        except NoRowsError as error:
            request.note(f"ignored: {path}, which has none of the wanted rows")
            faults.append(error)
    if not parts:
        raise faults[0]
    return parts


def _collect(source: MeterSource, request: Request) -> _Collected:
    request = request.but(**source.keys)
    layout = find_layout(source, request)
    columns = choose_columns(source, layout, request)
    if columns.nodes and request.customer_column is None and request.customer is None:
        layout = replace(layout, customer=None)
    try:
        body = source.load([*layout.texts, *columns.away], sorted(set(columns.amounts)))
        rows = choose_rows(source, body, layout, request)
    except RowError as error:
        for other in source.later_tables():
            if not other.same_header:
                raise FixableError(f"{error} {_another_table(other.line)}", table=1) from None
        raise FixableError(
            f'{error} To leave out such rows, set bad_rows = "skip".', **error.keys
        ) from None
    names = _names(source, layout, columns, rows, request)

    request.note(f"read: times from {' and '.join(map(source.title, layout.time))}")
    currency, energy = "", np.zeros((1, len(columns.all)), dtype=bool)
    if request.prices:
        values, currency = read_price_values(source, rows.body, layout, columns, request)
    else:
        values, energy = read_values(source, rows.body, layout, columns, request)
    body, day = rows.body, layout.day
    records = _records(source, layout, columns, rows, values, energy)
    if not (day or request.cumulative) and _ends_in_total(records):
        request.note(f"ignored: the total of the readings above it, at {body.place(len(body) - 1)}")
        above = np.arange(len(body)) < len(body) - 1
        records, body = records.take(np.flatnonzero(above)), body.keep(above)

    time_names = [source.header[at] for at in layout.time]
    stamps = read_stamps(body, layout.time, request, days=day is not None)
    marks = [text for at in layout.zones for text in body.labels(at).values if text.isalpha()]
    marks += re.findall(r"[A-Z/]+\)?$", body.first(layout.time[-1]))  # at the end of a range
    zone = file_zone(stamps, time_names + marks, request)
    if day:  # a row for each day has cells for the hour that the clocks skip, as may prices
        empty = np.nan_to_num(records.values[:, 0]) == 0
        stamps, kept = without_skipped(spread_days(stamps, day, body), empty, zone, request)
        records = records.take(kept)
        request = request.but(stamps=None, interval=f"{day.step_seconds}s", notes=[])
    elif request.prices and stamps.elapsed is None:
        stamps, kept = without_skipped(stamps, np.isnan(values[:, 0]), zone, request)
        records, body = records.take(kept), body.keep(np.isin(np.arange(len(body)), kept))
    times = find_times(stamps, records, time_names, zone, request)
    if not day:
        _check_labels(source, _unused(layout, columns), body, records, times, request)
        times = replace(times, lengths=stated_lengths(body, layout, stamps, times, request))
    if request.prices and times.lengths is None and not (request.hold or request.interval):
        times = replace(times, lengths=price_lengths(times))
    return _Collected(records, times, Columns((0,)) if layout.day else columns, *names, currency)


def _names(
    source: MeterSource, layout: Layout, columns: Columns, rows: ChosenRows, request: Request
) -> tuple[tuple[str, ...], bool]:
    """The name of each series, and whether it is one that the keys select."""
    if columns.nodes and rows.customers:
        raise InputError(
            f"{source.label}: both its columns and its customers are named as nodes. Choose the "
            "readings with `column`, or one customer with `customer`."
        )
    if matched := columns.nodes or rows.customers:
        return matched, False
    if request.customer is not None:
        return (request.customer,), True
    if request.column is not None or request.prices:
        return (" + ".join(source.header[at] for at in columns.added),), True
    if len(request.wanted) == 1 and request.matching == "nodes":
        request.note(f"assumed: the only series is the load of node {request.wanted[0]!r}")
        return request.wanted, False
    if layout.day:  # there is no column to name
        return ("load",), True
    raise unmatched(source, columns.added, request)


def _ends_in_total(records: Records) -> bool:
    """Whether the last row, whatever its time, is the sum of the other energies of its series."""
    if not records.energy[-1, 0]:
        return False
    own = records.values[records.series == records.series[-1], 0]
    parts = int(np.count_nonzero(own[:-1] > 0))
    return parts > 4 and bool(np.isclose(own[-1], np.nansum(own[:-1]), rtol=1e-3, atol=0))


def _records(
    source: MeterSource,
    layout: Layout,
    columns: Columns,
    rows: ChosenRows,
    values: Floats,
    energy: Bools,
) -> Records:
    """A record for each row, or for each cell of a row that holds a day."""
    body, customer, register = rows.body, rows.customer, rows.register
    per_row, titles = 1, tuple(map(source.title, columns.all))
    if layout.day:
        per_row, titles = len(columns.added), ()
        customer, register = customer.repeat(per_row), register.repeat(per_row)
        values, energy = values.reshape(-1, 1), np.broadcast_to(energy, values.shape).reshape(-1, 1)

    def place(record: int, column: int | None) -> str:
        row, at = divmod(record, per_row)
        return body.place(row, None if column is None else columns.all[at + column])

    def told_apart(first: int, second: int, many: bool) -> FixableError | None:
        lines = body.lines[[first // per_row, second // per_row]]
        for table in source.later_tables() if many else ():
            if lines[0] < table.line <= lines[1]:
                return FixableError(_another_table(table.line), table=1)
        unused = _unused(layout, columns)
        worded = [at for at in unused if source.cells(at) and not source.mostly(at, _is_measured)]
        for column, labels in _labels(source, worded, body):
            one, other = labels[first // per_row], labels[second // per_row]
            if one != other and len(labels.values) * 2 <= len(body):
                opening = "The two rows differ in"
                return _choose_rows(opening, source.key_for(column), labels, one, other)
        return None

    names = rows.customers, rows.registers, rows.signs, titles
    origin = np.arange(len(values), dtype=np.int32)
    return Records(
        source.label, values, energy, customer, register, origin, *names, place, told_apart
    )


def _another_table(line: int) -> str:
    return f"Another table starts at line {line}. Choose one, as in table = 1."


def _unused(layout: Layout, columns: Columns) -> list[int]:
    return [at for at in layout.spare[:50] if at not in columns.all and at not in layout.end]


def _is_measured(cell: str) -> bool:
    return is_number(cell) and not cell.isdigit()


def _labels(source: MeterSource, columns: list[int], body: Body) -> list[tuple[int, Labels]]:
    """Further columns, for the rows of `body`. The file is parsed again, if there are any."""
    if not columns:
        return []
    try:
        more = source.load(columns, [])
    except InputError:  # rows may leave out columns that are not used
        return []
    more = more.keep(np.isin(more.lines, body.lines))
    return [(at, more.labels(at)) for at in columns] if len(more) == len(body) else []


def _choose_rows(opening: str, name: str, labels: Labels, one: str, other: str) -> FixableError:
    """Advice to keep the rows like `one` or like `other`, whichever is more like a load."""
    one, other = sorted((one, other), key=lambda text: is_gas(text) or bool(EXPORT.search(text)))
    words = set(one.split()) - set(other.split())  # which all the tariffs of import share
    alike = [value for value in labels.values if words and words <= set(value.split())]
    kept = alike if 1 < len(alike) <= 8 else one
    return FixableError(
        f"{opening} {name!r}, which holds {listing(map(repr, labels.values))}. Choose rows, as in "
        f"where = {{ {toml(name)} = {toml(kept)} }}, or if those are a meter file's customers, set "
        f"customer_column = {toml(name)}.",
        where={name: kept},
    )


def _check_labels(
    source: MeterSource,
    unused: list[int],
    body: Body,
    records: Records,
    times: Times,
    request: Request,
) -> None:
    """Look in unused columns of text for signs that the rows are of several sensors, or of gas."""
    uneven = off_grid(times.seconds, times.step, loose=request.interval is not None)[1].any()
    named, worded = [], []
    for at in unused:
        name, cells = fold(source.header[at]), set(source.cells(at))
        if not cells or _FLAG_NAME.search(name):
            continue
        telling = uneven or len(cells) > 1 or any(map(is_gas, cells))
        # Whole numbers under "Channel" are labels, but under "Channel 2" they are readings.
        numbered = _SERIES_NAME.fullmatch(name) or name.endswith("id")
        is_reading = _is_measured if numbered else is_number
        if _SERIES_NAME.search(name) and not any(map(is_reading, cells)):
            named.append(at)
        elif telling and not any(map(is_number, cells)):
            worded.append(at)
    if not (found := _labels(source, named + worded, body)):
        return
    order, same_series, same_time = _in_order(records, times)
    if request.duplicates == "refuse" and (same_series & same_time).any():
        return  # their refusal gives the same advice
    for column, labels in found:
        name = source.key_for(column)
        if not request.prices and (gas := next(filter(is_gas, labels.values), None)):
            doubt = (
                f"{body.place(labels.first_row(labels.values.index(gas)), column)}: {gas!r} seems "
                f"to mean gas, not electricity. Check the file, or choose the rows to read by "
                f"naming {name!r} in `where`."
            )
            if _FUEL_NAME.search(fold(name)):  # unlike an address or a supplier
                raise InputError(doubt)
            request.note(f"warning: {doubt}")
        if request.duplicates == "sum":
            if 0 < len(exports := list(filter(EXPORT.search, labels.values))) < len(labels.values):
                request.note(
                    f'warning: in {source.label}, duplicates = "sum" adds {exports[0]!r} to the '
                    "load. To take it off, use `where` and `subtract_where`."
                )
            continue
        switches = np.flatnonzero(same_series & (np.diff(labels.codes[order]) != 0))
        # Tariffs hold on one grid for hours at a time, and bills never come back. Sensors do.
        rarer = len(body) - np.bincount(labels.codes).max()  # one sensor may report far more often
        side_by_side = 2 * len(switches) >= (rarer if uneven else len(body))
        recurring = len(switches) > len(labels.values) and 2 * len(labels.values) <= len(body)
        if not (side_by_side and recurring):
            continue
        one, other = (labels[row] for row in order[switches[0] : switches[0] + 2])
        opening = f"{source.label}: several series would be blended into one. Their rows differ in"
        fault = _choose_rows(opening, name, labels, one, other)
        one_after_another = np.count_nonzero(np.diff(labels.codes)) < len(labels.values)
        row_by_row = times.step <= HOUR and len(switches) >= 0.9 * len(body)
        if column in named or one_after_another or (row_by_row and len(labels.values) < 4):
            raise fault
        request.note(f"warning: {fault}".replace("would be", "may be", 1))


def _in_order(records: Records, times: Times) -> tuple[Ints, Bools, Bools]:
    """The records by series and time, and which share their series and their time with the next."""
    order = np.lexsort((times.each, records.series))
    return order, np.diff(records.series[order]) == 0, np.diff(times.each[order]) == 0


def _joined(parts: list[_Collected], request: Request) -> _Collected:
    """Several files as if their rows were in one."""
    first, files = parts[0], [part.records for part in parts]
    by_row = bool(first.records.customers)
    label = f"{files[0].label} with {plural(len(files) - 1, 'more file')}"
    for part, own in zip(parts, files, strict=True):
        if part.columns.nodes != first.columns.nodes or bool(own.customers) != by_row:
            raise InputError(
                f"{own.label} holds {listing(map(repr, part.names))}, but {files[0].label} holds "
                f"{listing(map(repr, first.names))}. Files are joined in time, so give those with "
                "other series an entry of their own."
            )
    file_of = np.repeat(np.arange(len(files)), [len(own.values) for own in files])
    origin = np.concatenate([own.origin for own in files])

    def told_apart(one: int, other: int, many: bool) -> FixableError | None:
        if file_of[one] == file_of[other]:
            return files[file_of[one]].told_apart(origin[one], origin[other], many)
        advice = "If each file has a series of its own, narrow `file`. Otherwise set"
        return FixableError(f'{advice} duplicates = "first".', duplicates="first") if many else None

    customers, customer = _recoded([(own.customers or ("",), own.customer) for own in files])
    registers, register = _recoded([(own.registers, own.register) for own in files])
    signs = {name: own.signs[at] for own in files for at, name in enumerate(own.registers)}
    records = Records(
        label=label,
        values=np.concatenate([own.values for own in files]),
        energy=np.concatenate([np.broadcast_to(own.energy, own.values.shape) for own in files]),
        customer=customer,
        register=register,
        origin=np.arange(len(origin)),
        customers=customers if by_row else (),
        registers=registers,
        signs=np.array([signs[name] for name in registers]),
        titles=files[0].titles,
        place=lambda record, column: files[file_of[record]].place(origin[record], column),
        told_apart=told_apart,
    )
    times = joined_times([part.times for part in parts], request)
    order, same_series, same_time = _in_order(records, times)
    switches = same_series & (np.diff(file_of[order]) != 0)
    interleaved = np.count_nonzero(switches & ~same_time) - np.count_nonzero(switches & same_time)
    if interleaved > len(files) * len(customers) * len(registers):
        raise InputError(
            f"{label}: the files cover the same period, so their series would be blended into "
            "one. Give each an entry of its own."
        )
    currency = common_currency(part.currency for part in parts)
    names = records.customers or first.names
    return replace(first, records=records, times=times, names=names, currency=currency)


def _recoded(parts: list[tuple[tuple[str, ...], Ints]]) -> tuple[tuple[str, ...], Ints]:
    """The names in all the parts, and the parts' codes as positions among those."""
    names = pd.Index(list(dict.fromkeys(name for own, _ in parts for name in own)), dtype=object)
    return tuple(names), np.concatenate([names.get_indexer(own)[codes] for own, codes in parts])
