"""LinDistFlow: flows and squared voltages as linear maps of the power drawn at each node."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from simulator.arrays import Floats, Ints
from simulator.grid.feeder import Feeder

# Up to this many nodes a dense product beats a sparse one.
_DENSE_NODES = 100


@dataclass(frozen=True)
class GridState:
    """Each array is (step, node). Column 0 of a flow is what the substation supplies."""

    flow_p: Floats  # MW into each node's subtree
    flow_q: Floats  # Mvar
    squared_voltage: Floats  # u, per unit

    @property
    def voltage(self) -> Floats:
        """Per-unit magnitude. A load far past collapse gives a negative u, which reads as 0."""
        return np.sqrt(np.maximum(self.squared_voltage, 0.0))


class LinDistFlow:
    """The lossless model of the paper's (1b)-(1d), with taps, and shunts held at 1 per unit."""

    def __init__(self, feeder: Feeder) -> None:
        self.feeder = feeder
        self.subtree = _subtree_matrix(feeder)
        small = len(feeder.nodes) <= _DENSE_NODES
        self._subtree: Any = self.subtree.toarray() if small else self.subtree
        # u at a node is gain·(u0 − Σ over its path of drop_p·fp + drop_q·fq).
        self.gain = np.exp(self.subtree.T @ np.r_[0.0, -2 * np.log(feeder.tap)])
        self.drop_p = np.r_[0.0, 2 * feeder.resistance] / self.gain
        self.drop_q = np.r_[0.0, 2 * feeder.reactance] / self.gain
        # About how far u falls at each node for each MVA drawn there.
        self.reach = self.gain * (self.subtree.T @ np.hypot(self.drop_p, self.drop_q))

    def response(self, drawn_p: Floats, drawn_q: Floats) -> GridState:
        """The change in the state when each node draws this much more, (step, node)."""
        flow_p = drawn_p @ self._subtree.T
        flow_q = drawn_q @ self._subtree.T
        drop = (flow_p * self.drop_p + flow_q * self.drop_q) @ self._subtree
        return GridState(flow_p, flow_q, drop * -self.gain)

    def state(self, drawn_p: Floats, drawn_q: Floats) -> GridState:
        """The state when each node draws this load less its DER's output, (step, node)."""
        feeder = self.feeder
        change = self.response(drawn_p + feeder.shunt_p, drawn_q + feeder.shunt_q)
        unloaded = self.gain * feeder.root_voltage**2
        return GridState(change.flow_p, change.flow_q, change.squared_voltage + unloaded)


def _subtree_matrix(feeder: Feeder) -> sparse.csr_array:
    """Entry (i, j) is 1 where node j is node i or lies below it."""
    count = len(feeder.nodes)
    below: Ints = np.arange(count)
    above = below
    rows, columns = [], []
    while len(below):
        rows.append(above)
        columns.append(below)
        above = feeder.parent[above]
        below, above = below[above >= 0], above[above >= 0]
    row, column = np.concatenate(rows), np.concatenate(columns)
    return sparse.csr_array((np.ones(len(row)), (row, column)), shape=(count, count))
