"""Chance-constrained programs on the method of interior.py, with a proof of each answer."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from simulator.arrays import Floats, Ints
from simulator.solving import interior
from simulator.solving.cones import Cones
from simulator.solving.interior import Given, Point, Shape
from simulator.solving.policy import PolicySpace
from simulator.solving.proof import Answer, Duals, Proof, prove

_ITERATIONS = 40
_ROUNDING = 3e-8  # of the objective: no solver proves more beside a large penalty
_FEASIBLE = 5e-8
_DIVERGED = 300  # times the dearest cost: duals this large may prove that there is no plan
_COLD_SHARE = 0.1  # of a warm start, which keeps it clear of every boundary
_REMEMBERED = 3  # the solves that the mean so far counts as, beside new ones


Starts = Sequence[tuple[Ints, Point]]  # some steps, and one point that they start near


@dataclass(frozen=True, eq=False)
class Solved:
    """A point that a program was solved at. It is one of some that were solved together."""

    program: "Structured"
    points: Point
    position: int = 0

    def on(self, program: "Structured") -> Point | None:
        return program.translated(self.program, self.points[np.array([self.position])])


class WarmStart:
    """A running mean of optimal points. Starting near it saves a third of the iterations."""

    def __init__(self) -> None:
        self.mean: Solved | None = None

    def add(self, program: "Structured", points: Point) -> None:
        mean, before = points.mean(), self.mean.on(program) if self.mean else None
        if before is not None:
            mean = mean.towards(before, _REMEMBERED / (_REMEMBERED + len(points.x)))
        self.mean = Solved(program, mean)


class Structured:
    """The variables are the DER outputs, each term's excess over what it is allowed, and norms."""

    def __init__(self, space: PolicySpace, cones: Cones) -> None:
        self.space, self.cones, self.ders = space, cones, len(space.limits.ders)
        self.hinged = hinged = (cones.allowed > 0) & cones.terms.any(axis=1)
        output, over = cones.rows.output, -np.eye(hinged.sum())
        none = np.zeros((len(over), self.ders))
        matrix = np.block(
            [
                [output, np.zeros((len(output), len(over))), cones.margins],
                [none, over, cones.terms[hinged]],
                [none, over, 0 * cones.terms[hinged]],
            ]
        )
        self.penalties = cones.weight * np.r_[np.ones(len(over)), cones.terms[~hinged].sum(axis=0)]
        self.shape = Shape(
            matrix,
            cones.directions[:, cones.responding],
            -space.below[cones.lines][:, cones.responding].T,
            cones.sigma / space.limits.unit,
        )

    def solve(
        self, inputs: Floats, price: Floats, gap: float, aim: float, starts: Starts
    ) -> tuple[list[Answer | None], Point]:
        """Each step's plan within `gap`, or within rounding, or its refusal, or else None.

        It stops at the share `aim` of the gap. The points at which it found plans come too.
        """
        limits = self.space.limits
        dollars, base = limits.unit * limits.cost_scale, limits.base_cost(inputs, price)
        answers: list[Answer | None] = [None] * len(inputs)
        given, point = self._start(inputs, price, starts)
        steps = np.arange(len(inputs))
        best, room = point[steps], np.zeros(len(inputs))  # $/h that each best may be out by, or 0
        for _ in range(_ITERATIONS):
            point = interior.advance(self.shape, given, point)
            cost, left = given.cost * point.x * dollars, point.gap * dollars
            wanted = gap * limits.gap_scale(base[steps] + cost[:, : self.ders].sum(axis=1))
            allowed = np.maximum(wanted, _ROUNDING * np.abs(cost.sum(axis=1)))
            if (good := left < allowed).any():
                good &= (point.x @ self.shape.matrix.T - given.right).max(axis=1) < _FEASIBLE
                best[steps[good]], room[steps[good]] = point[good], allowed[good]
            done = (good & (left < aim * wanted)) | ~(left > 0)
            diverged = point.dual.max(axis=1) > _DIVERGED * np.abs(given.cost).max(axis=1)
            if len(at := np.flatnonzero(~done & (room[steps] == 0) & diverged)):
                refusals = self._refusals(point[at], inputs[steps[at]], price[steps[at]])
                for k, refusal in zip(at, refusals, strict=True):
                    answers[steps[k]], done[k] = refusal, refusal is not None
            if done.all():
                break
            if done.any():
                given, point, steps = given[~done], point[~done], steps[~done]
        if len(some := np.flatnonzero(room)):
            plans = self._plans(best[some], inputs[some], price[some], room[some])
            for step, answer in zip(some, plans, strict=True):
                answers[step] = answer
        return answers, best

    def _start(self, inputs: Floats, price: Floats, starts: Starts) -> tuple[Given, Point]:
        limits = self.space.limits
        lower, upper = limits.lowest(inputs) / limits.unit, limits.upper / limits.unit
        right = self.cones.rows.right_side(inputs) / limits.unit
        # A DER with no range has no interior, so it is frozen and its own limits are moved off.
        fixed = upper - lower <= limits.tolerance / limits.unit / 100
        fixed[:, self.cones.responding] = False
        right[:, limits.der_rows] += np.tile(fixed, 2)
        hinges = self.cones.allowed[self.hinged] / limits.unit
        inside = np.clip(0, lower + 1, upper - 1)
        output = np.where(upper - lower < 100, (lower + upper) / 2, inside)
        given = Given(
            _extended(limits.premium(price) / limits.cost_scale, self.penalties),
            _extended(right, np.r_[hinges, 0 * hinges]),
            _extended(fixed, np.zeros(len(self.penalties), dtype=bool)),
        )
        point = interior.cold_start(self.shape, given, _extended(output, np.ones(len(hinges))))
        for steps, near in starts:
            point[steps] = point[steps].towards(near, 1 - _COLD_SHARE)
        point.x[given.frozen] = output[fixed]
        return given, point

    def translated(self, other: "Structured", point: Point) -> Point | None:
        """One point of another program, as nearly as this one has it. What is new is slack."""
        if self.cones.is_like(other.cones):  # even if it was built anew, which depends on a cache
            return point
        if not np.array_equal(self.hinged, other.hinged):
            return None
        shape, new, old = self.shape, self.cones, other.cones
        regroup = old.to_noise.T @ new.to_noise
        response = np.zeros((self.ders, len(new.sigma)))
        response[old.responding] = point.response[0] @ regroup
        response = response[new.responding]
        carried = (shape.carry * response).sum(axis=0)
        response += shape.least_response * (1 - carried / shape.sigma)
        moved = shape.directions @ response

        # Rows are matched by their limit, and cones by the first row or term that uses them.
        extra = len(old.rows.index) + np.arange(2 * self.hinged.sum())
        row = _positions(new.rows.index, old.rows.index)
        users = np.r_[row, len(old.rows.index) + np.arange(len(new.terms))]
        user = users[np.vstack([new.margins, new.terms]).argmax(axis=0)]
        uses = np.vstack([old.margins, old.terms])[user]
        cone, known = uses.argmax(axis=1), ((user >= 0) & uses.any(axis=1))[:, None]
        cone_dual = np.where(known, point.cone_dual[0, cone], 0)
        norms = np.where(known[:, 0], point.cone[0, cone, 0], shape.sigma.mean())
        norms = np.maximum(norms, np.linalg.norm(moved, axis=1))
        x = np.r_[point.x[0, : other.shape.norms.start], norms]
        row = np.r_[row, extra]
        return Point(
            x=x[None],
            response=response[None],
            slack=np.where(row >= 0, point.slack[:, row], 1),
            cone=np.column_stack([norms, moved])[None],
            dual=np.where(row >= 0, point.dual[:, row], 0),
            cone_dual=np.hstack([cone_dual[:, :1], cone_dual[:, 1:] @ regroup])[None],
            noise_dual=point.noise_dual @ regroup,
        )

    def _prove(self, point: Point, price: Floats | None) -> Proof:
        rows, terms = len(self.cones.rows.index), np.zeros((len(point.x), len(self.hinged)))
        terms[:, self.hinged] = point.dual[:, rows : rows + self.hinged.sum()]
        duals = Duals(point.dual[:, :rows], terms, point.cone_dual[..., 1:], point.noise_dual)
        return prove(self.space, self.cones, duals, price)

    def _refusals(self, point: Point, inputs: Floats, price: Floats) -> list[Answer | None]:
        """Where only idle DERs stand in the way of a refusal, they are named once that is sure."""
        proof = self._prove(point, None)
        proved, sure = proof.at(inputs), point.dual.max(axis=1) > 1e6 * max(self.cones.weight, 1)
        found = (proved > 0) | (sure & (proved + proof.shortfall.sum(axis=1) > 0))
        helpful = (proof.shortfall > 0) & (proved <= 0)[:, None]
        return [
            Answer(proof.cut(k, price[k]), np.flatnonzero(helpful[k])) if found[k] else None
            for k in range(len(found))
        ]

    def _plans(
        self, point: Point, inputs: Floats, price: Floats, room: Floats
    ) -> list[Answer | None]:
        limits, cones = self.space.limits, self.cones
        output = (point.x[:, : self.ders] * limits.unit).clip(limits.lowest(inputs), limits.upper)
        response = np.zeros((len(output), len(self.space.lines), self.ders))
        response[..., cones.responding] = cones.to_noise @ point.response.swapaxes(1, 2)
        response *= limits.unit
        proof = self._prove(point, price)
        penalty = point.x[:, self.ders :] @ self.penalties * limits.unit * limits.cost_scale
        objective = limits.added_cost(output, price) + penalty
        proved = objective - proof.at(inputs) <= room
        helpful = (proof.shortfall > 0) & ~proved[:, None]
        found = proved | helpful.any(axis=1)
        return [
            Answer(proof.cut(k, price[k]), np.flatnonzero(helpful[k]), output[k], response[k])
            if found[k]
            else None
            for k in range(len(found))
        ]


def _extended(each: NDArray[Any], shared: NDArray[Any]) -> NDArray[Any]:
    """Each step's entries, and then those that all steps share."""
    return np.hstack([each, np.tile(shared, (len(each), 1))])


def _positions(wanted: Ints, among: Ints) -> Ints:
    """Where each of some numbers stands in a sorted list, or -1."""
    at = np.searchsorted(among, wanted).clip(max=len(among) - 1)
    return np.where(among[at] == wanted, at, -1)
