"""Turning the chosen rows and columns into records, each with its place in time."""

import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from datetime import date

import numpy as np

from simulator.arrays import Floats, Ints
from simulator.errors import InputError, listing
from simulator.files.faults import FixableError, toml
from simulator.files.numbers import is_number
from simulator.loads.meters.body import Body
from simulator.loads.meters.days import spread_days
from simulator.loads.meters.layout import Layout
from simulator.loads.meters.lengths import stated_lengths
from simulator.loads.meters.options import MeterOptions
from simulator.loads.meters.records import Records, settle_blanks
from simulator.loads.meters.rows import Rows
from simulator.loads.meters.source import Source
from simulator.loads.meters.spacing import on_grid
from simulator.loads.meters.stamps import read_stamps
from simulator.loads.meters.timeline import Timeline
from simulator.loads.meters.times import file_zone, find_times
from simulator.loads.meters.uneven import onto_steps
from simulator.loads.meters.values import Columns, read_values

_EXPORT = re.compile(
    r"export|inject|return|receiv|generat|produc|solar|einspeis|terug", re.IGNORECASE
)


@dataclass(frozen=True)
class Setting:
    """What the scenario adds to the keys of an entry."""

    timezone: str
    day: date  # of times that have no date
    narrow: Callable[[Timeline], Timeline]  # marks the steps that the run uses


def collect(
    table: Source,
    layout: Layout,
    columns: Columns,
    rows: Rows,
    options: MeterOptions,
    setting: Setting,
    notes: list[str],
) -> tuple[Records, Timeline, FixableError | None, bool]:
    """Records of mean MW or of totals in MWh, and their steps.

    Also any refusal of blanks, and whether the values are energies that were only rescaled.
    """
    body, day = rows.body, layout.day
    time_names = [table.header[at] for at in layout.time]
    notes.append(f"read: times from {' and '.join(map(table.title, layout.time))}")
    values, energy = read_values(table, body, layout, columns, options, notes)
    if not (day or options.cumulative) and energy[-1, 0] and _ends_in_total(values[:, 0], rows):
        notes.append(f"ignored: the total of the readings above it, at {body.place(len(body) - 1)}")
        body = replace(body, frame=body.frame[:-1], lines=body.lines[:-1])
        rows = replace(rows, body=body, customer=rows.customer[:-1], register=rows.register[:-1])
        values, energy = values[:-1], energy[: len(body)]
    stamps = read_stamps(body, layout.time, options, setting.day, notes, days=day is not None)
    zone = file_zone(stamps, time_names, options, setting.timezone, notes)
    cells, timing = None, options
    if day:
        stamps, cells = spread_days(stamps, day, zone, values, body, notes)
        energy = np.broadcast_to(energy, values.shape).reshape(-1, 1)[cells]
        values = values.reshape(-1, 1)[cells]
        timing = options.model_copy(update={"stamps": None, "interval": f"{day.step_seconds}s"})
    records = _records(table, layout, columns, rows, values, cells)
    records = replace(records, energy=energy)

    for hold in (options.hold, options.interval):
        timing = timing.model_copy(update={"hold": hold})
        times = find_times(
            stamps, records.series, time_names, zone, timing, records.where, [] if day else notes
        )
        lengths = stated_lengths(body, layout, stamps, times, timing, setting.day)
        if hold or lengths is not None:
            uneven = onto_steps(records, times, lengths, setting.narrow, timing, table.label, notes)
            return *uneven, False
        if placed := on_grid(records, times, setting.narrow, timing, notes):
            break
    assert placed
    records, line = placed
    blanks = settle_blanks(records, line, options, notes)
    if not options.cumulative:
        records.to_power(line.step_seconds)
    return records, line, blanks, True


def _ends_in_total(energy: Floats, rows: Rows) -> bool:
    """Whether the last row, whatever its time, is the sum of the others of its series."""
    own = energy[(rows.customer == rows.customer[-1]) & (rows.register == rows.register[-1])]
    parts = int(np.count_nonzero(own[:-1] > 0))
    return parts > 4 and bool(np.isclose(own[-1], np.nansum(own[:-1]), rtol=1e-3, atol=0))


def _records(
    table: Source, layout: Layout, columns: Columns, rows: Rows, values: Floats, cells: Ints | None
) -> Records:
    """`cells` are those that count, in a file with a row for each day."""
    body, width = rows.body, 1 if cells is None else len(columns.added)

    def place(record: int, column: int | None) -> str:
        row, at = divmod(record, width)
        return body.place(row, None if column is None else columns.all[at + column])

    def name(customer: int, registers: list[int], column: int) -> str:
        parts = [repr(rows.customers[customer])] if rows.customers else []
        if cells is None and (len(columns.all) > 1 or not parts):
            parts.append(table.title(columns.all[column]))
        if len(rows.registers) > 1 and registers:
            parts.append(f"register {listing((repr(rows.registers[at]) for at in registers), 3)}")
        return ", ".join(parts) or "the load"

    def told_apart(first: int, second: int, many: bool) -> FixableError | None:
        lines = body.lines[[first // width, second // width]]
        between = [t for t in table.later_tables() if lines[0] < t.line <= lines[1]] if many else []
        if between:
            return FixableError(another_table(between[0].line), table=1)
        return _differences(table, layout, columns, lines)

    row_of = slice(None) if cells is None else cells // width
    customer, register = rows.customer[row_of], rows.register[row_of]
    count, none = len(rows.customers or [None]), np.zeros((1, 1), dtype=bool)
    return Records(
        values, none, customer, register, cells, count, rows.signs, place, name, told_apart
    )


def another_table(line: int) -> str:
    return f"Another table starts at line {line}. Choose one, as in table = 1."


def _differences(
    table: Source, layout: Layout, columns: Columns, lines: Ints
) -> FixableError | None:
    """Advice, if two rows with one time differ in a column that may tell registers apart."""
    spare = [at for at in layout.spare[:50] if at not in columns.all and at not in layout.end]
    worded = [at for at in spare if table.cells(at) and not table.mostly(at, _is_measured)]
    try:
        body: Body | None = table.load(worded, []) if worded else None
    except InputError:  # rows may leave out columns that are not used
        return None
    if body is None:
        return None
    first, second = np.searchsorted(body.lines, lines)
    for column in worded:
        labels, name = body.labels(column), table.key_for(column)
        if labels[first] != labels[second] and len(labels.values) * 2 <= len(body):
            kept = _like(labels.values, *sorted((labels[first], labels[second]), key=_is_export))
            return FixableError(
                f"The two rows differ in {name!r}, which holds {listing(map(repr, labels.values))}"
                f". Choose rows, as in where = {{ {toml(name)} = {toml(kept)} }}, or if those are "
                f"customers, set customer_column = {toml(name)}. Otherwise set `duplicates`.",
                where={name: kept},
            )
    return None


def _like(values: list[str], one: str, other: str) -> str | list[str]:
    """The values with the words that set `one` apart from `other`, as all tariffs of import."""
    words = set(one.split()) - set(other.split())
    found = [value for value in values if words and words <= set(value.split())]
    return found if 1 < len(found) <= 8 else one


def _is_export(register: str) -> bool:
    return bool(_EXPORT.search(register))


def _is_measured(cell: str) -> bool:
    return is_number(cell) and not cell.isdigit()
