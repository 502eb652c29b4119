"""LinDistFlow: flows and squared voltages as linear maps of the power drawn at each node."""

from typing import Any

import numpy as np
from scipy import sparse

from simulator.arrays import Floats, Ints
from simulator.grid.feeder import Feeder
from simulator.grid.model import GridState
from simulator.grid.subtrees import subtree_operator

# Up to this many nodes a dense product beats a sparse one.
_DENSE_NODES = 100


class LinDistFlow:
    """The lossless model of the paper's (1b)-(1d), with taps, and shunts held at 1 per unit."""

    def __init__(self, feeder: Feeder) -> None:
        self.feeder = feeder
        self.subtree = subtree_operator(feeder.parent)
        small = len(feeder.nodes) <= _DENSE_NODES
        self._subtree: Any = self.subtree @ np.eye(len(feeder.nodes)) if small else self.subtree
        # u at a node is gain·(u0 − Σ over its path of drop_p·fp + drop_q·fq).
        self.gain = np.exp(self.subtree.T @ np.r_[0.0, -2 * np.log(feeder.tap)])
        self.drop_p = np.r_[0.0, 2 * feeder.resistance] / self.gain
        self.drop_q = np.r_[0.0, 2 * feeder.reactance] / self.gain
        self.reach = self.gain * (self.subtree.T @ np.hypot(self.drop_p, self.drop_q))

    def response(self, drawn_p: Floats, drawn_q: Floats) -> GridState:
        flow_p = drawn_p @ self._subtree.T
        flow_q = drawn_q @ self._subtree.T
        drop = (flow_p * self.drop_p + flow_q * self.drop_q) @ self._subtree
        return GridState(flow_p, flow_q, drop * -self.gain)

    def state(self, drawn_p: Floats, drawn_q: Floats) -> GridState:
        feeder = self.feeder
        change = self.response(drawn_p + feeder.shunt_p, drawn_q + feeder.shunt_q)
        unloaded = self.gain * feeder.root_voltage**2
        return GridState(change.flow_p, change.flow_q, change.squared_voltage + unloaded)

    def gradient(self, weights: GridState) -> tuple[Floats, Floats]:
        path = (weights.squared_voltage * -self.gain) @ self.subtree.T
        return (
            (weights.flow_p + path * self.drop_p) @ self.subtree,
            (weights.flow_q + path * self.drop_q) @ self.subtree,
        )

    def equations(self) -> sparse.csr_array:
        """Times a response [flow_p | flow_q | u], it gives [drawn_p | drawn_q | 0]."""
        count, diagonal = len(self.gain), sparse.diags_array
        lines = np.ones(count - 1), (self.feeder.parent[1:], np.arange(1, count))
        net = sparse.eye_array(count) - sparse.csr_array(lines, (count, count))
        fall = diagonal(self.drop_p), diagonal(self.drop_q), net.T @ diagonal(1 / self.gain)
        return sparse.block_array([[net, None, None], [None, net, None], fall], format="csr")

    def supply(self, drawn_p: Floats, drawn_q: Floats) -> Floats:
        return drawn_p.sum(axis=1) + self.feeder.shunt_p.sum()

    def settled(self, drawn_p: Floats, drawn_q: Floats) -> GridState:
        return self.state(drawn_p, drawn_q)

    def extra_supply(self, drawn_p: Floats, drawn_q: Floats) -> Floats:
        return np.zeros(len(drawn_p))

    def extra_slopes(self, drawn_p: Floats, drawn_q: Floats) -> Floats:
        return np.zeros((len(drawn_p), 2 * drawn_p.shape[1]))

    def taps_at_end(self, drawn_p: Floats, drawn_q: Floats) -> Ints:
        return np.zeros(len(drawn_p), dtype=int)
