"""Placing readings on one regular axis, or finding that their spacing is uneven."""

from collections.abc import Callable
from math import gcd

import numpy as np

from simulator.arrays import Bools, Ints
from simulator.files.faults import FixableError
from simulator.loads.axis import duration_text
from simulator.loads.meters.clock import DAY
from simulator.loads.meters.options import MeterOptions
from simulator.loads.meters.records import Records
from simulator.loads.meters.timeline import Timeline, Times

_STEADY = 6  # equal spacings in a row that show another interval, and not gaps


def on_grid(
    records: Records,
    times: Times,
    narrow: Callable[[Timeline], Timeline],
    options: MeterOptions,
    notes: list[str],
) -> tuple[Records, Timeline] | None:
    """Each record on its step, or None if `interval` is set and readings come far more often."""
    step, codes = times.step, times.codes
    seconds = times.seconds - step * times.at_end
    drift, off = _drift(seconds, step, loose=options.interval is not None)
    if off.any():
        stray = off[codes] & ~np.isnan(records.values).all(axis=1)
        if stray.any():
            spacings = _spacings(records, seconds[codes])[0]
            if options.interval is not None and len(spacings) and 2 * np.median(spacings) <= step:
                return None
            if options.bad_rows == "refuse":
                raise _off_grid(records, stray, seconds, spacings, drift, step)
        kept = np.flatnonzero(~off[codes])
        notes.append(
            f"ignored: {len(codes) - len(kept):,} {'rows' if stray.any() else 'blanks'} between "
            f"the regular times, as at {records.where(int(off[codes].argmax()))}"
        )
        records, codes = records.take(kept), codes[kept]
    if most := np.abs(drift[~off]).max():
        notes.append(f"assumed: times that drift by up to {most} s are on the interval")
    seconds = seconds - drift
    start = int(seconds[~off].min())
    steps = (int(seconds[~off].max()) - start) // step + 1
    line = narrow(times.line(start, step, steps, ((seconds - start) // step)[codes]))
    # Filling the steps between mean powers is near enough, but it would multiply an energy.
    harmless = not records.energy.any() and options.gaps in ("interpolate", "previous")
    sparse = len(codes) < steps * records.customers * len(records.signs)
    if sparse and not (harmless or options.cumulative or options.interval):
        _refuse_other_spacing(records, line)
    return records, line


def _drift(seconds: Ints, step: int, *, loose: bool) -> tuple[Ints, Bools]:
    """How far each time is from the grid, and whether too far: any way, or if `loose`, a tenth."""
    phases, counts = np.unique(seconds % step, return_counts=True)
    phase = int(phases[counts.argmax()])
    if loose and len(phases) > 1:
        mark = gcd(step, 60)
        phase = round(phase / mark) * mark
    drift = (seconds - phase + step // 2) % step - step // 2
    off = np.abs(drift) > (min(step // 10, 300) if loose else 0)
    return _drift(seconds, step, loose=False) if off.all() else (drift, off)


def _spacings(records: Records, seconds: Ints) -> tuple[Ints, Ints]:
    """The time from each reading to the next of its series, and which record that reading is."""
    series = records.series
    order = np.lexsort((seconds, series))
    apart = np.diff(seconds[order])
    real = (np.diff(series[order]) == 0) & (apart > 0)
    return apart[real], order[:-1][real]


def _steady(spacings: Ints, count: int) -> Bools:
    """Which spacings open a run of `count` equal ones, or of half as many at either end."""
    opens = np.flatnonzero(np.diff(spacings, prepend=-1))
    lengths, found = np.diff(opens, append=len(spacings)), np.zeros(len(spacings), dtype=bool)
    outer = (opens == 0) | (opens + lengths == len(spacings))
    found[opens[lengths * (1 + outer) >= count]] = True
    return found


def _off_grid(
    records: Records, stray: Bools, seconds: Ints, spacings: Ints, drift: Ints, step: int
) -> FixableError:
    fault = (
        f"{records.where(int(stray.argmax()))}: the time does not fit readings every "
        f"{duration_text(step)} (such times in all: {stray.sum():,})."
    )
    if step % DAY == 0 and np.abs(drift).max() == 3_600:
        return FixableError(
            f'{fault} A day with a clock change has 23 or 25 hours; set timezone = "UTC" to even '
            "them out, or let each last until the next with `hold`.",
            timezone="UTC",
        )
    usual = float(np.median(spacings)) if len(spacings) else step
    whole = max(round(usual / 60), 1) * 60
    if not _drift(seconds, whole, loose=True)[1].any() and (2 * spacings > whole).all():
        text = duration_text(whole)
        return FixableError(
            f'{fault} The times only drift a little, so set interval = "{text}".', interval=text
        )
    longest = spacings[(spacings <= 20 * usual) | _steady(spacings, _STEADY)].max(initial=1)
    hold = duration_text(-(-int(longest) // 60) * 60)
    return FixableError(
        f'{fault} For uneven readings, set hold = "{hold}": each then lasts until the next, for up '
        "to that long. To leave out stray rows instead, use `bad_rows`.",
        hold=hold,
    )


def _refuse_other_spacing(records: Records, line: Timeline) -> None:
    spacings, record = _spacings(records, line.step_of)
    steady = _steady(spacings, _STEADY) & (spacings > 1)
    first, stop = line.step_of[record], line.step_of[record] + spacings
    felt = np.isin(spacings, spacings[steady]) & (stop > line.used.start) & (first < line.used.stop)
    # A tariff's register is silent for the same hours each day, while another has the rows.
    if felt.any() and len(records.signs) > 1:
        cells = line.step_of * records.customers + records.customer
        signed = 2 * cells + (records.signs[records.register] < 0)
        felt &= ~np.isin(signed[record] + 2 * records.customers, signed)
    if felt.any():
        at = int(felt.argmax())
        own, other, hold = (
            duration_text(int(steps) * line.step_seconds)
            for steps in (1, spacings[at], spacings[felt].max())
        )
        raise FixableError(
            f"{records.where(record[at])}: the spacing changes, with readings every {other} here "
            f'and every {own} elsewhere. Set hold = "{hold}", so that each lasts until the next. '
            f'If all last {own} and the rest are missing, set interval = "{own}".',
            hold=hold,
        )
