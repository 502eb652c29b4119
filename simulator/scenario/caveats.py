"""Where a guarantee for a simulated load says less about the meter that it came from.

The ledger accounts for a change of β at one node, in the steps asked for. That is a change of one
household's readings only if each reading reaches that node and those steps alone.
"""

from collections import defaultdict
from collections.abc import Sequence
from math import gcd

import numpy as np

from simulator.arrays import Bools, Ints
from simulator.loads.axis import TimeAxis
from simulator.loads.meters import Readings
from simulator.loads.sources import PatternSource, SeriesSource, Source
from simulator.scenario.schema import LoadEntry
from simulator.scenario.twins import find_twins

_LIMIT = "the figures hold for the simulated load, not for the meter behind it"
_ALONE = "the figures hold for a change at one node alone, but a copy or a multiple of this load"

Metered = tuple[LoadEntry, Readings, SeriesSource]
Caveats = list[tuple[str, Ints]]


def reading_reach(metered: Sequence[Metered], axis: TimeAxis, nodes: int) -> tuple[Ints, Caveats]:
    """How many steps in a row hold all that one reading can change, (node,), and why if not 1."""
    reach = np.ones(nodes, dtype=np.int64)
    causes: dict[str, list[int]] = defaultdict(list)
    caveats: Caveats = []
    for entry, readings, source in metered:
        spread = np.broadcast_to(readings.spread, len(readings.names))[source.series]
        again = _comes_round(source, spread, axis)
        steps = np.minimum(_steps_touched(spread, source.axis, axis), axis.steps)
        reach[source.nodes] = np.where(again | isinstance(entry.scale, str), axis.steps, steps)
        if isinstance(entry.scale, str):
            why = f'scale = "{entry.scale}" makes each step depend on every reading'
            caveats.append((f"{_LIMIT}: {why}", source.nodes))
        if again.any():
            key = "stagger" if entry.stagger and not entry.repeat else "repeat"
            why = f"`{key}` releases a reading more than once"
            caveats.append((f"{_LIMIT}: {why}", source.nodes[again]))
        wide = (steps > 1) & ~again & (not isinstance(entry.scale, str))
        for node, own in zip(source.nodes[wide], spread[wide], strict=True):
            causes[_cause(readings, own > 1, axis)].append(node)
    for cause, listed in causes.items():
        why = f"one reading reaches up to {reach[listed].max():,} steps, through {cause}"
        caveats.append((f"{_LIMIT}: {why}", np.array(listed)))
    return reach, caveats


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


def _cause(readings: Readings, spread: bool, axis: TimeAxis) -> str:
    causes = list(readings.spread_by) if spread else []
    if readings.axis.step_seconds > axis.step_seconds:
        causes.append("steps finer than the data's")
    elif _steps_touched(np.array(1), readings.axis, axis) > 1:
        causes.append("steps that do not line up with the data's")
    return " and ".join(causes)


def twin_caveats(sources: Sequence[Source], profiled: Ints, axis: TimeAxis) -> Caveats:
    """A caveat for each load that another gives away. `profiled` nodes have the feeder's own."""
    twins = find_twins(sources, axis)
    patterned = [node for s in sources if isinstance(s, PatternSource) for node in s.nodes]
    kinds = np.select([np.isin(twins, patterned), np.isin(twins, profiled)], [0, 1], 2)
    return [
        (f"{_ALONE} can give it away: one {what} feeds several nodes", twins[kinds == kind])
        for kind, what in enumerate(("pattern", "profile of the feeder", "meter"))
        if kind in kinds
    ]
