"""Where a guarantee for a simulated load says less about the meter that it came from.

The ledger accounts for a change of β at one node, in the steps asked for. That is a change of one
household's readings only if each reading reaches that node and those steps alone.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from math import gcd

import numpy as np

from simulator.arrays import Bools, Floats, Ints
from simulator.loads.axis import TimeAxis
from simulator.loads.sources import PatternSource, SeriesSource, Source
from simulator.scenario.twins import find_twins

_LIMIT = "the figures hold for the simulated load, not for the meter behind it"
_ALONE = "the figures hold for a change at one node alone, but a copy or a multiple of this load"
_FROM_READINGS = " (the readings themselves show this, so keep this caveat as secret as they are)"

Caveats = list[tuple[str, Ints]]  # each text, with the nodes that it concerns


@dataclass(frozen=True)
class MeteredLoad:
    """Loads that come from readings, whether in a meter file or among the feeder's own profiles."""

    source: SeriesSource
    origin: str  # what each series is, such as "meter"
    repeated_by: str  # what takes the run round to the start of the readings
    spread: Ints | int  # (source node,), the most intervals in a row that one reading can change
    spread_by: tuple[str, ...]  # what makes that more than one


def reading_reach(
    metered: Sequence[MeteredLoad], pervasive: Caveats, axis: TimeAxis, nodes: int
) -> tuple[Ints, Floats, Caveats]:
    """How far a change in one reading goes.

    Parameters
    ----------
    metered
        Every source of loads that has readings.
    pervasive
        Each reason why one reading can change every step, with its nodes.
    axis
        The run's steps.
    nodes
        The number of nodes in the feeder.

    Returns
    -------
    reach : (node,) int
        How many steps in a row hold all that the reading can change.
    uses : (node,) float
        The most energy that the change moves, as a multiple of its own.
    caveats
        Why, for each node whose reach is more than one step.
    """
    reach, intervals_per_step = np.ones(nodes, dtype=np.int64), np.ones(nodes)
    caveats = [(f"{_LIMIT}: {why}", listed) for why, listed in pervasive if len(listed)]
    throughout = np.zeros(nodes, dtype=bool)
    for _, listed in pervasive:
        throughout[listed] = True
    causes: dict[str, list[int]] = defaultdict(list)
    for load in metered:
        source = load.source
        spread = np.broadcast_to(load.spread, len(source.nodes))
        if (again := _comes_round(source, spread, axis)).any():
            why = f"{load.repeated_by} releases a reading more than once"
            caveats.append((f"{_LIMIT}: {why}", source.nodes[again]))
            throughout[source.nodes[again]] = True
        reach[source.nodes] = np.minimum(_steps_touched(spread, source.axis, axis), axis.steps)
        intervals_per_step[source.nodes] = axis.step_seconds / source.axis.step_seconds
        wide = (reach[source.nodes] > 1) & ~throughout[source.nodes]
        for node, own in zip(source.nodes[wide], spread[wide], strict=True):
            causes[_cause(load, own > 1, axis)].append(node)
    for cause, listed_nodes in causes.items():
        why = f"one reading reaches up to {reach[listed_nodes].max():,} steps, through {cause}"
        caveats.append((f"{_LIMIT}: {why}", np.array(listed_nodes)))
    reach[throughout] = axis.steps
    return reach, np.where(reach > 1, np.maximum(reach * intervals_per_step, 1), 1.0), caveats


def _steps_touched(readings: Ints, own: TimeAxis, axis: TimeAxis) -> Ints:
    """The most steps of `axis` that so many intervals of `own` in a row can overlap."""
    grain = gcd(own.step_seconds, axis.step_seconds)
    latest = axis.step_seconds - grain + (own.start - axis.start) % grain  # start within a step
    return -(-(latest + readings * own.step_seconds) // axis.step_seconds)


def _comes_round(source: SeriesSource, spread: Ints, axis: TimeAxis) -> Bools:
    """Which nodes pass the end of their data and then come near to where they began."""
    own = source.axis
    first = (axis.start - own.start) // own.step_seconds
    count = -(-(axis.end - own.start) // own.step_seconds) - first
    wraps = (first + source.ahead) % own.steps + count > own.steps
    return wraps & (count + spread - 1 > own.steps)


def _cause(load: MeteredLoad, spread: bool, axis: TimeAxis) -> str:
    causes, own = list(load.spread_by) if spread else [], load.source.axis
    if own.step_seconds > axis.step_seconds:
        causes.append("steps finer than the data's")
    elif _steps_touched(np.array(1), own, axis) > 1:
        causes.append("steps that do not line up with the data's")
    return " and ".join(causes)


def twin_caveats(
    metered: Sequence[MeteredLoad], sources: Sequence[Source], axis: TimeAxis
) -> Caveats:
    """A caveat for each load that another gives away.

    Nodes that are given one series get it whatever they read. Other twins can be found only from
    their readings, and their caveat says so.
    """
    patterns = [source for source in sources if isinstance(source, PatternSource)]
    twins = find_twins([*(load.source for load in metered), *patterns], axis)
    found: dict[str, list[int]] = defaultdict(list)
    for pattern in patterns:
        found["one pattern feeds several nodes"].extend(np.intersect1d(pattern.nodes, twins))
    for load in metered:
        source, text = load.source, f"one {load.origin} feeds several nodes"
        used = source.scale != 0
        shared = used & (np.bincount(source.series, weights=used)[source.series] > 1)
        found[text].extend(source.nodes[shared])
        found[text + _FROM_READINGS].extend(np.intersect1d(source.nodes[~shared], twins))
    return [
        (f"{_ALONE} can give it away: {text}", np.sort(nodes))
        for text, nodes in found.items()
        if nodes
    ]
