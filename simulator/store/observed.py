"""The observed series, and how they follow from the power that each node draws.

A circuit has thousands of flows and voltages for a few dozen customers. Its checkpoints hold the
draws in their place, and the rare run that needs them back works them out again, to the same bits.
"""

import io
from collections.abc import Collection

import h5py
from threadpoolctl import threadpool_limits

from simulator.grid.model import GridState
from simulator.grid.physics import grid_model
from simulator.store.assembly import Arrays
from simulator.store.network import read_feeder


def observed_series(state: GridState) -> Arrays:
    flow_p, flow_q, voltage = state.measured()
    return {"observed/flow_p": flow_p, "observed/flow_q": flow_q, "observed/voltage": voltage}


class Observing:
    """The grid of a run file's header."""

    def __init__(self, header: bytes) -> None:
        with h5py.File(io.BytesIO(header), "r") as file, threadpool_limits(1):
            self._grid = grid_model(read_feeder(file))

    def series(self, paths: Collection[str], drawn: Arrays) -> Arrays:
        """Those of these paths, from a checkpoint's `drawn`."""
        with threadpool_limits(1):
            series = observed_series(self._grid.settled(drawn["p"], drawn["q"]))
        return {path: series[path] for path in paths}
