"""The slopes of the optimal cost in each node's load, from the duals of close solves.

A release's own plan is certified only in its cost, and that does not certify a slope. So these
solves are apart from it, and share nothing with its memory.

On a three-phase feeder the stored cost has second-order losses that no plan minimises. A change of
load moves the DERs, and so those losses, and the duals are corrected to count that.
"""

import copy
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from simulator.arrays import Bools, Floats, Ints
from simulator.mechanisms.chance_constrained import ChanceConstrained
from simulator.mechanisms.deterministic import Deterministic
from simulator.progress import reached
from simulator.solving.conic import ConicSolver
from simulator.solving.dispatch import dispatch_duals
from simulator.solving.dual_simplex import BREACH_PRICE
from simulator.solving.limits import FLOW, GENERATOR, VOLTAGE, Limits
from simulator.solving.outcome import Outcome
from simulator.solving.policy import PolicySpace
from simulator.solving.structured import WarmStart

_LP_GAP = 1e-6  # the simplex method ends at a vertex, whose duals are exact
_CONE_GAP = 1e-8
_TOGETHER = 50_000  # steps times limits and noises, beyond which arrays fall out of the cache
_TRACE = 1e-6  # of the dearest cost: an interior point leaves a slack limit a dual below this
_TILT = 0.01  # the share of the second-order losses that a second solve pays for


@dataclass(frozen=True)
class Optima:
    """Some steps' optimal plans. All prices and duals are in $/MWh."""

    limits: Limits
    price: Floats  # (step,), the substation's
    output: Floats  # (step, DER), MW
    feasible: Bools  # (step,)
    losses: Floats  # (step, load_p and then load_q): the slopes of the second-order losses' cost
    duals: sparse.csr_array  # (step, limit), with none for the DERs' own limits

    def slopes(self) -> Floats:
        """The energy, congestion and voltage parts, (part, step, load_p and then load_q)."""
        limits, loads = self.limits, self.losses.shape[1]
        supply = np.eye(1, limits.matrix.shape[1], limits.flow_p.start)
        parts = np.zeros((3, *self.losses.shape))
        parts[0] = self.price[:, None] * limits.slopes(supply)[1][:, :loads] + self.losses
        for part, kind in zip(parts, (GENERATOR, FLOW, VOLTAGE), strict=True):
            rows = np.flatnonzero(limits.kind == kind)
            weights = self.duals[:, rows] @ limits.matrix[rows]
            if len(steps := np.flatnonzero(np.diff(weights.indptr))):
                part[steps] += limits.slopes(weights[steps].toarray())[1][:, :loads]
        return parts


def der_worth(limits: Limits, slopes: Floats) -> Floats:
    """What a MWh of each DER saves, (step, DER), at these slopes in load_p and then load_q."""
    per_p, per_q = np.hsplit(slopes, 2)
    return per_p[:, limits.ders] + limits.tan_phi * per_q[:, limits.ders]


def _loss_slopes(limits: Limits, output: Floats, inputs: Floats, price: Floats) -> Floats:
    return price[:, None] * limits.grid.extra_slopes(*limits.drawn(output, inputs))


def linear_optima(planner: Deterministic, inputs: Floats, price: Floats) -> Optima:
    """At an infeasible step the duals are those of the nearest dispatch's cost.

    Where the LP's objective is not that cost, the same limits stay tight. Their duals become those
    at which each DER inside its range is worth just what it costs.
    """
    limits, (lower, upper) = planner.limits, planner.within
    plans, duals = dispatch_duals(limits, inputs, price, _LP_GAP, planner.within)
    duals.data[duals.data >= BREACH_PRICE * limits.cost_scale * (1 - 1e-9)] = 0
    duals.eliminate_zeros()

    losses = _loss_slopes(limits, plans.output, inputs, price)
    premium = limits.premium(price) - der_worth(limits, losses)
    room = np.minimum(plans.output - limits.lowest(inputs, lower), upper - plans.output)
    steps = np.flatnonzero((losses.any(axis=1) | ~plans.feasible) & (np.diff(duals.indptr) > 0))
    held = np.unique(duals[steps].indices)
    per_der = limits.rows(held).output
    for step in steps.tolist():
        entries = slice(duals.indptr[step], duals.indptr[step + 1])
        inside = room[step] > limits.tolerance / 100
        tight = per_der[np.searchsorted(held, duals.indices[entries])][:, inside]
        unpaid = premium[step, inside] + duals.data[entries] @ tight
        duals.data[entries] -= np.linalg.lstsq(tight.T, unpaid, rcond=1e-9)[0]
    return Optima(limits, price, plans.output, plans.feasible, losses, duals)


class ConicDuals:
    """Close solves of one chance-constrained program, on a solver of their own."""

    def __init__(self, space: PolicySpace, anchor: Outcome) -> None:
        self._costs, self._limits = space.limits.der_cost, copy.copy(space.limits)
        self._solver, self._warm = ConicSolver(replace(space, limits=self._limits)), WarmStart()
        self._rows, self._responding = anchor.rows, anchor.responding
        self._noises = len(space.lines)

    def solve(self, inputs: Floats, price: Floats) -> Iterator[Outcome]:
        """Each step's outcome. The duals in its cut are those of the stored cost."""
        first, size = 0, 1  # the first steps find the limits that bind, and a warm start
        while first < len(inputs):
            some = slice(first, first + size)
            outcomes = self._solve(inputs[some], price[some])
            yield from map(self._with_losses, outcomes, inputs[some, None], price[some, None])
            cones = len(self._rows) - len(self._limits.der_rows) + len(self._responding)
            first, size = some.stop, min(4 * size, 1 + _TOGETHER // (cones * self._noises))

    def _solve(self, inputs: Floats, price: Floats) -> list[Outcome]:
        given = inputs, price, self._rows, self._responding
        outcomes = self._solver.solve_many(*given, _CONE_GAP, self._warm)
        self._rows = np.unique(np.concatenate([one.rows for one in outcomes]))
        self._responding = np.unique(np.concatenate([one.responding for one in outcomes]))
        return outcomes

    def _with_losses(self, plain: Outcome, inputs: Floats, price: Floats) -> Outcome:
        """The duals' slope in the DERs' costs is the outputs' slope in the limits, by symmetry.

        So a second solve, with a little of the losses in those costs, shows what the duals lack.
        """
        limits, cut = self._limits, plain.cut
        if plain.output is None or cut is None or cut.duals is None:
            return plain
        if not (losses := _loss_slopes(limits, plain.output[None], inputs, price)).any():
            return plain
        limits.der_cost = self._costs - _TILT * der_worth(limits, losses)[0]
        (tilted,) = self._solve(inputs, price)
        limits.der_cost = self._costs
        if tilted.output is None or tilted.cut is None or tilted.cut.duals is None:
            return plain
        assert tilted.cut.per_sigma is not None and cut.per_sigma is not None
        before = np.zeros(len(tilted.rows))
        before[np.searchsorted(tilted.rows, plain.rows)] = cut.duals
        duals = before + (tilted.cut.duals - before) / _TILT
        per_sigma = cut.per_sigma + (tilted.cut.per_sigma - cut.per_sigma) / _TILT
        return replace(plain, rows=tilted.rows, cut=replace(cut, duals=duals, per_sigma=per_sigma))


def conic_optima(mechanism: ChanceConstrained, inputs: Floats, price: Floats) -> Optima:
    limits, count = mechanism.limits, len(inputs)
    output, feasible = np.zeros((count, len(limits.ders))), np.zeros(count, dtype=bool)
    duals, done = sparse.lil_array((count, len(limits.bound))), 0
    for space, steps in _by_program(mechanism, price):
        outcomes = ConicDuals(space, mechanism.anchor).solve(inputs[steps], price[steps])
        for step, outcome in zip(steps.tolist(), outcomes, strict=True):
            reached(done := done + 1)
            if outcome.output is None or outcome.cut is None or outcome.cut.duals is None:
                continue
            feasible[step], output[step] = True, outcome.output
            tight = np.abs(outcome.cut.duals) > _TRACE * limits.cost_scale
            duals.rows[step] = outcome.rows[tight].tolist()
            duals.data[step] = outcome.cut.duals[tight].tolist()
    losses = _loss_slopes(limits, output, inputs, price)
    return Optima(limits, price, output, feasible, losses, duals.tocsr())


def _by_program(mechanism: ChanceConstrained, price: Floats) -> list[tuple[PolicySpace, Ints]]:
    """The steps that share each program. Only a CVaR's depends on the price."""
    levels, level = np.unique(price, return_inverse=True)
    spaces: dict[PolicySpace, int] = {}
    numbers = [spaces.setdefault(mechanism.solver_at(one).space, len(spaces)) for one in levels]
    number = np.array(numbers, dtype=int)[level]
    return [(space, np.flatnonzero(number == k)) for space, k in spaces.items()]
