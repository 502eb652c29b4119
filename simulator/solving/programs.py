"""The optimisation problems, stated in cvxpy.

Both are written over a chosen set of limits; callers add a limit once it is violated. Power is
in `limits.unit` and prices are in `limits.price`.
"""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np
from scipy import sparse

from simulator.arrays import Floats, Ints
from simulator.solving.cones import Cones
from simulator.solving.limits import Limits, Rows
from simulator.solving.policy import PolicySpace
from simulator.solving.simplex import BREACH_PRICE


class DispatchProgram:
    """The paper's (1), with the loads in a parameter."""

    def __init__(self, limits: Limits, rows: Rows, lower: Floats, upper: Floats) -> None:
        # One spare entry keeps cvxpy content on a feeder with no DER, or with no limit yet.
        ders, count = len(limits.ders), len(rows.index)
        self.output = cp.Variable(ders + 1)
        self.breach = cp.Variable(count + 1, nonneg=True)
        self.right_side = cp.Parameter(count + 1)
        matrix = sparse.csr_array(np.pad(rows.output, (0, 1)))
        self.limits = matrix @ self.output - self.breach <= self.right_side
        cost = np.r_[limits.premium, 0] / limits.price @ self.output
        self.problem = cp.Problem(
            cp.Minimize(cost + BREACH_PRICE * cp.sum(self.breach)),
            [
                self.limits,
                self.output >= np.r_[lower, 0] / limits.unit,
                self.output <= np.r_[upper, 0] / limits.unit,
            ],
        )


@dataclass(frozen=True)
class ChanceProgram:
    problem: cp.Problem
    output: cp.Variable  # (DER,), the mean
    feed: cp.Variable  # (responding DER, group): the response of the flow into the DER's node
    limits: cp.Constraint  # the first inequality; the only place where loads enter
    noise: cp.Constraint  # the only equality: each group's lines carry its σ
    to_output: sparse.csr_array  # (DER, responding DER), from `feed` to the DERs' responses
    norm: cp.Variable  # (cone,)


def chance_program(
    space: PolicySpace, cones: Cones, right_side: Floats, elastic: bool = False
) -> ChanceProgram:
    """The paper's (5), plus the penalty that makes it (6), (7) or (9).

    If `elastic`, it minimises the breach of the limits instead, to explain an infeasible plan.
    """
    limits, penalty = space.limits, None if elastic else space.penalty
    rows, responding, sigma, multiple = cones.rows, cones.responding, cones.sigma, cones.multiple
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
    margin = sparse.csr_array(sparse.diags_array(space.z[rows.index]) @ multiple[:count])
    left = sparse.csr_array(rows.output) @ output + margin @ norm
    objective = limits.premium / limits.price @ output
    if elastic:
        breach = cp.Variable(count)
        left, objective = left - breach, cp.sum(breach)
    within = left <= right_side / limits.unit
    carried = -space.below[cones.lines] @ to_output
    noise = cp.sum(cp.multiply(carried.T, feed), axis=0) == sigma / limits.unit
    constraints = [noise, within, cp.SOC(norm, sparse.csr_array(on_feed) @ responses, axis=1)]
    if elastic:
        constraints.append(breach >= 0)
    if penalty is not None:
        over = cp.Variable(len(penalty.functions))
        constraints += [over >= 0, over >= multiple[count:] @ norm - penalty.allowed / limits.unit]
        objective += penalty.weight / limits.price * cp.sum(over)
    problem = cp.Problem(cp.Minimize(objective), constraints)
    return ChanceProgram(problem, output, feed, within, noise, to_output, norm)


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
