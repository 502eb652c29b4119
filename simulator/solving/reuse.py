"""Certified reuse: plan a batch of chance-constrained steps with as few solves as will do.

Loads and sun enter only the right-hand side, so the duals of a solved step bound the cost of other
steps from below. Once the policies found so far are fixed, choosing a dispatch and a mixture of
them is an LP, whose basis gives a feasible plan for many steps by one matrix product. A step is
settled when such a plan meets every limit and is within the allowed gap of its bound. The rest
are solved, several at a time.

Steps are taken in order, so a plan depends only on the inputs of its own step and earlier ones.
Nothing outlives a batch but the Memory that its caller hands in.
"""

import numpy as np

from simulator.arrays import Floats, Ints
from simulator.progress import reached
from simulator.solving.bounds import Bounds, as_table
from simulator.solving.conic import ConicSolver
from simulator.solving.highs import Simplex
from simulator.solving.memory import Memory
from simulator.solving.outcome import Cut, Outcome, PolicyPlans
from simulator.solving.policy import Mixtures, Policy
from simulator.solving.structured import WarmStart

_POLICIES = 160  # more of them slow the LP more than they save in conic solves
_RECENT = 64, 300_000  # solves whose needs a program keeps: at least, and times its size
_NEARLY_BINDING = 0.01  # of a mean load
_WAVE = 2_500  # steps times cones and noises, that make a solve worth its overhead
_LONG_WAVE = 30_000  # the same, while no step is to be reused; more would not fit the cache
_LP_SIZE = 700  # the size of a program whose solve, in a long wave, costs as much as one LP
_CREDIT = 16  # LPs that may be wasted before steps go straight to the solver for a while
_PAUSES = 64, 1_024  # the shortest and the longest such while, in steps


def plan_policies(
    solver: ConicSolver, inputs: Floats, price: Floats, gap: float, memory: Memory
) -> PolicyPlans:
    """Chance-constrained plans. They start from `memory`, and add to it."""
    return _Reuse(solver, inputs, price, gap, memory).plan()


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
        self.warm = WarmStart()
        self.lp = _Mixing(self, memory)
        # The number of the last solve that needed each limit, and each DER's response.
        self.row_needed = np.where(
            np.isin(np.arange(len(self.limits.bound)), memory.rows), 0, -np.inf
        )
        self.der_needed = np.where(
            np.isin(np.arange(len(self.limits.ders)), memory.responding), 0, -np.inf
        )
        self.credit, self.pause, self.skips = float(_CREDIT), _PAUSES[0], 0

    def plan(self) -> PolicyPlans:
        wave: list[int] = []
        step = 0
        while len(self.open[step:]) and self.open[step := step + int(self.open[step:].argmax())]:
            if not self._reuse(step):
                self.open[step] = False
                wave.append(step)
            if wave and len(wave) >= self._wave_size():
                self._solve(np.array(wave))
                wave = []
            reached(step)
        if wave:
            self._solve(np.array(wave))
        self.memory.policies = self.lp.by_last_use()
        twin = self.twin
        output, mixtures = (
            self.output[twin],
            Mixtures(list(self.mixtures), self.mixture[twin], self.weights[twin]),
        )
        cost = self.base + self.limits.added_cost(output, self.price)
        return PolicyPlans(output, mixtures.index >= 0, cost, self.gap[twin], self.solves, mixtures)

    def _wave_size(self) -> int:
        """Steps that are solved together learn nothing from each other, so the first go alone."""
        known = len(self.memory.bounds) + len(self.memory.refusals)
        size = self._program_size()
        if self.skips:
            return max(_LONG_WAVE // size, 1)
        return min(1 + known // 3, max(_WAVE // size, 1))

    def _program_size(self) -> int:
        """About the cones times the noises of the next solve."""
        responding = len(self.memory.responding)
        return responding * (responding + len(self.memory.rows) - len(self.limits.der_rows))

    def _reuse(self, step: int) -> bool:
        """Settle this step, and any later ones that its basis serves, with the known policies."""
        if self.skips:
            self.skips -= 1
            return False
        if not self.lp.policies or np.isinf(self.bounds.value[step]):
            return False
        settled = self.lp.settle(step)
        worth = 4.0 if self.solver.space.stiff else np.clip(self._program_size() / _LP_SIZE, 0.3, 3)
        self.credit = min(self.credit + worth * settled - 1, 4 * _CREDIT)
        if self.credit < 0:
            self.credit, self.skips = _CREDIT / 2, self.pause
            self.pause = min(2 * self.pause, _PAUSES[1])
        elif self.credit > 2 * _CREDIT:
            self.pause = _PAUSES[0]
        return settled > 0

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
        memory = self.memory
        given = self.inputs[steps], self.price[steps], memory.rows, memory.responding
        outcomes = self.solver.solve_many(*given, self.allowed, self.warm)
        policies, bounds, refusals = [], [], []
        for step, outcome in zip(steps.tolist(), outcomes, strict=True):
            memory.add(outcome)
            self.solves += 1
            rows, responding = self._needed(outcome)
            self.row_needed[rows] = self.der_needed[responding] = self.solves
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
        since = self.solves - max(_RECENT[0], _RECENT[1] // self._program_size())
        memory.rows = np.union1d(self.limits.der_rows, np.flatnonzero(self.row_needed > since))
        memory.responding = np.flatnonzero(self.der_needed > since)

    def _needed(self, outcome: Outcome) -> tuple[Ints, Ints]:
        """The limits and the responding DERs that a solve had a use for."""
        if outcome.policy is None or outcome.slack is None:
            return outcome.rows, outcome.responding
        binding = outcome.rows[outcome.slack < _NEARLY_BINDING * self.limits.unit]
        if self.solver.space.published:
            return binding, outcome.responding
        return binding, np.flatnonzero(outcome.policy.responds)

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
        self.batch, self.limits, self.ders = batch, batch.limits, len(batch.limits.ders)
        self.dollars = self.limits.unit * self.limits.cost_scale
        self.policies = list(memory.policies)
        self.last_used = {policy: k - len(self.policies) for k, policy in enumerate(self.policies)}
        self._simplex: Simplex | None = None
        self._hold(memory.rows)
        self._pause = self._wait = 0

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

    def settle(self, step: int) -> int:
        """How many steps the optimum at this one settles. None, unless it is one of them."""
        limits, steps = self.limits, np.array([step])
        while True:
            self.simplex.set_first_costs(limits.premium(self.batch.price[step]) / limits.cost_scale)
            if (point := self.simplex.solve(self.right[:, step])) is None:
                return 0
            count, broken = self._accept(steps, point[None])
            if count:
                return count + self._share(step, point)
            if not len(broken):
                return 0
            self._hold(np.union1d(self.rows.index, broken))

    def _accept(self, steps: Ints, points: Floats) -> tuple[int, Ints]:
        """Settle the steps whose points are near their bounds, and meet the limits not held too.

        Returns how many they are and, if there are none, some limits that the first one breaks.
        """
        batch, limits, nothing = self.batch, self.limits, steps[:0]
        output = points[:, : self.ders] * limits.unit
        output = output.clip(limits.lowest(batch.inputs[steps]), limits.upper)
        used = np.flatnonzero(points[:, self.ders :].max(axis=0) > 1e-10)
        parts, weights = tuple(self.policies[k] for k in used), points[:, self.ders + used].clip(0)
        weights /= weights.sum(axis=1, keepdims=True)
        gap = batch.gap_of(steps, output, weights @ [policy.penalty for policy in parts])
        if not (good := gap <= batch.allowed).any():
            return 0, nothing
        steps, output, gap, weights = steps[good], output[good], gap[good], weights[good]

        margins = np.array([policy.margin for policy in parts])
        widest = margins.max(axis=0)
        widest[self.rows.index] = -np.inf
        rows, excess = limits.excess(limits.state(output, batch.inputs[steps]), widest)
        excess += weights @ margins[:, rows]
        good = excess.max(axis=1, initial=0) <= limits.tolerance / 10
        if not good.any():
            first = np.zeros(len(widest))
            first[rows] = excess[0]
            return 0, limits.worst_rows(first, self.rows.index)
        batch.settle(steps[good], output[good], gap[good], parts, weights[good])
        if len(points) == 1:
            self.last_used.update(dict.fromkeys(parts, int(steps[0])))
        return int(good.sum()), nothing

    def _share(self, step: int, point: Floats) -> int:
        """Settle the later steps that this basis serves.

        Where bases serve no other step, sharing pauses for a while, since it costs time too.
        """
        if self._wait:
            self._wait -= 1
            return 0
        steps, points = self._follow(step, point)
        served = self._accept(steps, points)[0] if len(steps) else 0
        self._pause = 0 if served else min(2 * self._pause + 1, 32)
        self._wait = self._pause // 4
        return served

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
