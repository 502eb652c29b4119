"""A primal-dual interior-point method for the chance-constrained program's own structure.

A general solver factors a matrix with a row for every pair of cone and noise. But each noise
meets the same directions, so the Newton system is one small matrix, repeated for each noise, plus
one rank for each cone. The moves are Mehrotra's, with Nesterov and Todd's scaling. Several steps
advance together, and the first axis of every array is the step.

Nothing here is trusted: callers check each point, and prove their own bound from its duals.
"""

from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from simulator.arrays import Bools, Floats, Ints

_TO_BOUNDARY = 0.99
_FROZEN = 1e30
_VARIABLES = ("x", "response", "slack", "cone", "dual", "cone_dual", "noise_dual")


@dataclass(frozen=True, eq=False)
class Shape:
    """What the steps' programs share.

    Each minimises `cost @ x` with `matrix @ x <= right`, over x and a response X, (DER, noise).
    The last entries of x bound the norms of the rows of `directions @ X`, and each column of
    `carry * X` sums to its σ.
    """

    matrix: Floats
    directions: Floats  # (cone, DER)
    carry: Floats  # (DER, noise)
    sigma: Floats

    @cached_property
    def norms(self) -> slice:
        return slice(self.matrix.shape[1] - len(self.directions), None)

    @cached_property
    def sign(self) -> Floats:
        """Of each entry of a cone in its quadratic form."""
        return np.r_[1.0, -np.ones(len(self.sigma))]

    @cached_property
    def least_response(self) -> Floats:
        least = np.linalg.solve(self.directions.T @ self.directions, self.carry)
        return least * (self.sigma / (least * self.carry).sum(axis=0))

    def normal_matrix(self, weight: Floats) -> Floats:
        """The upper triangle, at least, of `matrix.T @ diag(weight) @ matrix` for each step."""
        wide, head, places, products = self._split
        size, width = self.matrix.shape[1], head.shape[1]
        normal = np.zeros((len(weight), size, size))
        normal[:, :width, :width] = (head.T * weight[:, None, wide]) @ head
        normal.reshape(len(weight), -1)[:, places] += (products @ weight.T).T
        return normal

    @cached_property
    def _split(self) -> tuple[Ints, Floats, Ints, sparse.csr_array]:
        """Most rows have a term or two beside their norm's. Only the wide ones need a product."""
        matrix, width = self.matrix, self.norms.start
        is_wide = np.count_nonzero(matrix[:, :width], axis=1) > 2
        thin = matrix.copy()
        thin[is_wide, :width] = 0
        row, column = np.nonzero(thin)
        entry, other = np.nonzero(matrix[row])
        row, column = row[entry], column[entry]
        once = other <= column
        row, column, other = row[once], column[once], other[once]
        places, place = np.unique(other * matrix.shape[1] + column, return_inverse=True)
        values = matrix[row, column] * matrix[row, other]
        products = sparse.csr_array((values, (place, row)), (len(places), len(matrix)))
        return np.flatnonzero(is_wide), matrix[is_wide, :width], places, products


@dataclass(frozen=True)
class Point:
    """Some steps' programs, and where each has got to. The response's equalities always hold."""

    cost: Floats
    right: Floats
    frozen: Bools  # the entries of x that stay where they start
    x: Floats
    response: Floats
    slack: Floats
    cone: Floats  # (step, cone, 1 + noise)
    dual: Floats
    cone_dual: Floats
    noise_dual: Floats

    def __getitem__(self, steps: Ints | Bools) -> "Point":
        return Point(*(getattr(self, field.name)[steps] for field in fields(self)))

    def __setitem__(self, steps: Ints, other: "Point") -> None:
        for field in fields(self):
            getattr(self, field.name)[steps] = getattr(other, field.name)

    def mean(self) -> "Point":
        """The mean of the steps' points, as that of one step."""
        means = {name: getattr(self, name).mean(axis=0, keepdims=True) for name in _VARIABLES}
        return replace(self, **means)

    def towards(self, other: "Point", share: float) -> "Point":
        """For the same programs, the points this share of the way to the other's."""
        ends = {name: (getattr(self, name), getattr(other, name)) for name in _VARIABLES}
        return replace(self, **{name: a + share * (b - a) for name, (a, b) in ends.items()})

    @cached_property
    def gap(self) -> Floats:
        """Complementarity: about how far the objective is from the optimum. NaN after a failure."""
        return _dot(self.slack, self.dual) + np.einsum("sce,sce->s", self.cone, self.cone_dual)


def cold_start(shape: Shape, cost: Floats, right: Floats, frozen: Bools, x: Floats) -> Point:
    """A centred point, from any x without its norms."""
    steps, moved = len(x), shape.directions @ shape.least_response
    norms = 1.5 * np.linalg.norm(moved, axis=1) + shape.sigma.mean()
    x = np.hstack([x, np.tile(norms, (steps, 1))])
    slack = np.maximum(right - x @ shape.matrix.T, 1.0)
    cone = np.tile(np.column_stack([norms, moved]), (steps, 1, 1))
    level = np.maximum(np.abs(cost).max(axis=1, keepdims=True), 1e-3)
    cone_dual = level[..., None] * cone * shape.sign / _size(cone) ** 2
    response, noise_dual = (
        np.tile(shape.least_response, (steps, 1, 1)),
        np.zeros((steps, len(shape.sigma))),
    )
    return Point(
        cost, right, frozen, x, response, slack, cone, level / slack, cone_dual, noise_dual
    )


def advance(shape: Shape, point: Point) -> Point:
    """A better point, until rounding ends the progress with NaN.

    If a program is infeasible, its duals grow along a ray that proves it.
    """
    with np.errstate(all="ignore"):
        # A matrix that rounding leaves short of definite gets a larger nudge on its diagonal.
        system = _Newton(shape, point, np.full(len(point.x), 1e-14))
        if (failed := np.isnan(system.factors[:, -1, -1])).any():
            system = _Newton(shape, point, np.where(failed, 1e-10, 1e-14))
        guess = system.move(0 * point.slack, None)
        centre = (1 - 1 / np.maximum(guess.overshoot.max(axis=0), 1)) ** 3 * point.gap
        centre = centre[:, None] / (point.slack.shape[1] + point.cone.shape[1])
        aim = (centre - guess.slack * guess.dual) / point.slack
        move = system.move(aim, system.cone_aim(centre, guess))

        share, dual_share = (_TO_BOUNDARY / np.maximum(move.overshoot, _TO_BOUNDARY))[..., None]
        return Point(
            point.cost,
            point.right,
            point.frozen,
            point.x + share * move.x,
            point.response + share[..., None] * (system.whiten @ move.response),
            point.slack + share * move.slack,
            point.cone + share[..., None] * move.cone,
            point.dual + dual_share * move.dual,
            point.cone_dual + dual_share[..., None] * move.cone_dual,
            point.noise_dual + dual_share * (move.held / system.length - point.noise_dual),
        )


@dataclass(frozen=True)
class _Move:
    x: Floats
    response: Floats  # whitened
    held: Floats  # the force that keeps each noise's equality
    slack: Floats
    dual: Floats
    cone: Floats
    cone_dual: Floats
    scaled: tuple[Floats, Floats]  # the last two, under the scaling
    overshoot: Floats  # (primal or dual, step): one over the longest share that stays interior


class _Newton:
    """The Newton system at a point, factored."""

    def __init__(self, shape: Shape, point: Point, nudge: Floats) -> None:
        self.shape, self.point = shape, point
        self.residual = point.right - point.x @ shape.matrix.T - point.slack
        self.weight = point.dual / point.slack

        size, dual_size = _size(point.cone), _size(point.cone_dual)
        back = point.cone * (shape.sign / size) + point.cone_dual / dual_size
        back /= _size(back)
        self.back, self.axis, self.stiffness = back, back * shape.sign, dual_size / size
        self.tail, self.root = self.axis[..., 1:], np.sqrt(self.stiffness)
        self.scaled = _boost(back, point.cone) * self.root
        self.scaled_size = np.sqrt(size * dual_size)
        self.centring = self.scaled * (shape.sign / self.scaled_size)

        # Eliminate the response, in coordinates where its matrix is the identity.
        self.whiten = _inverse_factors(
            shape.directions.T @ (self.stiffness * shape.directions), nudge
        )
        self.cones, carry = shape.directions @ self.whiten, _t(self.whiten) @ shape.carry
        self.length = np.sqrt(np.einsum("sdn,sdn->sn", carry, carry))
        self.carry = carry / self.length[:, None]
        along = self.cones @ self.carry * self.tail
        coupling = _gram(self.cones)
        coupling *= _gram(self.tail)
        coupling -= _gram(along)
        _diagonal(coupling)[:] += 0.5 / self.stiffness[..., 0]
        self.uncouple = _inverse_factors(coupling, nudge)

        self.headed = self.uncouple * back[..., :1]
        newton = shape.normal_matrix(self.weight)
        newton[:, shape.norms, shape.norms] += _gram(self.headed)
        _diagonal(newton)[:, shape.norms] -= self.stiffness[..., 0]
        _diagonal(newton)[point.frozen] = _FROZEN
        self.factors = _factors(newton, nudge)

    def _respond(self, force: Floats) -> tuple[Floats, Floats]:
        pull = _t(self.cones) @ force
        held = np.einsum("sdn,sdn->sn", self.carry, pull)
        pull -= self.carry * held[:, None]
        return pull, held

    def move(self, aim: Floats, cone_aim: Floats | None) -> _Move:
        """The move after which each dual is its aim, less what its slack's change takes.

        With no `cone_aim`, the cones' duals aim at zero.
        """
        shape, point, norms = self.shape, self.point, self.shape.norms
        right = -point.cost - (aim - self.weight * self.residual) @ shape.matrix
        free = np.zeros((len(right), 1, len(shape.directions)))
        if cone_aim is not None:
            pulled = self.cones @ self._respond(cone_aim[..., 1:])[0]
            free = _dot(self.tail, pulled)[:, None] @ self.uncouple
            right[:, norms] += cone_aim[..., 0] + (free @ _t(self.headed))[:, 0]
        x = _solve(self.factors, right)
        strain = self.uncouple @ _t(x[:, None, norms] @ self.headed - free)
        force = strain * self.axis
        if cone_aim is not None:
            force += cone_aim
        response, held = self._respond(force[..., 1:])
        cone = np.concatenate([x[:, norms, None], self.cones @ response], axis=2)
        slack = self.residual - x @ shape.matrix.T
        dual = aim - self.weight * slack - point.dual
        first = _boost(self.back, cone) * self.root
        if cone_aim is None:
            cone_dual, second = cone[:0], -self.scaled - first
        else:
            cone_dual = cone_aim - strain * self.back - point.cone_dual
            cone_dual += self.stiffness * shape.sign * cone
            second = _boost(self.axis, cone_dual) / self.root
        sides = (-slack / point.slack, first), (-dual / point.dual, second)
        overshoot = np.array(
            [np.maximum(a.max(axis=1), self._reach(b).max(axis=1)) for a, b in sides]
        )
        return _Move(x, response, held, slack, dual, cone, cone_dual, (first, second), overshoot)

    def cone_aim(self, centre: Floats, guess: _Move) -> Floats:
        """The cones' duals that would be centred, given the second-order term of a first guess."""
        first, second = guess.scaled
        wanted = -first[..., :1] * second - second[..., :1] * first
        wanted[..., 0] = centre - _dot(first, second)
        lead = _dot(self.centring, wanted)[..., None] / self.scaled_size
        divided = (wanted - lead * self.scaled) / self.scaled[..., :1]
        divided[..., :1] = lead
        return _boost(self.back, divided) * self.root

    def _reach(self, scaled_move: Floats) -> Floats:
        """The overshoot in each cone. Turning a point to its axis keeps the quadratic form."""
        head = _dot(self.centring, scaled_move)
        form = 2 * scaled_move[..., 0] ** 2 - _dot(scaled_move, scaled_move)
        return (np.sqrt(np.maximum(head**2 - form, 0)) - head) / self.scaled_size[..., 0]


def _dot(one: Floats, other: Floats) -> Floats:
    return np.einsum("...i,...i->...", one, other)


def _t(matrices: Floats) -> Floats:
    return matrices.swapaxes(1, 2)


def _gram(matrices: Floats) -> Floats:
    return matrices @ _t(matrices)


def _diagonal(matrices: Floats) -> Floats:
    """A view that can be written to."""
    return np.einsum("sii->si", matrices)


def _size(cones: Floats) -> Floats:
    return np.sqrt(cones[..., 0] ** 2 - _dot(cones[..., 1:], cones[..., 1:]))[..., None]


def _boost(axis: Floats, cones: Floats) -> Floats:
    """The hyperbolic rotation of each cone that takes (1, 0, …) to its axis."""
    first = _dot(axis, cones)
    turned = ((first + cones[..., 0]) / (1 + axis[..., 0]))[..., None] * axis
    turned += cones
    turned[..., 0] = first
    return turned


def _factors(matrices: Floats, nudge: Floats) -> Floats:
    """Cholesky's upper factors, in place. One that fails is NaN."""
    _diagonal(matrices)[:] *= 1 + nudge[:, None]
    for matrix in _t(matrices):  # LAPACK takes the transpose without a copy
        if lapack.dpotrf(matrix, True, True, True)[1]:
            matrix[:] = np.nan
    return matrices


def _inverse_factors(matrices: Floats, nudge: Floats) -> Floats:
    """F, where F Fᵀ is each matrix's inverse, in place."""
    for factor in _t(_factors(matrices, nudge)):
        lapack.dtrtri(factor, True, False, True)
    return matrices


def _solve(factors: Floats, right: Floats) -> Floats:
    """In place."""
    for factor, vector in zip(_t(factors), right, strict=True):
        lapack.dpotrs(factor, vector, True, True)
    return right
