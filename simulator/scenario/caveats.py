"""Where a guarantee for a simulated load says less about the meter that it came from.

The ledger accounts for a change of β at one node, in the steps asked for. That is a change of one
household's readings only if each reading reaches that node and those steps alone.
"""

import numpy as np

from simulator.arrays import Bools, Ints
from simulator.loads.axis import TimeAxis
from simulator.loads.sources import SeriesSource
from simulator.scenario.schema import LoadEntry

_LIMIT = "the figures hold for the simulated load, not for the meter behind it"


def meter_caveats(entry: LoadEntry, source: SeriesSource, axis: TimeAxis) -> list[tuple[str, Ints]]:
    """Each caveat, with the nodes that it concerns."""
    shared: Bools = np.bincount(source.series)[source.series] > 1
    fitted = isinstance(entry.scale, str)
    wraps = axis.end - axis.start > source.axis.end - source.axis.start
    causes: dict[str, bool | Bools] = {
        f'scale = "{entry.scale}" makes each step depend on every reading': fitted,
        "`repeat` releases a reading more than once": wraps,
        "one meter feeds several nodes": shared,
    }
    found = ((why, source.nodes[np.broadcast_to(on, shared.shape)]) for why, on in causes.items())
    return [(f"{_LIMIT}: {why}", nodes) for why, nodes in found if len(nodes)]
