"""The optimisation problems, stated in cvxpy.

Both are written over a chosen set of limits; callers add a limit once it is violated. Power is
in `limits.unit` and prices are in `limits.price`.
"""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np
from scipy import sparse

from simulator.arrays import Bools, Floats, Ints
from simulator.solving.limits import Limits, Rows
from simulator.solving.policy import Penalty, PolicySpace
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
    to_noise: Floats  # (noise, group), from a group's response to that of each of its noises
    cones: Floats  # (cone, DER): what each second-order cone is the norm of
    norm: cp.Variable  # (cone,)
    uses: Bools  # (limit or term of the penalty, cone)


def chance_program(
    space: PolicySpace, rows: Rows, responding: Ints, right_side: Floats, elastic: bool = False
) -> ChanceProgram:
    """The paper's (5), plus the penalty that makes it (6), (7) or (9).

    Only the DERs at the positions `responding` answer the noise. Noisy lines with the same of
    those below them are best answered alike, so each such group is one noise of their joint σ.
    If `elastic`, it minimises the breach of the limits instead, to explain an infeasible plan.
    """
    limits, penalty = space.limits, None if elastic else space.penalty
    to_output = _feed_to_output(limits, responding)
    first, group = _distinct(
        np.eye(len(space.lines)) if space.published else space.below[:, responding]
    )
    sigma = np.sqrt(np.bincount(group, space.sigma**2))
    to_noise = (group[:, None] == np.arange(len(sigma))) * np.outer(space.sigma, 1 / sigma)

    output = cp.Variable(len(limits.ders))
    feed = cp.Variable((len(responding), len(sigma)))
    responses: cp.Expression = feed
    if space.published:
        surplus = 2 * cp.sum(cp.multiply(space.aside.T, to_output @ feed), axis=0, keepdims=True)
        responses = cp.vstack([feed, surplus])
        cones_to = sparse.block_diag([to_output, [[1.0]]], format="csr")
    else:
        cones_to = to_output
    cones, multiple = _share_norms(_directions(space, rows, penalty))
    on_feed = cones @ cones_to
    on_feed[np.abs(on_feed) < 1e-12] = 0
    live = np.flatnonzero(on_feed.any(axis=1))
    norm = cp.Variable(len(live))
    multiple = multiple[:, live]

    count = len(rows.index)
    margin = sparse.csr_array(sparse.diags_array(space.z[rows.index]) @ multiple[:count])
    left = sparse.csr_array(rows.output) @ output + margin @ norm
    objective = limits.premium / limits.price @ output
    if elastic:
        breach = cp.Variable(count)
        left, objective = left - breach, cp.sum(breach)
    within = left <= right_side / limits.unit
    carried = -space.below[first] @ to_output
    noise = cp.sum(cp.multiply(carried.T, feed), axis=0) == sigma / limits.unit
    constraints = [noise, within, cp.SOC(norm, sparse.csr_array(on_feed[live]) @ responses, axis=1)]
    if elastic:
        constraints.append(breach >= 0)
    if penalty is not None:
        over = cp.Variable(len(penalty.functions))
        constraints += [over >= 0, over >= multiple[count:] @ norm - penalty.allowed / limits.unit]
        objective += penalty.weight / limits.price * cp.sum(over)
    problem = cp.Problem(cp.Minimize(objective), constraints)
    uses = multiple.toarray() > 0
    return ChanceProgram(
        problem, output, feed, within, noise, to_output, to_noise, cones[live], norm, uses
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


def _directions(space: PolicySpace, rows: Rows, penalty: Penalty | None) -> Floats:
    """Each limit, then each term of the penalty, as a function of the DERs' responses.

    Under the published rule a last column holds its share of the substation's imbalance.
    """
    limits, directions = space.limits, rows.output
    if penalty is not None:
        states = limits.response(np.eye(len(limits.ders)))
        directions = np.vstack([directions, penalty.functions @ states.T])
    if space.published:
        shares = limits.matrix[rows.index] @ space.imbalance
        extra = np.zeros(0) if penalty is None else penalty.functions @ space.imbalance
        directions = np.column_stack([directions, np.r_[shares, extra]])
    return directions


def _share_norms(directions: Floats) -> tuple[Floats, sparse.csr_array]:
    """Distinct directions, and the matrix that gives each row's norm from theirs.

    Upper and lower limits share a cone. So do all 12 sides of a line if tanφ is uniform.
    """
    size = np.abs(directions).max(axis=1)
    live = np.flatnonzero(size > 1e-12)
    unit = directions[live] / size[live, None]
    leading = unit[np.arange(len(unit)), np.argmax(np.abs(unit) > 1e-9, axis=1)]
    unit *= np.sign(leading)[:, None]
    first, which = _distinct(unit.round(11) + 0.0)
    return unit[first], sparse.csr_array((size[live], (live, which)), (len(directions), len(first)))


def _distinct(rows: Floats) -> tuple[Ints, Ints]:
    """Where each distinct row first stands, and which of them each row is."""
    numbers: dict[bytes, int] = {}
    which = np.array([numbers.setdefault(row.tobytes(), len(numbers)) for row in rows])
    return np.unique(which, return_index=True)[1], which
