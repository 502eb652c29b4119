"""A large chance-constrained program on the method of interior.py, with a proof of each answer."""

import numpy as np

from simulator.arrays import Bools, Floats, Ints
from simulator.solving.cones import Cones
from simulator.solving.interior import Point, Program, iterates
from simulator.solving.outcome import Cut, Outcome
from simulator.solving.policy import PolicySpace

_AIM = 0.3  # of the allowed gap: a tight bound also settles other steps
_ROUNDING = 3e-8  # of the objective: no solver proves more beside a large penalty
_DIVERGED = 300  # times the dearest cost: duals this large may prove that there is no plan


class Structured:
    """The variables are the DER outputs, each term's excess over what it is allowed, and norms."""

    def __init__(self, space: PolicySpace, cones: Cones) -> None:
        self.space, self.cones, limits, rows = space, cones, space.limits, cones.rows
        self.idle = np.setdiff1d(np.arange(len(limits.ders)), cones.responding)
        count, multiple = len(rows.index), cones.multiple.toarray()
        self.margins, self.terms = space.z[rows.index, None] * multiple[:count], multiple[count:]
        self.weight = space.penalty.weight / limits.price if space.penalty else 0.0
        allowed = space.penalty.allowed if space.penalty else 0.0
        self.allowed = np.broadcast_to(allowed, len(self.terms)) / limits.unit
        self.hinged = (self.allowed > 0) & self.terms.any(axis=1)
        self.movable = limits.upper > limits.lower

    def solve(self, inputs: Floats, held: Bools, gap: float) -> tuple[Outcome, Ints] | None:
        """The outcome under the `held` limits, and the idle DERs that would improve on it.

        None if neither a plan within `gap`, or within rounding, nor the lack of any was proved.
        """
        limits, cones = self.space.limits, self.cones
        held = held.copy()
        held[limits.der_rows] = np.tile(self.movable, 2)
        used = self.margins[held].any(axis=0) | self.terms.any(axis=0)
        program, count = self._program(inputs, held, used), int(self.movable.sum())
        start = np.clip(0, limits.lower + limits.unit, limits.upper - limits.unit)
        near = limits.upper - limits.lower < 100 * limits.unit
        start = np.where(near, (limits.lower + limits.upper) / 2, start)[self.movable] / limits.unit
        base, dollars = float(limits.base_cost(inputs[None])[0]), limits.unit * limits.price
        output, best, cuts = limits.lower.copy(), None, []
        for point in iterates(program, np.r_[start, np.ones(self.hinged.sum())]):
            output[self.movable] = point.x[:count] * limits.unit
            room = gap * max(abs(base + float(output @ limits.premium)), dollars / 100)
            rounding = _ROUNDING * abs(float(program.cost @ point.x)) * dollars
            if point.residual < 5e-8 and point.gap * dollars < max(room, rounding):
                best = point, output.clip(limits.lower, limits.upper), max(room, rounding)
                cuts.append(self._cut(point, held, used, priced=True))  # the last may be rougher
                if point.gap * dollars < _AIM * room:
                    break
            elif best is None and point.duals.max() > _DIVERGED * np.abs(program.cost).max():
                cut, shortfall = self._cut(point, held, used, priced=False)
                refusal = Outcome(cones.rows.index, cones.responding, cut)
                if (proved := cut.at(inputs)) > 0:
                    return refusal, self.idle[:0]
                if proved + shortfall.sum() > 0 and point.duals.max() > 1e6 * max(self.weight, 1):
                    return refusal, self.idle[shortfall > 0]
        if best is None:
            return None
        point, output, room = best
        response = np.zeros((len(self.space.lines), len(output)))
        response[:, cones.responding] = cones.to_noise @ point.response.T * limits.unit
        policy = self.space.policy(response)
        cut, shortfall = max(cuts, key=lambda found: found[0].at(inputs))
        outcome = Outcome(cones.rows.index, cones.responding, cut, output, policy)
        excess = output @ limits.premium + policy.penalty - cut.at(inputs)
        if excess <= room / 2 or not shortfall.any():
            return (outcome, self.idle[:0]) if excess <= room else None
        return outcome, self.idle[shortfall > 0]

    def _program(self, inputs: Floats, held: Bools, used: Bools) -> Program:
        limits, cones, hinged = self.space.limits, self.cones, self.hinged
        rows, terms, over = cones.rows, self.terms[:, used], -np.eye(hinged.sum())
        fixed = np.where(self.movable, 0, limits.lower)
        right = (rows.right_side(inputs) - rows.output @ fixed)[held] / limits.unit
        output = rows.output[held][:, self.movable]
        none = np.zeros((len(over), output.shape[1]))
        matrix = np.block(
            [
                [output, np.zeros((len(output), len(over))), self.margins[held][:, used]],
                [none, over, terms[hinged]],
                [none, over, 0 * terms[hinged]],
            ]
        )
        penalties = self.weight * np.r_[np.ones(len(over)), terms[~hinged].sum(axis=0)]
        return Program(
            np.r_[limits.premium[self.movable] / limits.price, penalties],
            matrix,
            np.r_[right, self.allowed[hinged], np.zeros(len(over))],
            cones.directions[used][:, cones.responding],
            -self.space.below[cones.lines][:, cones.responding].T,
            cones.sigma / limits.unit,
        )

    def _cut(self, point: Point, held: Bools, used: Bools, priced: bool) -> tuple[Cut, Floats]:
        """The Lagrangian bound of the full program, and what each idle DER takes off it, in $/h.

        It holds for any duals, however rough. Each DER's own two limits stay as constraints, so
        its output and the norm of its response lie in a triangle, and the least is at a corner.
        Unless `priced`, the objective is zero, and the bound is positive only where no plan exists.
        """
        space, limits, cones = self.space, self.space.limits, self.cones
        rows, weight, own = cones.rows, self.weight * priced, limits.der_rows
        duals, charges = np.zeros(len(held)), np.where(self.hinged, 0.0, weight)
        duals[held] = point.duals[: held.sum()]
        duals[own] = 0
        charges[self.hinged] = np.minimum(point.duals[held.sum() :][: self.hinged.sum()], weight)
        charges[~self.terms.any(axis=1)] = 0
        paid = duals @ self.margins + charges @ self.terms  # for each cone's norm

        # Any vector no longer than what a cone is paid bounds its norm from below.
        alone = self.margins[own[: len(limits.ders)]] > 0  # (DER, cone): its own response
        vectors = np.zeros((len(paid), len(cones.sigma)))
        vectors[used] = point.cone_duals
        length = np.maximum(np.linalg.norm(vectors, axis=1), 1e-300)
        vectors *= (np.minimum(paid / length, 1) * ~alone.any(axis=0))[:, None]
        pull = cones.directions.T @ vectors @ cones.to_noise.T
        pull += space.below.T * (cones.to_noise @ point.noise_duals)
        gain = np.linalg.norm(pull, axis=1) - alone @ paid

        reduced = limits.premium * priced / limits.price + duals @ rows.output
        low, high = space.z[own].reshape(2, -1)
        widest = (limits.upper - limits.lower) / (low + high)
        silent = np.minimum(reduced * limits.lower, reduced * limits.upper)
        least = np.minimum(silent, reduced * (limits.lower + low * widest) - gain * widest)
        constant = least.sum() - duals @ rows.room - point.noise_duals @ cones.sigma
        constant -= charges @ self.allowed * limits.unit
        if not priced:  # for what a plan may exceed its limits by
            constant -= limits.tolerance / 10 * duals.sum()
        cut = Cut(float(constant) * limits.price, duals @ rows.inputs * limits.price)
        return cut, (silent - least)[self.idle] * limits.price
