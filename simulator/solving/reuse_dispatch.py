"""Certified reuse for the linear programs."""

import numpy as np

from simulator.arrays import Floats, Ints
from simulator.grid.lindistflow import LinDistFlow
from simulator.solving.limits import Limits
from simulator.solving.network import NetworkProgram
from simulator.solving.reuse import Batch, Plans
from simulator.solving.simplex import BREACH_PRICE, Vertex, unsolved

_FEW_DERS = 200  # up to here, a limit that proves needless costs little
_MOST_TERMS = 100_000  # limits held times DERs; beyond it, the grid's equations are the smaller
_MOST_TRIED = 150  # limits substituted, held or not


class _LinearBatch(Batch):
    """With no policy the LP is the whole program, and its own duals are the bound."""

    elastic = True
    network: NetworkProgram | None = None
    tried = 0
    ceiling = np.inf  # a step whose bound is above it is given up

    def widen(self, broken: Ints) -> bool:
        limits, ders = self.limits, len(self.lower)
        if ders > _FEW_DERS:
            self.tried += len(broken)
            large = len(self.rows.index) * ders >= _MOST_TERMS or self.tried > _MOST_TRIED
            if large and isinstance(limits.grid, LinDistFlow):
                self.network = NetworkProgram(limits, limits.grid, self.lower, self.upper)
                self.network.hold(self.rows.index)
                return False
            broken = limits.rows(broken).unalike()
        return super().widen(broken)

    def settle_step(self, step: int) -> None:
        self.solves += 1
        vertex = None if self.network else self.solve_lp(step)
        if self.network:
            return self._settle_alone(step, self.network)
        if vertex is None:
            raise unsolved()
        limits, duals = self.limits, np.minimum(vertex.duals, BREACH_PRICE)
        reduced = limits.premium + duals @ self.rows.output * limits.price
        least = float(np.minimum(reduced * self.lower, reduced * self.upper).sum())
        bound = least - float(duals @ self.right[step]) * self.dollars
        self.bound[step] = max(self.bound[step], bound)
        self.settle(np.array([step]), vertex.x[None])
        if bound > self.ceiling:
            later = bound + (self.right[step] - self.right[step:]) @ duals * self.dollars
            self.open[step:] &= later <= self.ceiling
        else:
            self.share(step, Vertex(vertex.x, duals), bound)

    def _settle_alone(self, step: int, network: NetworkProgram) -> None:
        output, breach, self.bound[step] = network.solve(self.inputs[step])
        self.output[step], self.feasible[step], self.open[step] = output, breach == 0, False
        objective = output @ self.limits.premium + breach
        self.gap[step] = self.gap_of(np.array([step]), output[None], objective)[0]

    def record(self, steps: Ints, points: Floats) -> None:
        breach = points[:, self.weights.stop :].max(axis=1, initial=0) * self.limits.unit
        self.feasible[steps] = breach <= self.limits.tolerance


def plan_dispatch(
    limits: Limits,
    inputs: Floats,
    gap: float,
    lower: Floats,
    upper: Floats,
    *,
    nearest: bool = True,
) -> Plans:
    """The cheapest DER outputs in a range or, where limits must break, the least breach.

    Unless the `nearest` dispatch is wanted, a step that is proved to break a limit gets none.
    """
    batch = _LinearBatch(limits, inputs, gap, lower, upper)
    if not nearest:
        dearest = np.maximum(limits.premium * lower, limits.premium * upper).sum()
        tolerated = len(limits.bound) * limits.tolerance * BREACH_PRICE * limits.price
        batch.ceiling = dearest + tolerated
    return batch.plan()
