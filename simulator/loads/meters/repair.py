"""From rows to one value for each step and customer: duplicates, blanks, gaps and totals."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from simulator.arrays import Bools, Floats, Ints
from simulator.errors import InputError
from simulator.loads.axis import duration_text
from simulator.loads.meters.limits import MAX_STEPS, MAX_VALUES
from simulator.loads.meters.options import MeterOptions
from simulator.loads.meters.timeline import Timeline

_ZONE_HINT = (
    " If the clocks changed then, set the file's zone instead, as in "
    'timezone = "Europe/Brussels", or timezone = "+01:00" if the meter ignores daylight saving.'
)
_FILLED = {"zero": "zero", "interpolate": "a straight line", "previous": "the reading before"}


@dataclass(frozen=True)
class Records:
    """Readings in file order."""

    values: Floats  # (row, channel); NaN where a blank counts as a gap
    customer: Ints
    register: Ints
    customers: int
    place: Callable[[int], str]
    differences: Callable[[int, int], str]  # advice on what else tells two rows apart


def arrange(records: Records, line: Timeline, options: MeterOptions, notes: list[str]) -> Floats:
    """The values as (step, customer, channel), with NaN where there is none."""
    values, channels = records.values, records.values.shape[1]
    cells = line.steps * records.customers
    if line.steps > MAX_STEPS or cells * channels > MAX_VALUES:
        raise InputError(
            f"{records.place(int(line.step_of.argmax()))}: the readings run from {line.clock(0)} "
            f"to {line.clock(line.steps - 1)}, which makes {line.steps:,} steps of "
            f"{duration_text(line.step_seconds)} and {cells * channels:,} values. The limits are "
            f"{MAX_STEPS:,} and {MAX_VALUES:,}. Check those two dates, or split the file."
        )
    if len(values) == cells and (order := _customer_blocks(records, line)) is not None:
        blocks = values.reshape(records.customers, line.steps, channels)
        return (blocks if (np.diff(order) > 0).all() else blocks[order]).swapaxes(0, 1)
    cell: Ints = line.step_of * records.customers
    cell += records.customer
    shape = (line.steps, records.customers, channels)
    if len(cell) == cells and (cell[1:] > cell[:-1]).all():
        return values.reshape(shape)
    seen = np.zeros(cells, dtype=bool)
    seen[cell] = True
    if np.count_nonzero(seen) < len(cell):
        cell, values = _merge(records, cell, line, options, notes)
    table = np.full((cells, channels), np.nan)
    table[cell] = values
    return table.reshape(shape)


def _customer_blocks(records: Records, line: Timeline) -> Ints | None:
    """Which block of rows is each customer's, if each block is one whole series in order."""
    steps = line.step_of.reshape(records.customers, line.steps)
    owners = records.customer.reshape(steps.shape)
    if len(np.unique(owners[:, 0])) < records.customers:
        return None
    whole = (owners == owners[:, :1]).all() and (steps == np.arange(line.steps)).all()
    return np.argsort(owners[:, 0]) if whole else None


def _merge(
    records: Records, cell: Ints, line: Timeline, options: MeterOptions, notes: list[str]
) -> tuple[Ints, Floats]:
    """Settle duplicates within each register, then add the registers up."""
    registers = int(records.register.max()) + 1
    key = cell * registers + records.register
    repeated = pd.Index(key).duplicated()
    frame = pd.DataFrame(records.values, index=key)
    if repeated.any():
        if options.duplicates == "refuse":
            row = int(repeated.argmax())
            earlier = int(np.argmax(key == key[row]))
            advice = records.differences(earlier, row) or (
                ' Set duplicates = "first", "last", "mean" or "sum".'
                + _zone_hint(line, np.unique(line.step_of[repeated]))
            )
            raise InputError(
                f"{records.place(row)} repeats the time {line.clock(line.step_of[row])} of "
                f"{records.place(earlier).rpartition(', ')[2]} "
                f"(duplicates in all: {repeated.sum():,}).{advice}"
            )
        groups = frame.groupby(level=0)
        how = options.duplicates
        frame = groups.sum(min_count=1) if how == "sum" else groups.agg(how)
        notes.append(f"assumed: the {how} of the rows that share a time ({repeated.sum():,} extra)")
    cell, member = np.unique(frame.index.to_numpy() // registers, return_inverse=True)
    total = np.zeros((len(cell), frame.shape[1]))
    np.add.at(total, member, frame.to_numpy())
    return cell, total


def _zone_hint(line: Timeline, steps: Ints) -> str:
    """The hint, if the faulty steps start with the one hour that a change of clocks leaves."""
    run = int(np.argmax(np.diff(steps, append=-1) != 1)) + 1
    return _ZONE_HINT if line.by_clock and run * line.step_seconds == 3_600 else ""


def fill_gaps(
    table: Floats,
    names: Callable[[int], str],
    label: str,
    line: Timeline,
    options: MeterOptions,
    notes: list[str],
) -> None:
    """Fill the NaN in `table`, (step, series), in place. `names` words a series for messages."""
    missing = np.isnan(table)
    faulty = np.flatnonzero(missing.any(axis=0)).tolist()
    if not faulty:
        return
    steps = np.flatnonzero(missing[:, faulty[0]])
    if options.gaps == "refuse":
        run = int(np.argmax(np.diff(steps, append=-1) != 1)) + 1
        choices = '"interpolate"' + ("" if options.cumulative else ', "previous" or "zero"')
        raise InputError(
            f"{label} has a gap: {names(faulty[0])} lacks {run:,} of its readings, one every "
            f"{duration_text(line.step_seconds)}, from {line.clock(steps[0])} to "
            f"{line.clock(steps[0] + run)}, and {len(steps):,} in all. To fill gaps, set "
            f"gaps = {choices}.{_zone_hint(line, steps)}"
        )
    for series in faulty:
        holes, known = np.flatnonzero(missing[:, series]), np.flatnonzero(~missing[:, series])
        if options.gaps == "zero":
            table[holes, series] = 0.0
        elif not len(known):
            raise InputError(f'{label}: {names(series)} has no reading. Set gaps = "zero".')
        elif options.gaps == "interpolate":
            table[holes, series] = np.interp(holes, known, table[known, series])
        else:
            before = np.maximum(np.searchsorted(known, holes) - 1, 0)
            table[holes, series] = table[known[before], series]
    notes.append(
        f"assumed: {_FILLED[options.gaps]} fills gaps in {missing.any(axis=1).sum():,} of "
        f"{line.steps:,} steps, such as {line.clock(steps[0])}"
    )


def spread(missing: Bools, options: MeterOptions) -> int:
    """The most steps in a row that one reading changes, once the `missing` ones are filled."""
    total = bool(options.cumulative)
    if options.gaps == "zero" or not missing.any():
        return 1 + total
    edges = np.concatenate([[-1], np.flatnonzero(~missing), [len(missing)]])
    if len(edges) == 2:
        return len(missing)
    if options.gaps == "previous":  # the first reading also fills what comes before it
        return int(max(np.diff(edges[1:]).max(), edges[2]))
    return int((edges[2:] - edges[:-2]).max()) - 1 + total


def refuse_totals(
    table: Floats, names: Callable[[int], str], label: str, line: Timeline, notes: list[str]
) -> None:
    """Catch a meter's running total, (step, series) in MW, before it is read as energy used."""
    if len(table) < 4:
        return
    rising = (np.diff(table[:50], axis=0) >= 0).all(axis=0) & (table[-1] > table[0])
    for series in np.flatnonzero(rising).tolist():
        rises = np.diff(table[:, series])
        if (rises < 0).any():
            continue
        first = table[0, series]
        if first * line.step_seconds / 3_600 > 0.1 and first > 100 * rises.mean():
            raise InputError(
                f"{label}: {names(series)} starts high and never falls, as a meter's running "
                "total does. Set cumulative = true, or cumulative = false if each reading is the "
                "energy of one interval."
            )
        notes.append(
            f"assumed: {names(series)} never falls, but is not a running total (`cumulative`)"
        )
        return


def difference(table: Floats, names: Callable[[int], str], label: str, line: Timeline) -> Floats:
    """The rise of running totals, (step, series), from each reading to the next."""
    rises = np.diff(table, axis=0)
    if not len(rises):
        raise InputError(f"{label}: a running total needs at least two readings.")
    if (rises < 0).any():
        step, series = np.argwhere(rises < 0)[0]
        raise InputError(
            f"{label}: {names(series)} falls at {line.clock(step + 1)}, which a running total "
            "cannot. Remove `cumulative`, or split the file where the meter was changed."
        )
    return rises
