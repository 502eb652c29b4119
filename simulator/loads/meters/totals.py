"""Running totals: telling them from energy used, and settling where they fall."""

from bisect import bisect_left
from collections.abc import Callable

import numpy as np

from simulator.arrays import Bools, Floats, Ints
from simulator.files.faults import FixableError
from simulator.loads.meters.options import MeterOptions

_HIGH_MWH = 0.1
_MANY_RISES = 100  # what a total stands at, or a glitch jumps by, in usual rises


def may_be_totals(table: Floats) -> Ints:
    """The series of `table`, (step, series), that mostly rise at first. A quick sieve."""
    changes = np.diff(table[:200], axis=0)
    return np.flatnonzero((changes > 0).sum(axis=0) >= 2 * (changes < 0).sum(axis=0))


def refuse_total(energy: Floats, name: str, label: str, notes: list[str]) -> None:
    """Catch a meter's running total, in MWh, before it is read as energy used."""
    values = energy[~np.isnan(energy)]
    changes = np.diff(values)
    rises, plunges = changes[changes > 0], (changes < 0) & (-changes > values[:-1] / 2)
    slips = np.count_nonzero(changes < 0) - plunges.sum()
    if len(values) < 4 or len(rises) < max(1, 3 * plunges.sum(), 20 * slips):
        return
    level = values[:-1][plunges].max(initial=float(np.median(values[:3])))
    usual = float(np.median(rises))
    # Use that is made up may climb for long too, but then smoothly.
    rough = np.median(np.abs(np.diff(rises))) > usual / 10 if len(rises) > 1 else False
    long = len(rises) >= (8 * plunges.sum() or 20) and (rough or rises.max() > 10 * usual)
    if long or level > max(_HIGH_MWH, _MANY_RISES * usual):
        raise FixableError(
            f"{label}: {name} hardly ever falls, as with a meter's running total. "
            "Set cumulative = true, or cumulative = false if each reading is the energy of one "
            "interval.",
            cumulative=True,
        )
    if len(rises) >= 10 * plunges.sum() and not any("a running total" in note for note in notes):
        kind = "warning" if len(rises) >= 20 else "assumed"
        notes.append(
            f"{kind}: in {label}, {name} hardly ever falls, but is not read as a running total "
            "(`cumulative`)"
        )


def settle_falls(
    total: Floats,
    seconds: Ints,
    where: Callable[[int], str],
    options: MeterOptions,
    notes: list[str],
) -> Floats:
    """The readings of one total with no fall left. `where` words a reading by its position."""
    falls = np.flatnonzero(np.diff(total) < 0) + 1
    if not len(falls):
        return total
    if options.falls == "refuse":
        # Faulty readings are few, or stuck at one value, and the total then goes on as before.
        sound = _longest_rise(total)
        lost = np.count_nonzero(np.diff(total[~sound])) + 1
        faulty = lost <= 2 * len(falls) and sound[-1] and sound[0]
        ways = [
            'falls = "gap" if single readings are faulty',
            'falls = "restart" if the meter was changed or reset',
        ][:: 1 if faulty else -1]
        raise FixableError(
            f"{where(falls[0])}, which a running total cannot (falls in all: {len(falls):,}). "
            f"Set {ways[0]}, or {ways[1]}.",
            falls="gap" if faulty else "restart",
        )
    sound = _longest_rise(total) if options.falls == "gap" else ~_glitches(total)
    kept, times = total[sound], seconds[sound]
    rises, lengths = np.diff(kept), np.diff(times)
    if (restarts := rises < 0).any():
        middles, known = times[:-1] + lengths / 2, ~restarts
        rates = np.interp(middles, middles[known], (rises / lengths)[known]) if known.any() else 0
        kept = kept + np.append(0, np.cumsum(np.where(restarts, rates * lengths - rises, 0)))
    notes.append(
        f"assumed: {where(falls[0])}; {restarts.sum():,} restarts and {(~sound).sum():,} faulty "
        "readings are bridged by the use around them"
    )
    return np.maximum.accumulate(np.interp(seconds, times, kept))


def _longest_rise(total: Floats) -> Bools:
    """The readings on the longest chain of values that never falls. Repeats count as one."""
    opens = np.append(True, np.diff(total) != 0)
    tops: list[float] = []  # the lowest end of a chain of each length
    ends: list[int] = []
    before = []
    for at, value in enumerate(total[opens].tolist()):
        length = bisect_left(tops, value)
        before.append(ends[length - 1] if length else -1)
        if length == len(tops) or value < tops[length]:
            tops[length : length + 1], ends[length : length + 1] = [value], [at]
    chain, at = np.zeros(len(before), dtype=bool), ends[-1]
    while at >= 0:
        chain[at], at = True, before[at]
    chain = chain[np.cumsum(opens) - 1]
    return chain | (total == np.maximum.accumulate(np.where(chain, total, -np.inf)))


def _glitches(total: Floats) -> Bools:
    """Readings that jump far from the total, which then jumps back and goes on."""
    changes, faulty = np.diff(total), np.zeros(len(total), dtype=bool)
    usual = np.median(changes[changes > 0]) if (changes > 0).any() else np.inf
    jumps = np.flatnonzero(np.abs(changes) > _MANY_RISES * usual)
    for out, back in zip(jumps[:-1].tolist(), jumps[1:].tolist(), strict=True):
        net = total[back + 1] - total[out]
        stuck = np.ptp(total[out + 1 : back + 1]) == 0
        if stuck and not faulty[out] and 0 <= net < min(abs(changes[out]), abs(changes[back])) / 2:
            faulty[out + 1 : back + 1] = True
    return faulty
