"""Running totals: telling them from energy used, and settling where they fall."""

from bisect import bisect_left
from datetime import datetime
from itertools import pairwise
from zoneinfo import ZoneInfo

import numpy as np

from simulator.arrays import Bools, Floats, Ints
from simulator.files.faults import FixableError
from simulator.loads.meters.options import Request
from simulator.loads.meters.records import Timeline

_HIGH_MWH = 0.1
_MANY_RISES = 100  # what a total stands at, or a glitch jumps by, in usual rises


def may_be_totals(table: Floats) -> Ints:
    """The series of `table`, (step, series), that mostly rise at first. A quick sieve."""
    changes = np.diff(table[:200], axis=0)
    return np.flatnonzero((changes > 0).sum(axis=0) >= 2 * (changes < 0).sum(axis=0))


def refuse_total(energy: Floats, name: str, request: Request) -> None:
    """Catch a meter's running total, in MWh, before it is read as energy used."""
    values = energy[~np.isnan(energy)]
    changes = np.diff(values)
    rises, plunges = changes[changes > 0], (changes < 0) & (-changes > values[:-1] / 2)
    slips = -changes[(changes < 0) & ~plunges]
    rises_per_slip = 4 if slips.sum() < rises.sum() / 20 else 20  # small slips may be common
    if len(values) < 4 or len(rises) < max(1, 3 * plunges.sum(), rises_per_slip * len(slips)):
        return
    level = values[:-1][plunges].max(initial=float(np.median(values[:3])))
    usual = float(np.median(rises))
    # Use that is made up may climb for long too, but then smoothly.
    rough = np.median(np.abs(np.diff(rises))) > usual / 10 if len(rises) > 1 else False
    long = len(rises) >= (8 * plunges.sum() or 20) and (rough or rises.max() > 10 * usual)
    if long or level > max(_HIGH_MWH, _MANY_RISES * usual):
        fix: dict[str, object] = {"cumulative": True}
        if request.gaps in ("zero", "previous") or request.blanks == "zero":
            fix |= {"gaps": "interpolate", "blanks": "gap"}  # as a total must be filled
        raise FixableError(
            f"{name} hardly ever falls, as with a meter's running total. "
            "Set cumulative = true, or cumulative = false if each reading is the energy of one "
            "interval.",
            **fix,
        )
    if len(rises) >= 10 * plunges.sum() and not any(
        "a running total" in note for note in request.notes
    ):
        kind = "warning" if len(rises) >= 20 else "assumed"
        request.note(
            f"{kind}: {name} hardly ever falls, but is not read as a running total (`cumulative`)"
        )


def settle_falls(
    total: Floats, seconds: Ints, name: str, line: Timeline, request: Request
) -> Floats:
    """The readings of one total, taken at these `seconds`, with no fall left."""
    changes = np.diff(total)
    falls = np.flatnonzero(changes < 0) + 1
    if not len(falls):
        return total
    fault = f"{name} falls at {line.moment(seconds[falls[0]])}"
    usual = float(np.median(changes[changes > 0])) if (changes > 0).any() else 0.0
    if request.falls == "restart":
        sound = ~_glitches(total, usual)
        for part in np.split(np.flatnonzero(sound), _restarts(total[sound], usual) + 1):
            sound[part] = _longest_rise(total[part])
    else:
        # Faulty readings are few, or stuck at one value, and the total then goes on as before.
        sound = _longest_rise(total)
        lost = np.count_nonzero(np.diff(total[~sound])) + 1
        if request.falls == "refuse":
            ways = {
                "restart": 'falls = "restart" if the meter was changed or reset',
                "gap": 'falls = "gap" if single readings are faulty',
            }
            likely = "gap" if lost <= 2 * len(falls) and sound[-1] and sound[0] else "restart"
            raise FixableError(
                f"{fault}, which a running total cannot (falls in all: {len(falls):,}). "
                f"Set {ways.pop(likely)}, or {ways.popitem()[1]}.",
                falls=likely,
            )
        if lost > max(2 * len(falls), len(total) / 20):
            raise FixableError(
                f"{fault}, and does not go on as before: {(~sound).sum():,} of its {len(total):,} "
                'readings would be dropped as faulty. If it starts anew, set falls = "restart".',
                falls="restart",
            )
    kept, times = total[sound], seconds[sound]
    rises, lengths = np.diff(kept), np.diff(times)
    restarts = np.flatnonzero(rises < 0)
    if len(restarts):
        middles, known = times[:-1] + lengths / 2, rises >= 0
        rates = np.interp(middles, middles[known], (rises / lengths)[known]) if known.any() else 0
        use = rates * lengths
        # A daily total that stood at its last value at midnight has counted from zero since.
        zones = (line.zone, ZoneInfo(request.scenario_zone))
        for at in restarts.tolist():
            standing = [times[k] for k in range(max(at - 3, 0), at + 1) if kept[k] == kept[at]]
            clocks = {
                f"{datetime.fromtimestamp(t, zone):%H:%M}" for t in standing for zone in zones
            }
            if "00:00" in clocks and 0 < kept[at + 1] <= _MANY_RISES * usual:
                use[at] = kept[at + 1]
        kept = kept + np.append(0, np.cumsum(np.where(known, 0, use - rises)))
    request.note(
        f"assumed: {fault}; {len(restarts):,} restarts and {(~sound).sum():,} faulty readings are "
        "bridged by the use around them"
    )
    return np.maximum.accumulate(np.interp(seconds, times, kept))


def _jumps(total: Floats, usual: float) -> Bools:
    """Which changes are too large to be use or a slip, given the `usual` rise."""
    sizes = np.abs(np.diff(total))
    most_of_it = sizes > np.maximum(np.maximum(total[:-1], total[1:]) / 2, usual)
    return most_of_it | (sizes > _MANY_RISES * usual)


def _restarts(total: Floats, usual: float) -> Ints:
    """The last reading before each fall that starts anew, unlike a slip that is made up."""
    falls = np.diff(total) < 0
    never_regained = total[:-1] > np.maximum.accumulate(total[::-1])[::-1][1:] + usual
    far = -np.diff(total) > 3 * usual
    return np.flatnonzero(falls & (_jumps(total, usual) | (never_regained & far)))


def _longest_rise(total: Floats) -> Bools:
    """The readings on the longest chain of values that never falls. Repeats count as one."""
    if (np.diff(total) >= 0).all():
        return np.ones(len(total), dtype=bool)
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


def _glitches(total: Floats, usual: float) -> Bools:
    """Readings that jump away from the total, briefly or stuck, until it jumps back and goes on."""
    changes, faulty = np.diff(total), np.zeros(len(total), dtype=bool)
    for out, back in pairwise(np.flatnonzero(_jumps(total, usual)).tolist()):
        net = total[back + 1] - total[out]
        brief = back - out <= 3 or np.ptp(total[out + 1 : back + 1]) == 0
        if brief and not faulty[out] and 0 <= net < min(abs(changes[out]), abs(changes[back])) / 2:
            faulty[out + 1 : back + 1] = True
    return faulty
