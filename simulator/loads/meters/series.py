"""From records on their steps to whole series: gaps filled, totals differenced, parts added up."""

import numpy as np

from simulator.arrays import Bools, Floats, Ints
from simulator.errors import InputError
from simulator.files.faults import FixableError
from simulator.loads.axis import TimeAxis
from simulator.loads.meters.arrange import arrange
from simulator.loads.meters.gaps import fill_gaps, filled_reach
from simulator.loads.meters.options import MeterOptions, as_tuple
from simulator.loads.meters.readings import Readings
from simulator.loads.meters.records import Records
from simulator.loads.meters.timeline import Timeline
from simulator.loads.meters.totals import may_be_totals, refuse_total, settle_falls
from simulator.loads.meters.values import Columns


def to_readings(
    records: Records,
    line: Timeline,
    blanks: FixableError | None,
    as_read: bool,
    columns: Columns,
    options: MeterOptions,
    label: str,
    notes: list[str],
) -> Readings:
    """The readings, still to be named. The first four arguments are what `collect` gives."""
    arranged = arrange(records, line, options, notes)
    shape = arranged.values.shape[1:]
    table, hours = arranged.values.reshape(line.steps, -1), line.step_seconds / 3_600
    energy = np.broadcast_to(records.energy.all(axis=0), shape).ravel()

    def name(series: int) -> str:
        customer, track, column = np.unravel_index(series, shape)
        registers = np.flatnonzero(arranged.track_of[customer] == track).tolist()
        return records.name(int(customer), registers, int(column))

    # Totals come before blanks, since the right advice on a blank depends on them.
    if as_read and options.cumulative is None:
        for series in np.intersect1d(may_be_totals(table), np.flatnonzero(energy)).tolist():
            refuse_total(table[:, series] * hours, name(series), label, notes)
    if blanks:
        raise blanks
    missing, kept = np.isnan(table), slice(0, line.steps)
    if missing.any() and options.gaps == "refuse":
        kept = line.used
    for series in np.flatnonzero(energy).tolist() if options.cumulative else ():
        if not _mend_total(table[:, series], f"{label}: {name(series)}", line, options, notes):
            kept = line.used
    if missing.any():
        fill_gaps(table, missing, name, label, line, options, notes)
    table = table[kept]
    if len(table) < line.steps:
        notes.append("ignored: faults outside the run, and with them all readings outside it")
    if options.cumulative:
        if len(table) < 2:
            raise InputError(f"{label}: a running total needs at least two readings.")
        table = np.where(energy, np.diff(table, axis=0) / hours, table[:-1])

    values = table.reshape(len(table), *shape)
    signs = arranged.signs
    parts = {column: at for at, column in enumerate(columns.all)}

    def total(group: tuple[int, ...], weights: Ints = signs) -> Floats:
        return _sum(values, weights, [parts[column] for column in group])

    if columns.nodes:
        power = _sum(values.swapaxes(1, 3), signs, [0])
    else:
        power = total(columns.added)
        power = power - total(columns.subtracted) if columns.subtracted else power
    used = np.maximum(signs, 0)
    named = zip(as_tuple(options.appliances), columns.appliances, strict=True)
    spread, causes = _spread(missing.reshape(-1, *shape), line, columns, options)
    return Readings(
        TimeAxis(line.start + kept.start * line.step_seconds, line.step_seconds, len(power)),
        (),
        False,
        power,
        total(columns.reactive) if columns.reactive else None,
        (),
        label,
        spread,
        causes,
        {appliance: total((column,), used) for appliance, column in named},
        total(columns.away, used) >= 0.5 if columns.away else None,
    )


def _sum(values: Floats, weights: Ints, columns: list[int]) -> Floats:
    """Some columns of (step, name, track, column) added up, with a weight for each track."""
    if len(columns) == 1 and weights.tolist() == [1]:
        return values[:, :, 0, columns[0]]
    return values[..., columns].sum(axis=3) @ weights


def _mend_total(
    total: Floats, name: str, line: Timeline, options: MeterOptions, notes: list[str]
) -> bool:
    """Settle the falls of a total in place. False if some are left, outside the run."""
    steps = np.flatnonzero(~np.isnan(total))
    if not (np.diff(total[steps]) < 0).any():
        return True
    if options.falls == "refuse":  # the readings on either side also count, across a gap
        first = max(np.searchsorted(steps, line.used.start, side="right") - 1, 0)
        steps = steps[first : np.searchsorted(steps, line.used.stop - 1) + 1]
    total[steps] = settle_falls(
        total[steps], steps, lambda at: f"{name} falls at {line.clock(steps[at])}", options, notes
    )
    return options.falls != "refuse"


def _spread(
    missing: Bools, line: Timeline, columns: Columns, options: MeterOptions
) -> tuple[Ints, tuple[str, ...]]:
    """For each name, the most steps in a row that one reading can change, and the causes."""
    loads = len(columns.added + columns.subtracted + columns.reactive)
    names = missing.swapaxes(1, 3) if columns.nodes else missing[..., :loads]
    filled = np.ones(names.shape[1], dtype=np.int64)
    for at in np.flatnonzero(names.any(axis=(0, 2, 3))) if missing.any() else ():
        filled[at] = filled_reach(np.asarray(names[:, at].any(axis=(1, 2))), line.used, options)
    if options.falls != "refuse":
        return filled * 0 + line.steps, ("`falls`, which judges each reading by the others",)
    causes = {
        "a running total": options.cumulative,
        "a reading that lasts over several of the data's steps": line.spread > 1,
        "a filled gap": filled.max() > 1,
    }
    # A reading over several steps can border a gap at each end.
    spread = line.spread + (filled - 1) * min(line.spread, 2) + bool(options.cumulative)
    return spread, tuple(cause for cause, holds in causes.items() if holds)
