"""A small LP on HiGHS whose right-hand side changes, and the reuse of its basis."""

from dataclasses import dataclass
from typing import Any

import highspy
import numpy as np

from simulator.arrays import Floats


@dataclass(frozen=True)
class Vertex:
    x: Floats
    duals: Floats  # (inequality,), none negative


class Simplex:
    """Minimise `cost @ x` in a box, with `matrix @ x <= right side` and `sums @ x == 1`."""

    def __init__(
        self, cost: Floats, matrix: Floats, sums: Floats, lower: Floats, upper: Floats
    ) -> None:
        self.cost, self.lower, self.upper = cost, lower, upper
        self.matrix = np.vstack([matrix, sums])
        count = len(matrix)
        self._rows = np.arange(count, dtype=np.int32)
        self._no_floor = np.full(count, -np.inf)
        highs: Any = highspy.Highs()  # its type stubs lag behind it
        self._highs = highs
        highs.setOptionValue("output_flag", False)
        highs.setOptionValue("presolve", "off")
        highs.setOptionValue("solver", "simplex")
        highs.setOptionValue("primal_feasibility_tolerance", 3e-8)
        highs.setOptionValue("dual_feasibility_tolerance", 1e-9)
        row, column = np.nonzero(self.matrix)
        starts = np.searchsorted(row, np.arange(count + 1))
        highs.addVars(len(cost), lower, upper)
        highs.changeColsCost(len(cost), np.arange(len(cost), dtype=np.int32), cost)
        highs.addRows(
            count + 1,
            np.r_[self._no_floor, 1],
            np.ones(count + 1),
            len(row),
            starts.astype(np.int32),
            column.astype(np.int32),
            self.matrix[row, column],
        )

    def solve(self, right_side: Floats) -> Vertex | None:
        """The optimum, starting from the last basis, or None if none was found."""
        highs = self._highs
        highs.changeRowsBounds(len(self._rows), self._rows, self._no_floor, right_side)
        highs.run()
        status = highs.getModelStatus()
        if status not in (highspy.HighsModelStatus.kOptimal, highspy.HighsModelStatus.kInfeasible):
            highs.clearSolver()
            highs.run()
            status = highs.getModelStatus()
        if status != highspy.HighsModelStatus.kOptimal:
            return None
        solution = highs.getSolution()
        duals = np.maximum(-np.array(solution.row_dual)[:-1], 0)
        return Vertex(np.clip(solution.col_value, self.lower, self.upper), duals)

    def follow_basis(self, vertex: Vertex, changes: Floats) -> Floats:
        """Where the last solve's basis leads for each change of the right side, (case, row).

        The points may be outside the box or the other inequalities; callers check.
        """
        basic = self._highs.getBasicVariables()[1]
        columns = basic[basic >= 0]
        tight = np.ones(len(self.matrix), dtype=bool)
        tight[-1 - basic[basic < 0]] = False
        inverse = np.linalg.inv(self.matrix[tight][:, columns])
        moving = tight[:-1]
        points = np.tile(vertex.x, (len(changes), 1))
        points[:, columns] += changes[:, moving] @ inverse[:, : moving.sum()].T
        return points
