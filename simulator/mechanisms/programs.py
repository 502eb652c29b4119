"""The optimisation problems, stated in cvxpy.

Both are written over a chosen set of limits; callers add a limit once it is violated. Power is
in `limits.unit` and prices are in `limits.price`.
"""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np
from scipy import sparse

from simulator.arrays import Floats, Ints
from simulator.mechanisms.limits import Limits, Rows
from simulator.mechanisms.policy import PolicySpace

# The price of breaking a limit by one unit, over the dearest generator's. Where the limits
# cannot all hold, it yields the dispatch that breaks them least.
BREACH_PRICE = 1e5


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
    feed: cp.Variable  # (DER, noise): the response of the flow into each DER's node
    limits: cp.Constraint  # the first inequality; the only place where loads enter
    noise: cp.Constraint  # each noisy line carries its σ


def feed_to_output(limits: Limits) -> sparse.csr_array:
    """The matrix that turns responses of the flows into DERs' nodes into DER responses.

    A DER makes what flows on to the next DERs below it, less what flows into its own node.
    With those flows as the variables, each line's response has a few terms, not a subtree's.
    """
    parent, ders = limits.feeder.parent, limits.ders
    position = np.full(len(parent), -1)
    position[ders] = np.arange(len(ders))
    above = parent[ders]
    while (climbing := (above > 0) & (position[above] < 0)).any():
        above = np.where(climbing, parent[above], above)
    nested = np.flatnonzero(position[above] >= 0)
    shape = (len(ders), len(ders))
    onward = sparse.csr_array((np.ones(len(nested)), (position[above[nested]], nested)), shape)
    return sparse.csr_array(onward - sparse.eye_array(len(ders)))


def chance_program(
    space: PolicySpace, rows: Rows, right_side: Floats, elastic: bool = False
) -> ChanceProgram:
    """The paper's (5), plus the penalty that makes it (6), (7) or (9).

    If `elastic`, it minimises the breach of the limits instead, to explain an infeasible plan.
    """
    limits, penalty = space.limits, None if elastic else space.penalty
    to_output = feed_to_output(limits)
    output = cp.Variable(len(limits.ders))
    feed = cp.Variable((len(limits.ders), len(space.lines)))

    functions = limits.matrix[rows.index].toarray()
    if penalty is not None:
        functions = np.vstack([functions, penalty.functions])
    directions = functions @ limits.response(to_output.T.toarray()).T
    responses: cp.Expression = feed
    if space.published:
        surplus = 2 * cp.sum(cp.multiply(space.aside.T, to_output @ feed), axis=0, keepdims=True)
        responses = cp.vstack([feed, surplus])
        directions = np.column_stack([directions, functions @ space.imbalance])
    distinct, multiple = _share_norms(directions)
    norm = cp.Variable(distinct.shape[0])

    count = len(rows.index)
    margin = sparse.diags_array(space.z[rows.index]) @ multiple[:count] @ norm
    left = sparse.csr_array(rows.output) @ output + margin
    objective = limits.premium / limits.price @ output
    if elastic:
        breach = cp.Variable(count)
        left, objective = left - breach, cp.sum(breach)
    within = left <= right_side / limits.unit
    noise = cp.sum(cp.multiply(-(space.below @ to_output).T, feed), axis=0) == (
        space.sigma / limits.unit
    )
    constraints = [noise, within, cp.SOC(norm, distinct @ responses, axis=1)]
    if elastic:
        constraints.append(breach >= 0)
    if penalty is not None:
        over = cp.Variable(len(penalty.functions))
        constraints += [over >= 0, over >= multiple[count:] @ norm - penalty.allowed / limits.unit]
        objective += penalty.weight / limits.price * cp.sum(over)
    problem = cp.Problem(cp.Minimize(objective), constraints)
    return ChanceProgram(problem, output, feed, within, noise)


def _share_norms(directions: Floats) -> tuple[sparse.csr_array, sparse.csr_array]:
    """Distinct directions, and the matrix that gives each row's norm from theirs.

    Upper and lower limits share a cone. So do all 12 sides of a line if tanφ is uniform.
    """
    size = np.abs(directions).max(axis=1)
    live = np.flatnonzero(size > 1e-12)
    unit = directions[live] / size[live, None]
    unit[np.abs(unit) < 1e-12] = 0
    leading = unit[np.arange(len(unit)), np.argmax(unit != 0, axis=1)]
    unit *= np.sign(leading)[:, None]
    _, first, which = np.unique(unit.round(11) + 0.0, True, True, axis=0)
    which_norm: Ints = which.ravel()
    multiple = sparse.csr_array((size[live], (live, which_norm)), (len(directions), len(first)))
    return sparse.csr_array(unit[first]), multiple
