"""The paper's (9): expected cost plus θ times its distance to the CVaR of (8).

The spread of the cost depends on the substation's price, so each price has a program of its own,
and steps at different prices share nothing.
"""

from dataclasses import replace

import numpy as np

from simulator.arrays import Floats
from simulator.grid.feeder import Feeder
from simulator.mechanisms.base import Protection
from simulator.mechanisms.chance_constrained import ChanceConstrained
from simulator.mechanisms.options import MechanismOptions
from simulator.progress import following, reached
from simulator.solving.conic import ConicSolver
from simulator.solving.limits import Limits
from simulator.solving.memory import Memory
from simulator.solving.outcome import PolicyPlans
from simulator.solving.policy import Penalty, cost_function, tail_factor


class Cvar(ChanceConstrained):
    def __init__(self, feeder: Feeder, protection: Protection, options: MechanismOptions) -> None:
        limits = Limits(feeder)
        penalty = Penalty(cost_function(limits)[None], options.theta * tail_factor(options.tail))
        super().__init__(limits, protection, options, penalty)

    def solver_at(self, price: float) -> ConicSolver:
        if self.space.penalty is None or price == self.limits.feeder.cost[0]:
            return self.solver
        penalty = replace(self.space.penalty, functions=cost_function(self.limits, price)[None])
        return ConicSolver(replace(self.space, penalty=penalty))

    def plan_from(
        self, memory: Memory | None, inputs: Floats, price: Floats, gap: float
    ) -> PolicyPlans:
        if self.space.penalty is None or (price == self.limits.feeder.cost[0]).all():
            return super().plan_from(memory, inputs, price, gap)
        parts, done = [], 0
        for one in np.unique(price):
            steps = np.flatnonzero(price == one)
            fresh = None if memory is None else Memory(self.anchor.rows, self.anchor.responding)
            with following(lambda _: None, 0):
                plans = self.plan_on(self.solver_at(one), fresh, inputs[steps], price[steps], gap)
            parts.append((steps, plans))
            reached(done := done + len(steps))
        return PolicyPlans.joined(parts)


build = Cvar
