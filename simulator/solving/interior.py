"""A primal-dual interior-point method for the chance-constrained program's own structure.

A general solver factors a matrix with a row for every pair of cone and noise. But each noise
meets the same directions, so the Newton system is one small matrix, repeated for each noise, plus
one rank for each cone. The moves are Mehrotra's, with Nesterov and Todd's scaling. Several steps
advance together, and the first axis of every array is the step.

Nothing here is trusted: callers check each point, and prove their own bound from its duals.
"""

from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.linalg import blas, lapack

from simulator.arrays import Bools, Floats, Ints

_TO_BOUNDARY = 0.99
_FROZEN = 1e30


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
        wide, rows, places, products = self._split
        size, width = self.matrix.shape[1], self.norms.start
        normal = np.empty((len(weight), size, size))
        np.matmul(rows[:, :width].T * weight[:, None, wide], rows, out=normal[:, :width])
        normal[:, width:] = 0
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
        entry, other = np.nonzero(thin[row])
        row, column = row[entry], column[entry]
        once = other <= column
        row, column, other = row[once], column[once], other[once]
        places, place = np.unique(other * matrix.shape[1] + column, return_inverse=True)
        values = matrix[row, column] * matrix[row, other]
        products = sparse.csr_array((values, (place, row)), (len(places), len(matrix)))
        return np.flatnonzero(is_wide), matrix[is_wide], places, products


@dataclass(frozen=True)
class Given:
    """What differs between the steps' programs."""

    cost: Floats
    right: Floats
    frozen: Bools  # the entries of x that stay where they start

    def __getitem__(self, steps: Ints | Bools) -> "Given":
        return Given(self.cost[steps], self.right[steps], self.frozen[steps])


@dataclass(frozen=True)
class Point:
    """Where each step has got to. The response's equalities always hold."""

    x: Floats
    response: Floats
    slack: Floats
    cone: Floats  # (step, cone, 1 + noise)
    dual: Floats
    cone_dual: Floats
    noise_dual: Floats

    @property
    def _parts(self) -> list[Floats]:
        return [getattr(self, field.name) for field in fields(self)]

    def __getitem__(self, steps: Ints | Bools) -> "Point":
        return Point(*(part[steps] for part in self._parts))

    def __setitem__(self, steps: Ints, other: "Point") -> None:
        for part, new in zip(self._parts, other._parts, strict=True):
            part[steps] = new

    def mean(self) -> "Point":
        """The mean of the steps' points, as that of one step."""
        return Point(*(part.mean(axis=0, keepdims=True) for part in self._parts))

    def towards(self, other: "Point", share: float) -> "Point":
        return Point(*(a + share * (b - a) for a, b in zip(self._parts, other._parts, strict=True)))

    @property
    def gap(self) -> Floats:
        """Complementarity: about how far the objective is from the optimum. NaN after a failure."""
        linear = np.einsum("sr,sr->s", self.slack, self.dual)
        return np.asarray(linear + np.einsum("sce,sce->s", self.cone, self.cone_dual))


def cold_start(shape: Shape, given: Given, x: Floats) -> Point:
    """A centred point, from any x without its norms."""
    steps, moved = len(x), shape.directions @ shape.least_response
    norms = 1.5 * np.linalg.norm(moved, axis=1) + shape.sigma.mean()
    x = np.hstack([x, np.tile(norms, (steps, 1))])
    slack = np.maximum(given.right - x @ shape.matrix.T, 1.0)
    cone = np.tile(np.column_stack([norms, moved]), (steps, 1, 1))
    level = np.maximum(np.abs(given.cost).max(axis=1, keepdims=True), 1e-3)
    cone_dual = level[..., None] * cone * shape.sign / _form(cone)
    response, noise_dual = (
        np.tile(shape.least_response, (steps, 1, 1)),
        np.zeros((steps, len(shape.sigma))),
    )
    return Point(x, response, slack, cone, level / slack, cone_dual, noise_dual)


def advance(shape: Shape, given: Given, point: Point) -> Point:
    """A better point, until rounding ends the progress with NaN.

    If a program is infeasible, its duals grow along a ray that proves it.
    """
    with np.errstate(all="ignore"):
        # A matrix that rounding leaves short of definite gets a larger nudge on its diagonal.
        system = _Newton(shape, given, point, np.full(len(point.x), 1e-14))
        if (failed := np.isnan(system.factors[:, -1, -1])).any():
            system = _Newton(shape, given, point, np.where(failed, 1e-10, 1e-14))
        aim, cone_aim = system.aims()
        move = system.move(aim, cone_aim)
        cone_dual = system.stiffness * shape.sign * move.cone
        cone_dual += move.force
        cone_dual -= point.cone_dual
        overshoots = (
            _overshoot(move.slack / point.slack, _rates(point.cone, system.size, move.cone)[0]),
            _overshoot(
                move.dual / point.dual, _rates(point.cone_dual, system.dual_size, cone_dual)[0]
            ),
        )
        share, dual_share = (_TO_BOUNDARY / np.maximum(overshoots, _TO_BOUNDARY))[..., None]
        return Point(
            point.x + share * move.x,
            point.response + share[..., None] * (system.whiten @ move.response),
            point.slack + share * move.slack,
            point.cone + share[..., None] * move.cone,
            point.dual + dual_share * move.dual,
            point.cone_dual + dual_share[..., None] * cone_dual,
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
    strain: Floats  # (step, cone, 1): how hard each cone resists along its axis
    force: Floats  # each cone's dual after the move, but for its stiffness


class _Newton:
    """The Newton system at a point, factored.

    A change c in a cone changes its dual by `stiffness * (sign * c - 2 * (axis @ c) * axis)`.
    """

    def __init__(self, shape: Shape, given: Given, point: Point, nudge: Floats) -> None:
        self.shape, self.cost, self.point = shape, given.cost, point
        self.residual = given.right - point.x @ shape.matrix.T - point.slack
        self.weight = point.dual / point.slack

        self.size, self.dual_size = np.sqrt(_form(point.cone)), np.sqrt(_form(point.cone_dual))
        self.stiffness = self.dual_size / self.size
        self.spread = np.sqrt(
            2 + 2 * _dot(point.cone, point.cone_dual) / (self.size * self.dual_size)
        )
        self.axis = point.cone / (self.size * self.spread)
        self.axis *= shape.sign
        self.axis += point.cone_dual / (self.dual_size * self.spread)
        tail = self.axis[..., 1:]

        # Eliminate the response, in coordinates where its matrix is the identity.
        self.whiten = _inverse_factors(
            shape.directions.T @ (self.stiffness * shape.directions), nudge
        )
        self.cones, carry = shape.directions @ self.whiten, _t(self.whiten) @ shape.carry
        self.length = np.sqrt(np.einsum("sdn,sdn->sn", carry, carry))
        self.carry = carry / self.length[:, None]
        along = self.cones @ self.carry * tail
        coupling = _gram(self.cones)
        coupling *= _gram(tail)
        coupling -= _gram(along)
        _diagonal(coupling)[:] += 0.5 / self.stiffness[..., 0]
        self.uncouple = _inverse_factors(coupling, nudge)

        self.headed = self.uncouple * self.axis[..., :1]
        newton = shape.normal_matrix(self.weight)
        newton[:, shape.norms, shape.norms] += _gram(self.headed)
        _diagonal(newton)[:, shape.norms] -= self.stiffness[..., 0]
        _diagonal(newton)[given.frozen] = _FROZEN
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
        right = -self.cost - (aim - self.weight * self.residual) @ shape.matrix
        free: Floats | float = 0.0
        if cone_aim is not None:
            pulled = self.cones @ self._respond(cone_aim[..., 1:])[0]
            free = _t(_dot(self.axis[..., 1:], pulled)) @ self.uncouple
            right[:, norms] += cone_aim[..., 0] - (free @ _t(self.headed))[:, 0]
        x = _solve(self.factors, right)
        strain = self.uncouple @ _t(x[:, None, norms] @ self.headed + free)
        force = -strain * self.axis
        if cone_aim is not None:
            force += cone_aim
        response, held = self._respond(force[..., 1:])
        cone = np.empty_like(force)
        cone[..., 0] = x[:, norms]
        np.matmul(self.cones, response, out=cone[..., 1:])
        slack = self.residual - x @ shape.matrix.T
        dual = aim - self.weight * slack - point.dual
        return _Move(x, response, held, slack, dual, cone, strain, force)

    def aims(self) -> tuple[Floats, Floats]:
        """The duals that would be centred, given how far a move towards zero gets."""
        point, stiffness = self.point, self.stiffness
        guess = self.move(0 * point.slack, None)
        least, most = _rates(point.cone, self.size, guess.cone)
        overshoot = np.maximum(
            _overshoot(guess.slack / point.slack, least),
            _overshoot(guess.dual / point.dual, -1 - most),
        )
        centre = (1 - 1 / np.maximum(overshoot, 1)) ** 3 * point.gap
        centre = centre[:, None] / (point.slack.shape[1] + point.cone.shape[1])

        # With λ the scaled point and f the scaled guess, the scaled aim is f + λ \ (centre + f∘f).
        # That is a sum of f, λ and the unit, whose weights need only heads and inner products.
        square, root = self.size * self.dual_size, np.sqrt(stiffness)
        point_head, guess_head = np.sqrt(square) * self.spread / 2, guess.strain / (2 * root)
        tails = _dot(point.cone_dual, guess.cone) - point_head * guess_head
        head = centre[..., None] + 2 * guess_head**2 - square * least * most
        lead = (point_head * head - 2 * guess_head * tails) / square
        of_guess, of_unit = 1 + 2 * guess_head / point_head, 2 * (lead - guess_head**2 / point_head)
        cone_aim = -of_guess * stiffness * guess.cone
        cone_aim *= self.shape.sign
        cone_aim += (of_guess * guess.strain + of_unit * root) * self.axis
        cone_aim -= lead / point_head * point.cone_dual
        return (centre - guess.slack * guess.dual) / point.slack, cone_aim


def _rates(cones: Floats, size: Floats, change: Floats) -> tuple[Floats, Floats]:
    """The change over the point in each cone, as two eigenvalues. At -1 it meets the boundary."""
    mean = (cones[..., :1] * change[..., :1] - _dot(cones[..., 1:], change[..., 1:])) / size**2
    apart = np.sqrt(np.maximum(mean**2 - _form(change) / size**2, 0))
    return mean - apart, mean + apart


def _overshoot(rates: Floats, cone_rates: Floats) -> Floats:
    """One over the longest share of each step's move that stays interior."""
    return -np.minimum(rates.min(axis=1), cone_rates.min(axis=(1, 2)))


def _dot(one: Floats, other: Floats) -> Floats:
    """Along the last axis, which stays with a length of one."""
    return np.asarray(np.vecdot(one, other))[..., None]


def _form(cones: Floats) -> Floats:
    return cones[..., :1] ** 2 - _dot(cones[..., 1:], cones[..., 1:])


def _t(matrices: Floats) -> Floats:
    return matrices.swapaxes(1, 2)


def _gram(matrices: Floats) -> Floats:
    return matrices @ _t(matrices)


def _diagonal(matrices: Floats) -> Floats:
    """A view that can be written to."""
    return np.einsum("sii->si", matrices)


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
        blas.dtrsv(factor, vector, 1, 0, True, 0, 0, True)
        blas.dtrsv(factor, vector, 1, 0, True, 1, 0, True)
    return right
