"""Readings in the order of their files, and the regular steps that they are put on."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from datetime import datetime, tzinfo

import numpy as np
import pandas as pd

from simulator.arrays import Bools, Floats, Ints
from simulator.errors import InputError, listing
from simulator.files.faults import FixableError
from simulator.loads.axis import DAY, TimeAxis, duration_text
from simulator.loads.meters.clock import EPOCH, changing_zone, instants, standard_offset
from simulator.loads.meters.options import Request

MAX_STEPS = 20_000_000
MAX_VALUES = 250_000_000


@dataclass(frozen=True)
class Timeline:
    """Record `i` is the reading for step `step_of[i]`."""

    start: int
    step_seconds: int
    steps: int
    step_of: Ints
    zone: tzinfo  # in which to word times, so that they look as in the file
    by_clock: bool  # some stamps have no offset, so a wrong zone may be behind a fault
    used: slice  # the steps that the run uses
    spread: int = 1  # the most steps that one reading of the file went into

    def moment(self, seconds: int) -> str:
        return datetime.fromtimestamp(int(seconds), self.zone).isoformat(sep=" ")

    def clock(self, step: int) -> str:
        return self.moment(self.start + int(step) * self.step_seconds)

    def in_run(self, steps: Ints) -> Bools:
        return (steps >= self.used.start) & (steps < self.used.stop)

    def narrowed(self, request: Request) -> "Timeline":
        """Mark the steps that the run uses. Running totals need one reading more."""
        extra = 1 if request.cumulative else 0
        own = TimeAxis(self.start, self.step_seconds, self.steps - extra, request.scenario_zone)
        run = request.within(own)
        if run is None or run.start < own.start or run.end > own.end:
            return self
        first = (run.start - own.start) // own.step_seconds
        stop = -((own.start - run.end) // own.step_seconds)
        return replace(self, used=slice(first, stop + extra))

    def zone_fix(self, steps: Ints, key: str) -> FixableError | None:
        """Advice, if the faulty `steps` start with the one hour that a change of clocks leaves."""
        run = int(np.argmax(np.diff(steps, append=-1) != 1)) + 1
        that_day = (steps[(steps - steps[0]) * self.step_seconds < DAY] - steps[0]).max()
        within = that_day * self.step_seconds < 3_600 and self.step_seconds <= 3_600
        if not self.by_clock or not (run * self.step_seconds == 3_600 if key == "gaps" else within):
            return None
        first = self.start + int(steps[0]) * self.step_seconds
        # A time that ends its interval is one step later.
        local = datetime.fromtimestamp(first, self.zone).replace(tzinfo=None)
        wall = int((local - EPOCH).total_seconds()) + np.array([0, self.step_seconds])
        own = instants(wall, self.zone)
        if own.repeated.any():
            zone: str | None = standard_offset(self.zone, int(wall[0]))
            why = "If the meter ignores daylight saving, set"
        else:
            zone = changing_zone(wall, back=key == "duplicates")
            why = "Clocks change then, so set the file's own zone, as in"
        if zone is None:
            return None
        return FixableError(f'{why} timezone = "{zone}". Otherwise set `{key}`.', timezone=zone)


def refuse_many_steps(line: Timeline, series: int, place: str) -> None:
    if line.steps > MAX_STEPS or line.steps * series > MAX_VALUES:
        raise InputError(
            f"{place}: the readings run from {line.clock(0)} to {line.clock(line.steps - 1)}, "
            f"which makes {line.steps:,} steps of {duration_text(line.step_seconds)} and "
            f"{line.steps * series:,} values. The limits are {MAX_STEPS:,} and {MAX_VALUES:,}. "
            "Check those two dates, set a longer `interval`, or split the file."
        )


@dataclass(frozen=True)
class Records:
    """A record is a row of the file, or a cell of a row that holds a day."""

    label: str  # the files, for messages
    values: Floats  # (record, column), in MW or MWh; NaN for a blank
    energy: Bools  # (record or 1, column): which of them are in MWh
    customer: Ints
    register: Ints
    origin: Ints  # each record's number when it was read
    customers: tuple[str, ...]  # their names, or () for one series that has none
    registers: tuple[str, ...]
    signs: Ints  # (register,), -1 for those that are subtracted
    titles: tuple[str, ...]  # of the columns, or () in a file with a row for each day
    place: Callable[[int, int | None], str]  # of a record by its origin, and of a column
    # For two rows with one time, the fault if something else tells them apart.
    told_apart: Callable[[int, int, bool], FixableError | None]

    @property
    def series(self) -> Ints:
        count = len(self.signs)
        return self.customer * np.int64(count) + self.register if count > 1 else self.customer

    @property
    def customer_count(self) -> int:
        return len(self.customers) or 1

    def name(self, customer: int, registers: Sequence[int], column: int) -> str:
        """A series, for messages."""
        parts = [repr(self.customers[customer])] if self.customers else []
        if self.titles and (len(self.titles) > 1 or not parts):
            parts.append(self.titles[column])
        if len(self.registers) > 1 and len(registers):
            parts.append(f"register {listing((repr(self.registers[at]) for at in registers), 3)}")
        return ", ".join(parts) or "the series"

    def where(self, record: int, column: int | None = None) -> str:
        return self.place(int(self.origin[record]), column)

    def take(self, kept: Ints) -> "Records":
        return replace(
            self,
            values=self.values[kept],
            energy=self.energy[kept] if len(self.energy) > 1 else self.energy,
            customer=self.customer[kept],
            register=self.register[kept],
            origin=self.origin[kept],
        )

    def to_power(self, seconds: Ints | int) -> None:
        """Turn energy into mean power in place, given the length of all records or of each."""
        if self.energy.any():
            self.values[:] *= np.where(self.energy, 3_600 / np.reshape(seconds, (-1, 1)), 1)


def settle_blanks(records: Records, line: Timeline, request: Request) -> FixableError | None:
    """Set blanks to zero in place or leave them as gaps. A refusal is returned, to raise later."""
    blank = np.isnan(records.values)
    if not blank.any():
        return None
    if request.blanks != "refuse":
        if request.blanks == "zero":
            records.values[blank] = 0.0
        meaning = "no use" if request.blanks == "zero" else "no reading"
        request.note(f"assumed: a blank means {meaning} ({blank.sum():,} of them)")
        return None
    blank &= line.in_run(line.step_of)[:, None]
    if not blank.any():
        return None
    record = int(np.argmax(blank.any(axis=1)))
    fill = {"gaps": "interpolate"} if request.gaps == "refuse" else {}
    as_gap = 'blanks = "gap" with gaps = "interpolate"' if fill else 'blanks = "gap"'
    ways = [f"{as_gap} if it means no reading"]
    if not request.cumulative:
        ways.insert(0, 'blanks = "zero" if it means no use')
    return FixableError(
        f"{records.where(record, int(blank[record].argmax()))}: the reading is blank "
        f"({blank.sum():,} in all). Set {', or '.join(ways)}.",
        **({"blanks": "gap", **fill} if request.cumulative else {"blanks": "zero"}),
    )


def merge_duplicates(
    records: Records, key: Ints, line: Timeline, request: Request
) -> tuple[Records, Ints]:
    """One record for each `key`, and the position of the first that had it."""
    repeated = pd.Index(key).duplicated()
    if not repeated.any():
        return records, np.arange(len(key))
    groups = pd.DataFrame(records.values).groupby(key, sort=False)
    how, firsts = request.duplicates, np.flatnonzero(~repeated)
    if how == "refuse":
        values, differ = groups.first().to_numpy(copy=True), (groups.nunique() > 1).any(axis=1)
        if (faulty := repeated & line.in_run(line.step_of)).any():
            raise _repeats(records, key, faulty, bool(differ.any()), line, request)
        values[differ.to_numpy()] = np.nan
    else:
        merged = groups.sum(min_count=1) if how == "sum" else groups.agg(how)
        values = merged.to_numpy(copy=True)
        request.note(f"assumed: the {how} of the rows that share a time ({repeated.sum():,} extra)")
    return replace(records.take(firsts), values=values), firsts


def _repeats(
    records: Records, key: Ints, faulty: Bools, differ: bool, line: Timeline, request: Request
) -> FixableError:
    record = int(faulty.argmax())
    earlier = int(np.argmax(key == key[record]))
    many = bool(4 * faulty.sum() > np.count_nonzero(line.in_run(line.step_of)))
    fix = records.told_apart(int(records.origin[earlier]), int(records.origin[record]), many)
    fix = fix or line.zone_fix(np.unique(line.step_of[np.flatnonzero(faulty)]), "duplicates")
    if fix is None and not differ:
        fix = FixableError('The readings agree, so set duplicates = "first".', duplicates="first")
    if fix is None:
        adds_up = not (request.cumulative or request.prices)
        parts = ', or "sum" if each holds a part of the use' if adds_up else ""
        fix = FixableError(
            f'The readings differ. Set duplicates = "first", "last" or "mean"{parts}.',
            duplicates="first",
        )
    here, there = records.where(record), records.where(earlier)
    there = there.removeprefix(f"{here.rpartition(', ')[0]}, ")  # the file, if it is the same
    return FixableError(
        f"{here} repeats the time {line.clock(line.step_of[record])} of {there} (duplicates in "
        f"all: {faulty.sum():,}). {fix}",
        **fix.keys,
    )
