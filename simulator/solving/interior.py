"""A primal-dual interior-point method for the chance-constrained program's own structure.

A general solver factors a matrix with a row for every pair of cone and noise. But each noise
meets the same directions, so the Newton system is one small matrix, repeated for each noise, plus
one rank for each cone. The steps are Mehrotra's, with Nesterov and Todd's scaling.

Nothing here is trusted: callers check each point, and prove their own bound from its duals.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import lapack

from simulator.arrays import Floats

_ITERATIONS = 40
_TO_BOUNDARY = 0.99


@dataclass(frozen=True)
class Program:
    """Minimise `cost @ x` with `matrix @ x <= right`, over x and a response X, (DER, noise).

    The last entries of x bound the norms of the rows of `directions @ X`, and each column of
    `carry * X` sums to its σ.
    """

    cost: Floats
    matrix: Floats
    right: Floats
    directions: Floats  # (cone, DER)
    carry: Floats  # (DER, noise)
    sigma: Floats


@dataclass(frozen=True)
class Point:
    x: Floats
    response: Floats
    duals: Floats  # (inequality,)
    cone_duals: Floats  # (cone, noise)
    noise_duals: Floats  # (noise,)
    gap: float  # complementarity: about how far the objective is from the optimum
    residual: float  # the most by which an inequality may be broken


def iterates(program: Program, start: Floats) -> Iterator[Point]:
    """Ever better points, from any x without its norms, until rounding ends the progress.

    If the program is infeasible, the duals grow along a ray that proves it.
    """
    with suppress(np.linalg.LinAlgError, FloatingPointError):
        method = _Method(program, start)
        for _ in range(_ITERATIONS):
            with np.errstate(all="raise", under="ignore"):
                point = method.advance()
            yield point


class _Method:
    """Cones' slacks and duals are (cone, 1 + noise). The response's equalities always hold."""

    def __init__(self, program: Program, start: Floats) -> None:
        self.program, matrix, cones = program, program.matrix, program.directions
        self.norms = slice(len(start), None)
        self.sign = np.r_[1.0, -np.ones(len(program.sigma))]
        spread = _inverse_factor(cones.T @ cones)
        least = spread.T @ (spread @ program.carry)
        self.response = least * (program.sigma / (least * program.carry).sum(axis=0))
        moved = cones @ self.response
        self.x = np.r_[start, 1.5 * np.linalg.norm(moved, axis=1) + program.sigma.mean()]
        self.slack = np.maximum(program.right - matrix @ self.x, 1.0)
        self.cone = np.column_stack([self.x[self.norms], moved])
        level = np.abs(program.cost).max() or 1.0
        self.dual, self.noise_dual = level / self.slack, 0 * program.sigma
        self.cone_dual = level * self.cone * self.sign / self._size(self.cone)[:, None] ** 2

        # Most rows have two terms, and their share of the Newton matrix is added entry by entry.
        self.wide = np.count_nonzero(matrix, axis=1) > 2
        self.wide_rows, thin = matrix[self.wide], matrix[~self.wide]
        row, column = np.nonzero(thin)
        twin = np.flatnonzero(row[1:] == row[:-1])
        one, other = (np.r_[np.arange(len(row)), twin + k, twin + 1 - k] for k in (0, 1))
        self.places, self.owner = column[one] * len(self.x) + column[other], row[one]
        self.products = thin[row[one], column[one]] * thin[row[other], column[other]]

    def _size(self, cones: Floats) -> Floats:
        return np.sqrt(cones[:, 0] ** 2 - _dot(cones[:, 1:], cones[:, 1:]))

    def advance(self) -> Point:
        program, norms, sign = self.program, self.norms, self.sign
        matrix, slack, dual = program.matrix, self.slack, self.dual
        residual, weight = program.right - matrix @ self.x - slack, dual / slack

        size, dual_size = self._size(self.cone)[:, None], self._size(self.cone_dual)[:, None]
        axis = self.cone / size + self.cone_dual / dual_size * sign
        axis /= self._size(axis)[:, None]
        head, tail, stiffness = axis[:, 0], axis[:, 1:], dual_size / size
        root, back = np.sqrt(stiffness), axis * sign
        scaled, scaled_size = _boost(back, self.cone) * root, np.sqrt(size * dual_size)
        centring = scaled * sign / scaled_size

        # Eliminate the response, in coordinates where its matrix is the identity.
        whiten = _inverse_factor(program.directions.T @ (stiffness * program.directions))
        cones, carry = program.directions @ whiten.T, whiten @ program.carry
        length = np.sqrt(_dot(carry.T, carry.T))
        carry /= length
        along = cones @ carry * tail
        coupling = (cones @ cones.T) * (tail @ tail.T) - along @ along.T
        coupling.flat[:: len(head) + 1] += 0.5 / stiffness[:, 0]
        uncouple = _inverse_factor(coupling)
        newton = np.bincount(
            self.places, self.products * weight[~self.wide][self.owner], len(self.x) ** 2
        ).reshape(len(self.x), -1) + self.wide_rows.T @ (weight[self.wide, None] * self.wide_rows)
        headed = uncouple * head
        newton[norms, norms] += headed.T @ headed - np.diag(stiffness[:, 0])
        factor = _factor(newton)

        def respond(force: Floats) -> tuple[Floats, Floats]:
            pull = cones.T @ force
            held = _dot(carry.T, pull.T)
            return pull - carry * held, held

        def direction(aim: Floats, cone_aim: Floats | None) -> tuple[Any, ...]:
            """The step after which each dual is its aim, less what its slack's change takes.

            With no `cone_aim`, the cones' duals aim at zero.
            """
            right = -program.cost - (aim - weight * residual) @ matrix
            free, force = 0 * head, 0.0 if cone_aim is None else cone_aim[:, 1:]
            if cone_aim is not None:
                free = uncouple @ _dot(tail, cones @ respond(cone_aim[:, 1:])[0])
                right[norms] += cone_aim[:, 0] + free @ headed
            step = lapack.dpotrs(factor, right, lower=True)[0]
            strain = ((headed @ step[norms] - free) @ uncouple)[:, None]
            response, held = respond(force + strain * tail)
            cone_step = np.concatenate([step[norms, None], cones @ response], axis=1)
            slack_step = residual - matrix @ step
            dual_step = aim - weight * slack_step - dual
            first = _boost(back, cone_step) * root
            if cone_aim is None:
                cone_dual, second = None, -scaled - first
            else:
                cone_dual = cone_aim - strain * back + stiffness * cone_step * sign - self.cone_dual
                second = _boost(axis, cone_dual) / root
            limit = max(
                (-slack_step / slack).max(),
                (-dual_step / dual).max(),
                *(_reach(centring, scaled_size, part) for part in (first, second)),
            )
            steps = slack_step, dual_step, cone_step, cone_dual
            return step, response, held, *steps, first, second, limit

        *_, slack_step, dual_step, _, _, first, second, limit = direction(0 * slack, None)
        centre = (1 - 1 / max(limit, 1.0)) ** 3 * self._gap() / (len(slack) + len(head))
        wanted = -first[:, :1] * second - second[:, :1] * first
        wanted[:, 0] = centre - _dot(first, second)
        lead = _dot(centring, wanted)[:, None] / scaled_size
        divided = (wanted - lead * scaled) / scaled[:, :1]
        divided[:, :1] = lead
        step, response, held, slack_step, dual_step, cone_step, cone_dual, *_, limit = direction(
            (centre - slack_step * dual_step) / slack, _boost(back, divided) * root
        )

        share = _TO_BOUNDARY / max(limit, _TO_BOUNDARY)
        self.x, self.response = self.x + share * step, self.response + share * whiten.T @ response
        self.slack, self.dual = slack + share * slack_step, dual + share * dual_step
        self.cone = self.cone + share * cone_step
        self.cone_dual = self.cone_dual + share * cone_dual
        self.noise_dual += share * (held / length - self.noise_dual)
        left = float((program.right - matrix @ self.x).min())
        duals = self.dual, self.cone_dual[:, 1:], self.noise_dual.copy()
        return Point(self.x, self.response, *duals, self._gap(), max(-left, 0.0))

    def _gap(self) -> float:
        return float(self.slack @ self.dual + np.vdot(self.cone, self.cone_dual))


def _dot(one: Floats, other: Floats) -> Floats:
    return np.einsum("ij,ij->i", one, other)


def _boost(axis: Floats, cones: Floats) -> Floats:
    """The hyperbolic rotation of each row that takes (1, 0, …) to its axis."""
    first = _dot(axis, cones)
    turned = ((first + cones[:, 0]) / (1 + axis[:, 0]))[:, None] * axis
    turned += cones
    turned[:, 0] = first
    return turned


def _reach(centring: Floats, size: Floats, step: Floats) -> float:
    """One over the longest share of the step that stays inside every cone.

    `centring` is the axis that turns each cone's point to (size, 0, …).
    """
    turned = _boost(centring, step)
    return float(((np.sqrt(_dot(turned[:, 1:], turned[:, 1:])) - turned[:, 0]) / size[:, 0]).max())


def _factor(matrix: Floats) -> Floats:
    """Cholesky's lower factor. A matrix that rounding left short of definite gets a nudge."""
    for nudge in (1e-14, 1e-10):
        matrix.flat[:: len(matrix) + 1] *= 1 + nudge
        factor, failed = lapack.dpotrf(matrix, lower=True)
        if not failed:
            return factor
    raise np.linalg.LinAlgError


def _inverse_factor(matrix: Floats) -> Floats:
    """F, where FᵀF is the matrix's inverse."""
    return lapack.dtrtri(_factor(matrix), lower=True, overwrite_c=True)[0]
