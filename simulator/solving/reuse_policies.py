"""Certified reuse for the chance-constrained programs."""

import numpy as np

from simulator.arrays import Floats, Ints
from simulator.solving.conic import ConicSolver
from simulator.solving.memory import Memory, highest
from simulator.solving.outcome import Outcome
from simulator.solving.policy import Mixture, Policy
from simulator.solving.reuse import Batch, Plans
from simulator.solving.simplex import Vertex

_NEARLY_BINDING = 0.005  # of a mean load, for each node
_POLICIES = 160  # more of them slow the LP more than they save in conic solves


class _PolicyBatch(Batch):
    def __init__(self, solver: ConicSolver, inputs: Floats, gap: float, memory: Memory) -> None:
        limits = solver.space.limits
        super().__init__(limits, inputs, gap, limits.lower, limits.upper)
        self.solver, self.memory = solver, memory
        self.policies: list[Policy] = list(memory.policies)
        self.last_used = {policy: k - len(self.policies) for k, policy in enumerate(self.policies)}
        self.followers: dict[tuple[Policy, ...], list[tuple[Ints, Floats]]] = {}
        self.bound = highest(memory.bounds, inputs)
        self.open = highest(memory.refusals, inputs) <= 0
        self.hold(memory.rows)
        self.use_policies()

    def plan(self) -> Plans:
        plans = super().plan()
        self.memory.rows = self.rows.index
        self.memory.policies = sorted(self.policies, key=self.last_used.__getitem__)
        return plans

    def settle_step(self, step: int) -> None:
        vertex = self.solve_lp(step) if self.policies else None
        if vertex is not None and self.accept(step, vertex):
            return
        self.solves += 1
        inputs, likely, responding = self.inputs[step], None, self.memory.responding
        if vertex is not None:
            slack = self.right[step] - self.lp.matrix[:-1] @ vertex.x
            likely = self.rows.index[slack < _NEARLY_BINDING * len(self.limits.feeder.nodes)]
            mixed = [self.policies[k].responds for k in np.flatnonzero(vertex.x[self.weights])]
            responding = np.flatnonzero(np.any(mixed, axis=0))
        outcome = self.solver.solve(inputs, self.rows.index, responding, likely, self.allowed)
        # Often the known policies were good enough, and only the bound was missing.
        same_lp = len(outcome.rows) == len(self.rows.index)
        self.learn(outcome, step)
        if vertex is not None and same_lp and self.accept(step, vertex):
            return
        # The same loads need no second solve, even if this one proved too little to be reused.
        steps = step + np.flatnonzero(self.open[step:] & (self.base[step:] == self.base[step]))
        steps = np.union1d(step, steps[(self.inputs[steps] == inputs).all(axis=1)])
        self.open[steps] = False
        if outcome.output is not None and outcome.policy is not None:
            policy = outcome.policy
            objective = float(outcome.output @ self.limits.premium) + policy.penalty
            self.output[steps], self.feasible[steps] = outcome.output, True
            self.gap[steps] = self.gap_of(steps, outcome.output[None], objective)
            self.followers[policy,] = [(steps, np.ones((len(steps), 1)))]
            self.adopt(policy, step)

    def accept(self, step: int, vertex: Vertex) -> bool:
        steps, point = np.array([step]), vertex.x[None]
        objective = self.objective(point)
        if self.gap_of(steps, self.outputs(point), objective)[0] > self.allowed:
            return False
        self.settle(steps, point)
        self.share(step, vertex, float(objective[0]))
        return True

    def learn(self, outcome: Outcome, step: int) -> None:
        self.hold(outcome.rows)
        self.memory.add(outcome)
        if outcome.cut is not None:
            value = outcome.cut.at(self.inputs[step:])
            if outcome.policy is None:
                self.open[step:] &= value <= 0
            else:
                np.maximum(self.bound[step:], value, out=self.bound[step:])

    def adopt(self, policy: Policy, step: int) -> None:
        self.policies.append(policy)
        self.last_used[policy] = step
        if len(self.policies) > _POLICIES:
            self.policies = sorted(self.policies, key=self.last_used.__getitem__)[_POLICIES // 4 :]
            self.use_policies()
        elif self._lp is None:
            self.use_policies()
        else:
            self.margins = np.vstack([self.margins, policy.margin])
            self.penalties = np.append(self.penalties, policy.penalty)
            column = policy.margin[self.rows.index] / self.limits.unit
            self._lp.append((policy.penalty - self.offset) / self.dollars, column)

    def use_policies(self) -> None:
        self.margins = np.array([known.margin for known in self.policies])
        self.penalties = np.array([known.penalty for known in self.policies])
        self._lp = None

    def record(self, steps: Ints, points: Floats) -> None:
        if not len(steps):
            return
        weights = np.maximum(points[:, self.weights], 0)
        used = np.flatnonzero(weights.max(axis=0) > 1e-10)
        policies, weights = tuple(self.policies[k] for k in used), weights[:, used]
        weights /= weights.sum(axis=1, keepdims=True)
        self.followers.setdefault(policies, []).append((steps, weights))
        if len(steps) == 1:
            self.last_used.update(dict.fromkeys(policies, int(steps[0])))
        self.feasible[steps] = True

    def mixtures(self) -> list[Mixture]:
        return [
            Mixture(np.concatenate([s for s, _ in parts]), key, np.vstack([w for _, w in parts]))
            for key, parts in self.followers.items()
        ]


def plan_policies(solver: ConicSolver, inputs: Floats, gap: float, memory: Memory) -> Plans:
    """Chance-constrained plans. They start from `memory`, and add to it."""
    return _PolicyBatch(solver, inputs, gap, memory).plan()
