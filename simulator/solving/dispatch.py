"""The cheapest dispatch of each step of a batch, with a proof of its gap.

The LP holds only the limits that some step has broken. Steps are solved in waves, each from the
basis of an earlier step that lies ever nearer. HiGHS takes those that this leaves unproved.
"""

from collections.abc import Iterator

import numpy as np

from simulator.arrays import Floats, Ints
from simulator.grid.lindistflow import LinDistFlow
from simulator.progress import reached
from simulator.solving import dual_simplex
from simulator.solving.dual_simplex import BREACH_PRICE, Bases, Programs
from simulator.solving.highs import solve_elastic
from simulator.solving.limits import Limits
from simulator.solving.network import NetworkProgram
from simulator.solving.outcome import Plans

_STRIDE = 8  # each wave's steps lie this many times as densely as the last one's
_WAVE_ENTRIES = 150_000  # steps that pivot together, times the LP's rows and columns
_TIE_BREAK = 1e-8  # of the dearest cost
_FEW_DERS = 200  # up to here, a limit that proves needless costs little
_MOST_TERMS = 100_000  # limits held times DERs; beyond it, the grid's equations are the smaller
_MOST_TRIED = 150  # limits substituted, held or not
MOST_ROWS = 400  # beyond these, a step that must break some limit has no more held for it


def plan_dispatch(
    limits: Limits,
    inputs: Floats,
    price: Floats,
    gap: float,
    within: tuple[Floats, Floats],
    *,
    nearest: bool = True,
) -> Plans:
    """The cheapest DER outputs `within` a range or, where limits must break, the least breach.

    Unless the `nearest` dispatch is wanted, that of a step which breaks a limit means nothing.
    """
    return _Dispatch(limits, inputs, price, gap, within, MOST_ROWS if nearest else 0).plan()


class _Dispatch:
    def __init__(
        self,
        limits: Limits,
        inputs: Floats,
        price: Floats,
        gap: float,
        within: tuple[Floats, Floats],
        most_rows: int,
    ) -> None:
        self.limits, self.inputs, self.price = limits, inputs, price
        self.allowed, (self.lower, self.upper) = gap / (1 + gap), within
        self.most_rows = most_rows
        steps, ders = len(inputs), len(limits.ders)
        self.base = limits.base_cost(inputs, price)
        self.output, self.gap = np.zeros((steps, ders)), np.zeros(steps)
        self.feasible, self.settled = np.zeros((2, steps), dtype=bool)
        self.rows = limits.rows(np.zeros(0, dtype=int))
        self.bases = Bases.empty(steps, 0, ders)
        self.tried = self.solves = 0
        # Of equally cheap dispatches it picks one, whatever the path: idle DERs and all the sun.
        self.tie_break = _TIE_BREAK * (1 + np.arange(ders) * np.sqrt(2) % 1)
        self.tie_break[limits.solar] *= -1

    def plan(self) -> Plans:
        for steps, starts in self._waves():
            self._settle(steps, starts)
            reached(int(self.settled.sum()))
        if not self.settled.all():
            self._solve_on_network()
        cost = self.base + self.limits.added_cost(self.output, self.price)
        return Plans(self.output, self.feasible, cost, self.gap, self.solves)

    def _waves(self) -> Iterator[tuple[Ints, Ints]]:
        """Some steps, and for each the earlier step whose basis it starts from."""
        count, stride = len(self.inputs), 1
        while stride < count:
            stride *= _STRIDE
        if count:
            yield np.zeros(1, dtype=int), np.zeros(1, dtype=int)
        while stride > 1:
            wider, stride = stride, stride // _STRIDE
            steps = np.arange(0, count, stride)
            steps = steps[steps % wider > 0]
            while len(steps):
                size = max(_WAVE_ENTRIES // (sum(self.rows.output.shape) + 1), _STRIDE)
                some, steps = steps[:size], steps[size:]
                yield some, some - some % wider

    def _settle(self, steps: Ints, starts: Ints) -> None:
        """Solve these steps, holding more limits until none of them breaks another."""
        limits = self.limits
        while len(steps) and not self._too_large():
            breach = self._solve(steps, starts)
            rows, excess = limits.excess_at(self.output[steps], self.inputs[steps])
            excess[:, np.isin(rows, self.rows.index)] = 0
            worst = excess.max(axis=1, initial=0)
            self.feasible[steps] = np.maximum(breach, worst) <= limits.tolerance
            again = worst > limits.tolerance / 10
            if len(self.rows.index) >= self.most_rows:
                again &= breach <= limits.tolerance
            self.settled[steps[~again]] = True
            steps = starts = steps[again]
            if len(steps):
                broken = np.zeros(len(limits.bound))
                broken[rows] = excess[again].max(axis=0)
                self._hold(limits.worst_rows(broken, self.rows.index))

    def _hold(self, broken: Ints) -> None:
        self.tried += len(broken)
        if not self._too_large():
            more = self.limits.rows(broken).unalike(0.98)
            self.rows = self.limits.rows(np.r_[self.rows.index, more])
            self.bases = self.bases.with_rows(len(more))

    def _too_large(self) -> bool:
        large = self.rows.output.size >= _MOST_TERMS or self.tried > _MOST_TRIED
        return large and len(self.lower) > _FEW_DERS and isinstance(self.limits.grid, LinDistFlow)

    def _solve(self, steps: Ints, starts: Ints) -> Floats:
        """Solve under the held limits, and return each step's worst breach of them in MW."""
        limits, inputs = self.limits, self.inputs[steps]
        cost = limits.premium(self.price[steps]) / limits.cost_scale
        programs = Programs(
            self.rows.output,
            self.rows.right_side(inputs) / limits.unit,
            cost + self.tie_break,
            limits.lowest(inputs, self.lower) / limits.unit,
            self.upper / limits.unit,
        )
        distinct, start_of = np.unique(starts, return_inverse=True)
        pivots = 4 * len(self.rows.index) + 40
        x, duals, self.bases[steps] = dual_simplex.solve(
            programs, self.bases[distinct], start_of, cost, pivots
        )
        breach = self._record(steps, programs, cost, x, duals)
        for k in np.flatnonzero(~(self.gap[steps] <= self.allowed))[:, None]:
            self.solves += 1
            if (found := solve_elastic(programs[k])) is not None:
                breach[k] = self._record(steps[k], programs[k], cost[k], *found)
        return breach

    def _record(
        self, steps: Ints, programs: Programs, cost: Floats, x: Floats, duals: Floats
    ) -> Floats:
        """Keep these points, with the gap that the duals prove. Returns their worst breaches."""
        limits, dollars = self.limits, self.limits.unit * self.limits.cost_scale
        x = np.fmin(np.fmax(x, programs.lower), programs.upper)
        excess = x @ programs.matrix.T - programs.right
        breaches = np.where(excess > limits.tolerance / 10 / limits.unit, excess, 0)
        reduced = cost + duals @ programs.matrix
        best = np.where(reduced < 0, programs.upper, programs.lower)
        surplus = (
            _dot(reduced, x - best) + BREACH_PRICE * breaches.sum(axis=1) - _dot(duals, excess)
        )
        generation = self.base[steps] + _dot(cost, x) * dollars
        self.gap[steps] = np.maximum(surplus, 0) * dollars / limits.gap_scale(generation)
        self.output[steps] = x * limits.unit
        return np.asarray(breaches.max(axis=1, initial=0) * limits.unit)

    def _solve_on_network(self) -> None:
        limits = self.limits
        assert isinstance(limits.grid, LinDistFlow)
        network = NetworkProgram(limits, limits.grid, self.lower, self.upper)
        network.hold(self.rows.index)
        for step in np.flatnonzero(~self.settled):
            self.solves += 1
            output, feasible, surplus = network.solve(self.inputs[step], self.price[step])
            cost = self.base[step] + limits.added_cost(output, self.price[step])
            self.output[step], self.feasible[step] = output, feasible
            self.gap[step], self.settled[step] = surplus / limits.gap_scale(cost), True
            reached(int(self.settled.sum()))


def _dot(one: Floats, other: Floats) -> Floats:
    return np.einsum("ij,ij->i", one, other)
