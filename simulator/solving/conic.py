"""Solving the chance-constrained program for one step, and saying why it has no solution."""

import warnings
from dataclasses import replace
from functools import cached_property, lru_cache

import cvxpy as cp
import numpy as np

from simulator.arrays import Bools, Floats, Ints
from simulator.errors import listing
from simulator.solving.compiled import Compiled
from simulator.solving.cones import find_cones
from simulator.solving.outcome import Outcome
from simulator.solving.policy import PolicySpace
from simulator.solving.programs import chance_program
from simulator.solving.structured import Structured

_LARGE = 600  # cones times noises, from where Clarabel is the slower
_PER_DER = 4  # or this many for each DER, since every DER widens the structured method's matrix
_KEPT_ENTRIES = 300_000  # programs that are kept, times DERs squared
_PRECISE = 1e-7


class _Program:
    """One choice of limits and DERs. Clarabel takes it if it is small, or if nothing was proved."""

    def __init__(self, space: PolicySpace, rows: Ints, responding: Ints) -> None:
        self.space = space
        self.cones = cones = find_cones(space, space.limits.rows(rows), responding, space.penalty)
        size = len(cones.directions) * len(cones.sigma)
        large = size >= max(_LARGE, _PER_DER * len(space.limits.ders)) and not space.published
        self.structured = Structured(space, cones) if large else None

    @cached_property
    def compiled(self) -> Compiled:
        return Compiled(self.space, self.cones)

    def solve(self, inputs: Floats, held: Bools, gap: float) -> tuple[Outcome, Ints]:
        found = self.structured and self.structured.solve(inputs, held, gap)
        return found or self.compiled.solve(inputs, held)


class ConicSolver:
    """Solves the full program by way of a small one.

    Most limits are slack and, on a large feeder, most DERs are best left out of the noise. So a
    limit is added once it is violated, and a DER once the duals show that it would help.
    """

    def __init__(self, space: PolicySpace) -> None:
        self.space = space
        self._program = lru_cache(
            maxsize=int(np.clip(_KEPT_ENTRIES / (len(space.limits.ders) + 1) ** 2, 4, 256))
        )(lambda rows, responding: _Program(space, np.array(rows), np.array(responding)))

    def first_solve(self, inputs: Floats) -> Outcome:
        """Solve from nothing. The outcome keeps only the DERs that proved useful."""
        space, limits = self.space, self.space.limits
        spread_priced = space.penalty is not None and len(space.penalty.functions) > 1
        movable = np.flatnonzero(limits.upper > limits.lower)
        if space.published or spread_priced:
            responding = np.arange(len(limits.ders)) if space.published else movable
            return self.solve(inputs, limits.der_rows, responding)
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
        self,
        inputs: Floats,
        rows: Ints,
        responding: Ints,
        likely: Ints | None = None,
        gap: float = _PRECISE,
    ) -> Outcome:
        """Solve one step, starting from these limits and responding DERs.

        Given the limits `likely` to bind, the solver is spared the rest until they are violated.
        """
        limits = self.space.limits
        held = rows if likely is None else np.union1d(likely, limits.der_rows)
        while True:
            program = self._program(tuple(rows.tolist()), tuple(responding.tolist()))
            holding = np.zeros(len(limits.bound), dtype=bool)
            holding[held] = True
            outcome, helpful = program.solve(inputs, holding[rows], gap)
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
        cones = find_cones(space, held, failed.responding, None)
        program = chance_program(space, cones, held.right_side(inputs), True)
        with warnings.catch_warnings(action="ignore"):  # a rough answer names the same limits
            program.problem.solve(solver=cp.CLARABEL)
        pressure = np.asarray(program.limits.dual_value)
        # The DERs' own limits are the most numerous, so they come last.
        order = np.lexsort((-pressure.round(4), np.isin(rows, limits.der_rows)))
        conflict = limits.describe(rows[order[pressure[order] > 1e-4]])
        blame = np.abs(cones.to_noise @ np.atleast_1d(program.noise.dual_value)) * space.sigma
        blamed = [k for k in np.argsort(-blame) if blame[k] > 0.1 * blame.max()]
        names = (repr(limits.feeder.nodes[space.lines[k]]) for k in blamed)
        return (
            f"these limits leave {program.problem.value * limits.unit:.3g} MW too little room for "
            f"the noise: {listing(conflict, 5)}. The customers whose noise weighs most on them: "
            f"{listing(names)}"
        )
