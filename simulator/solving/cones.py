"""The shape of a chance-constrained program over some limits and responding DERs."""

from dataclasses import dataclass

import numpy as np

from simulator.arrays import Floats, Ints
from simulator.solving.limits import Rows
from simulator.solving.policy import Penalty, PolicySpace


@dataclass(frozen=True)
class Cones:
    """Only the DERs at the positions `responding` answer the noise.

    Noisy lines with the same of those below them are best answered alike, so each such group is
    one noise of their joint σ.
    """

    rows: Rows
    responding: Ints
    lines: Ints  # (group,): the position of its first noisy line
    sigma: Floats  # (group,), MW
    to_noise: Floats  # (noise, group), from a group's response to that of each of its noises
    directions: Floats  # (cone, DER): what each second-order cone is the norm of
    margins: Floats  # (row, cone): each limit's margin, from the cones' norms
    terms: Floats  # (term, cone): the std of each term of the penalty, likewise
    allowed: Floats  # (term,): the std that is free of charge
    weight: float  # the penalty's, over the limits' cost scale

    def is_like(self, other: "Cones") -> bool:
        """Whether it has the same limits and responding DERs as another of the same space."""
        same_rows = np.array_equal(self.rows.index, other.rows.index)
        return same_rows and np.array_equal(self.responding, other.responding)


def find_cones(space: PolicySpace, rows: Rows, responding: Ints) -> Cones:
    """A direction that no responding DER moves needs no cone."""
    first, group = _distinct(
        np.eye(len(space.lines)) if space.published else space.below[:, responding]
    )
    sigma = np.sqrt(np.bincount(group, space.sigma**2))
    to_noise = (group[:, None] == np.arange(len(sigma))) * np.outer(space.sigma, 1 / sigma)
    directions, multiple = _share_norms(_directions(space, rows))
    moving = directions if space.published else directions[:, responding]
    live = np.flatnonzero((np.abs(moving) >= 1e-12).any(axis=1))
    of_rows, terms = np.vsplit(multiple[:, live], [len(rows.index)])
    penalty = space.penalty or Penalty(terms, 0.0)
    return Cones(
        rows,
        responding,
        first,
        sigma,
        to_noise,
        directions[live],
        space.z[rows.index, None] * of_rows,
        terms,
        np.broadcast_to(penalty.allowed, len(terms)),
        penalty.weight / space.limits.cost_scale,
    )


def _directions(space: PolicySpace, rows: Rows) -> Floats:
    """Each limit, then each term of the penalty, as a function of the DERs' responses.

    Under the published rule a last column holds its share of the substation's imbalance.
    """
    limits, penalty, directions = space.limits, space.penalty, rows.output
    if penalty is not None:
        states = limits.response(np.eye(len(limits.ders)))
        directions = np.vstack([directions, penalty.functions @ states.T])
    if space.published:
        shares = limits.matrix[rows.index] @ space.imbalance
        extra = np.zeros(0) if penalty is None else penalty.functions @ space.imbalance
        directions = np.column_stack([directions, np.r_[shares, extra]])
    return directions


def _share_norms(directions: Floats) -> tuple[Floats, Floats]:
    """Distinct directions, and the matrix that gives each row's norm from theirs.

    Upper and lower limits share a cone. So do all 12 sides of a line if tanφ is uniform.
    """
    size = np.abs(directions).max(axis=1)
    live = np.flatnonzero(size > 1e-12)
    unit = directions[live] / size[live, None]
    leading = unit[np.arange(len(unit)), np.argmax(np.abs(unit) > 1e-9, axis=1)]
    unit *= np.sign(leading)[:, None]
    first, which = _distinct(unit.round(11) + 0.0)
    multiple = np.zeros((len(directions), len(first)))
    multiple[live, which] = size[live]
    return unit[first], multiple


def _distinct(rows: Floats) -> tuple[Ints, Ints]:
    """Where each distinct row first stands, and which of them each row is."""
    numbers: dict[bytes, int] = {}
    which = np.array([numbers.setdefault(row.tobytes(), len(numbers)) for row in rows])
    return np.unique(which, return_index=True)[1], which
