"""The cheapest dispatch of each step of a batch, with a proof of its gap.

The LP holds only the limits that some step has broken. Steps are solved in waves, each from the
basis of an earlier step that lies ever nearer. HiGHS takes those that this leaves unproved.
"""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np
from scipy import sparse

from simulator.arrays import Bools, Floats, Ints
from simulator.grid.lindistflow import LinDistFlow
from simulator.progress import reached
from simulator.solving import dual_simplex
from simulator.solving.dual_simplex import BREACH_PRICE, Bases, Programs
from simulator.solving.highs import solve_elastic
from simulator.solving.limits import Limits
from simulator.solving.network import NetworkProgram
from simulator.solving.outcome import Plans

_STRIDES = 16_384, 1_024, 64, 4, 1  # between the steps of each wave
_WAVE_ENTRIES = 150_000  # steps that pivot together, times the LP's rows and columns
_PROBES = 256
_CHECKED_TOGETHER = 256  # steps, on a circuit whose usual limits are held
_TIE_BREAK = 1e-8  # of the dearest cost
_FEW_DERS = 200  # up to here, a limit that proves needless costs little
_MOST_TERMS = 100_000  # limits held times DERs; beyond it, the grid's equations are the smaller
_MOST_TRIED = 150  # limits substituted, held or not
_MOST_BREACHES = 100  # held for a step; beyond them, only a worse breach is held too


def plan_dispatch(
    limits: Limits,
    inputs: Floats,
    price: Floats,
    gap: float,
    within: tuple[Floats, Floats],
    *,
    nearest: bool = True,
    held: Ints | None = None,
) -> Plans:
    """The cheapest DER outputs `within` a range or, where limits must break, the least breach.

    Unless the `nearest` dispatch is wanted, that of a step which breaks a limit means nothing.
    The limits `held` are in the LP from the start.
    """
    return _Planner(limits, inputs, price, gap, within, nearest, held).plan()


def usual_limits(limits: Limits, gap: float, within: tuple[Floats, Floats]) -> Ints:
    """Those that bind at made-up loads around the nominal ones, which are public.

    Finding a limit takes a pass over all of a circuit's voltages, so it is not done for each batch.
    """
    feeder, rng = limits.feeder, np.random.default_rng(0)
    level = rng.exponential(size=(_PROBES, len(feeder.nodes))) * rng.random((_PROBES, 1))
    inputs, price = limits.given(level * feeder.load_p, level * feeder.load_q)
    planner = _Planner(limits, inputs, price, gap, within, nearest=False)
    planner.plan()
    return planner.rows.index[planner.bases.tight.any(axis=0)]


def dispatch_duals(
    limits: Limits, inputs: Floats, price: Floats, gap: float, within: tuple[Floats, Floats]
) -> tuple[Plans, sparse.csr_array]:
    """The same plans, and the duals in $/MWh, (step, limit), of all but the DERs' own limits."""
    planner = _Planner(limits, inputs, price, gap, within, nearest=True)
    planner.duals = []
    plans, seen = planner.plan(), np.zeros(len(inputs), dtype=bool)
    nothing = np.zeros(0, dtype=int)
    entries: list[tuple[Floats, Ints, Ints]] = [(np.zeros(0), nothing, nothing)]
    for steps, rows, duals in reversed(planner.duals):  # a step's last solve counts
        step, row = np.nonzero((duals > 0) & ~seen[steps, None])
        entries.append((duals[step, row] * limits.cost_scale, steps[step], rows[row]))
        seen[steps] = True
    values, *places = map(np.concatenate, zip(*entries, strict=True))
    return plans, sparse.csr_array((values, places), (len(inputs), len(limits.bound)))


def worth_holding(
    limits: Limits, rows: Ints, excess: Floats, held: Ints, nearest: bool = True
) -> tuple[Bools, Bools]:
    """Which broken rows to hold, (step, row), and the steps that end with others still broken.

    A step that breaks thousands of limits would need them all for its least total breach. It ends
    once no other limit is broken by more than a held one of its kind.
    """
    is_held, broken = np.isin(rows, held), excess > limits.tolerance / 10
    wanted = broken & ~is_held
    breaches = (excess[:, is_held] > limits.tolerance).sum(axis=1)
    if (hopeless := breaches > (_MOST_BREACHES if nearest else 0)).any():
        for kind in np.unique(limits.kind[rows]):
            alike = limits.kind[rows] == kind
            worst = excess[:, alike & is_held].max(axis=1, initial=0) if nearest else np.inf
            wanted[np.ix_(hopeless, alike)] &= (worst < excess[:, alike].T).T[hopeless]
    return wanted, np.asarray((broken & ~is_held).any(axis=1) & ~wanted.any(axis=1))


class _Planner:
    def __init__(
        self,
        limits: Limits,
        inputs: Floats,
        price: Floats,
        gap: float,
        within: tuple[Floats, Floats],
        nearest: bool,
        held: Ints | None = None,
    ) -> None:
        self.limits, self.inputs, self.price = limits, inputs, price
        self.allowed, (self.lower, self.upper) = gap / (1 + gap), within
        self.nearest = nearest
        steps, ders = len(inputs), len(limits.ders)
        self.base = limits.base_cost(inputs, price)
        self.output, self.gap = np.zeros((steps, ders)), np.zeros(steps)
        self.feasible, self.settled = np.zeros((2, steps), dtype=bool)
        self.rows = limits.rows(np.zeros(0, dtype=int) if held is None else held)
        self.bases = Bases.empty(steps, len(self.rows.index), ders)
        self.tried = self.solves = 0
        self.duals: list[tuple[Ints, Ints, Floats]] | None = None  # steps, rows and their duals
        # Of equally cheap dispatches it picks one, whatever the path: idle DERs and all the sun.
        self.tie_break = _TIE_BREAK * (1 + np.arange(ders) * np.sqrt(2) % 1)
        self.tie_break[limits.solar] *= -1

    def plan(self) -> Plans:
        if len(self.rows.index):
            together = _CHECKED_TOGETHER
        else:
            together = 1
            self._settle_unconstrained()
        unchecked = np.zeros(0, dtype=int)
        for steps, starts in self._waves():
            if self._too_large():
                break
            self._solve(steps, starts)
            unchecked = np.r_[unchecked, steps]
            if len(unchecked) >= together:
                self._settle(unchecked)
                unchecked = unchecked[:0]
                reached(int(self.settled.sum()))
        self._settle(unchecked)
        if not self.settled.all():
            self._solve_on_network()
        cost = self.base + self.limits.added_cost(self.output, self.price)
        return Plans(self.output, self.feasible, cost, self.gap, self.solves)

    def _settle_unconstrained(self) -> None:
        """Settle at once the steps at which the merit order breaks no limit, while most do."""
        for steps in self._parts(np.arange(len(self.inputs))):
            self._solve(steps, steps)
            _, excess = self.limits.excess_at(self.output[steps], self.inputs[steps])
            free = steps[excess.max(axis=1, initial=0) <= self.limits.tolerance / 10]
            self.feasible[free] = self.settled[free] = True
            if 2 * len(free) < len(steps):
                return

    def _waves(self) -> Iterator[tuple[Ints, Ints]]:
        """Some unsettled steps, and for each the earlier step whose basis it starts from."""
        count = len(self.inputs)
        if not self.settled[:1].all():
            yield np.zeros(1, dtype=int), np.zeros(1, dtype=int)
        for wider, stride in pairwise((max(count, 1), *_STRIDES)):
            steps = np.arange(0, count, stride)
            for some in self._parts(steps[(steps % wider > 0) & ~self.settled[steps]]):
                yield some, some - some % wider

    def _parts(self, steps: Ints) -> Iterator[Ints]:
        """As many steps at a time as fit in the cache, under the limits that are held by then."""
        while len(steps):
            size = max(_WAVE_ENTRIES // (sum(self.rows.output.shape) + 1), 16)
            yield steps[:size]
            steps = steps[size:]

    def _settle(self, steps: Ints) -> None:
        """Hold more limits and solve these steps again, until none of them breaks another."""
        while len(steps := self._check(steps)) and not self._too_large():
            self._solve(steps, steps)

    def _check(self, steps: Ints) -> Ints:
        """Settle the solved steps that break no further limit. Returns the rest, and holds more."""
        if not len(steps):
            return steps
        limits = self.limits
        rows, excess = limits.excess_at(self.output[steps], self.inputs[steps])
        near = np.flatnonzero(excess.max(axis=0, initial=0) > limits.tolerance / 10)
        rows, excess = rows[near], excess[:, near]
        self.feasible[steps] = excess.max(axis=1, initial=0) <= limits.tolerance
        wanted, given_up = worth_holding(limits, rows, excess, self.rows.index, self.nearest)
        again = wanted.any(axis=1)
        self.gap[steps[given_up]], self.settled[steps[~again]] = np.nan, True
        if again.any():
            self._hold(rows, np.where(wanted, excess, 0)[again])
        return steps[again]

    def _hold(self, rows: Ints, excess: Floats) -> None:
        """Hold each step's worst row, and the worst of all that are unlike those."""
        worst = np.zeros(len(self.limits.bound))
        worst[rows] = excess.max(axis=0)
        own = np.unique(rows[excess.argmax(axis=1)])
        broken = np.r_[
            own[np.argsort(-worst[own])], self.limits.worst_rows(worst, np.r_[self.rows.index, own])
        ]
        self.tried += len(broken)
        if not self._too_large():
            more = self.limits.rows(broken).unalike(0.98)
            self.rows = self.limits.rows(np.r_[self.rows.index, more])
            self.bases = self.bases.with_rows(len(more))

    def _too_large(self) -> bool:
        large = self.rows.output.size >= _MOST_TERMS or self.tried > _MOST_TRIED
        return large and len(self.lower) > _FEW_DERS and isinstance(self.limits.grid, LinDistFlow)

    def _solve(self, steps: Ints, starts: Ints) -> None:
        """Solve under the held limits."""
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
        self._record(steps, programs, cost, x, duals)
        for k in np.flatnonzero(~(self.gap[steps] <= self.allowed))[:, None]:
            self.solves += 1
            if (found := solve_elastic(programs[k])) is not None:
                self._record(steps[k], programs[k], cost[k], *found)

    def _record(
        self, steps: Ints, programs: Programs, cost: Floats, x: Floats, duals: Floats
    ) -> None:
        """Keep these points, with the gap that the duals prove."""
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
        if self.duals is not None:
            self.duals.append((steps, self.rows.index, duals))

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
            if self.duals is not None:
                self.duals.append((np.array([step]), network.held, network.duals[None]))
            reached(int(self.settled.sum()))


def _dot(one: Floats, other: Floats) -> Floats:
    return np.einsum("ij,ij->i", one, other)
