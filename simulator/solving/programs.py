"""The optimisation problems, stated in cvxpy.

Both are written over a chosen set of limits; callers add a limit once it is violated. The
dual of `limits` has an entry for each of those rows, whose kinds are in `Limits.kind`. Power is
in `limits.unit` and prices are in `limits.cost_scale`.
"""

import warnings
from dataclasses import dataclass

import cvxpy as cp
import numpy as np
from scipy import sparse

from simulator.arrays import Floats, Ints
from simulator.solving.cones import Cones
from simulator.solving.dual_simplex import BREACH_PRICE
from simulator.solving.limits import Limits, Rows
from simulator.solving.policy import PolicySpace


class DispatchProgram:
    """The paper's (1), with DER output between `lower` and `upper` when there is no sun."""

    def __init__(self, limits: Limits, rows: Rows, lower: Floats, upper: Floats) -> None:
        self._limits, self.rows, self._range = limits, rows, (lower, upper)
        # One spare entry keeps cvxpy content on a feeder with no DER, or with no limit yet.
        ders, count = len(limits.ders), len(rows.index)
        self.output = cp.Variable(ders + 1)
        self.breach = cp.Variable(count + 1, nonneg=True)
        self.right_side = cp.Parameter(count + 1)
        self.premium, self.lower = cp.Parameter(ders + 1), cp.Parameter(ders + 1)
        matrix = sparse.csr_array(np.pad(rows.output, (0, 1)))
        self.limits = matrix @ self.output - self.breach <= self.right_side
        self.problem = cp.Problem(
            cp.Minimize(self.premium @ self.output + BREACH_PRICE * cp.sum(self.breach)),
            [self.limits, self.output >= self.lower, self.output <= np.r_[upper, 0] / limits.unit],
        )

    def solve(self, inputs: Floats, price: float) -> Floats | None:
        """One step's DER output in MW, or None if HiGHS fails."""
        limits = self._limits
        lower, upper = limits.lowest(inputs[None], self._range[0])[0], self._range[1]
        self.right_side.value = np.r_[self.rows.right_side(inputs), 0] / limits.unit
        self.premium.value = np.r_[limits.premium(price), 0] / limits.cost_scale
        self.lower.value = np.r_[lower, 0] / limits.unit
        if solve_quietly(self.problem, cp.HIGHS) != cp.OPTIMAL or self.output.value is None:
            return None
        return np.asarray(np.clip(self.output.value[:-1] * limits.unit, lower, upper))


def solve_quietly(problem: cp.Problem, solver: str, **settings: float) -> str:
    """The problem's status, with no warning or error, and whatever was solved before."""
    try:
        with warnings.catch_warnings(action="ignore"):
            problem.solve(solver=solver, warm_start=False, **settings)
    except (cp.SolverError, ValueError):  # the latter, for a status that cvxpy does not know
        return str(cp.SOLVER_ERROR)
    return str(problem.status)


@dataclass(frozen=True)
class ChanceProgram:
    problem: cp.Problem
    output: cp.Variable  # (DER,), the mean
    feed: cp.Variable  # (responding DER, group): the response of the flow into the DER's node
    to_output: sparse.csr_array  # (DER, responding DER), from `feed` to the DERs' responses
    right_side: cp.Parameter  # (row,): the only place where loads and sun enter
    premium: cp.Parameter  # (DER,): the only place where the price enters, a CVaR aside
    limits: cp.Constraint  # (row,)
    noise: cp.Constraint  # (group,): each group's lines carry its σ
    norms: cp.Constraint  # (cone,)
    allowed: cp.Constraint | None  # (term,): the penalty's terms are charged above this


def chance_program(space: PolicySpace, cones: Cones, elastic: bool = False) -> ChanceProgram:
    """The paper's (5), plus the penalty that makes it (6), (7) or (9).

    If `elastic`, it minimises the breach of the limits instead, to show why there is no plan.
    """
    limits, rows, responding, sigma = space.limits, cones.rows, cones.responding, cones.sigma
    to_output = _feed_to_output(limits, responding)

    output = cp.Variable(len(limits.ders))
    feed = cp.Variable((len(responding), len(sigma)))
    responses: cp.Expression = feed
    if space.published:
        surplus = 2 * cp.sum(cp.multiply(space.aside.T, to_output @ feed), axis=0, keepdims=True)
        responses = cp.vstack([feed, surplus])
        cones_to = sparse.block_diag([to_output, [[1.0]]], format="csr")
    else:
        cones_to = to_output
    on_feed = cones.directions @ cones_to
    on_feed[np.abs(on_feed) < 1e-12] = 0
    norm = cp.Variable(len(on_feed))

    count = len(rows.index)
    left = sparse.csr_array(rows.output) @ output + sparse.csr_array(cones.margins) @ norm
    right_side, premium = cp.Parameter(count), cp.Parameter(len(limits.ders))
    objective, constraints, allowed = premium @ output, [], None
    if elastic:
        breach = cp.Variable(count, nonneg=True)
        left, objective = left - breach, cp.sum(breach)
    elif len(cones.terms):
        over = cp.Variable(len(cones.terms), nonneg=True)
        allowed = sparse.csr_array(cones.terms) @ norm - over <= cones.allowed / limits.unit
        objective, constraints = objective + cones.weight * cp.sum(over), [allowed]
    carried = -space.below[cones.lines] @ to_output
    within = left <= right_side
    noise = cp.sum(cp.multiply(carried.T, feed), axis=0) == sigma / limits.unit
    norms = cp.SOC(norm, sparse.csr_array(on_feed) @ responses, axis=1)
    problem = cp.Problem(cp.Minimize(objective), [noise, within, norms, *constraints])
    return ChanceProgram(
        problem, output, feed, to_output, right_side, premium, within, noise, norms, allowed
    )


def _feed_to_output(limits: Limits, responding: Ints) -> sparse.csr_array:
    """A DER makes what flows on to the next DERs below it, less what flows into its own node.

    With those flows as the variables, each line's response has a few terms, not a subtree's.
    """
    parent, nodes = limits.feeder.parent, limits.ders[responding]
    position = np.full(len(parent), -1)
    position[nodes] = responding
    above = parent[nodes]
    while (climbing := (above > 0) & (position[above] < 0)).any():
        above = np.where(climbing, parent[above], above)
    nested, each = np.flatnonzero(position[above] >= 0), np.arange(len(nodes))
    entries = np.r_[np.ones(len(nested)), -np.ones(len(nodes))]
    places = np.r_[position[above[nested]], responding], np.r_[nested, each]
    return sparse.csr_array((entries, places), (len(limits.ders), len(nodes)))
