"""Certified reuse for the linear programs."""

import numpy as np

from simulator.arrays import Floats, Ints
from simulator.errors import DpopfError
from simulator.solving.limits import Limits
from simulator.solving.programs import BREACH_PRICE
from simulator.solving.reuse import Batch, Plans


class _LinearBatch(Batch):
    """With no policy the LP is the whole program, and its own duals are the bound."""

    elastic = True

    def settle_step(self, step: int) -> None:
        vertex = self.solve_lp(step)
        if vertex is None:
            raise DpopfError("HiGHS failed on a dispatch problem; check the feeder's scale.")
        self.solves += 1
        limits, duals = self.limits, np.minimum(vertex.duals, BREACH_PRICE) * self.limits.price
        reduced = limits.premium + duals @ self.rows.output
        least = float(np.minimum(reduced * self.lower, reduced * self.upper).sum())
        bound = least - float(duals @ self.rows.right_side(self.inputs[step]))
        self.bound[step] = max(self.bound[step], bound)
        self.settle(np.array([step]), vertex.x[None])
        self.share(step, vertex, self.tangent(step, vertex, bound))

    def record(self, steps: Ints, points: Floats) -> None:
        breach = points[:, self.weights.stop :].max(axis=1, initial=0) * self.limits.unit
        self.feasible[steps] = breach <= self.limits.tolerance


def plan_dispatch(
    limits: Limits, inputs: Floats, gap: float, lower: Floats, upper: Floats
) -> Plans:
    """The cheapest DER outputs in a range or, where limits must break, the least breach."""
    return _LinearBatch(limits, inputs, gap, lower, upper).plan()
