"""Readings and prices on their own time axis, and how they carry over to another."""

from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from simulator.arrays import Bools, Floats, Ints
from simulator.errors import InputError
from simulator.loads.axis import TimeAxis


@dataclass(frozen=True, eq=False)
class Readings:
    """What the meter files of one entry hold, with no step missing."""

    axis: TimeAxis
    power: Floats  # (step, name), mean MW
    reactive: Floats | None  # (step, name), mean Mvar
    names: tuple[str, ...] = ()
    selected: bool = False  # one series chosen by `column` or `customer`, not by a node's name
    notes: tuple[str, ...] = ()  # each starts "read: ", "assumed: ", "ignored: " or "warning: "
    source: str = "the meter data"  # for messages
    spread: Ints | int = 1  # (name,), the most steps in a row that one reading can change
    spread_by: tuple[str, ...] = ()  # what makes that more than one
    appliances: dict[str, Floats] = field(default_factory=dict)  # each (step, name), mean MW
    away: Bools | None = None  # (step, name)
    files: tuple[Path, ...] = ()  # all that were read
    currency: str = ""  # as in Prices, if `power` holds prices

    def require_cover(self, axis: TimeAxis) -> None:
        """Raise InputError unless the readings span `axis`."""
        own = self.axis
        if axis.start < own.start or axis.end > own.end:
            raise InputError(
                f"{self.source} covers {axis.clock(own.start)} to {axis.clock(own.end)}, but the "
                f"run needs {axis.clock(axis.start)} to {axis.clock(axis.end)}. Change `start` or "
                "`steps` under [time], or check the `timezone` and `stamps` of the file."
            )


@dataclass(frozen=True, eq=False)
class Prices:
    """What the price files of one key hold, with no step missing."""

    axis: TimeAxis
    per_mwh: Floats  # (step,), in whole units of the currency
    currency: str  # a code such as "EUR", a sign such as "$", or "" if none is stated
    notes: tuple[str, ...]  # as in Readings
    source: str  # for messages
    files: tuple[Path, ...]


def resample(values: Floats, source: TimeAxis, target: TimeAxis, first: int, stop: int) -> Floats:
    """Carry mean powers or prices over to other steps, by averaging them over time.

    A value holds throughout its step, so energy is conserved. Each target step is summed from
    its own pieces alone, so the result does not depend on how a run is split into batches.

    Parameters
    ----------
    values : ndarray, shape (source.steps, ...)
        The mean over each step of `source`. Reading past their end wraps round to their start.
    source, target : TimeAxis
    first, stop : int
        The steps `first` to `stop - 1` of `target` are wanted.

    Returns
    -------
    ndarray, shape (stop - first, ...)
    """
    if stop <= first:
        return np.empty((0, *values.shape[1:]))
    edges = target.seconds(first, stop + 1) - source.start
    step = source.step_seconds
    cuts = np.union1d(edges, np.arange((edges[0] // step + 1) * step, edges[-1], step))
    pieces = np.asarray(values[cuts[:-1] // step % source.steps], dtype=float)
    shares = np.diff(cuts) / target.step_seconds
    pieces *= shares.reshape(-1, *[1] * (values.ndim - 1))
    if len(cuts) == len(edges):
        return pieces
    return np.add.reduceat(pieces, np.searchsorted(cuts, edges[:-1]), axis=0)
