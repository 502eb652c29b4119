"""Reading a meter file or DataFrame from end to end, and finding all its faults in one go."""

from collections.abc import Callable, Collection
from dataclasses import replace
from datetime import date
from functools import partial
from pathlib import Path

import pandas as pd
from pydantic import ValidationError

from simulator.errors import InputError, listing
from simulator.files.faults import FixableError, RowError
from simulator.loads.axis import TimeAxis, duration_text
from simulator.loads.meters.collect import Setting, another_table, collect
from simulator.loads.meters.formats import OPENING_KEYS, open_file
from simulator.loads.meters.layout import Layout, find_layout
from simulator.loads.meters.limits import refuse_many_rows
from simulator.loads.meters.options import MeterOptions
from simulator.loads.meters.readings import Readings
from simulator.loads.meters.rows import Rows, choose_rows
from simulator.loads.meters.series import to_readings
from simulator.loads.meters.source import Source, open_frame
from simulator.loads.meters.timeline import Timeline
from simulator.loads.meters.values import Columns, choose_columns, unmatched

Within = Callable[[TimeAxis], TimeAxis | None]

_MOST_FAULTS = 12
_KINDS = ("warning", "read", "assumed", "ignored")


def read_meters(
    source: Path | pd.DataFrame,
    options: MeterOptions,
    *,
    timezone: str,
    wanted: Collection[str],
    day: date = date(2016, 1, 1),
    within: Within = lambda own: None,
) -> Readings:
    """Read the one series that `options` select, or else those named as the `wanted` nodes.

    `timezone` is the scenario's. It applies to times with no offset, unless `options` has one.
    Times with no date fall on `day`. Given the file's own axis, `within` gives the run's; gaps,
    blanks and duplicates outside that are no fault, and the readings are then cut to it.

    After a fault that a key settles, reading starts again with that key, to find the next.
    """
    faults: list[str] = []
    table = None
    for _ in range(_MOST_FAULTS):
        try:
            if isinstance(source, pd.DataFrame):
                table = open_frame(source, options)
            elif table is None:
                table = open_file(Path(source), options, day)
            keyed = options.model_copy(update=table.keys)
            narrow = partial(_narrow, within, timezone, bool(options.cumulative))
            readings = _read(table, keyed, wanted, Setting(timezone, day, narrow))
        except InputError as error:
            faults += [str(error)] * (str(error) not in faults)
            if (fixed := _with_fix(options, error)) is None:
                break
            if any(getattr(options, key) != getattr(fixed, key) for key in OPENING_KEYS):
                table = None
            options = fixed
        else:
            if not faults:
                return readings
            break
    if len(faults) == 1:
        raise InputError(faults[0])
    lines = "".join(f"\n    {number}. {text}" for number, text in enumerate(faults, 1))
    raise InputError(f"{len(faults)} faults, each found with those above it settled:{lines}")


def _with_fix(options: MeterOptions, error: InputError) -> MeterOptions | None:
    if not isinstance(error, FixableError):
        return None
    given = options.model_dump(include=options.model_fields_set & set(MeterOptions.model_fields))
    keys = given | error.keys
    if isinstance(narrower := error.keys.get("where"), dict):
        keys["where"] = (options.where or {}) | narrower
    if error.keys.get("cumulative"):
        keys |= {"gaps": "interpolate", "blanks": "gap"} if options.fills_with_use else {}
    try:
        return None if keys == given else MeterOptions(**keys)
    except ValidationError:
        return None


def _narrow(within: Within, timezone: str, totals: bool, line: Timeline) -> Timeline:
    """Mark the steps that the run uses. Running totals need one reading more."""
    own = TimeAxis(line.start, line.step_seconds, line.steps - totals, timezone)
    run = within(own)
    if run is None or run.start < own.start or run.end > own.end:
        return line
    first = (run.start - own.start) // own.step_seconds
    return replace(line, used=slice(first, -((own.start - run.end) // own.step_seconds) + totals))


def _read(
    table: Source, options: MeterOptions, wanted: Collection[str], setting: Setting
) -> Readings:
    notes = list(table.notes)
    layout = find_layout(table, options, wanted)
    columns = choose_columns(table, layout, options, wanted, notes)
    if columns.nodes and options.customer_column is None and options.customer is None:
        layout = replace(layout, customer=None)
    refuse_many_rows(table, layout, columns.all, len(columns.nodes or [None]), options)
    try:
        body = table.load([*layout.texts, *columns.away], sorted(set(columns.amounts)))
        notes += body.notes
        rows = choose_rows(table, body, layout, options, wanted, notes)
    except RowError as error:
        for other in table.later_tables():
            if not other.same_header:
                raise FixableError(f"{error} {another_table(other.line)}", table=1) from None
        raise FixableError(
            f'{error} To leave out such rows, set bad_rows = "skip".', **error.keys
        ) from None
    names, selected = _names(table, layout, columns, rows, options, wanted, notes)
    collected = collect(table, layout, columns, rows, options, setting, notes)
    if layout.day:
        columns = Columns((0,))
    found = to_readings(*collected, columns, options, table.label, notes)
    axis = replace(found.axis, timezone=setting.timezone)
    summary = (
        f"read: {len(names):,} series of {axis.steps:,} steps of {duration_text(axis.step_seconds)}"
        f", from {axis.clock(axis.start)} to {axis.clock(axis.end)}, with "
        f"{found.power.sum() * axis.step_hours * 1e3:,.3f} kWh in all"
    )
    notes = sorted(dict.fromkeys(notes), key=lambda note: _KINDS.index(note.partition(":")[0]))
    return replace(found, axis=axis, names=names, selected=selected, notes=(summary, *notes))


def _names(
    table: Source,
    layout: Layout,
    columns: Columns,
    rows: Rows,
    options: MeterOptions,
    wanted: Collection[str],
    notes: list[str],
) -> tuple[tuple[str, ...], bool]:
    """The name of each series, and whether it is one that the options select."""
    if columns.nodes and rows.customers:
        raise InputError(
            f"{table.label}: both its columns and its customers are named as nodes. Choose the "
            "readings with `column`, or one customer with `customer`."
        )
    if matched := columns.nodes or rows.customers:
        return matched, False
    if options.customer is not None:
        return (options.customer,), True
    if options.column is not None:
        return (" + ".join(table.header[at] for at in columns.added),), True
    if len(wanted) == 1:
        notes.append(f"assumed: the only series is the load of node {listing(map(repr, wanted))}")
        return tuple(wanted), False
    if layout.day:  # there is no column to name
        return ("load",), True
    raise unmatched(table, columns.added, wanted)
