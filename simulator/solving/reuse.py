"""Certified reuse: plan a batch of chance-constrained steps with as few solves as will do.

Loads and sun enter only the right-hand side, so the duals of a solved step bound the cost of other
steps from below. Once the policies found so far are fixed, choosing a dispatch and a mixture of
them is an LP, whose basis gives a feasible plan for many steps by one matrix product. A step is
settled when such a plan meets every limit and is within the allowed gap of its bound. The rest
are solved, several at a time.

Steps are taken in order, so a plan depends only on the inputs of its own step and earlier ones.
Nothing outlives a batch but the Memory that its caller hands in.
"""

import weakref

import numpy as np

from simulator.arrays import Floats, Ints
from simulator.progress import reached
from simulator.solving.bounds import Bounds, as_table
from simulator.solving.conic import ConicSolver
from simulator.solving.highs import Simplex
from simulator.solving.lanes import Lane, Wave
from simulator.solving.memory import Memory
from simulator.solving.outcome import Cut, Outcome, PolicyPlans
from simulator.solving.policy import Mixtures, Policy
from simulator.solving.second_core import SecondCore, second_core

_POLICIES = 96  # more of them slow the LP more than they save in conic solves
_WAVE = 4_000  # steps times cones and noises, that make a solve worth its overhead
_LONG_WAVE = 20_000  # the same, while no step is to be reused; more would not fit the cache
_TURN = 16  # steps in a row that one lane takes, so that each starts near the one before
_TIGHT_GAP = 1e-6  # below it, one step teaches others little
_LP_SIZE = 1_200  # the size of a program whose solve, in a long wave, costs as much as one LP
_CREDIT = 16  # LPs that may be wasted before steps go straight to the solver for a while
_PAUSES = 64, 1_024  # the shortest and the longest such while, in steps


def plan_policies(
    solver: ConicSolver, inputs: Floats, price: Floats, gap: float, memory: Memory
) -> PolicyPlans:
    """Chance-constrained plans. They start from `memory`, and add to it."""
    with second_core(len(inputs)) as second:
        return _Reuse(solver, inputs, price, gap, memory).plan(second)


class _Reuse:
    """Objectives are in $/h over the base cost."""

    def __init__(
        self, solver: ConicSolver, inputs: Floats, price: Floats, gap: float, memory: Memory
    ) -> None:
        self.solver, self.limits, self.memory = solver, solver.space.limits, memory
        self.inputs, self.price, self.allowed = inputs, price, gap / (1 + gap)
        steps = len(inputs)
        self.base = self.limits.base_cost(inputs, price)
        self.output, self.gap = np.zeros((steps, len(self.limits.ders))), np.zeros(steps)
        self.mixtures: dict[tuple[Policy, ...], int] = {}
        self.mixture, self.weights = np.full(steps, -1), np.zeros((steps, 1))
        self.solves = 0

        self.twin = _first_twins(np.column_stack([inputs, price]))
        self.open = self.twin == np.arange(steps)
        self.bounds = Bounds(inputs, price)
        self._learn(memory.bounds, memory.refusals)
        self.lane = Lane(solver, memory.rows, memory.responding, self.allowed)
        self.lp = _Mixing(self, memory)
        self.pause = max(memory.pause, _PAUSES[0])
        self.credit = _CREDIT if self.pause == _PAUSES[0] else _CREDIT / 2

    def plan(self, second: SecondCore) -> PolicyPlans:
        wave: list[int] = []
        step = 0
        while self.open[step:].any():
            passed = int(self.open[step:].argmax())  # earlier steps have settled these
            step += passed
            self._earn(passed)
            if not self._reuse(step):
                self.open[step] = False
                wave.append(step)
            if self.credit < _CREDIT * 3 / 4:
                second.prepare(self.lane)  # so that it is ready if reuse fails
            if wave and (len(wave) >= self._wave_size() or self.credit < 0):
                self._solve(np.array(wave))
                wave = []
            if self.credit < 0:
                step = self._solve_without_reuse(second, step)
            reached(step := step + 1)
        if wave:
            self._solve(np.array(wave))
        self.memory.rows, self.memory.responding = self.lane.rows, self.lane.responding
        self.memory.policies, self.memory.pause = self.lp.by_last_use(), self.pause
        twin = self.twin
        output, mixtures = (
            self.output[twin],
            Mixtures(list(self.mixtures), self.mixture[twin], self.weights[twin]),
        )
        cost = self.base + self.limits.added_cost(output, self.price)
        return PolicyPlans(output, mixtures.index >= 0, cost, self.gap[twin], self.solves, mixtures)

    def _wave_size(self) -> int:
        """Steps that are solved together learn nothing from each other, so the first go alone."""
        most = max(_WAVE // self.lane.size, 1)
        if self.solves and self.allowed < _TIGHT_GAP:
            return most
        known = len(self.memory.bounds) + len(self.memory.refusals)
        return min(1 + known // 3, most)

    def _reuse(self, step: int) -> bool:
        """Settle this step, and any later ones that its basis serves, with the known policies."""
        if not self.lp.policies or np.isinf(self.bounds.value[step]):
            return False
        self.credit -= 0.4 + 0.8 * len(self.lp.policies) / _POLICIES
        if settled := self.lp.settle(step):
            self._earn(1)
        return settled

    def _earn(self, steps: int) -> None:
        """Credit the LP with steps that needed no solve. Later ones must not steer this one."""
        worth = 4.0 if self.solver.space.stiff else min(max(self.lane.size / _LP_SIZE, 0.3), 0.6)
        self.credit = min(self.credit + worth * steps, 4 * _CREDIT)
        if self.credit > 2 * _CREDIT:
            self.pause = _PAUSES[0]

    def _solve_without_reuse(self, second: SecondCore, step: int) -> int:
        """Solve the next steps outright, more each time that reuse fails. Returns the last.

        Two lanes take turns and learn nothing from each other, so that it makes no difference
        whether the second has a core of its own.
        """
        steps = np.flatnonzero(self.open)[: self.pause]
        size = min(max(_LONG_WAVE // self.lane.size, 1), self.pause // 2)
        self.open[steps] = False
        self.credit, self.pause = _CREDIT / 2, min(2 * self.pause, _PAUSES[1])
        turn = size * max(_TURN // size, 1)
        is_ours = np.arange(len(steps)) // turn % 2 == 0
        ours, theirs = steps[is_ours], steps[~is_ours]
        their_outcomes, outcomes = second.begin(self.lane, self._in_waves(theirs, size)), []
        for wave in self._in_waves(ours, size):
            outcomes += self.lane.solve(wave)
            reached(int(ours[len(outcomes) - 1]))
        outcomes += their_outcomes()
        self._record(steps, [outcomes[k] for k in np.argsort(np.r_[ours, theirs])])
        last = int(steps.max(initial=step))
        self._earn(last - step - len(steps))
        return last

    def _in_waves(self, steps: Ints, size: int) -> list[Wave]:
        waves = (steps[first : first + size] for first in range(0, len(steps), size))
        return [(self.inputs[wave], self.price[wave]) for wave in waves]

    def gap_of(self, steps: Ints, output: Floats, penalty: Floats) -> Floats:
        added = self.limits.added_cost(output, self.price[steps])
        excess = np.maximum(added + penalty - self.bounds.value[steps], 0)
        return excess / self.limits.gap_scale(self.base[steps] + added)

    def settle(
        self, steps: Ints, output: Floats, gap: Floats, parts: tuple[Policy, ...], weights: Floats
    ) -> None:
        if (more := len(parts) - self.weights.shape[1]) > 0:
            self.weights = np.pad(self.weights, ((0, 0), (0, more)))
        self.output[steps], self.gap[steps], self.open[steps] = output, gap, False
        self.mixture[steps] = self.mixtures.setdefault(parts, len(self.mixtures))
        self.weights[steps, : len(parts)] = weights

    def _solve(self, steps: Ints) -> None:
        self._record(steps, self.lane.solve((self.inputs[steps], self.price[steps])))

    def _record(self, steps: Ints, outcomes: list[Outcome]) -> None:
        self.solves += len(steps)
        policies, bounds, refusals = [], [], []
        for step, outcome in zip(steps.tolist(), outcomes, strict=True):
            self.memory.add(outcome)
            if outcome.cut is not None and outcome.policy is not None:
                self.bounds.value[step] = outcome.cut.at(self.inputs[step])
                self.output[step], self.weights[step, 0] = outcome.output, 1
                self.mixture[step] = self.mixtures.setdefault((outcome.policy,), len(self.mixtures))
                policies.append(outcome.policy)
                bounds.append(outcome.cut)
            elif outcome.cut is not None:
                refusals.append(outcome.cut)
        planned, penalty = steps[self.mixture[steps] >= 0], [policy.penalty for policy in policies]
        self.gap[planned] = self.gap_of(planned, self.output[planned], np.array(penalty))
        self._learn(bounds, refusals)
        self.lp.adopt(policies, planned)

    def _learn(self, bounds: list[Cut], refusals: list[Cut]) -> None:
        if refusals:
            steps, table = np.flatnonzero(self.open), as_table(refusals)
            self.open[steps] = (self.inputs[steps] @ table[:, 2:].T + table[:, 1] <= 0).all(axis=1)
        self.bounds.improve(np.flatnonzero(self.open), as_table(bounds))


class _Mixing:
    """The LP that chooses a dispatch and a mixture of the known policies.

    Its columns are the DER outputs, and then a weight for each policy.
    """

    def __init__(self, batch: _Reuse, memory: Memory) -> None:
        self.batch: _Reuse = weakref.proxy(batch)  # a cycle would keep every batch's arrays alive
        self.limits, self.ders = batch.limits, len(batch.limits.ders)
        self.dollars = self.limits.unit * self.limits.cost_scale
        self.policies = list(memory.policies)
        self.last_used = {policy: k - len(self.policies) for k, policy in enumerate(self.policies)}
        self._simplex: Simplex | None = None
        self._hold(memory.rows)

    def by_last_use(self) -> list[Policy]:
        return sorted(self.policies, key=self.last_used.__getitem__)

    def adopt(self, policies: list[Policy], steps: Ints) -> None:
        self.policies += policies
        self.last_used.update(zip(policies, steps.tolist(), strict=True))
        if len(self.policies) > _POLICIES:
            self.policies, self._simplex = self.by_last_use()[-_POLICIES * 3 // 4 :], None
            self.last_used = {policy: self.last_used[policy] for policy in self.policies}
        elif self._simplex is not None and policies:
            self._simplex.append(*self._columns(policies))

    def _hold(self, index: Ints) -> None:
        self.rows, self._simplex = self.limits.rows(index), None
        self.right = self.rows.room[:, None] - self.rows.inputs @ self.batch.inputs.T
        self.right /= self.limits.unit  # (row, step)

    def _columns(self, policies: list[Policy]) -> tuple[Floats, Floats]:
        penalties = np.array([policy.penalty for policy in policies]) - self.least_penalty
        margins = np.array([policy.margin[self.rows.index] for policy in policies])
        return penalties / self.dollars, margins.T / self.limits.unit

    @property
    def simplex(self) -> Simplex:
        if self._simplex is None:
            limits, count = self.limits, len(self.policies)
            self.least_penalty = min(policy.penalty for policy in self.policies)
            penalties, margins = self._columns(self.policies)
            lower = np.r_[limits.lower / limits.unit, np.zeros(count)]
            lower[limits.solar] = -np.inf  # the rows hold the sun
            self._simplex = Simplex(
                np.r_[np.zeros(self.ders), penalties],
                np.hstack([self.rows.output, margins]),
                np.r_[np.zeros(self.ders), np.ones(count)],
                lower,
                np.r_[limits.upper / limits.unit, np.full(count, np.inf)],
            )
        return self._simplex

    def settle(self, step: int) -> bool:
        """Whether the optimum settles this step. If so, its basis settles later ones too."""
        limits, steps = self.limits, np.array([step])
        while True:
            self.simplex.set_first_costs(limits.premium(self.batch.price[step]) / limits.cost_scale)
            if (point := self.simplex.solve(self.right[:, step])) is None:
                return False
            settled, broken = self._accept(steps, point[None])
            if settled:
                later, points = self._follow(step, point)
                if len(later):
                    self._accept(later, points)
            if not len(broken):
                return settled
            self._hold(np.union1d(self.rows.index, broken))

    def _accept(self, steps: Ints, points: Floats) -> tuple[bool, Ints]:
        """Settle the steps whose points are near their bounds, and meet the limits not held too.

        Returns whether there are any and, if not, some limits that the first one breaks.
        """
        batch, limits, nothing = self.batch, self.limits, steps[:0]
        output = points[:, : self.ders] * limits.unit
        output = output.clip(limits.lowest(batch.inputs[steps]), limits.upper)
        used = np.flatnonzero(points[:, self.ders :].max(axis=0) > 1e-10)
        parts, weights = tuple(self.policies[k] for k in used), points[:, self.ders + used].clip(0)
        weights /= weights.sum(axis=1, keepdims=True)
        gap = batch.gap_of(steps, output, weights @ [policy.penalty for policy in parts])
        if not (good := gap <= batch.allowed).any():
            return False, nothing
        steps, output, gap, weights = steps[good], output[good], gap[good], weights[good]

        margins = np.array([policy.margin for policy in parts])
        widest = margins.max(axis=0)
        widest[self.rows.index] = -np.inf
        rows, excess = limits.excess_at(output, batch.inputs[steps], widest)
        excess += weights @ margins[:, rows]
        good = excess.max(axis=1, initial=0) <= limits.tolerance / 10
        if not good.any():
            first = np.zeros(len(widest))
            first[rows] = excess[0]
            return False, limits.worst_rows(first, self.rows.index)
        batch.settle(steps[good], output[good], gap[good], parts, weights[good])
        if len(points) == 1:
            self.last_used.update(dict.fromkeys(parts, int(steps[0])))
        return True, nothing

    def _follow(self, step: int, point: Floats) -> tuple[Ints, Floats]:
        """The later steps at which this basis is near the bound and meets the held limits."""
        batch, limits, simplex, basis = self.batch, self.limits, self.simplex, self.simplex.basis()
        steps = step + np.flatnonzero(batch.open[step:])
        changes = self.right[basis.rows[:, None], steps] - self.right[basis.rows, step, None]
        spared = np.r_[limits.spared, np.zeros(len(self.policies))] * limits.unit
        functions = np.array([simplex.cost * self.dollars, spared])
        cost, supply = (
            functions[:, basis.columns] @ basis.slopes @ changes + (functions @ point)[:, None]
        )
        cost -= (batch.price[steps] - batch.price[step]) * supply
        # A basis that costs less than the bound cannot be feasible.
        room = batch.allowed * limits.gap_scale(batch.base[steps] + cost) + 1e-7 * self.dollars
        near = np.abs(cost + self.least_penalty - batch.bounds.value[steps]) <= room

        steps, moved = steps[near], basis.slopes @ changes[:, near] + point[basis.columns, None]
        low, high = (end[basis.columns, None] for end in (simplex.lower, simplex.upper))
        inside = ((moved >= low - 1e-10) & (moved <= high + 1e-10)).all(axis=0)
        steps, moved = steps[inside], moved[:, inside]
        left = simplex.matrix[:, basis.columns] @ (moved - point[basis.columns, None])
        left += (simplex.matrix @ point)[:, None]
        held = (left[:-1] <= self.right[:, steps] + 1e-7).all(axis=0) & (abs(left[-1] - 1) < 1e-7)
        points = np.tile(point, (int(held.sum()), 1))
        points[:, basis.columns] = moved[:, held].T
        return steps[held], points


def _first_twins(cases: Floats) -> Ints:
    """For each row, the first that equals it, which is most often itself."""
    key = (cases * np.sqrt(np.arange(2, 2 + cases.shape[1]))).sum(axis=1)
    _, first, which = np.unique(key, return_index=True, return_inverse=True)
    return np.where((cases[first[which]] == cases).all(axis=1), first[which], np.arange(len(cases)))
