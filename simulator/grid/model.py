"""What the solvers, the engine and the observers ask of a grid's physics."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from simulator.arrays import Floats, Ints
from simulator.grid.feeder import Feeder


@dataclass(frozen=True)
class GridState:
    """Flows are (step, flow) and voltages (step, point), as the feeder names them.

    Flow 0 is what the substation supplies, and flow k, for a node k, is that node's own.
    """

    flow_p: Floats  # MW
    flow_q: Floats  # Mvar
    squared_voltage: Floats  # u, per unit

    @property
    def voltage(self) -> Floats:
        """Per-unit magnitude. A load far past collapse gives a negative u, which reads as 0."""
        squared = np.maximum(self.squared_voltage, 0.0)
        return np.sqrt(squared, out=squared)

    def measured(self) -> tuple[Floats, Floats, Floats]:
        """The lines' flows and the voltages, as a run stores them."""
        return self.flow_p[:, 1:], self.flow_q[:, 1:], self.voltage


class GridModel(Protocol):
    """Flows and squared voltages, affine in the power drawn at each node, (step, node)."""

    feeder: Feeder
    reach: Floats  # (point,): about how far u falls for each MVA that is drawn there

    def state(self, drawn_p: Floats, drawn_q: Floats) -> GridState:
        """The state when each node draws this load less its DER's output."""

    def response(self, drawn_p: Floats, drawn_q: Floats) -> GridState:
        """The change in the state when each node draws this much more."""

    def gradient(self, weights: GridState) -> tuple[Floats, Floats]:
        """The change in each weighted sum of the state for a MW, and a Mvar, at each node."""

    def supply(self, drawn_p: Floats, drawn_q: Floats) -> Floats:
        """Flow 0 alone, (step,) in MW."""

    def settled(self, drawn_p: Floats, drawn_q: Floats) -> GridState:
        """The state that a run stores: each tap stops at its end, and flow 0 has `extra_supply`."""

    def extra_supply(self, drawn_p: Floats, drawn_q: Floats) -> Floats:
        """The MW, (step,), that the substation supplies beyond flow 0: second-order losses.

        It is not affine, so it is for what is stored and costed, and never for planning.
        """

    def extra_slopes(self, drawn_p: Floats, drawn_q: Floats) -> Floats:
        """The change in `extra_supply` for a MW at each node, and then for a Mvar, at each step."""

    def taps_at_end(self, drawn_p: Floats, drawn_q: Floats) -> Ints:
        """How many regulators, (step,), would need a tap beyond their range to hold a voltage."""
