"""From records on their steps to whole series: gaps filled, totals differenced, parts added up."""

from collections.abc import Callable

import numpy as np
from scipy.sparse import csr_array

from simulator.arrays import Bools, Floats, Ints
from simulator.errors import InputError
from simulator.files.faults import FixableError
from simulator.loads.axis import DAY, TimeAxis, duration_text
from simulator.loads.meters.options import Request, as_tuple
from simulator.loads.meters.readings import Readings
from simulator.loads.meters.records import (
    Records,
    Timeline,
    merge_duplicates,
    refuse_many_steps,
    settle_blanks,
)
from simulator.loads.meters.steps import on_grid, onto_steps
from simulator.loads.meters.times import Times
from simulator.loads.meters.totals import may_be_totals, refuse_total, settle_falls
from simulator.loads.meters.values import Columns

_LONG_GAP = 0.1  # of the run
_FILLED = {"zero": "zero", "interpolate": "a straight line", "previous": "the reading before"}


def to_readings(records: Records, times: Times, columns: Columns, request: Request) -> Readings:
    """The readings, still to be named."""
    label, uneven = records.label, request.hold or times.lengths is not None
    even = None if uneven else on_grid(records, times, request)
    if even:
        records, line = even
        blanks = settle_blanks(records, line, request)
        if not request.cumulative:
            records.to_power(line.step_seconds)
    else:
        if not uneven:  # the readings come more often than `interval`
            request = request.but(hold=request.interval)
        records, line, blanks = onto_steps(records, times, request)
    arranged, track_of, signs = _arrange(records, line, request)
    shape = arranged.shape[1:]
    table, hours = arranged.reshape(line.steps, -1), line.step_seconds / 3_600
    energy = np.broadcast_to(records.energy.all(axis=0), shape).ravel()

    def name(series: int) -> str:
        customer, track, column = np.unravel_index(series, shape)
        registers = np.flatnonzero(track_of[customer] == track).tolist()
        return records.name(int(customer), registers, int(column))

    # Totals come before blanks, since the right advice on a blank depends on them.
    if even and request.cumulative is None:
        for series in np.intersect1d(may_be_totals(table), np.flatnonzero(energy)).tolist():
            refuse_total(table[:, series] * hours, f"{label}: {name(series)}", request)
    if blanks:
        raise blanks
    missing, kept = np.isnan(table), slice(0, line.steps)
    if missing.any() and request.gaps == "refuse":
        kept = line.used
    for series in np.flatnonzero(energy).tolist() if request.cumulative else ():
        if not _mend_total(table[:, series], f"{label}: {name(series)}", line, request):
            kept = line.used
    if missing.any():
        _fill_gaps(table, missing, name, label, line, request)
    table = table[kept]
    if len(table) < line.steps:
        request.note("ignored: faults outside the run, and with them all readings outside it")
    if request.cumulative:
        if len(table) < 2:
            raise InputError(f"{label}: a running total needs at least two readings.")
        table = np.where(energy, np.diff(table, axis=0) / hours, table[:-1])

    values = table.reshape(len(table), *shape)
    parts = {column: at for at, column in enumerate(columns.all)}

    def total(group: tuple[int, ...], weights: Ints = signs) -> Floats:
        return _sum(values, weights, [parts[column] for column in group])

    power = _sum(values.swapaxes(1, 3), signs, [0]) if columns.nodes else total(columns.added)
    for column in columns.subtracted:
        _refuse_negative(total((column,)), f"{label}: {records.titles[parts[column]]}", "column")
    if (signs < 0).any():
        taken_off = total(columns.added, np.maximum(-signs, 0))
        _refuse_negative(taken_off, f"{label}: what `subtract_where` matches", "where")
    if columns.subtracted:
        power = power - total(columns.subtracted)
    used = np.maximum(signs, 0)
    named = zip(as_tuple(request.appliances), columns.appliances, strict=True)
    spread, causes = _spread(missing.reshape(-1, *shape), line, columns, request)
    start = line.start + kept.start * line.step_seconds
    return Readings(
        axis=TimeAxis(start, line.step_seconds, len(power), request.scenario_zone),
        power=power,
        reactive=total(columns.reactive) if columns.reactive else None,
        source=label,
        spread=spread,
        spread_by=causes,
        appliances={appliance: total((column,), used) for appliance, column in named},
        away=total(columns.away, used) >= 0.5 if columns.away else None,
    )


def _refuse_negative(subtracted: Floats, name: str, adding_key: str) -> None:
    """Refuse generation that is written below zero, but for what an inverter uses at night."""
    above, below = np.maximum(subtracted, 0).sum(axis=0), np.maximum(-subtracted, 0).sum(axis=0)
    if (below > 4 * above).any():
        raise InputError(
            f"{name} is written as negative numbers, so subtracting it would add it to the load. "
            f"Name it in `{adding_key}` instead, in a list with the load."
        )


def _sum(values: Floats, weights: Ints, columns: list[int]) -> Floats:
    """Some columns of (step, name, track, column) added up, with a weight for each track."""
    if len(columns) == 1 and weights.tolist() == [1]:
        return values[:, :, 0, columns[0]]
    return values[..., columns].sum(axis=3) @ weights


def _mend_total(total: Floats, name: str, line: Timeline, request: Request) -> bool:
    """Settle the falls of a total in place. False if some are left, outside the run."""
    steps = np.flatnonzero(~np.isnan(total))
    if not (np.diff(total[steps]) < 0).any():
        return True
    if request.falls == "refuse":  # the readings on either side also count, across a gap
        first = max(np.searchsorted(steps, line.used.start, side="right") - 1, 0)
        steps = steps[first : np.searchsorted(steps, line.used.stop - 1) + 1]
    seconds = line.start + steps * line.step_seconds
    total[steps] = settle_falls(total[steps], seconds, name, line, request)
    return request.falls != "refuse"


def _spread(
    missing: Bools, line: Timeline, columns: Columns, request: Request
) -> tuple[Ints, tuple[str, ...]]:
    """For each name, the most steps in a row that one reading can change, and the causes."""
    loads = len(columns.added + columns.subtracted + columns.reactive)
    names = missing.swapaxes(1, 3) if columns.nodes else missing[..., :loads]
    filled = np.ones(names.shape[1], dtype=np.int64)
    for at in np.flatnonzero(names.any(axis=(0, 2, 3))) if missing.any() else ():
        filled[at] = _filled_reach(np.asarray(names[:, at].any(axis=(1, 2))), line.used, request)
    if request.falls != "refuse":
        cause = "`falls`, which judges each reading by the others"
        return np.full_like(filled, line.steps), (cause,)
    causes = {
        "a running total": request.cumulative,
        "a reading that lasts over several of the data's steps": line.spread > 1,
        "a filled gap": filled.max() > 1,
    }
    # A reading over several steps can border a gap at each end.
    spread = line.spread + (filled - 1) * min(line.spread, 2)
    if request.cumulative:
        spread += 1
    return spread, tuple(cause for cause, holds in causes.items() if holds)


def _arrange(records: Records, line: Timeline, request: Request) -> tuple[Floats, Ints, Ints]:
    """Put each value in its place. A track is a register, or several that alternate.

    Gives the values as (step, customer, track, column), with NaN where there is no reading; the
    track of each (customer, register), or -1 if the customer lacks it; and each track's sign.
    """
    customers, registers = records.customer_count, len(records.signs)
    width = records.values.shape[1]
    refuse_many_steps(line, customers * width, records.where(int(line.step_of.argmax())))
    cell = line.step_of * customers + records.customer
    seen = np.zeros(line.steps * customers, dtype=bool)
    seen[cell] = True
    if np.count_nonzero(seen) < len(cell):
        key = cell * registers + records.register
        records, kept = merge_duplicates(records, key, line, request)
        cell = cell[kept]
    if registers > 1:
        return _by_track(records, cell, line, request)
    table = records.values
    if len(cell) < len(seen) or (cell[1:] < cell[:-1]).any():
        table = np.full((len(seen), width), np.nan)
        table[cell] = records.values
    track_of = np.zeros((customers, 1), dtype=int)
    return table.reshape(-1, customers, 1, width), track_of, records.signs


def _by_track(
    records: Records, cell: Ints, line: Timeline, request: Request
) -> tuple[Floats, Ints, Ints]:
    track_of, signs = _share_tracks(records, cell)
    shape = (line.steps, records.customer_count, len(signs), records.values.shape[1])
    refuse_many_steps(line, int(np.prod(shape[1:])), records.where(len(cell) - 1))
    table, track = np.full(shape, np.nan), track_of[records.customer, records.register]
    slots, slot = table.reshape(-1, shape[3]), cell * len(signs) + track
    slots[slot] = 0
    np.add.at(slots, slot, records.values)

    # A home with no solar panels has no register of export at all, which is no gap.
    owned = np.zeros(shape[1:3], dtype=bool)
    owned[records.customer, track] = True
    lacking = ~owned & owned[:, signs > 0].any(axis=1, keepdims=True)
    if lacking.any():
        table[:, lacking] = 0
        customer = int(np.argwhere(lacking)[0, 0])
        request.note(
            "assumed: zero for registers that a customer never has, such as "
            + records.name(customer, np.flatnonzero(track_of[customer] < 0).tolist(), 0)
        )
    return table, track_of, signs


def _share_tracks(records: Records, cell: Ints) -> tuple[Ints, Ints]:
    """Each customer's registers' tracks, and the tracks' signs.

    Two registers of one sign share a track, unless they mostly have rows at the same times.
    """
    rows, registers = np.unique(cell, return_inverse=True)[1], len(records.signs)
    shape = (len(cell), records.customer_count * registers)
    present = csr_array((np.ones(len(cell)), (rows, records.series)), shape=shape)
    together = (present.T @ present).tocsr()
    counts, track_of = together.diagonal(), np.full(shape[1], -1)
    signs = np.empty(0, dtype=int)
    for own in np.argsort(-counts, kind="stable")[: np.count_nonzero(counts)].tolist():
        span, sign = slice(*together.indptr[own : own + 2]), records.signs[own % registers]
        tracks = track_of[together.indices[span]]
        shared = np.bincount(tracks + 1, together.data[span], len(signs) + 1)[1:]
        free = np.flatnonzero((2 * shared < counts[own]) & (signs == sign))
        track_of[own] = free[shared[free].argmin()] if len(free) else len(signs)
        signs = signs if len(free) else np.append(signs, sign)
    return track_of.reshape(-1, registers), signs


def _fill_gaps(
    table: Floats,
    missing: Bools,
    names: Callable[[int], str],
    label: str,
    line: Timeline,
    request: Request,
) -> None:
    """Fill what is `missing` in `table`, (step, series), in place, unless gaps are refused.

    They are then left as NaN, if the run does not use them. `names` words a series.
    """
    if request.gaps == "refuse":
        for series in np.flatnonzero(missing[line.used].any(axis=0))[:1].tolist():
            raise _gap(missing[line.used], series, names(series), label, line, request)
        return
    for series in np.flatnonzero(missing.any(axis=0)).tolist():
        holes, known = np.flatnonzero(missing[:, series]), np.flatnonzero(~missing[:, series])
        if request.gaps == "zero":
            table[holes, series] = 0.0
        elif not len(known):
            fix = "Leave it out." if request.cumulative else 'Leave it out, or set gaps = "zero".'
            raise FixableError(f"{label}: {names(series)} has no reading. {fix}", gaps="zero")
        elif request.gaps == "interpolate":
            table[holes, series] = np.interp(holes, known, table[known, series])
        else:
            before = np.maximum(np.searchsorted(known, holes) - 1, 0)
            table[holes, series] = table[known[before], series]
    steps = np.flatnonzero(missing.any(axis=1))
    request.note(
        f"assumed: {_FILLED[request.gaps]} fills gaps in {len(steps):,} of {line.steps:,} steps, "
        f"such as {line.clock(steps[0])}"
    )
    if not request.prices:
        _warn_of_long_gap(missing[line.used], names, line, request)


def _warn_of_long_gap(
    missing: Bools, names: Callable[[int], str], line: Timeline, request: Request
) -> None:
    """A gap of under a day is let pass, since many solar meters report nothing at night."""
    longest = np.zeros(missing.shape[1], dtype=int)
    for series in np.flatnonzero(missing.any(axis=0)):
        known = np.flatnonzero(~missing[:, series])
        longest[series] = np.diff(known, prepend=-1, append=len(missing)).max() - 1
    share = longest.max() / len(missing)
    if share > _LONG_GAP and longest.max() * line.step_seconds >= DAY:
        request.note(
            f"warning: one gap in {names(int(longest.argmax()))} takes up {share:.0%} of the run. "
            "What fills it is smooth, so a battery covers it more easily than real readings. "
            "Leave the series out, or choose another time."
        )


def _gap(
    missing: Bools, series: int, name: str, label: str, line: Timeline, request: Request
) -> FixableError:
    steps = line.used.start + np.flatnonzero(missing[:, series])
    run = int(np.argmax(np.diff(steps, append=-1) != 1)) + 1
    others = np.count_nonzero(missing.any(axis=0)) - 1
    choices = '"interpolate"' + ("" if request.cumulative else ', "previous" or "zero"')
    what, hint = "prices" if request.prices else "readings", ""
    if request.where and not request.prices:
        hint = "If another register has those times, add it to `where`. "
    fix = line.zone_fix(steps, "gaps") or FixableError(
        f"{hint}To fill gaps, set gaps = {choices}.", gaps="interpolate"
    )
    return FixableError(
        f"{label} has a gap: {name} lacks {run:,} of its {what}, one every "
        f"{duration_text(line.step_seconds)}, from {line.clock(steps[0])} to "
        f"{line.clock(steps[0] + run)}, and {len(steps):,} in all"
        + (f"; other series with gaps: {others:,}" if others else "")
        + f". {fix}",
        **fix.keys,
    )


def _filled_reach(missing: Bools, used: slice, request: Request) -> int:
    """The most steps in a row that one reading sets, once the `missing` ones are filled."""
    known = np.flatnonzero(~missing)
    if request.gaps in ("refuse", "zero") or len(known) == len(missing):
        return 1
    if not len(known):
        return len(missing)
    stop = np.append(known[1:], len(missing))
    first = np.append(0, known[1:] if request.gaps == "previous" else known[:-1] + 1)
    return int((np.minimum(stop, used.stop) - np.maximum(first, used.start)).max())
