"""Turning the chosen rows and columns into readings in MW, each with its place in time."""

import numpy as np

from simulator.arrays import Bools, Floats, Ints
from simulator.errors import listing
from simulator.files.numbers import is_number
from simulator.loads.meters.days import spread_days
from simulator.loads.meters.layout import Layout
from simulator.loads.meters.options import MeterOptions
from simulator.loads.meters.repair import Records
from simulator.loads.meters.rows import Rows
from simulator.loads.meters.source import Source
from simulator.loads.meters.stamps import read_stamps
from simulator.loads.meters.timeline import Timeline, file_zone, find_timeline
from simulator.loads.meters.values import Columns, settle_blanks, to_megawatts


def read_records(
    table: Source,
    layout: Layout,
    columns: Columns,
    rows: Rows,
    options: MeterOptions,
    timezone: str,
    notes: list[str],
) -> tuple[Records, Timeline, bool]:
    """The readings in MW, their place in time, and whether the file gave them as energy."""
    body, day = rows.body, layout.day
    time_names = [table.header[at] for at in layout.time]
    notes.append(f"read: times from {' and '.join(_title(table, at) for at in layout.time)}")
    stamps = read_stamps(body, layout.time, options, notes, days=day is not None)
    zone = file_zone(stamps, time_names, options, timezone, notes)
    values = body.numbers(columns.all)

    # A record is a row, or in a row that holds a day, a cell.
    row_of: Ints | slice = slice(None)
    if day:
        stamps, picked = spread_days(stamps, day, zone, values, body, notes)
        row_of = picked // len(day.columns)
        timing = options.model_copy(update={"stamps": None, "interval": f"{day.step_seconds}s"})
    else:
        timing = options
    customer, register = rows.customer[row_of], rows.register[row_of]

    def row(record: int) -> int:
        return record if isinstance(row_of, slice) else int(row_of[record])

    def place(record: int) -> str:
        return body.place(row(record))

    registers = int(register.max()) + 1
    series = customer * registers + register if registers > 1 else customer
    line = find_timeline(stamps, series, time_names, zone, timing, place, [] if day else notes)
    settle_blanks(values, body, columns, options, notes)
    energy = to_megawatts(values, table, body, layout, columns, options, line.step_seconds, notes)
    if day:
        values, columns = values.reshape(-1, 1)[picked], Columns((0,))
    minus = None if rows.subtracted is None else rows.subtracted[row_of]
    if minus is not None and columns.nodes:
        values[minus] *= -1
    elif not columns.nodes:
        values = _channels(values, columns, minus)

    def differences(first: int, second: int) -> str:
        return _differences(table, layout, body.lines[[row(first), row(second)]])

    count = len(rows.customers or [None])
    return Records(values, customer, register, count, place, differences), line, energy


def _title(table: Source, column: int) -> str:
    return repr(table.header[column]) if table.header[column] else f"column {column + 1}"


def _channels(values: Floats, columns: Columns, minus: Bools | None) -> Floats:
    """Sum the columns into what is used, then what is subtracted and what is reactive, if any."""
    if values.shape[1] == 1 and minus is None:
        return values
    cuts = np.cumsum([len(columns.added), len(columns.subtracted)])
    used, subtracted, reactive = (part.sum(axis=1) for part in np.split(values, cuts, axis=1))
    if minus is not None:
        used, subtracted = np.where(minus, subtracted, used), np.where(minus, used, subtracted)
        reactive = np.where(minus, -reactive, reactive)
    parts = [used]
    parts += [subtracted] if columns.subtracted or minus is not None else []
    parts += [reactive] if columns.reactive else []
    return np.column_stack(parts)


def _differences(table: Source, layout: Layout, lines: Ints) -> str:
    """Advice, if two rows with one time differ in a column that may tell registers apart."""
    worded = [at for at in layout.spare[:50] if table.header[at] and table.cells(at)]
    worded = [at for at in worded if not table.mostly(at, _is_measured)]
    if not worded:
        return ""
    body = table.load(worded, [])
    first, second = np.searchsorted(body.lines, lines)
    for column in worded:
        labels, name = body.labels(column), table.header[column]
        if labels[first] != labels[second] and len(labels.values) * 2 <= len(body):
            return (
                f" The two rows differ in {name!r}, which holds {listing(map(repr, labels.values))}"
                f'. Choose rows, as in where = {{ "{name}" = "{labels[first]}" }}, or if those are '
                f'customers, set customer_column = "{name}". Otherwise set `duplicates`.'
            )
    return ""


def _is_measured(cell: str) -> bool:
    return is_number(cell) and not cell.isdigit()
