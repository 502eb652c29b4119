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
from simulator.solving.dual_simplex import BREACH_PRICE
from simulator.solving.highs import add_columns, add_rows, new_model, run
from simulator.solving.limits import Limits


class NetworkProgram:
    """Columns are the change in the state that the DERs make, and then each held row's breach."""

    def __init__(self, limits: Limits, grid: LinDistFlow, lower: Floats, upper: Floats) -> None:
        self.limits, self.lower, self.upper = limits, lower, upper
        feeder, ders = limits.feeder, len(limits.ders)
        nodes = len(feeder.nodes)
        made = sparse.eye_array(nodes, format="csc")[:, limits.ders]
        made = sparse.vstack([made, made @ sparse.diags_array(limits.tan_phi), 0 * made])
        # A voltage is counted in the power that it takes to move it, as its limits are.
        self._scale = np.r_[np.ones(ders + 2 * nodes), np.maximum(grid.reach, 1e-7 / limits.unit)]
        equations = sparse.hstack([made, grid.equations()]) @ sparse.diags_array(self._scale)
        equations = sparse.diags_array(1 / self._scale[ders:]) @ equations

        self._highs = highs = new_model()
        highs.setOptionValue("simplex_dual_edge_weight_strategy", 1)  # needs no costly start
        free = np.full(3 * nodes, np.inf)
        ends = np.r_[lower / limits.unit, -free], np.r_[upper / limits.unit, free]
        highs.addVars(len(self._scale), *ends)
        add_rows(highs, equations, np.zeros(3 * nodes), np.zeros(3 * nodes))
        basis: Any = highspy.HighsBasis()
        status = highspy.HighsBasisStatus
        basis.col_status = [status.kLower] * ders + [status.kBasic] * len(free)
        basis.row_status, basis.valid, basis.alien = [status.kLower] * len(free), True, False
        highs.setBasis(basis)
        self._equations = len(free)
        self.held: Ints = np.zeros(0, dtype=int)
        self.duals = np.zeros(0)  # of the held rows at the last solve, over the cost scale

    def hold(self, rows: Ints) -> None:
        count, unlimited = len(rows), np.full(len(rows), np.inf)
        add_columns(self._highs, np.full(count, BREACH_PRICE), np.zeros(count), unlimited)
        terms = self.limits.matrix[rows][:, : len(self._scale)] @ sparse.diags_array(self._scale)
        breach = -sparse.eye_array(count, len(self.held) + count, k=len(self.held))
        add_rows(self._highs, sparse.hstack([terms, breach]), -unlimited, unlimited)
        self.held = np.r_[self.held, rows]

    def solve(self, inputs: Floats, price: float) -> tuple[Floats, bool, float]:
        """The DER outputs, whether they are feasible, and at most how far from the best, in $/h.

        Should HiGHS fail, they are the last that it found, or the nearest to none.
        """
        limits, highs = self.limits, self._highs
        lower, premium = limits.lowest(inputs[None], self.lower)[0], limits.premium(price)
        ders = np.arange(len(lower), dtype=np.int32)
        highs.changeColsCost(len(ders), ders, premium / limits.cost_scale)
        highs.changeColsBounds(len(ders), ders, lower / limits.unit, self.upper / limits.unit)
        room = limits.bound - limits.values(limits.state(0 * lower[None], inputs[None]))[0]
        output, duals = np.clip(0, lower, self.upper), np.zeros(len(room))
        while True:
            places = np.arange(len(self.held), dtype=np.int32) + np.int32(self._equations)
            right = room[self.held] / limits.unit
            highs.changeRowsBounds(len(places), places, np.full(len(places), -np.inf), right)
            if (solution := run(highs)) is not None:
                output = np.array(solution.col_value[: len(ders)]) * limits.unit
                output = np.clip(output, lower, self.upper)
                duals[self.held] = -np.array(solution.row_dual[self._equations :])
            excess = limits.values(limits.response(output[None]))[0] - room
            if solution is None or not len(more := limits.worst_rows(excess, self.held)):
                break
            self.hold(more)

        self.duals = duals[self.held].clip(0, BREACH_PRICE)
        duals = duals.clip(0, BREACH_PRICE) * limits.cost_scale
        reduced = premium + limits.slopes(duals[None] @ limits.matrix)[0][0]
        bound = np.minimum(reduced * lower, reduced * self.upper).sum() - duals @ room
        breach = excess[excess > limits.tolerance].sum() * BREACH_PRICE * limits.cost_scale
        return output, breach == 0, max(output @ premium + breach - bound, 0)
