"""Series over a whole run, thinned batch by batch to what a plot can show."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from simulator.accounting.run import Run
from simulator.arrays import Floats, Ints
from simulator.loads.axis import DAY, HOUR

MOST_BINS = 400
_ROUND_SECONDS = (60, 300, 900, HOUR, 2 * HOUR, 3 * HOUR, 6 * HOUR, 12 * HOUR, DAY, 7 * DAY)


@dataclass(frozen=True)
class Bins:
    """Each array but `edges` is (bin, series). NaN is left out; a bin of only NaN is NaN."""

    edges: Ints  # steps
    low: Floats
    mean: Floats
    high: Floats


def bin_edges(run: Run) -> Ints:
    """At most MOST_BINS bins, of a round length where the step allows one."""
    length, step = max(-(-run.steps // MOST_BINS), 1), run.axis.step_seconds
    if length > 1:
        fitting = (s // step for s in _ROUND_SECONDS if s % step == 0 and s >= length * step)
        length = next(fitting, length)
    return np.r_[np.arange(0, run.steps, length), run.steps]


def binned(run: Run, read: Callable[[int, int], list[Any]]) -> Bins:
    """`read(first, stop)` gives some series, each (step,), for one batch of the run."""
    edges = bin_edges(run)
    low = high = total = count = np.zeros(0)
    for first, stop in run.blocks():
        values = np.column_stack(read(first, stop)).astype(float)
        if not first:
            low, high = np.full((2, len(edges) - 1, values.shape[1]), np.nan)
            total, count = np.zeros((2, *low.shape))
        at, starts = np.unique(np.arange(first, stop) // edges[1], return_index=True)
        low[at] = np.fmin(low[at], np.fmin.reduceat(values, starts))
        high[at] = np.fmax(high[at], np.fmax.reduceat(values, starts))
        total[at] += np.add.reduceat(np.nan_to_num(values), starts)
        count[at] += np.add.reduceat(np.isfinite(values).astype(int), starts)
    return Bins(edges, low, total / np.where(count > 0, count, np.nan), high)
