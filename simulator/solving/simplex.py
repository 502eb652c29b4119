"""A small LP on HiGHS whose right-hand side changes, and the reuse of its basis."""

from dataclasses import dataclass
from typing import Any

import highspy
import numpy as np
from scipy import sparse

from simulator.arrays import Floats, Ints
from simulator.errors import DpopfError

# The price of breaking a limit by one unit, over the dearest generator's. Where the limits
# cannot all hold, it yields the dispatch that breaks them least.
BREACH_PRICE = 1e5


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
        self._highs = highs = new_model()
        highs.addVars(len(cost), lower, upper)
        highs.changeColsCost(len(cost), np.arange(len(cost), dtype=np.int32), cost)
        add_rows(highs, self.matrix, np.r_[self._no_floor, 1], np.ones(count + 1))

    def append(self, cost: float, column: Floats) -> None:
        """Add a variable that is at least 0 and counts in the sum. The basis is kept."""
        column = np.append(column, 1.0)
        rows = np.flatnonzero(column).astype(np.int32)
        self._highs.addCol(cost, 0.0, np.inf, len(rows), rows, column[rows])
        self.cost, self.matrix = np.append(self.cost, cost), np.column_stack([self.matrix, column])
        self.lower, self.upper = np.append(self.lower, 0.0), np.append(self.upper, np.inf)

    def solve(self, right_side: Floats) -> Vertex | None:
        """The optimum, starting from the last basis, or None if none was found."""
        self._highs.changeRowsBounds(len(self._rows), self._rows, self._no_floor, right_side)
        if (solution := run(self._highs)) is None:
            return None
        duals = np.maximum(-np.array(solution.row_dual)[:-1], 0)
        x = np.fromiter(solution.col_value, float, len(self.cost))
        return Vertex(np.minimum(np.maximum(x, self.lower), self.upper), duals)

    def follow_basis(
        self, vertex: Vertex, right: Floats, solved: int, cases: Ints
    ) -> tuple[Ints, Floats]:
        """Where the last solve's basis leads for other cases of the right side, (case, row).

        Returns the cases whose points stay in the box, and those points. They may be outside the
        other inequalities; callers check.
        """
        basic = self._highs.getBasicVariables()[1]
        columns = basic[basic >= 0]
        tight = np.ones(len(self.matrix), dtype=bool)
        tight[-1 - basic[basic < 0]] = False
        inverse = np.linalg.inv(self.matrix[tight][:, columns])
        moving = np.flatnonzero(tight[:-1])
        changes = right.T[moving].take(cases, axis=1) - right[solved, moving, None]
        moved = inverse[:, : len(moving)] @ changes + vertex.x[columns, None]
        low, high = self.lower[columns, None] - 1e-10, self.upper[columns, None] + 1e-10
        inside = ((moved >= low) & (moved <= high)).all(axis=0)
        points = np.tile(vertex.x, (int(inside.sum()), 1))
        points[:, columns] = moved[:, inside].T
        return cases[inside], points


def new_model() -> Any:
    highs: Any = highspy.Highs()  # its type stubs lag behind it
    highs.setOptionValue("output_flag", False)
    highs.setOptionValue("presolve", "off")
    highs.setOptionValue("solver", "simplex")
    highs.setOptionValue("primal_feasibility_tolerance", 3e-8)
    highs.setOptionValue("dual_feasibility_tolerance", 1e-9)
    return highs


def add_rows(highs: Any, matrix: Any, lower: Floats, upper: Floats) -> None:
    rows = sparse.csr_array(matrix)
    places = rows.indptr[:-1].astype(np.int32), rows.indices.astype(np.int32)
    highs.addRows(len(lower), lower, upper, rows.nnz, *places, rows.data)


def run(highs: Any) -> Any:
    """The optimal solution, or None. If the last basis leads nowhere, it starts afresh."""
    highs.run()
    status = highs.getModelStatus()
    if status not in (highspy.HighsModelStatus.kOptimal, highspy.HighsModelStatus.kInfeasible):
        highs.clearSolver()
        highs.run()
        status = highs.getModelStatus()
    return highs.getSolution() if status == highspy.HighsModelStatus.kOptimal else None


def unsolved() -> DpopfError:
    return DpopfError("HiGHS failed on a dispatch problem; check the feeder's scale.")
