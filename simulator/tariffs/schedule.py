"""Values that follow the local clock: by month, by day of the week and by time of day."""

from dataclasses import dataclass

import numpy as np

from simulator.arrays import Floats, Ints
from simulator.loads.axis import DAY, TimeAxis, utc_offsets

_THURSDAY = 3  # 1 January 1970, with Monday as 0


@dataclass(frozen=True, eq=False)
class Pieces:
    """Steps, cut wherever a schedule may change. Each array is (piece,)."""

    step: Ints  # counted from the first step that was cut
    seconds: Ints  # how long the piece lasts
    clock: Ints  # when it starts, on the local clock

    @property
    def month(self) -> Ints:
        """Months since January 1970."""
        return self.clock.astype("datetime64[s]").astype("datetime64[M]").astype(np.int64)


def cut_steps(axis: TimeAxis, first: int, stop: int, marks: Ints) -> Pieces:
    """Cut steps `first` to `stop - 1` at clock changes, and at `marks` seconds into each day."""
    edges = axis.seconds(first, stop + 1)
    start, end = int(edges[0]), int(edges[-1])
    since, offsets = utc_offsets(axis.timezone, start, end)
    parts = [edges, since]
    for begins, ends, offset in zip(since, [*since[1:], end], offsets, strict=True):
        days = np.arange((begins + offset) // DAY, (ends + offset) // DAY + 1)
        moments = (days[:, None] * DAY + marks - offset).ravel()
        parts.append(moments[(moments > begins) & (moments < ends)])
    cuts = np.sort(np.concatenate(parts), kind="stable")
    seconds = np.diff(cuts)
    starts = cuts[:-1][seconds > 0]
    clock = starts + offsets[np.searchsorted(since, starts, side="right") - 1]
    return Pieces((starts - start) // axis.step_seconds, seconds[seconds > 0], clock)


@dataclass(frozen=True, eq=False)
class Schedule:
    """A value for each month, day of the week and slot of the day."""

    marks: Ints  # (slot,): the second of the day at which each slot begins, from 0 upwards
    table: Floats  # (month, day of the week from Monday, slot)

    def at(self, pieces: Pieces) -> Floats:
        """The value during each piece. The pieces must have been cut at `marks`."""
        day, second = np.divmod(pieces.clock, DAY)
        slot = np.searchsorted(self.marks, second, side="right") - 1
        return self.table[pieces.month % 12, (day + _THURSDAY) % 7, slot]

    def mean(self, axis: TimeAxis, first: int, stop: int) -> Floats:
        """The time average over each of the steps `first` to `stop - 1`."""
        pieces = cut_steps(axis, first, stop, self.marks)
        values = self.at(pieces)
        # Averaging the change since the step began leaves an unchanged value exact.
        opening = values[np.searchsorted(pieces.step, np.arange(stop - first))]
        change = (values - opening[pieces.step]) * pieces.seconds
        return opening + np.bincount(pieces.step, change) / axis.step_seconds
