"""Chance-constrained programs on the method of interior.py, with a proof of each answer."""

import numpy as np

from simulator.arrays import Floats
from simulator.solving import interior
from simulator.solving.cones import Cones
from simulator.solving.interior import Point, Shape
from simulator.solving.policy import PolicySpace
from simulator.solving.proof import Answer, Duals, Proof, prove

_ITERATIONS = 40
_AIM = 0.3  # of the allowed gap: a tight bound also settles other steps
_ROUNDING = 3e-8  # of the objective: no solver proves more beside a large penalty
_FEASIBLE = 5e-8
_DIVERGED = 300  # times the dearest cost: duals this large may prove that there is no plan


class Structured:
    """The variables are the DER outputs, each term's excess over what it is allowed, and norms."""

    def __init__(self, space: PolicySpace, cones: Cones) -> None:
        self.space, self.cones = space, cones
        self.hinged = hinged = (cones.allowed > 0) & cones.terms.any(axis=1)
        output, over = cones.rows.output, -np.eye(hinged.sum())
        none = np.zeros((len(over), output.shape[1]))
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

    def solve(self, inputs: Floats, price: Floats, gap: float) -> list[Answer | None]:
        """Each step's plan within `gap`, or within rounding, or its refusal, or else None."""
        limits, ders = self.space.limits, len(self.space.limits.ders)
        dollars, base = limits.unit * limits.cost_scale, limits.base_cost(inputs, price)
        answers: list[Answer | None] = [None] * len(inputs)
        point, steps = self._start(inputs, price), np.arange(len(inputs))
        best, room = point[steps], np.zeros(len(inputs))  # $/h that a step's best may be out by
        for _ in range(_ITERATIONS):
            point = interior.advance(self.shape, point)
            cost = point.cost * point.x * dollars
            wanted = gap * limits.gap_scale(base[steps] + cost[:, :ders].sum(axis=1))
            allowed, left = (
                np.maximum(wanted, _ROUNDING * abs(cost.sum(axis=1))),
                point.gap * dollars,
            )
            good = left < allowed
            if good.any():
                good &= (point.x @ self.shape.matrix.T - point.right).max(axis=1) < _FEASIBLE
                best[steps[good]], room[steps[good]] = point[good], allowed[good]
            done = (good & (left < _AIM * wanted)) | ~(left > 0)
            pressure = point.dual[:, 2 * ders :].max(axis=1, initial=0)
            diverged = (
                ~done & (room[steps] == 0) & (pressure > _DIVERGED * abs(point.cost).max(axis=1))
            )
            diverged |= ~done & (room[steps] == 0) & (point.dual.max(axis=1) > 1e3 * _DIVERGED)
            if diverged.any():
                some = steps[diverged]
                for step, answer in zip(
                    some, self._refusals(point[diverged], inputs[some], price[some]), strict=True
                ):
                    answers[step], done[steps == step] = answer, answer is not None
            if done.all():
                break
            if done.any():
                point, steps = point[~done], steps[~done]
        if len(some := np.flatnonzero(room)):
            plans = self._plans(best[some], inputs[some], price[some], room[some])
            for step, answer in zip(some, plans, strict=True):
                answers[step] = answer
        return answers

    def _start(self, inputs: Floats, price: Floats) -> Point:
        limits, steps = self.space.limits, len(inputs)
        lower, upper = limits.lowest(inputs) / limits.unit, limits.upper / limits.unit
        right = self.cones.rows.right_side(inputs) / limits.unit
        # A DER with no range has no interior, so it is frozen and its own limits are moved off.
        fixed = upper - lower <= limits.tolerance / limits.unit / 100
        fixed[:, self.cones.responding] = False
        right[:, limits.der_rows] += np.tile(fixed, 2)
        hinges = self.cones.allowed[self.hinged] / limits.unit
        right = np.hstack([right, np.tile(np.r_[hinges, 0 * hinges], (steps, 1))])
        cost = np.hstack(
            [limits.premium(price) / limits.cost_scale, np.tile(self.penalties, (steps, 1))]
        )
        frozen = np.hstack([fixed, np.zeros((steps, len(self.penalties)), dtype=bool)])
        output = np.where(
            upper - lower < 100, (lower + upper) / 2, np.clip(0, lower + 1, upper - 1)
        )
        x = np.hstack([output, np.ones((steps, len(hinges)))])
        return interior.cold_start(self.shape, cost, right, frozen, x)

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
        output = point.x[:, : len(limits.ders)] * limits.unit
        output = output.clip(limits.lowest(inputs), limits.upper)
        response = np.zeros((len(output), len(self.space.lines), output.shape[1]))
        response[..., cones.responding] = (
            cones.to_noise @ point.response.swapaxes(1, 2) * limits.unit
        )
        proof = self._prove(point, price)
        excess = (point.cost * point.x).sum(axis=1) * limits.unit * limits.cost_scale
        excess -= proof.at(inputs)
        helpful = (proof.shortfall > 0) & (excess > room)[:, None]
        found = (excess <= room) | helpful.any(axis=1)
        return [
            Answer(proof.cut(k, price[k]), np.flatnonzero(helpful[k]), output[k], response[k])
            if found[k]
            else None
            for k in range(len(found))
        ]
