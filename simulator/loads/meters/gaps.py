"""Steps with no reading: refusing or filling them, and how far that carries one reading."""

from collections.abc import Callable

import numpy as np

from simulator.arrays import Bools, Floats
from simulator.files.faults import FixableError
from simulator.loads.axis import duration_text
from simulator.loads.meters.options import MeterOptions
from simulator.loads.meters.timeline import Timeline

_FILLED = {"zero": "zero", "interpolate": "a straight line", "previous": "the reading before"}


def fill_gaps(
    table: Floats,
    missing: Bools,
    names: Callable[[int], str],
    label: str,
    line: Timeline,
    options: MeterOptions,
    notes: list[str],
) -> None:
    """Fill what is `missing` in `table`, (step, series), in place, unless gaps are refused.

    They are then left as NaN, if the run does not use them. `names` words a series.
    """
    if options.gaps == "refuse":
        for series in np.flatnonzero(missing[line.used].any(axis=0))[:1].tolist():
            raise _gap(missing[line.used], series, names(series), label, line, options)
        return
    for series in np.flatnonzero(missing.any(axis=0)).tolist():
        holes, known = np.flatnonzero(missing[:, series]), np.flatnonzero(~missing[:, series])
        if options.gaps == "zero":
            table[holes, series] = 0.0
        elif not len(known):
            fix = "Leave it out." if options.cumulative else 'Leave it out, or set gaps = "zero".'
            raise FixableError(f"{label}: {names(series)} has no reading. {fix}", gaps="zero")
        elif options.gaps == "interpolate":
            table[holes, series] = np.interp(holes, known, table[known, series])
        else:
            before = np.maximum(np.searchsorted(known, holes) - 1, 0)
            table[holes, series] = table[known[before], series]
    steps = np.flatnonzero(missing.any(axis=1))
    notes.append(
        f"assumed: {_FILLED[options.gaps]} fills gaps in {len(steps):,} of {line.steps:,} steps, "
        f"such as {line.clock(steps[0])}"
    )


def _gap(
    missing: Bools, series: int, name: str, label: str, line: Timeline, options: MeterOptions
) -> FixableError:
    steps = line.used.start + np.flatnonzero(missing[:, series])
    run = int(np.argmax(np.diff(steps, append=-1) != 1)) + 1
    others = np.count_nonzero(missing.any(axis=0)) - 1
    choices = '"interpolate"' + ("" if options.cumulative else ', "previous" or "zero"')
    turns = "If another register has those times, add it to `where`. " * bool(options.where)
    fix = line.zone_fix(steps, "gaps") or FixableError(
        f"{turns}To fill gaps, set gaps = {choices}.", gaps="interpolate"
    )
    return FixableError(
        f"{label} has a gap: {name} lacks {run:,} of its readings, one every "
        f"{duration_text(line.step_seconds)}, from {line.clock(steps[0])} to "
        f"{line.clock(steps[0] + run)}, and {len(steps):,} in all"
        + (f"; other series with gaps: {others:,}" if others else "")
        + f". {fix}",
        **fix.keys,
    )


def filled_reach(missing: Bools, used: slice, options: MeterOptions) -> int:
    """The most steps in a row that one reading sets, once the `missing` ones are filled."""
    known = np.flatnonzero(~missing)
    if options.gaps in ("refuse", "zero") or len(known) == len(missing):
        return 1
    if not len(known):
        return len(missing)
    stop = np.append(known[1:], len(missing))
    first = np.append(0, known[1:] if options.gaps == "previous" else known[:-1] + 1)
    return int((np.minimum(stop, used.stop) - np.maximum(first, used.start)).max())
