"""Putting records on regular steps: each on its own, or averaged if their lengths differ."""

from collections.abc import Iterator
from dataclasses import replace
from datetime import datetime
from itertools import pairwise
from math import gcd

import numpy as np
import pandas as pd

from simulator.arrays import Bools, Floats, Ints
from simulator.errors import InputError
from simulator.files.faults import FixableError
from simulator.loads.axis import DAY, HOUR, duration_seconds, duration_text
from simulator.loads.meters.clock import utc_offset
from simulator.loads.meters.options import Request
from simulator.loads.meters.records import (
    Records,
    Timeline,
    merge_duplicates,
    refuse_many_steps,
    settle_blanks,
)
from simulator.loads.meters.times import Times
from simulator.loads.meters.totals import refuse_total, settle_falls

_STEADY = 6  # equal spacings in a row that show another interval, and not gaps


def on_grid(records: Records, times: Times, request: Request) -> tuple[Records, Timeline] | None:
    """Each record on its step, or None if `interval` is set and readings come far more often."""
    step, codes = times.step, times.codes
    seconds = times.seconds - step if times.at_end else times.seconds
    drift, off = off_grid(seconds, step, loose=request.interval is not None)
    if off.any():
        stray = off[codes] & ~np.isnan(records.values).all(axis=1)
        if stray.any():
            spacings = _spacings(records, seconds[codes])[0]
            if request.interval is not None and len(spacings) and 2 * np.median(spacings) <= step:
                return None
            if request.bad_rows == "refuse":
                raise _stray_fault(records, stray, seconds, spacings, drift, times)
        kept = np.flatnonzero(~off[codes])
        request.note(
            f"ignored: {len(codes) - len(kept):,} {'rows' if stray.any() else 'blanks'} between "
            f"the regular times, as at {records.where(int(off[codes].argmax()))}"
        )
        records, codes = records.take(kept), codes[kept]
    if most := np.abs(drift[~off]).max():
        request.note(f"assumed: times that drift by up to {most} s are on the interval")
    seconds = seconds - drift
    start = int(seconds[~off].min())
    steps = (int(seconds[~off].max()) - start) // step + 1
    line = times.line(start, step, steps, ((seconds - start) // step)[codes]).narrowed(request)
    # Filling the steps between mean powers is near enough, but it would multiply an energy.
    harmless = not records.energy.any() and request.gaps in ("interpolate", "previous")
    sparse = len(codes) < steps * records.customer_count * len(records.signs)
    if sparse and not (harmless or request.cumulative or request.interval):
        _refuse_other_spacing(records, line)
    return records, line


def off_grid(seconds: Ints, step: int, *, loose: bool) -> tuple[Ints, Bools]:
    """How far each time is from the grid, and whether too far: any way, or if `loose`, a tenth."""
    phases, counts = np.unique(seconds % step, return_counts=True)
    phase = int(phases[counts.argmax()])
    if loose and len(phases) > 1:
        mark = gcd(step, 60)
        phase = round(phase / mark) * mark
    drift = (seconds - phase + step // 2) % step - step // 2
    off = np.abs(drift) > (min(step // 10, 300) if loose else 0)
    return off_grid(seconds, step, loose=False) if off.all() else (drift, off)


def _spacings(records: Records, seconds: Ints) -> tuple[Ints, Ints]:
    """The time from each reading to the next of its series, and which record that reading is."""
    series = records.series
    order = np.lexsort((seconds, series))
    apart = np.diff(seconds[order])
    real = (np.diff(series[order]) == 0) & (apart > 0)
    return apart[real], order[:-1][real]


def _steady(spacings: Ints) -> Bools:
    """Which spacings are in a run of `_STEADY` equal ones, or of half as many at either end."""
    opens = np.flatnonzero(np.diff(spacings, prepend=-1))
    counts = np.diff(opens, append=len(spacings))
    outer = (opens == 0) | (opens + counts == len(spacings))
    return np.repeat(counts >= np.where(outer, _STEADY // 2, _STEADY), counts)


def price_lengths(times: Times) -> Ints | None:
    """How long each price lasts, if that goes by the calendar or changes for a steady run."""
    moments, moment_of = np.unique(times.each, return_inverse=True)
    local = pd.to_datetime(moments, unit="s", utc=True).tz_convert(times.file_zone)
    months = bool((local.day == 1).all()) and times.step < 32 * DAY
    if (months or times.step <= DAY + HOUR) and not (local.hour.any() or local.minute.any()):
        period = pd.DateOffset(months=1) if months else pd.DateOffset(days=1)
        lengths = local - (local - period) if times.at_end else (local + period) - local
        return lengths.total_seconds().to_numpy(dtype=np.int64)[moment_of]
    spacings = np.diff(moments)
    if len(np.unique(spacings[_steady(spacings)])) < 2:
        return None
    steady = pd.Series(spacings).where(_steady(spacings))
    # Between two runs the shorter interval holds, so that no gap is hidden.
    lengths = np.fmin(np.fmin(steady.ffill(), steady.bfill()), spacings).to_numpy(dtype=np.int64)
    return np.pad(lengths, (1, 0) if times.at_end else (0, 1), mode="edge")[moment_of]


def _stray_fault(
    records: Records, stray: Bools, seconds: Ints, spacings: Ints, drift: Ints, times: Times
) -> FixableError:
    step = times.step
    fault = (
        f"{records.where(int(stray.argmax()))}: the time does not fit readings every "
        f"{duration_text(step)} (such times in all: {stray.sum():,})."
    )
    if times.by_clock and step % DAY == 0 and np.abs(drift).max() == 3_600:
        return FixableError(
            f'{fault} A day with a clock change has 23 or 25 hours; set timezone = "UTC" to even '
            "them out, or let each last until the next with `hold`.",
            timezone="UTC",
        )
    usual = float(np.median(spacings)) if len(spacings) else step
    whole = max(round(usual / 60), 1) * 60
    if not off_grid(seconds, whole, loose=True)[1].any() and (2 * spacings > whole).all():
        text = duration_text(whole)
        return FixableError(
            f'{fault} The times only drift a little, so set interval = "{text}".', interval=text
        )
    longest = spacings[(spacings <= 20 * usual) | _steady(spacings)].max(initial=1)
    hold = duration_text(-(-int(longest) // 60) * 60)
    return FixableError(
        f'{fault} For uneven readings, set hold = "{hold}": each then lasts until the next, for up '
        "to that long. To leave out stray rows instead, use `bad_rows`.",
        hold=hold,
    )


def _refuse_other_spacing(records: Records, line: Timeline) -> None:
    spacings, record = _spacings(records, line.step_of)
    steady = _steady(spacings) & (spacings > 1)
    first, stop = line.step_of[record], line.step_of[record] + spacings
    felt = np.isin(spacings, spacings[steady]) & (stop > line.used.start) & (first < line.used.stop)
    # A tariff's register is silent for the same hours each day, while another has the rows.
    if felt.any() and len(records.signs) > 1:
        cells = line.step_of * records.customer_count + records.customer
        signs = records.signs[records.register]
        for sign in (1, -1):
            relieved = np.isin(cells[record] + records.customer_count, cells[signs == sign])
            felt &= ~(relieved & (signs[record] == sign))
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


def onto_steps(
    records: Records, times: Times, request: Request
) -> tuple[Records, Timeline, FixableError | None]:
    """Records of mean power, or of running totals, on a regular axis, and any fault of blanks.

    Each record lasts as long as `times` says, or else until the next, up to `hold`.
    """
    starts, lengths = times.each, times.lengths
    key = pd.factorize(starts)[0] * (int(records.series.max()) + np.int64(1)) + records.series
    if lengths is not None:
        starts = starts - lengths if times.at_end else starts
        kind, kinds = pd.factorize(lengths)
        key = pd.factorize(key)[0] * len(kinds) + kind
    by_second = times.line(int(starts.min()), 1, int(np.ptp(starts)) + 1, starts - starts.min())
    records, kept = merge_duplicates(records, key, by_second, request)
    longest_first = () if lengths is None else (-lengths[kept],)
    order = np.lexsort((*longest_first, starts[kept], records.series))
    records, starts = records.take(order), starts[kept][order]
    if lengths is None:
        lengths = _held(records, starts, times, request)
        starts = starts - lengths if times.at_end else starts
    else:
        records, starts, lengths = _stated(records, starts, lengths[kept][order], request)

    line = _grid(starts, lengths, times, request)
    series = list(_each_series(records))
    refuse_many_steps(line, len(series) * records.values.shape[1], records.where(len(starts) - 1))
    line = line.narrowed(request)
    blanks = settle_blanks(records, line, request)
    if request.cumulative:
        found = [_totals(records, own, starts[own], line, request) for own in series]
    else:
        if request.cumulative is None and records.energy[:, 0].all():
            for own in series:
                refuse_total(records.values[own, 0], _name(records, own, 0), request)
        records.to_power(lengths)
        found = [_means(records.values[s], starts[s], lengths[s], line, request) for s in series]
        request.note(
            f"assumed: each step of {duration_text(line.step_seconds)} has the mean of the "
            "readings in it, and is a gap unless they cover more than half of it"
        )
    steps, values, reach = zip(*found, strict=True)
    if not sum(map(len, steps)):
        raise InputError(
            f"{records.label}: the readings fill no step. Shorten `interval`, or raise `hold`."
        )
    owners = np.repeat([own.start for own in series], list(map(len, steps)))
    energy = records.energy[:1] & bool(request.cumulative)
    records = replace(records.take(owners), values=np.concatenate(values), energy=energy)
    return records, replace(line, step_of=np.concatenate(steps), spread=max(reach)), blanks


def _each_series(records: Records) -> Iterator[slice]:
    cuts = np.flatnonzero(np.diff(records.series, prepend=-1, append=-1))
    return (slice(*pair) for pair in pairwise(cuts.tolist()))


def _name(records: Records, own: slice, column: int) -> str:
    name = records.name(records.customer[own.start], [records.register[own.start]], column)
    return f"{records.label}: {name}"


def _held(records: Records, seconds: Ints, times: Times, request: Request) -> Ints:
    """How long each reading lasts. One with no next within `hold` lasts as long as the last."""
    hold, way = duration_seconds(request.hold or "1s"), -1 if times.at_end else 1
    lengths = np.empty(len(seconds), dtype=np.int64)
    for own in _each_series(records):
        apart = pd.Series(np.append(np.diff(seconds[own])[::way], hold + 1))
        held = apart.where(apart <= hold).ffill().bfill().fillna(min(hold, times.step))
        lengths[own] = held.to_numpy()[::way]
    request.note(f"read: uneven times, with up to {duration_text(hold)} between readings (`hold`)")
    return lengths


def _stated(
    records: Records, starts: Ints, lengths: Ints, request: Request
) -> tuple[Records, Ints, Ints]:
    """Leave out the rows that span shorter ones, which are totals, and end each by the next."""
    ends, same = starts + lengths, np.diff(records.series) == 0
    totals = np.append(same & (ends[1:] <= ends[:-1]), False)
    if totals.any():
        request.note(
            f"ignored: {totals.sum():,} totals that span other rows, as at "
            + records.where(int(totals.argmax()))
        )
    kept = np.flatnonzero(~totals)
    records, starts, ends = records.take(kept), starts[kept], ends[kept]
    same = np.diff(records.series) == 0
    ends[:-1][same] = np.minimum(ends[:-1], starts[1:])[same]
    request.note("read: the intervals differ in length, and each value holds for its own")
    return records, starts, ends - starts


def _grid(starts: Ints, lengths: Ints, times: Times, request: Request) -> Timeline:
    """The longest steps that no reading straddles, if those are not too short, or else minutes."""
    first, last = int(starts.min()), int((starts + lengths).max())
    step, origin = int(np.gcd.reduce(np.append(starts - first, lengths))), first
    if request.interval is not None or step < min(60, np.median(lengths)):
        step = duration_seconds(request.interval or "1min")
        origin = first - (first + utc_offset(datetime.fromtimestamp(first, times.zone))) % step
    if request.cumulative:  # a row is a moment, and not a step
        if origin < first:
            origin += step
        steps = (int(starts.max()) - origin) // step + 1
    else:
        if 2 * (first - origin) >= step:
            origin += step
        steps = -((2 * (origin - last) + step) // (2 * step))
    steps = max(steps, 1)
    return times.line(origin, step, steps, np.clip((starts - origin) // step, 0, steps - 1))


def _means(
    power: Floats, starts: Ints, lengths: Ints, line: Timeline, request: Request
) -> tuple[Ints, Floats, int]:
    """The steps that one series covers, its mean power in them, and the most that a reading has."""
    step, starts = line.step_seconds, starts - line.start
    ends = starts + lengths
    cuts = np.sort(np.concatenate([starts, ends, np.arange(line.steps + 1) * step]))
    cuts = cuts[(np.diff(cuts, prepend=-1) > 0) & (cuts >= 0) & (cuts <= line.steps * step)]
    reading = np.searchsorted(starts, cuts[:-1], side="right") - 1
    widths = np.where((reading >= 0) & (cuts[:-1] < ends[reading]), np.diff(cuts), 0)
    piece_of = cuts[:-1] // step
    means = np.full((line.steps, power.shape[1]), np.nan)
    for column, values in enumerate(power.T):
        known = ~np.isnan(values[reading])
        covered = np.bincount(piece_of, np.where(known, widths, 0))
        energy = np.bincount(piece_of, widths * np.where(known, values[reading], 0))
        if request.gaps == "zero":
            np.divide(energy, step, out=means[:, column], where=covered > 0)
        else:
            np.divide(energy, covered, out=means[:, column], where=2 * covered > step)
    steps = np.flatnonzero(~np.isnan(means).all(axis=1))
    return steps, means[steps], int(((ends - 1) // step - starts // step).max()) + 1


def _totals(
    records: Records, own: slice, seconds: Ints, line: Timeline, request: Request
) -> tuple[Ints, Floats, int]:
    """As `_means`, for running totals at the start of each step."""
    moments = line.start + line.step_seconds * np.arange(line.steps)
    totals, reach = np.full((line.steps, records.values.shape[1]), np.nan), 1
    for column, values in enumerate(records.values[own].T):
        known = ~np.isnan(values)
        if known.sum() < 2:
            continue
        times, values = seconds[known], values[known]
        if records.energy[0, column]:
            values = settle_falls(values, times, _name(records, own, column), line, request)
        totals[:, column] = np.interp(moments, times, values, left=np.nan, right=np.nan)
        if request.gaps == "refuse":
            after = np.clip(np.searchsorted(times, moments), 1, len(times) - 1)
            far = np.diff(times)[after - 1] > duration_seconds(request.hold or "1s")
            totals[far & ~np.isin(moments, times), column] = np.nan
        padded = np.concatenate([times[:1], times, times[-1:]])
        reach = max(reach, -(-int((padded[2:] - padded[:-2]).max()) // line.step_seconds))
    steps = np.flatnonzero(~np.isnan(totals).all(axis=1))
    return steps, totals[steps], reach
