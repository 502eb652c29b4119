"""The slopes of the optimal cost in each node's load, from the duals of close solves.

A release's own plan is certified only in its cost, and that does not certify a slope. So these
solves are apart from it, and share nothing with its memory.
"""

from collections.abc import Iterator
from dataclasses import dataclass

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
_INSIDE = 1e-5  # of a mean load: a DER with this much room either way can follow the load


@dataclass(frozen=True)
class Optima:
    """Some steps' optimal plans, with their duals."""

    limits: Limits
    inputs: Floats  # (step, input)
    price: Floats  # (step,), the substation's
    output: Floats  # (step, DER), MW
    feasible: Bools  # (step,)
    room: Floats  # (step, lower or upper, DER): MW to each end of its range, beyond any margin
    duals: sparse.csr_array  # (step, limit), $/MWh, and none for the DERs' own limits

    def slopes(self) -> Floats:
        """The energy, congestion and voltage parts, (part, step, load_p and then load_q).

        They are slopes of the cost that a run stores, so they count second-order losses, and at
        an infeasible step they are those of the nearest dispatch.
        """
        limits, loads = self.limits, self.limits.sun.start
        supply = np.eye(1, limits.matrix.shape[1], limits.flow_p.start)
        extra = limits.grid.extra_slopes(*limits.drawn(self.output, self.inputs))
        parts = np.zeros((3, len(self.price), loads))
        parts[0] = self.price[:, None] * (limits.slopes(supply)[1][:, :loads] + extra)
        duals = self._duals_of_cost(parts[0], extra.any(axis=1) | ~self.feasible)
        for part, kind in zip(parts, (GENERATOR, FLOW, VOLTAGE), strict=True):
            rows = np.flatnonzero(limits.kind == kind)
            weights = duals[:, rows] @ limits.matrix[rows]
            if len(steps := np.flatnonzero(np.diff(weights.indptr))):
                part[steps] += limits.slopes(weights[steps].toarray())[1][:, :loads]
        return parts

    def reduced_costs(self, slopes: Floats) -> Floats:
        """What a MWh of each DER costs over its worth at these slopes, (step, DER)."""
        limits = self.limits
        per_p, per_q = np.hsplit(slopes, 2)
        return limits.der_cost - per_p[:, limits.ders] - limits.tan_phi * per_q[:, limits.ders]

    def _duals_of_cost(self, unconstrained: Floats, differs: Bools) -> sparse.csr_array:
        """The duals, where what was minimised `differs` from the cost by losses or by breaches.

        The same limits stay tight, and their duals are those at which each DER that can follow
        the load is worth just what it costs.
        """
        limits, duals = self.limits, self.duals.copy()
        duals.data[duals.data >= BREACH_PRICE * limits.cost_scale * (1 - 1e-9)] = 0
        duals.eliminate_zeros()
        steps = np.flatnonzero(differs & (np.diff(duals.indptr) > 0))
        held = np.unique(duals[steps].indices)
        per_der, reduced = limits.rows(held).output, self.reduced_costs(unconstrained)
        follows = self.room.min(axis=1) > _INSIDE * limits.unit
        for step in steps.tolist():
            entries = slice(duals.indptr[step], duals.indptr[step + 1])
            tight = per_der[np.searchsorted(held, duals.indices[entries])][:, follows[step]]
            unpaid = reduced[step, follows[step]] + duals.data[entries] @ tight
            duals.data[entries] -= np.linalg.lstsq(tight.T, unpaid, rcond=1e-9)[0]
        return duals


def linear_optima(planner: Deterministic, inputs: Floats, price: Floats) -> Optima:
    limits, (lower, upper) = planner.limits, planner.within
    plans, duals = dispatch_duals(limits, inputs, price, _LP_GAP, planner.within)
    room = np.stack([plans.output - limits.lowest(inputs, lower), upper - plans.output], axis=1)
    return Optima(limits, inputs, price, plans.output, plans.feasible, room, duals)


def conic_optima(mechanism: ChanceConstrained, inputs: Floats, price: Floats) -> Optima:
    limits = mechanism.limits
    steps, own = len(inputs), len(limits.der_rows)
    output, room = np.zeros((steps, len(limits.ders))), np.zeros((steps, own))
    feasible, duals = np.zeros(steps, dtype=bool), sparse.lil_array((steps, len(limits.bound)))
    for done, (step, outcome) in enumerate(_outcomes(mechanism, inputs, price)):
        reached(done)
        if outcome.slack is None or outcome.cut is None or outcome.cut.duals is None:
            continue
        feasible[step], output[step], room[step] = True, outcome.output, outcome.slack[:own]
        tight = outcome.cut.duals > _TRACE * limits.cost_scale
        duals.rows[step] = outcome.rows[tight].tolist()
        duals.data[step] = outcome.cut.duals[tight].tolist()
    by_end = room.reshape(steps, 2, own // 2)
    return Optima(limits, inputs, price, output, feasible, by_end, duals.tocsr())


def _outcomes(
    mechanism: ChanceConstrained, inputs: Floats, price: Floats
) -> Iterator[tuple[int, Outcome]]:
    """Each step with its solve, from the public anchor and on solvers of their own."""
    for space, steps in _by_program(mechanism, price):
        solver, warm = ConicSolver(space), WarmStart()
        rows, responding = mechanism.anchor.rows, mechanism.anchor.responding
        size = 1  # the first steps find the limits that bind, and a warm start
        while len(steps):
            some, steps = steps[:size], steps[size:]
            given = inputs[some], price[some], rows, responding
            outcomes = solver.solve_many(*given, _CONE_GAP, warm)
            yield from zip(some.tolist(), outcomes, strict=True)
            rows = np.unique(np.concatenate([outcome.rows for outcome in outcomes]))
            responding = np.unique(np.concatenate([outcome.responding for outcome in outcomes]))
            cones = len(rows) - len(space.limits.der_rows) + len(responding)
            size = min(4 * size, 1 + _TOGETHER // (cones * len(space.lines)))


def _by_program(mechanism: ChanceConstrained, price: Floats) -> list[tuple[PolicySpace, Ints]]:
    """The steps that share each program. Only a CVaR's depends on the price."""
    levels, level = np.unique(price, return_inverse=True)
    spaces: dict[PolicySpace, int] = {}
    numbers = [spaces.setdefault(mechanism.solver_at(one).space, len(spaces)) for one in levels]
    number = np.array(numbers, dtype=int)[level]
    return [(space, np.flatnonzero(number == k)) for space, k in spaces.items()]
