"""Where a guarantee for a simulated load says less about the meter that it came from.

The ledger accounts for a change of β at one node, in the steps asked for. That is a change of one
household's readings only if each reading reaches that node and those steps alone.
"""

from collections import Counter, defaultdict
from collections.abc import Hashable, Sequence

import numpy as np

from simulator.arrays import Ints
from simulator.loads.axis import TimeAxis
from simulator.loads.meters import Readings
from simulator.loads.sources import SeriesSource
from simulator.scenario.schema import LoadEntry

_LIMIT = "the figures hold for the simulated load, not for the meter behind it"

Metered = tuple[LoadEntry, Readings, SeriesSource]


def meter_caveats(metered: Sequence[Metered], axis: TimeAxis) -> list[tuple[str, Ints]]:
    """Each caveat, with the nodes that it concerns."""
    found: list[tuple[str, Ints]] = []
    fed: dict[Hashable, list[int]] = defaultdict(list)
    entries = Counter(readings.source for _, readings, _ in metered)
    for entry, readings, source in metered:
        if isinstance(entry.scale, str):
            why = f'scale = "{entry.scale}" makes each step depend on every reading'
            found.append((why, source.nodes))
        if axis.end - axis.start > source.axis.end - source.axis.start:
            found.append(("`repeat` releases a reading more than once", source.nodes))
        for node, series in zip(source.nodes.tolist(), source.series, strict=True):
            # Entries can name one meter in different ways, so across them its readings tell.
            reread = entries[readings.source] > 1
            meter = hash(source.power[:, series].tobytes()) if reread else series
            fed[readings.source, meter].append(node)
    if shared := [node for nodes in fed.values() if len(nodes) > 1 for node in nodes]:
        found.append(("one meter feeds several nodes", np.array(shared)))
    return [(f"{_LIMIT}: {why}", nodes) for why, nodes in found]
