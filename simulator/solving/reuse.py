"""Certified reuse: plan a batch of steps with as few solves as can be proved enough.

Loads enter only the right-hand side. So the duals of a solved step bound the cost of every other
step from below. Once the policies found so far are fixed, choosing a dispatch and a mixture of
them is an LP, whose basis gives a feasible plan for many steps by one matrix product. A step is
settled when such a plan meets every limit and is within the allowed gap of its bound.

Steps are taken in order, so a plan depends only on the inputs of its own step and earlier ones.
Nothing outlives a batch but the Memory that its caller hands in.
"""

from dataclasses import dataclass

import numpy as np

from simulator.arrays import Bools, Floats, Ints
from simulator.progress import reached
from simulator.solving.limits import Limits
from simulator.solving.policy import Mixture
from simulator.solving.simplex import BREACH_PRICE, Simplex, Vertex

_LONGEST_PAUSE = 32


@dataclass(frozen=True)
class Plans:
    output: Floats  # (step, DER), MW
    feasible: Bools
    cost: Floats  # $/h
    gap: Floats  # the proved distance from the optimum, over the cost
    mixtures: list[Mixture]
    solves: int  # by the solver of the full program


def relative_gap(limits: Limits, excess: Floats, cost: Floats) -> Floats:
    """An objective's excess over its bound, as a share of the cost of generation.

    A variance penalty does not widen it. A cost near zero counts as 1% of a mean load's.
    """
    return np.maximum(excess, 0) / np.maximum(np.abs(cost), limits.unit * limits.price / 100)


class Batch:
    """The bounds, the LP and the settled steps. Objectives are in $/h over the base cost.

    The LP's columns are the DER outputs, then one weight for each policy, then any breaches.
    """

    elastic = False

    def __init__(
        self, limits: Limits, inputs: Floats, gap: float, lower: Floats, upper: Floats
    ) -> None:
        self.limits, self.inputs, self.lower, self.upper = limits, inputs, lower, upper
        self.allowed = gap / (1 + gap)
        self.dollars = limits.unit * limits.price
        self.base = limits.base_cost(inputs)
        self.output = np.zeros((len(inputs), len(limits.ders)))
        self.feasible = np.zeros(len(inputs), dtype=bool)
        self.open = np.ones(len(inputs), dtype=bool)
        self.bound = np.full(len(inputs), -np.inf)
        self.gap = np.zeros(len(inputs))
        self.solves = 0
        self.rows = limits.rows(np.zeros(0, dtype=int))
        self.margins: Floats = np.zeros((1, len(limits.bound)))  # (policy, row)
        self.penalties: Floats = np.zeros(1)
        self.offset = 0.0  # of the penalties, which the LP leaves out
        self._lp: Simplex | None = None
        self._right: Floats | None = None
        self._pause = self._wait = 0

    def plan(self) -> Plans:
        step = 0
        while self.open[step:].any():
            step += int(self.open[step:].argmax())
            self.settle_step(step)
            reached(step)
        cost = self.base + self.output @ self.limits.premium
        return Plans(self.output, self.feasible, cost, self.gap, self.mixtures(), self.solves)

    def settle_step(self, step: int) -> None:
        raise NotImplementedError

    def mixtures(self) -> list[Mixture]:
        return []

    def record(self, steps: Ints, points: Floats) -> None:
        """Note whatever the LP's columns after the DER outputs say about these steps."""
        raise NotImplementedError

    def hold(self, rows: Ints) -> None:
        if len(rows) != len(self.rows.index):
            self.rows, self._lp, self._right = self.limits.rows(rows), None, None

    def widen(self, broken: Ints) -> bool:
        """Hold these limits too. False if the LP should be given up instead."""
        self.hold(np.union1d(self.rows.index, broken))
        return True

    @property
    def right(self) -> Floats:
        """The LP's right side, (step, held row)."""
        if self._right is None:
            self._right = (self.rows.room[:, None] - self.rows.inputs @ self.inputs.T).T
            self._right /= self.limits.unit
        return self._right

    @property
    def weights(self) -> slice:
        return slice(len(self.lower), len(self.lower) + len(self.penalties))

    @property
    def lp(self) -> Simplex:
        if self._lp is None:
            limits, rows, self.offset = self.limits, self.rows, float(self.penalties.min())
            breach = -np.eye(len(rows.index), len(rows.index) if self.elastic else 0)
            matrix = np.hstack([rows.output, self.margins[:, rows.index].T / limits.unit, breach])
            cost = np.r_[
                limits.premium / limits.price,
                (self.penalties - self.offset) / self.dollars,
                np.full(breach.shape[1], BREACH_PRICE),
            ]
            sums = np.zeros(len(cost))
            sums[self.weights] = 1
            rest = np.zeros(len(cost) - len(self.lower))
            lower = np.r_[self.lower / limits.unit, rest]
            upper = np.r_[self.upper / limits.unit, rest + np.inf]
            self._lp = Simplex(cost, matrix, sums, lower, upper)
        return self._lp

    def solve_lp(self, step: int) -> Vertex | None:
        """The LP's optimum for one step, after adding every limit that it needs."""
        limits, inputs = self.limits, self.inputs[step]
        while (vertex := self.lp.solve(self.right[step])) is not None:
            state = limits.state(self.outputs(vertex.x[None]), inputs[None])
            excess = limits.values(state)[0]
            excess -= limits.bound
            if not self.elastic:
                excess += vertex.x[self.weights] @ self.margins
            excess[self.rows.index] = 0
            if excess.max(initial=0) <= limits.tolerance / 10:
                break
            if not self.widen(limits.worst_rows(excess, self.rows.index)):
                return None
        return vertex

    def outputs(self, points: Floats) -> Floats:
        output = points[:, : len(self.lower)] * self.limits.unit
        return np.minimum(np.maximum(output, self.lower), self.upper)

    def objective(self, points: Floats) -> Floats:
        return points @ self.lp.cost * self.dollars + self.offset

    def gap_of(self, steps: Ints, output: Floats, objective: Floats | float) -> Floats:
        cost = self.base[steps] + output @ self.limits.premium
        return relative_gap(self.limits, objective - self.bound[steps], cost)

    def settle(self, steps: Ints, points: Floats) -> None:
        self.output[steps] = output = self.outputs(points)
        self.gap[steps] = self.gap_of(steps, output, self.objective(points))
        self.open[steps] = False
        self.record(steps, points)

    def share(self, step: int, vertex: Vertex, objective: float) -> None:
        """Settle the later steps that this basis serves. `objective` is its own at this step.

        Where bases serve no other step, sharing pauses for a while, since it costs time too.
        """
        if self._wait:
            self._wait -= 1
            return
        steps = step + 1 + np.flatnonzero(self.open[step + 1 :])
        priced = np.flatnonzero(vertex.duals)
        value = vertex.duals[priced] * self.dollars @ self.right.T[priced, step:]
        value = objective + value[0] - value[steps - step]
        if self.elastic:
            self.bound[steps] = np.maximum(self.bound[steps], value)
        # A basis that costs less than the bound cannot be feasible.
        room = self.allowed * np.abs(self.base[steps] + value - self.offset)
        steps = steps[np.abs(value - self.bound[steps]) <= room + 1e-7 * self.dollars]
        served = self._serve(steps, step, vertex) if len(steps) else 0
        self._pause = 0 if served else min(2 * self._pause + 1, _LONGEST_PAUSE)
        self._wait = self._pause // 4

    def _serve(self, steps: Ints, solved: int, vertex: Vertex) -> int:
        limits, lp = self.limits, self.lp
        steps, points = lp.follow_basis(vertex, self.right, solved, steps)
        if not len(steps):
            return 0

        used = np.flatnonzero(points.any(axis=0))
        left, output = points[:, used] @ lp.matrix[:, used].T, self.outputs(points)
        good = (left[:, :-1] <= self.right[steps] + 1e-7).all(axis=1)
        good &= np.abs(left[:, -1] - 1) < 1e-7
        good &= self.gap_of(steps, output, self.objective(points)) <= self.allowed
        steps, points, output = steps[good], points[good], output[good]
        if not len(steps):
            return 0

        weights = points[:, self.weights]
        used = np.flatnonzero(weights.any(axis=0))
        widest = self.margins[used].max(axis=0)
        widest[self.rows.index] = -np.inf
        rows, excess = limits.excess(limits.state(output, self.inputs[steps]), widest)
        excess += weights[:, used] @ self.margins[used][:, rows]
        excess[:, np.isinf(widest[rows])] = 0
        good = (excess <= limits.tolerance / 10).all(axis=1)
        self.settle(steps[good], points[good])
        return int(good.sum())
