"""Readings that do not all last as long, averaged onto regular steps."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pandas as pd

from simulator.arrays import Floats, Ints
from simulator.errors import InputError
from simulator.files.faults import FixableError
from simulator.loads.axis import duration_seconds, duration_text
from simulator.loads.meters.limits import refuse_many_steps
from simulator.loads.meters.options import MeterOptions
from simulator.loads.meters.records import Records, merge_duplicates, settle_blanks
from simulator.loads.meters.timeline import Timeline, Times
from simulator.loads.meters.totals import refuse_total, settle_falls


def onto_steps(
    records: Records,
    times: Times,
    lengths: Ints | None,
    narrow: Callable[[Timeline], Timeline],
    options: MeterOptions,
    label: str,
    notes: list[str],
) -> tuple[Records, Timeline, FixableError | None]:
    """Records of mean power, or of running totals, on a regular axis, and any fault of blanks.

    Each record lasts as long as `lengths` says, or else until the next, up to `hold`.
    """
    starts = times.seconds[times.codes]
    key = pd.factorize(starts)[0] * (int(records.series.max()) + np.int64(1)) + records.series
    if lengths is not None:
        kind, kinds = pd.factorize(lengths)
        key = pd.factorize(key)[0] * len(kinds) + kind
    by_second = times.line(int(starts.min()), 1, int(np.ptp(starts)) + 1, starts - starts.min())
    records, kept = merge_duplicates(records, key, by_second, options, notes)
    longest_first = () if lengths is None else (-lengths[kept],)
    order = np.lexsort((*longest_first, starts[kept], records.series))
    records, starts = records.take(order), starts[kept][order]
    if lengths is None:
        lengths = _held(records, starts, times, options, notes)
        starts = starts - lengths * times.at_end
    else:
        records, starts, lengths = _stated(records, starts, lengths[kept][order], notes)

    line = _grid(starts, lengths, times, options)
    series = list(_each_series(records))
    refuse_many_steps(line, len(series) * records.values.shape[1], records.where(len(starts) - 1))
    line = narrow(line)
    blanks = settle_blanks(records, line, options, notes)
    if options.cumulative:
        found = [_totals(records, own, starts[own], line, options, label, notes) for own in series]
    else:
        if options.cumulative is None and records.energy[:, 0].all():
            for own in series:
                refuse_total(records.values[own, 0], _name(records, own, 0), label, notes)
        records.to_power(lengths)
        found = [_means(records.values[s], starts[s], lengths[s], line, options) for s in series]
        notes.append(
            f"assumed: each step of {duration_text(line.step_seconds)} has the mean of the "
            "readings in it, and is a gap unless they cover more than half of it"
        )
    steps, values, reach = zip(*found, strict=True)
    if not sum(map(len, steps)):
        raise InputError(
            f"{label}: the readings fill no step. Shorten `interval`, or raise `hold`."
        )
    owners = np.repeat([own.start for own in series], list(map(len, steps)))
    energy = records.energy[:1] & bool(options.cumulative)
    records = replace(records.take(owners), values=np.concatenate(values), energy=energy)
    return records, replace(line, step_of=np.concatenate(steps), spread=max(reach)), blanks


def _each_series(records: Records) -> Iterator[slice]:
    cuts = np.flatnonzero(np.diff(records.series, prepend=-1, append=-1))
    return (slice(*pair) for pair in pairwise(cuts.tolist()))


def _name(records: Records, own: slice, column: int) -> str:
    return records.name(records.customer[own.start], [records.register[own.start]], column)


def _held(
    records: Records, seconds: Ints, times: Times, options: MeterOptions, notes: list[str]
) -> Ints:
    """How long each reading lasts. One with no next within `hold` lasts as long as the last."""
    hold, way = duration_seconds(options.hold or "1s"), -1 if times.at_end else 1
    lengths = np.empty(len(seconds), dtype=np.int64)
    for own in _each_series(records):
        apart = pd.Series(np.append(np.diff(seconds[own])[::way], hold + 1))
        held = apart.where(apart <= hold).ffill().bfill().fillna(min(hold, times.step))
        lengths[own] = held.to_numpy()[::way]
    notes.append(f"read: uneven times, with up to {duration_text(hold)} between readings (`hold`)")
    return lengths


def _stated(
    records: Records, starts: Ints, lengths: Ints, notes: list[str]
) -> tuple[Records, Ints, Ints]:
    """Leave out the rows that span shorter ones, which are totals, and end each by the next."""
    ends, same = starts + lengths, np.diff(records.series) == 0
    totals = np.append(same & (ends[1:] <= ends[:-1]), False)
    if totals.any():
        notes.append(
            f"ignored: {totals.sum():,} totals that span other rows, as at "
            + records.where(int(totals.argmax()))
        )
    kept = np.flatnonzero(~totals)
    records, starts, ends = records.take(kept), starts[kept], ends[kept]
    same = np.diff(records.series) == 0
    ends[:-1][same] = np.minimum(ends[:-1], starts[1:])[same]
    notes.append("read: each reading lasts from its start to its end")
    return records, starts, ends - starts


def _grid(starts: Ints, lengths: Ints, times: Times, options: MeterOptions) -> Timeline:
    """The longest steps that no reading straddles, if those are not too short, or else minutes."""
    first, last = int(starts.min()), int((starts + lengths).max())
    step, origin = int(np.gcd.reduce(np.append(starts - first, lengths))), first
    if options.interval is not None or step < min(60, np.median(lengths)):
        step = duration_seconds(options.interval or "1min")
        origin = first - (first + times.utc_offset(first)) % step
    if options.cumulative:  # a row is a moment, and not a step
        origin += step * (origin < first)
        steps = (int(starts.max()) - origin) // step + 1
    else:
        origin += step * (2 * (first - origin) >= step)
        steps = -((2 * (origin - last) + step) // (2 * step))
    steps = max(steps, 1)
    return times.line(origin, step, steps, np.clip((starts - origin) // step, 0, steps - 1))


def _means(
    power: Floats, starts: Ints, lengths: Ints, line: Timeline, options: MeterOptions
) -> tuple[Ints, Floats, int]:
    """The steps that one series covers, its mean power in them, and the most that a reading has."""
    step, starts = line.step_seconds, starts - line.start
    ends = starts + lengths
    cuts = np.sort(np.concatenate([starts, ends, np.arange(line.steps + 1) * step]))
    cuts = cuts[(np.diff(cuts, prepend=-1) > 0) & (cuts >= 0) & (cuts <= line.steps * step)]
    reading = np.searchsorted(starts, cuts[:-1], side="right") - 1
    widths = np.diff(cuts) * ((reading >= 0) & (cuts[:-1] < ends[reading]))
    piece_of = cuts[:-1] // step
    means = np.full((line.steps, power.shape[1]), np.nan)
    for column, values in enumerate(power.T):
        known = ~np.isnan(values[reading])
        covered = np.bincount(piece_of, widths * known)
        energy = np.bincount(piece_of, widths * np.where(known, values[reading], 0))
        if options.gaps == "zero":
            np.divide(energy, step, out=means[:, column], where=covered > 0)
        else:
            np.divide(energy, covered, out=means[:, column], where=2 * covered > step)
    steps = np.flatnonzero(~np.isnan(means).all(axis=1))
    return steps, means[steps], int(((ends - 1) // step - starts // step).max()) + 1


def _totals(
    records: Records,
    own: slice,
    seconds: Ints,
    line: Timeline,
    options: MeterOptions,
    label: str,
    notes: list[str],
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
            opening = f"{label}: {_name(records, own, column)} falls at"

            def where(at: int, opening: str = opening, times: Ints = times) -> str:
                return f"{opening} {line.moment(times[at])}"

            values = settle_falls(values, times, where, options, notes)
        totals[:, column] = np.interp(moments, times, values, left=np.nan, right=np.nan)
        if options.gaps == "refuse":
            after = np.clip(np.searchsorted(times, moments), 1, len(times) - 1)
            far = np.diff(times)[after - 1] > duration_seconds(options.hold or "1s")
            totals[far & ~np.isin(moments, times), column] = np.nan
        padded = np.concatenate([times[:1], times, times[-1:]])
        reach = max(reach, -(-int((padded[2:] - padded[:-2]).max()) // line.step_seconds))
    steps = np.flatnonzero(~np.isnan(totals).all(axis=1))
    return steps, totals[steps], reach
