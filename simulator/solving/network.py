"""Dispatch on a large radial feeder where many limits bind.

With the grid's equations substituted in, a limit has a term for each DER that moves it, so many
limits on many DERs are too large to hold. Here the flows and voltages stay variables, and the
program is linear in the size of the feeder.
"""

from typing import Any

import highspy
import numpy as np
from scipy import sparse

from simulator.arrays import Floats, Ints
from simulator.grid.lindistflow import LinDistFlow
from simulator.solving.limits import Limits
from simulator.solving.simplex import BREACH_PRICE, add_rows, new_model, run, unsolved


class NetworkProgram:
    """Columns are the change in the state that the DERs make, and then each held row's breach."""

    def __init__(self, limits: Limits, grid: LinDistFlow, lower: Floats, upper: Floats) -> None:
        self.limits, self.lower, self.upper = limits, lower, upper
        feeder, ders = limits.feeder, len(limits.ders)
        nodes = len(feeder.nodes)
        made = sparse.eye_array(nodes, format="csc")[:, limits.ders]
        made = sparse.vstack([made, sparse.diags_array(feeder.tan_phi) @ made, 0 * made])
        # A voltage is counted in the power that it takes to move it, as its limits are.
        self._scale = np.r_[np.ones(ders + 2 * nodes), np.maximum(grid.reach, 1e-7 / limits.unit)]
        equations = sparse.hstack([made, grid.equations()]) @ sparse.diags_array(self._scale)
        equations = sparse.diags_array(1 / self._scale[ders:]) @ equations

        self._highs = highs = new_model()
        highs.setOptionValue("simplex_dual_edge_weight_strategy", 1)  # needs no costly start
        free = np.full(3 * nodes, np.inf)
        ends = np.r_[lower / limits.unit, -free], np.r_[upper / limits.unit, free]
        highs.addVars(len(self._scale), *ends)
        highs.changeColsCost(ders, np.arange(ders, dtype=np.int32), limits.premium / limits.price)
        add_rows(highs, equations, np.zeros(3 * nodes), np.zeros(3 * nodes))
        basis: Any = highspy.HighsBasis()
        status = highspy.HighsBasisStatus
        basis.col_status = [status.kLower] * ders + [status.kBasic] * len(free)
        basis.row_status, basis.valid, basis.alien = [status.kLower] * len(free), True, False
        highs.setBasis(basis)
        self._equations = len(free)
        self.held: Ints = np.zeros(0, dtype=int)

    def hold(self, rows: Ints) -> None:
        count, nothing = len(rows), np.zeros(0, dtype=np.int32)
        ends, starts = (np.zeros(count), np.full(count, np.inf)), np.zeros(count, dtype=np.int32)
        self._highs.addCols(count, np.full(count, BREACH_PRICE), *ends, 0, starts, nothing, nothing)
        terms = self.limits.matrix[rows][:, : len(self._scale)] @ sparse.diags_array(self._scale)
        breach = -sparse.eye_array(count, len(self.held) + count, k=len(self.held))
        add_rows(self._highs, sparse.hstack([terms, breach]), -ends[1], ends[1])
        self.held = np.r_[self.held, rows]

    def solve(self, inputs: Floats) -> tuple[Floats, float, float]:
        """The DER outputs, the price of any limits they break, and a bound on the objective."""
        limits, highs = self.limits, self._highs
        room = limits.bound - limits.values(limits.state(0 * self.lower[None], inputs[None]))[0]
        while True:
            places = np.arange(len(self.held), dtype=np.int32) + np.int32(self._equations)
            right = room[self.held] / limits.unit
            highs.changeRowsBounds(len(places), places, np.full(len(places), -np.inf), right)
            if (solution := run(highs)) is None:
                raise unsolved()
            output = np.array(solution.col_value[: len(self.lower)]) * limits.unit
            output = np.clip(output, self.lower, self.upper)
            excess = limits.values(limits.response(output[None]))[0] - room
            if not len(more := limits.worst_rows(excess, self.held)):
                break
            self.hold(more)

        duals = np.clip(-np.array(solution.row_dual[self._equations :]), 0, BREACH_PRICE)
        duals *= limits.price
        reduced = limits.premium + limits.slopes(duals[None] @ limits.matrix[self.held])[0][0]
        least = np.minimum(reduced * self.lower, reduced * self.upper).sum()
        breach = excess[excess > limits.tolerance].sum() * BREACH_PRICE * limits.price
        return output, breach, least - duals @ room[self.held]
