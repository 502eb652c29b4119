"""The dual simplex method, on many steps of one small LP at once.

Each step minimises `cost @ x` in a box, plus BREACH_PRICE for each unit by which `matrix @ x`
exceeds its right side. Few rows bind, so a basis is a short list of tight rows and of the columns
that they determine. Every other column sits at the end of its range that its reduced cost prefers.
A solver call for each step costs far more than the few pivots that separate it from a similar
step, so here every step pivots in the same array operations.

Nothing here is trusted: the caller checks each point, and proves its own bound from the duals.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from simulator.arrays import Bools, Floats, Ints

# The price of breaking a limit by one unit, over the dearest generator's. Where the limits
# cannot all hold, it yields the dispatch that breaks them least.
BREACH_PRICE = 1e5

_FEASIBLE = 1e-8
_LEAST_PIVOT = 1e-9
_PIVOTS = 40  # between fresh inverses


@dataclass(frozen=True)
class Programs:
    """The LPs of some steps. No reduced cost may be exactly zero, so callers break ties."""

    matrix: Floats  # (row, column)
    right: Floats  # (step, row)
    cost: Floats  # (step, column)
    lower: Floats  # (step, column)
    upper: Floats  # (column,)

    def __getitem__(self, steps: Ints | Bools) -> "Programs":
        parts = self.right[steps], self.cost[steps], self.lower[steps]
        return Programs(self.matrix, *parts, self.upper)


@dataclass(frozen=True)
class Bases:
    tight: Bools  # (step, row)
    breached: Bools  # (step, row): exceeded, so that its dual is BREACH_PRICE
    basic: Bools  # (step, column); a step has as many as it has tight rows

    @classmethod
    def empty(cls, steps: int, rows: int, columns: int) -> "Bases":
        return cls(*(np.zeros((steps, size), dtype=bool) for size in (rows, rows, columns)))

    def __getitem__(self, steps: Ints | Bools) -> "Bases":
        return Bases(self.tight[steps], self.breached[steps], self.basic[steps])

    def __setitem__(self, steps: Ints, other: "Bases") -> None:
        self.tight[steps], self.breached[steps] = other.tight, other.breached
        self.basic[steps] = other.basic

    def with_rows(self, count: int) -> "Bases":
        """With this many more rows, all of them slack."""
        more = np.zeros((len(self.tight), count), dtype=bool)
        return Bases(np.hstack([self.tight, more]), np.hstack([self.breached, more]), self.basic)


def solve(
    programs: Programs, starts: Bases, start_of: Ints, true_cost: Floats, pivots: int
) -> tuple[Floats, Floats, Bases]:
    """Each step's point, duals and basis, from the basis `starts[start_of]`.

    The duals are those of `true_cost`, whose ties are not broken. A step that is not optimal
    after about `pivots` pivots is left where it is.
    """
    steps, (rows, columns) = len(start_of), programs.matrix.shape
    x, duals = np.zeros((steps, columns)), np.zeros((steps, rows))
    bases, pending = Bases.empty(steps, rows, columns), np.arange(steps)
    for _ in range(1 + pivots // _PIVOTS):
        tableau = _Tableau(programs[pending], starts, start_of)
        for pivot in range(_PIVOTS + 1):
            optimal = tableau.evaluate()
            leaving = optimal | (pivot == _PIVOTS)
            if leaving.any():
                done = pending[tableau.steps[leaving]]
                x[done], duals[done], bases[done] = tableau.result(leaving, true_cost[done])
            if leaving.all():
                break
            tableau.pivot(~leaving)
        pending = pending[tableau.steps[~optimal]]
        if not len(pending):
            break
        starts, start_of = bases[pending], np.arange(len(pending))
    return x, duals, bases


class _Tableau:
    """The steps that are still pivoting.

    `rows` and `columns`, (step, slot), list each basis, and `inverse`, (step, column slot, row
    slot), inverts the matrix's entries there. A free slot names a spare last row or column, which
    is all zeros, as its part of the inverse is.
    """

    def __init__(self, programs: Programs, starts: Bases, start_of: Ints) -> None:
        self.spare_row, self.spare_column = programs.matrix.shape
        self.matrix = np.zeros((self.spare_row + 1, self.spare_column + 1))
        self.matrix[:-1, :-1] = programs.matrix
        self.right, self.cost = _with_spare(programs.right), _with_spare(programs.cost)
        self.lower, self.upper = _with_spare(programs.lower), np.append(programs.upper, 0.0)
        self.steps = np.arange(len(start_of))

        slots = int(starts.tight.sum(axis=1).max()) + 1
        rows, columns = _listed(starts.tight, slots), _listed(starts.basic, slots)
        free = np.eye(slots) * (rows == self.spare_row)[:, None]
        inverse = _inverse(self.matrix[rows[:, :, None], columns[:, None]] + free) - free
        self.rows, self.columns = rows[start_of], columns[start_of]
        self.inverse, self.breached = inverse[start_of], _with_spare(starts.breached)[start_of]

        # A basis that is singular, or not dual feasible at this step's costs, gives way to none.
        duals = self._tight_duals(self.cost, slice(None))
        usable = ((duals > -1e-7) & (duals < BREACH_PRICE * (1 + 1e-9))).all(axis=1)
        self.rows[~usable], self.columns[~usable] = self.spare_row, self.spare_column
        self.inverse[~usable] = 0

    def _tight_duals(self, cost: Floats, steps: Bools | slice) -> Floats:
        if (breached := self.breached[steps]).any():
            cost = cost + BREACH_PRICE * (breached @ self.matrix)
        return -_times(_take(cost, self.columns[steps]), self.inverse[steps])

    def _all_duals(self, tight: Floats, steps: Bools | slice) -> Floats:
        duals = BREACH_PRICE * self.breached[steps]
        _put(duals, self.rows[steps], tight)
        return duals

    def evaluate(self) -> Bools:
        """Find each basis's point and its worst fault. Reswitches the steps that have none."""
        self.duals = self._tight_duals(self.cost, slice(None))
        self.reduced = self.cost + self._all_duals(self.duals, slice(None)) @ self.matrix
        self.x = x = np.where(self.reduced < 0, self.upper, self.lower)
        _put(x, self.columns, 0.0)
        room = _take(self.right - x @ self.matrix.T, self.rows)
        basic = (self.inverse @ room[:, :, None])[:, :, 0]
        _put(x, self.columns, basic)

        excess = x @ self.matrix.T - self.right
        np.negative(excess, out=excess, where=self.breached)
        _put(excess, self.rows, 0.0)
        above, below = basic - self.upper[self.columns], _take(self.lower, self.columns) - basic
        faults = np.concatenate([above, below, excess], axis=1)
        self.fault = faults.argmax(axis=1)
        self.amount = faults[np.arange(len(x)), self.fault]
        return ~(self.amount > _FEASIBLE)

    def result(self, steps: Bools, true_cost: Floats) -> tuple[Floats, Floats, Bases]:
        duals = self._all_duals(self._tight_duals(_with_spare(true_cost), steps), steps)
        tight = np.zeros(duals.shape, dtype=bool)
        basic = np.zeros((len(duals), self.spare_column + 1), dtype=bool)
        _put(tight, self.rows[steps], True)
        _put(basic, self.columns[steps], True)
        bases = Bases(tight[:, :-1], self.breached[steps, :-1], basic[:, :-1])
        return self.x[steps, :-1], duals[:, :-1].clip(0, BREACH_PRICE), bases

    def pivot(self, steps: Bools) -> None:
        """Keep these steps only, and make each one's worst fault a tight constraint."""
        if not steps.all():
            kept = np.flatnonzero(steps)
            for name in _PER_STEP:
                setattr(self, name, getattr(self, name)[kept])
        each, slots = np.arange(len(self.steps)), self.rows.shape[1]

        # The fault as `normal @ x <= bound`: a row, or else one end of a basic column's range.
        of_row, slot = self.fault >= 2 * slots, self.fault % slots
        row = np.where(of_row, self.fault - 2 * slots, self.spare_row)
        sign = np.where(self.breached[each, row] | (self.fault // slots == 1), -1.0, 1.0)
        normal = self.matrix[row]
        normal[each, np.where(of_row, self.spare_column, self.columns[each, slot])] = ~of_row
        # As its dual grows, tight rows' duals fall by `shift`, and reduced costs rise by `tilt`.
        shift = _times(_take(normal, self.columns), self.inverse)
        spread = np.zeros(self.right.shape)
        _put(spread, self.rows, shift)
        tilt = normal - spread @ self.matrix
        _put(tilt, self.columns, 0.0)

        column, column_at = self._column_to_free(sign[:, None] * tilt)
        falling = sign[:, None] * shift
        room = np.where(falling > 0, self.duals, BREACH_PRICE - self.duals).clip(0)
        rows_at = _ratio(room, np.abs(falling), np.abs(falling) > _LEAST_PIVOT)
        row_slot = rows_at.argmin(axis=1)
        row_at = rows_at[each, row_slot]
        # A row whose dual runs through its whole range only switches between slack and breached.
        switches = np.minimum(column_at, row_at) > np.where(of_row, BREACH_PRICE, 1e300)
        frees_row = (row_at <= column_at) & ~switches
        frees_column = ~frees_row & ~switches
        self.breached[each, row] = switches & of_row & (sign > 0)
        freed = np.where(frees_row, self.rows[each, row_slot], self.spare_row)
        self.breached[each, freed] = frees_row & (falling[each, row_slot] < 0)

        # One rank-one update serves both: a freed column borders the basis, and a freed row
        # is replaced. The end of a column's range then leaves the basis along with that column.
        row_slot = np.where(frees_row, row_slot, self.rows.argmax(axis=1))
        column_slot = self.columns.argmax(axis=1)
        entries = self.matrix[self.rows, np.where(frees_column, column, self.spare_column)[:, None]]
        entries[each, row_slot] += frees_row
        moves = (self.inverse @ entries[:, :, None])[:, :, 0]
        moves[each, column_slot] -= frees_column
        pivot = np.where(frees_row, -shift[each, row_slot], tilt[each, column])
        shift[each, row_slot] -= 1
        moves /= np.where(switches, np.inf, pivot)[:, None]
        self.inverse += np.einsum("si,sj->sij", moves, shift)
        self.rows[each[~switches], row_slot[~switches]] = row[~switches]
        self.columns[each[frees_column], column_slot[frees_column]] = column[frees_column]
        ended = each[~of_row & ~switches]
        self.columns[ended, slot[ended]] = self.spare_column
        self.inverse[ended, slot[ended]] = self.inverse[ended, :, row_slot[ended]] = 0
        if (self.rows.max(axis=1) < self.spare_row).any():
            self._add_slots(1 + slots // 8)

    def _column_to_free(self, tilt: Floats) -> tuple[Ints, Floats]:
        """The column that mends the fault, and the dual at which its reduced cost is zero.

        Those whose reduced costs change sign before it merely cross their whole range.
        """
        each, size = np.arange(len(tilt)), np.abs(tilt)
        crosses = ((self.reduced < 0) != (tilt < 0)) & (size > _LEAST_PIVOT)
        at = _ratio(np.abs(self.reduced), size, crosses)
        column, needed = at.argmin(axis=1), self.amount - _FEASIBLE / 2
        enough = size[each, column] * (self.upper[column] - self.lower[each, column]) >= needed
        if len(some := np.flatnonzero(~enough)):
            order = at[some].argsort(axis=1)
            mended = _take(size[some] * (self.upper - self.lower[some]), order).cumsum(axis=1)
            reached = mended >= needed[some, None]
            column[some], enough[some] = (
                order[each[: len(some)], reached.argmax(axis=1)],
                reached[:, -1],
            )
        return column, np.where(enough, at[each, column], np.inf)

    def _add_slots(self, count: int) -> None:
        steps, slots = self.rows.shape
        self.rows = np.hstack([self.rows, np.full((steps, count), self.spare_row)])
        self.columns = np.hstack([self.columns, np.full((steps, count), self.spare_column)])
        inverse = np.zeros((steps, slots + count, slots + count))
        inverse[:, :slots, :slots] = self.inverse
        self.inverse = inverse


_PER_STEP = (
    *("steps", "right", "cost", "lower", "rows", "columns", "inverse", "breached"),
    *("duals", "reduced", "fault", "amount"),
)


def _with_spare(values: NDArray[Any]) -> NDArray[Any]:
    wider = np.zeros((len(values), values.shape[1] + 1), values.dtype)
    wider[:, :-1] = values
    return wider


def _listed(members: Bools, slots: int) -> Ints:
    """Each step's members in order, and then the spare one."""
    listed = np.full((len(members), slots), members.shape[1])
    listed[np.arange(slots) < members.sum(axis=1, keepdims=True)] = np.nonzero(members)[1]
    return listed


def _inverse(matrices: Floats) -> Floats:
    try:
        return np.linalg.inv(matrices)
    except np.linalg.LinAlgError:
        return np.full(matrices.shape, np.nan)


def _take(values: Floats, places: Ints) -> Floats:
    """Each step's values at its own places."""
    return values.take(places + np.arange(0, values.size, values.shape[1])[:, None])


def _put(values: Floats | Bools, places: Ints, new: Floats | float) -> None:
    """The reverse, into an array in C order."""
    values.ravel()[places + np.arange(0, values.size, values.shape[1])[:, None]] = new


def _times(vectors: Floats, matrices: Floats) -> Floats:
    return (vectors[:, None] @ matrices)[:, 0]


def _ratio(top: Floats, bottom: Floats, where: Bools) -> Floats:
    return np.where(where, top / np.maximum(bottom, _LEAST_PIVOT), np.inf)
