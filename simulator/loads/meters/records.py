"""Readings in the order of the file, and those among them that are blank or repeated."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from simulator.arrays import Bools, Floats, Ints
from simulator.files.faults import FixableError
from simulator.loads.meters.options import MeterOptions
from simulator.loads.meters.timeline import Timeline


@dataclass(frozen=True)
class Records:
    """A record is a row of the file, or a cell of a row that holds a day."""

    values: Floats  # (record, column), in MW or MWh; NaN for a blank
    energy: Bools  # (record or 1, column): which of them are in MWh
    customer: Ints
    register: Ints
    origin: Ints | None  # each record's number when it was read, unless that is its position
    customers: int
    signs: Ints  # (register,), -1 for those that are subtracted
    place: Callable[[int, int | None], str]  # of a record by its origin, and of a column
    name: Callable[[int, list[int], int], str]  # of a customer, some registers and a column
    # For two rows with one time, the fault if something else tells them apart.
    told_apart: Callable[[int, int, bool], FixableError | None]

    @property
    def series(self) -> Ints:
        count = len(self.signs)
        return self.customer * np.int64(count) + self.register if count > 1 else self.customer

    def first_read(self, record: int) -> int:
        return int(record if self.origin is None else self.origin[record])

    def where(self, record: int, column: int | None = None) -> str:
        return self.place(self.first_read(record), column)

    def take(self, kept: Ints) -> "Records":
        return replace(
            self,
            values=self.values[kept],
            energy=self.energy[kept] if len(self.energy) > 1 else self.energy,
            customer=self.customer[kept],
            register=self.register[kept],
            origin=kept if self.origin is None else self.origin[kept],
        )

    def to_power(self, seconds: Ints | int) -> None:
        """Turn energy into mean power in place, given the length of all records or of each."""
        if self.energy.any():
            self.values[:] *= np.where(self.energy, 3_600 / np.reshape(seconds, (-1, 1)), 1)


def settle_blanks(
    records: Records, line: Timeline, options: MeterOptions, notes: list[str]
) -> FixableError | None:
    """Set blanks to zero in place or leave them as gaps. A refusal is returned, to raise later."""
    blank = np.isnan(records.values)
    if not blank.any():
        return None
    if options.blanks != "refuse":
        if options.blanks == "zero":
            records.values[blank] = 0.0
        meaning = "no use" if options.blanks == "zero" else "no reading"
        notes.append(f"assumed: a blank means {meaning} ({blank.sum():,} of them)")
        return None
    blank &= line.in_run(line.step_of)[:, None]
    if not blank.any():
        return None
    record = int(np.argmax(blank.any(axis=1)))
    fill = {"gaps": "interpolate"} if options.gaps == "refuse" else {}
    ways = ['blanks = "gap"' + ' with gaps = "interpolate"' * len(fill) + " if it means no reading"]
    if not options.cumulative:
        ways.insert(0, 'blanks = "zero" if it means no use')
    return FixableError(
        f"{records.where(record, int(blank[record].argmax()))}: the reading is blank "
        f"({blank.sum():,} in all). Set {', or '.join(ways)}.",
        **({"blanks": "gap", **fill} if options.cumulative else {"blanks": "zero"}),
    )


def merge_duplicates(
    records: Records, key: Ints, line: Timeline, options: MeterOptions, notes: list[str]
) -> tuple[Records, Ints]:
    """One record for each `key`, and the position of the first that had it."""
    repeated = pd.Index(key).duplicated()
    if not repeated.any():
        return records, np.arange(len(key))
    groups = pd.DataFrame(records.values).groupby(key, sort=False)
    how, firsts = options.duplicates, np.flatnonzero(~repeated)
    if how == "refuse":
        values, differ = groups.first().to_numpy(copy=True), (groups.nunique() > 1).any(axis=1)
        if (faulty := repeated & line.in_run(line.step_of)).any():
            raise _repeats(records, key, faulty, bool(differ.any()), line, options)
        values[differ.to_numpy()] = np.nan
    else:
        merged = groups.sum(min_count=1) if how == "sum" else groups.agg(how)
        values = merged.to_numpy(copy=True)
        notes.append(f"assumed: the {how} of the rows that share a time ({repeated.sum():,} extra)")
    return replace(records.take(firsts), values=values), firsts


def _repeats(
    records: Records, key: Ints, faulty: Bools, differ: bool, line: Timeline, options: MeterOptions
) -> FixableError:
    record = int(faulty.argmax())
    earlier = int(np.argmax(key == key[record]))
    many = bool(4 * faulty.sum() > np.count_nonzero(line.in_run(line.step_of)))
    fix = records.told_apart(records.first_read(earlier), records.first_read(record), many)
    fix = fix or line.zone_fix(np.unique(line.step_of[np.flatnonzero(faulty)]), "duplicates")
    if fix is None and not differ:
        fix = FixableError('The readings agree, so set duplicates = "first".', duplicates="first")
    if fix is None:
        parts = "" if options.cumulative else ', or "sum" if each holds a part of the use'
        fix = FixableError(
            f'The readings differ. Set duplicates = "first", "last" or "mean"{parts}.',
            duplicates="first",
        )
    return FixableError(
        f"{records.where(record)} repeats the time {line.clock(line.step_of[record])} of "
        f"{records.where(earlier).rpartition(', ')[2]} (duplicates in all: {faulty.sum():,}). "
        f"{fix}",
        **fix.keys,
    )
