"""Solving the chance-constrained program for one step, and saying why it has no solution."""

import warnings
from dataclasses import replace
from functools import lru_cache

import cvxpy as cp
import numpy as np

from simulator.arrays import Floats, Ints
from simulator.errors import listing
from simulator.solving.compiled import Compiled
from simulator.solving.outcome import Outcome
from simulator.solving.policy import PolicySpace
from simulator.solving.programs import chance_program


class ConicSolver:
    """Solves the full program by way of a small one.

    Most limits are slack and, on a large feeder, most DERs are best left out of the noise. So a
    limit is added once it is violated, and a DER once the duals show that it would help.
    """

    def __init__(self, space: PolicySpace) -> None:
        self.space = space
        self._compiled = lru_cache(maxsize=32)(
            lambda rows, responding: Compiled(space, np.array(rows), np.array(responding))
        )

    def first_solve(self, inputs: Floats) -> Outcome:
        """Solve from nothing. The outcome keeps only the DERs that proved useful."""
        space, limits = self.space, self.space.limits
        spread_priced = space.penalty is not None and len(space.penalty.functions) > 1
        if space.published or spread_priced:
            return self.solve(inputs, limits.der_rows, np.arange(len(limits.ders)))
        movable = np.flatnonzero(limits.upper > limits.lower)
        nodes = limits.ders[movable]
        needed = movable[limits.feeder.below(nodes, nodes).sum(axis=1) == 1]
        outcome = self.solve(inputs, limits.der_rows, needed)
        if outcome.policy is None:
            return outcome
        size = np.linalg.norm(outcome.policy.output, axis=0)
        return replace(
            outcome, responding=np.union1d(needed, np.flatnonzero(size > limits.tolerance))
        )

    def solve(
        self, inputs: Floats, rows: Ints, responding: Ints, likely: Ints | None = None
    ) -> Outcome:
        """Solve one step, starting from these limits and responding DERs.

        Given the limits `likely` to bind, the solver is spared the rest until they are violated.
        """
        limits = self.space.limits
        held = rows if likely is None else np.union1d(likely, limits.der_rows)
        while True:
            compiled = self._compiled(tuple(rows.tolist()), tuple(responding.tolist()))
            outcome, helpful = compiled.solve(inputs, np.isin(rows, held))
            more, worst = np.setdiff1d(rows, held) if outcome.cut is None else rows[:0], 0.0
            if outcome.output is not None and outcome.policy is not None:
                state = limits.state(outcome.output[None], inputs[None])
                excess = limits.values(state)[0] + outcome.policy.margin - limits.bound
                if (worst := excess.max()) > limits.tolerance / 10:
                    more = limits.rows(limits.worst_rows(excess, held)).unalike()
            if not len(more) and not len(helpful):
                return outcome if worst <= limits.tolerance else Outcome(rows, responding, None)
            rows, held = np.union1d(rows, more), np.union1d(held, more)
            responding = np.union1d(responding, helpful)

    def explain(self, inputs: Floats, failed: Outcome) -> str:
        """Name the limits in conflict, and the customers whose noise presses on them most."""
        space, limits, rows = self.space, self.space.limits, failed.rows
        held = limits.rows(rows)
        program = chance_program(space, held, failed.responding, held.right_side(inputs), True)
        with warnings.catch_warnings(action="ignore"):  # a rough answer names the same limits
            program.problem.solve(solver=cp.CLARABEL)
        pressure = np.asarray(program.limits.dual_value)
        # The DERs' own limits are the most numerous, so they come last.
        order = np.lexsort((-pressure.round(4), np.isin(rows, limits.der_rows)))
        conflict = limits.describe(rows[order[pressure[order] > 1e-4]])
        blame = np.abs(program.to_noise @ np.atleast_1d(program.noise.dual_value)) * space.sigma
        blamed = [k for k in np.argsort(-blame) if blame[k] > 0.1 * blame.max()]
        names = (repr(limits.feeder.nodes[space.lines[k]]) for k in blamed)
        return (
            f"these limits leave {program.problem.value * limits.unit:.3g} MW too little room for "
            f"the noise: {listing(conflict, 5)}. The customers whose noise weighs most on them: "
            f"{listing(names)}"
        )
