"""Readings on their own time axis, and how they carry over to another."""

from dataclasses import dataclass, field

import numpy as np

from simulator.arrays import Bools, Floats, Ints
from simulator.errors import InputError
from simulator.loads.axis import TimeAxis


@dataclass(frozen=True, eq=False)
class Readings:
    """What a meter file holds, with no step missing."""

    axis: TimeAxis
    names: tuple[str, ...]
    selected: bool  # one series chosen by `column` or `customer`, not matched to a node's name
    power: Floats  # (step, name), mean MW
    reactive: Floats | None  # (step, name), mean Mvar
    notes: tuple[str, ...]  # each starts "read: ", "assumed: ", "ignored: " or "warning: "
    source: str = "the meter data"  # for messages
    spread: Ints | int = 1  # (name,), the most steps in a row that one reading can change
    spread_by: tuple[str, ...] = ()  # what makes that more than one
    appliances: dict[str, Floats] = field(default_factory=dict)  # each (step, name), mean MW
    away: Bools | None = None  # (step, name)

    def require_cover(self, axis: TimeAxis) -> None:
        """Raise InputError unless the readings span `axis`."""
        if axis.start < self.axis.start or axis.end > self.axis.end:
            raise InputError(
                f"{self.source} covers {axis.clock(self.axis.start)} to "
                f"{axis.clock(self.axis.end)}, but the run needs {axis.clock(axis.start)} to "
                f"{axis.clock(axis.end)}. Change `start` or `steps` under [time], or check the "
                "`timezone` and `stamps` of the file."
            )


def resample(values: Floats, source: TimeAxis, target: TimeAxis, first: int, stop: int) -> Floats:
    """Mean power on the steps `first` to `stop - 1` of `target`, from mean power on `source`.

    Power is constant within a source step, so energy is conserved. Each target step is summed
    from its own pieces alone, so the result does not depend on how a range is split.
    """
    if stop <= first:
        return np.empty((0, *values.shape[1:]))
    edges = target.seconds(first, stop + 1) - source.start
    if edges[0] < 0 or edges[-1] > source.end - source.start:
        raise InputError(
            f"The readings cover {target.clock(source.start)} to {target.clock(source.end)}, "
            f"which leaves out some of the steps {first} to {stop - 1}."
        )
    step = source.step_seconds
    cuts = np.union1d(edges, np.arange((edges[0] // step + 1) * step, edges[-1], step))
    pieces = np.asarray(values[cuts[:-1] // step], dtype=float)
    shares = np.diff(cuts) / target.step_seconds
    pieces *= shares.reshape(-1, *[1] * (values.ndim - 1))
    if len(cuts) == len(edges):
        return pieces
    return np.add.reduceat(pieces, np.searchsorted(cuts, edges[:-1]), axis=0)
