"""When a meter file's records are stamped, and the regular axis that they are put on."""

from dataclasses import dataclass
from datetime import datetime, timedelta, tzinfo

import numpy as np

from simulator.arrays import Bools, Ints
from simulator.files.faults import FixableError
from simulator.loads.meters.clock import (
    DAY,
    EPOCH,
    changing_zone,
    instants,
    standard_offset,
)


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
        if (own.early < own.late).any():
            zone: str | None = standard_offset(self.zone, int(wall[0]))
            why = "If the meter ignores daylight saving, set"
        else:
            zone = changing_zone(wall, back=key == "duplicates")
            why = "Clocks change then, so set the file's own zone, as in"
        if zone is None:
            return None
        return FixableError(f'{why} timezone = "{zone}". Otherwise set `{key}`.', timezone=zone)


@dataclass(frozen=True)
class Times:
    """Record `i` is stamped at the instant `seconds[codes[i]]`."""

    codes: Ints
    seconds: Ints
    step: int  # `interval`, or the commonest spacing
    at_end: bool  # of its interval
    file_zone: tzinfo  # of the stamps that give no offset
    zone: tzinfo  # as in Timeline
    by_clock: bool

    def utc_offset(self, seconds: int) -> int:
        offset = datetime.fromtimestamp(seconds, self.zone).utcoffset() or timedelta()
        return int(offset.total_seconds())

    def line(self, start: int, step: int, steps: int, step_of: Ints) -> Timeline:
        return Timeline(start, step, steps, step_of, self.zone, self.by_clock, slice(0, steps))
