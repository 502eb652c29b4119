"""A chance-constrained program that cvxpy compiles once and Clarabel solves, one step at a time."""

from functools import cached_property

import cvxpy as cp
import numpy as np

from simulator.arrays import Floats
from simulator.solving.cones import Cones
from simulator.solving.policy import PolicySpace
from simulator.solving.programs import ChanceProgram, chance_program, solve_quietly
from simulator.solving.proof import Answer, Duals, prove

# "Almost solved" must still be good enough to certify other steps.
_USUAL = {"reduced_tol_gap_abs": 1e-5, "reduced_tol_gap_rel": 1e-8, "reduced_tol_feas": 1e-8}
_PRECISE = _USUAL | {"tol_gap_abs": 1e-7, "tol_gap_rel": 1e-11, "tol_feas": 1e-11}
_PRECISE |= {"reduced_tol_feas": 1e-9}
_CAUTIOUS = {"max_step_fraction": 0.9}
_SOLVED = (cp.OPTIMAL, cp.OPTIMAL_INACCURATE)
_HELPFUL = 1e-8  # of a mean load's cost


class Compiled:
    """The program for fixed limits and responding DERs."""

    def __init__(self, space: PolicySpace, cones: Cones) -> None:
        self.space, self.cones = space, cones
        self.program = chance_program(space, cones)
        # Beside a stiff penalty, the usual eight digits of the objective leave the cost with three.
        careful = _PRECISE, _PRECISE | _CAUTIOUS, _USUAL | _CAUTIOUS
        self.efforts = (*careful, _USUAL) if space.stiff else (_USUAL, *careful)

    @cached_property
    def elastic(self) -> ChanceProgram:
        return chance_program(self.space, self.cones, elastic=True)

    def solve(self, inputs: Floats, price: float) -> Answer | None:
        """One step's plan or refusal, or None if Clarabel proves neither."""
        limits, program = self.space.limits, self.program
        program.premium.value = limits.premium(price) / limits.cost_scale
        if not self._solves(program, inputs):
            return self._refusal(inputs, price)
        proof = prove(self.space, self.cones, self._duals(program), np.array([price]))
        helpful = np.flatnonzero(proof.shortfall[0] > _HELPFUL * limits.unit * limits.cost_scale)
        output = np.asarray(program.output.value) * limits.unit
        output = output.clip(limits.lowest(inputs[None])[0], limits.upper)
        response = self.cones.to_noise @ (program.to_output @ program.feed.value).T * limits.unit
        return Answer(proof.cut(0, price), helpful, output, response)

    def least_breach(self, inputs: Floats) -> Duals | None:
        """The duals of the plan that breaks the limits least."""
        return self._duals(self.elastic) if self._solves(self.elastic, inputs) else None

    def _refusal(self, inputs: Floats, price: float) -> Answer | None:
        if (duals := self.least_breach(inputs)) is None:
            return None
        proof = prove(self.space, self.cones, duals, None)
        helpful = np.flatnonzero(proof.shortfall[0] > 0)
        if proof.at(inputs[None])[0] > 0:
            return Answer(proof.cut(0, price), helpful[:0])
        return Answer(proof.cut(0, price), helpful) if len(helpful) else None

    def _solves(self, program: ChanceProgram, inputs: Floats) -> bool:
        program.right_side.value = self.cones.rows.right_side(inputs) / self.space.limits.unit
        for settings in self.efforts:
            status = solve_quietly(program.problem, cp.CLARABEL, max_threads=1, **settings)
            if status in (*_SOLVED, cp.INFEASIBLE):
                break
        return status in _SOLVED

    def _duals(self, program: ChanceProgram) -> Duals:
        cones = self.cones
        terms = (
            np.zeros(len(cones.terms)) if program.allowed is None else program.allowed.dual_value
        )
        return Duals(
            np.reshape(program.limits.dual_value, (1, -1)),
            np.reshape(terms, (1, -1)),
            np.reshape(program.norms.dual_value[1], (1, len(cones.directions), len(cones.sigma))),
            np.reshape(program.noise.dual_value, (1, -1)),
        )
