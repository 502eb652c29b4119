"""Reading a meter file or DataFrame from end to end."""

from collections.abc import Collection
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from simulator.errors import InputError, listing
from simulator.loads.axis import TimeAxis, duration_text
from simulator.loads.meters import repair
from simulator.loads.meters.layout import Layout, find_layout
from simulator.loads.meters.limits import refuse_many_rows
from simulator.loads.meters.options import MeterOptions
from simulator.loads.meters.readings import Readings
from simulator.loads.meters.records import read_records
from simulator.loads.meters.rows import Rows, choose_rows
from simulator.loads.meters.source import Source, open_file, open_frame
from simulator.loads.meters.values import (
    Columns,
    choose_columns,
    unmatched,
)


def read_meters(
    source: Path | pd.DataFrame, options: MeterOptions, *, timezone: str, wanted: Collection[str]
) -> Readings:
    """Read the one series that `options` select, or else those named as the `wanted` nodes.

    `timezone` is the scenario's. It applies to times with no offset, unless `options` has one.
    """
    if isinstance(source, pd.DataFrame):
        table = open_frame(source, options)
    else:
        table = open_file(Path(source), options)
    notes: list[str] = []
    layout = find_layout(table, options, wanted)
    columns = choose_columns(table, layout, options, wanted, notes)
    if columns.nodes and options.customer_column is None and options.customer is None:
        layout = replace(layout, customer=None)
    refuse_many_rows(table, layout, columns, options)
    body = table.load(layout.texts, columns.all)
    notes += body.notes
    rows = choose_rows(table, body, layout, options, wanted, notes)
    names, selected = _names(table, layout, columns, rows, options, wanted, notes)

    records, line, energy = read_records(table, layout, columns, rows, options, timezone, notes)
    series = repair.arrange(records, line, options, notes).reshape(line.steps, -1)

    def name(at: int) -> str:
        return repr(names[at * len(names) // series.shape[1]])

    missing = np.asarray(np.isnan(series).reshape(line.steps, len(names), -1).any(axis=2))
    spread = np.array([repair.spread(holes, options) for holes in missing.T])
    causes = {"a running total": options.cumulative, "a filled gap": missing.any()}
    repair.fill_gaps(series, name, table.label, line, options, notes)
    if options.cumulative:
        series = repair.difference(series, name, table.label, line)
    elif energy and options.cumulative is None:
        repair.refuse_totals(series, name, table.label, line, notes)

    arranged = series.reshape(len(series), records.customers, -1)
    if columns.nodes:
        power = arranged[:, 0, :]
    elif columns.subtracted or rows.subtracted is not None:
        power = arranged[:, :, 0] - arranged[:, :, 1]
    else:
        power = arranged[:, :, 0]
    reactive = arranged[:, :, -1] if columns.reactive else None
    axis = TimeAxis(line.start, line.step_seconds, len(power), timezone)
    summary = (
        f"read: {len(names):,} series of {axis.steps:,} steps of {duration_text(axis.step_seconds)}"
        f", from {axis.clock(axis.start)} to {axis.clock(axis.end)}, with "
        f"{power.sum() * axis.step_hours * 1e3:,.3f} kWh in all"
    )
    notes.sort(key=lambda note: ("read", "assumed", "ignored").index(note.partition(":")[0]))
    why = tuple(cause for cause, holds in causes.items() if holds)
    notes.insert(0, summary)
    return Readings(axis, names, selected, power, reactive, tuple(notes), table.label, spread, why)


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
