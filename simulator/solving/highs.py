"""Linear programs on HiGHS, each solve starting from the last one's basis."""

from dataclasses import dataclass
from typing import Any

import highspy
import numpy as np
from scipy import sparse

from simulator.arrays import Floats, Ints
from simulator.solving.dual_simplex import BREACH_PRICE, Programs


@dataclass(frozen=True)
class Basis:
    rows: Ints  # the inequalities that are tight
    columns: Ints  # the variables that they determine
    slopes: Floats  # (column, row): of those variables in those rows' right sides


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
        add_columns(highs, cost, lower, upper)
        add_rows(highs, self.matrix, np.r_[self._no_floor, 1], np.ones(count + 1))

    def append(self, cost: Floats, columns: Floats) -> None:
        """Add variables that are at least 0 and count in the sum. The basis is kept."""
        count = len(cost)
        columns, ends = np.vstack([columns, np.ones(count)]), (0 * cost, np.full(count, np.inf))
        self._highs.addCols(count, cost, *ends, *_compressed(columns.T))
        self.cost, self.matrix = np.append(self.cost, cost), np.hstack([self.matrix, columns])
        self.lower, self.upper = np.append(self.lower, ends[0]), np.append(self.upper, ends[1])

    def set_first_costs(self, cost: Floats) -> None:
        if (self.cost[: len(cost)] != cost).any():
            self.cost[: len(cost)] = cost
            self._highs.changeColsCost(len(cost), np.arange(len(cost), dtype=np.int32), cost)

    def solve(self, right_side: Floats) -> Floats | None:
        """The optimum, starting from the last basis, or None if none was found."""
        self._highs.changeRowsBounds(len(self._rows), self._rows, self._no_floor, right_side)
        if (solution := run(self._highs)) is None:
            return None
        x = np.fromiter(solution.col_value, float, len(self.cost))
        return np.asarray(np.minimum(np.maximum(x, self.lower), self.upper))

    def basis(self) -> Basis:
        """That of the last solve."""
        basic = self._highs.getBasicVariables()[1]
        columns = basic[basic >= 0]
        tight = np.ones(len(self.matrix), dtype=bool)
        tight[-1 - basic[basic < 0]] = False
        rows = np.flatnonzero(tight[:-1])
        return Basis(rows, columns, np.linalg.inv(self.matrix[tight][:, columns])[:, : len(rows)])


def new_model() -> Any:
    highs: Any = highspy.Highs()  # its type stubs lag behind it
    highs.setOptionValue("output_flag", False)
    highs.setOptionValue("presolve", "off")
    highs.setOptionValue("solver", "simplex")
    highs.setOptionValue("primal_feasibility_tolerance", 3e-8)
    highs.setOptionValue("dual_feasibility_tolerance", 1e-9)
    return highs


def add_columns(highs: Any, cost: Floats, lower: Floats, upper: Floats) -> None:
    starts, nothing = np.zeros(len(cost), dtype=np.int32), np.zeros(0, dtype=np.int32)
    highs.addCols(len(cost), cost, lower, upper, 0, starts, nothing, nothing)


def add_rows(highs: Any, matrix: Any, lower: Floats, upper: Floats) -> None:
    highs.addRows(len(lower), lower, upper, *_compressed(matrix))


def _compressed(matrix: Any) -> tuple[int, Any, Any, Floats]:
    """A matrix row by row, as HiGHS takes it."""
    rows = sparse.csr_array(matrix)
    return rows.nnz, rows.indptr[:-1].astype(np.int32), rows.indices.astype(np.int32), rows.data


def run(highs: Any) -> Any:
    """The optimal solution, or None. If the last basis leads nowhere, it starts afresh."""
    highs.run()
    status = highs.getModelStatus()
    if status not in (highspy.HighsModelStatus.kOptimal, highspy.HighsModelStatus.kInfeasible):
        highs.clearSolver()
        highs.run()
        status = highs.getModelStatus()
    return highs.getSolution() if status == highspy.HighsModelStatus.kOptimal else None


def solve_elastic(program: Programs) -> tuple[Floats, Floats] | None:
    """The point and the duals, each (1, ...), of one step's LP, or None if HiGHS finds none."""
    rows, columns = program.matrix.shape
    highs, unlimited = new_model(), np.full(rows, np.inf)
    lower, upper = np.r_[program.lower[0], np.zeros(rows)], np.r_[program.upper, unlimited]
    add_columns(highs, np.r_[program.cost[0], np.full(rows, BREACH_PRICE)], lower, upper)
    add_rows(highs, np.hstack([program.matrix, -np.eye(rows)]), -unlimited, program.right[0])
    if (solution := run(highs)) is None:
        return None
    duals = np.clip(-np.array([solution.row_dual]), 0, BREACH_PRICE)
    return np.array([solution.col_value[:columns]]), duals
