"""Solving the chance-constrained program, and saying why it has no solution."""

from dataclasses import replace
from functools import cached_property, lru_cache
from typing import TYPE_CHECKING

import numpy as np

from simulator.arrays import Floats, Ints
from simulator.errors import listing
from simulator.solving.cones import find_cones
from simulator.solving.interior import Point
from simulator.solving.outcome import Outcome
from simulator.solving.policy import PolicySpace
from simulator.solving.proof import Answer
from simulator.solving.structured import Solved, Structured, WarmStart

if TYPE_CHECKING:
    from simulator.solving.compiled import Compiled

_LARGE = 600  # cones times noises, from where Clarabel is the slower even for one step
_PER_DER = 4  # or this many for each DER, since every DER widens the structured method's matrix
_SOON_LARGE = range(50, 150)  # DERs with which a small program is only the first of a few rounds
_KEPT_ENTRIES = 300_000  # programs that are kept, times DERs squared
_PRECISE = 1e-7
_AIM = 0.4  # of the allowed gap: a tighter bound also settles other steps


class _Program:
    """One choice of limits and responding DERs."""

    def __init__(self, space: PolicySpace, rows: Ints, responding: Ints) -> None:
        self.space = space
        self.cones = cones = find_cones(space, space.limits.rows(rows), responding)
        size = len(cones.directions) * len(cones.sigma)
        ders = len(space.limits.ders)
        self.large = size >= max(_LARGE, _PER_DER * ders) or ders in _SOON_LARGE

    @cached_property
    def structured(self) -> Structured:
        return Structured(self.space, self.cones)

    @cached_property
    def compiled(self) -> "Compiled":
        from simulator.solving.compiled import Compiled  # cvxpy is slow to import

        return Compiled(self.space, self.cones)

    def solve(
        self, inputs: Floats, price: Floats, gap: float | None, starts: list[Solved | None]
    ) -> tuple[list[Answer | None], Point | None]:
        """The answers, and the structured method's points. Each step starts near its own.

        Clarabel takes what needs its precision and is small, and whatever is left unproved.
        """
        answers: list[Answer | None] = [None] * len(inputs)
        points, precise = None, gap is None or self.space.stiff
        if not self.space.published and (self.large or not precise):
            program, accuracy = self.structured, (gap or _PRECISE, _AIM)
            near = [
                (np.flatnonzero([other is start for other in starts]), point)
                for start in dict.fromkeys(starts)
                if start and (point := start.on(program))
            ]
            answers, points = program.solve(inputs, price, *accuracy, near)
            for step in [k for k, answer in enumerate(answers) if starts[k] and not answer]:
                alone = np.array([step])
                (answers[step],), points[alone] = program.solve(
                    inputs[alone], price[alone], *accuracy, []
                )
        for step in [k for k, answer in enumerate(answers) if not answer]:
            answers[step] = self.compiled.solve(inputs[step], price[step])
        return answers, points


class ConicSolver:
    """Solves the full program by way of a small one.

    Most limits are slack and, on a large feeder, most DERs are best left out of the noise. So a
    limit is added once it is violated, and a DER once the duals show that it would help.
    """

    def __init__(self, space: PolicySpace) -> None:
        self.space = space
        self._programs = lru_cache(
            maxsize=int(np.clip(_KEPT_ENTRIES / (len(space.limits.ders) + 1) ** 2, 4, 64))
        )(lambda rows, responding: _Program(space, np.array(rows), np.array(responding)))

    def program(self, rows: Ints, responding: Ints) -> _Program:
        return self._programs(tuple(rows.tolist()), tuple(responding.tolist()))

    def first_solve(self, inputs: Floats, price: float) -> Outcome:
        """Solve from nothing. The outcome keeps only the DERs that proved useful."""
        space, limits = self.space, self.space.limits
        spread_priced = space.penalty is not None and len(space.penalty.functions) > 1
        movable = np.flatnonzero(limits.upper > limits.lower)
        if space.published or spread_priced:
            responding = np.arange(limits.solar.start) if space.published else movable
            return self.solve(inputs, price, limits.der_rows, responding)
        nodes = limits.ders[movable]
        needed = movable[limits.feeder.below(nodes, nodes).sum(axis=1) == 1]
        outcome = self.solve(inputs, price, limits.der_rows, needed)
        if outcome.policy is None:
            return outcome
        size = np.linalg.norm(outcome.policy.output, axis=0)
        return replace(
            outcome, responding=np.union1d(needed, np.flatnonzero(size > limits.tolerance))
        )

    def solve(self, inputs: Floats, price: float, rows: Ints, responding: Ints) -> Outcome:
        """Solve one step precisely, starting from these limits and responding DERs."""
        return self.solve_many(inputs[None], np.array([price]), rows, responding)[0]

    def solve_many(
        self,
        inputs: Floats,
        price: Floats,
        rows: Ints,
        responding: Ints,
        gap: float | None = None,
        warm: WarmStart | None = None,
    ) -> list[Outcome]:
        """Solve some steps within a gap, or precisely if it is None.

        The program grows by what the first unsolved step lacks, so no step depends on a later one.
        """
        outcomes: dict[int, Outcome] = {}
        lacking: dict[int, tuple[Ints, Ints]] = {}
        steps = list(range(len(inputs)))
        starts = dict.fromkeys(steps, warm.mean if warm else None)
        while steps:
            program = self.program(rows, responding)
            answers, points = program.solve(
                inputs[steps], price[steps], gap, [starts[step] for step in steps]
            )
            checked = self._check(answers, inputs[steps], rows, responding)
            for step, answer, (outcome, broken) in zip(steps, answers, checked, strict=True):
                outcomes[step] = outcome
                lacking.pop(step, None)
                if answer is not None and (len(broken) or len(answer.helpful)):
                    lacking[step] = broken, answer.helpful
            planned = [
                k for k, answer in enumerate(answers) if answer and answer.output is not None
            ]
            if warm and points and planned:
                starts |= {steps[k]: Solved(program.structured, points, k) for k in planned}
                warm.add(program.structured, points[np.array(planned)])
            if lacking:
                broken, helpful = lacking[min(lacking)]
                rows, responding = np.union1d(rows, broken), np.union1d(responding, helpful)
            steps = [
                step
                for step, (broken, helpful) in sorted(lacking.items())
                if set(broken).issubset(rows) and set(helpful).issubset(responding)
            ]
        return [outcomes[step] for step in range(len(inputs))]

    def _check(
        self, answers: list[Answer | None], inputs: Floats, rows: Ints, responding: Ints
    ) -> list[tuple[Outcome, Ints]]:
        """Each answer's outcome, and the limits beyond `rows` that its plan breaks."""
        space, limits = self.space, self.space.limits
        checked = [(Outcome(rows, responding, a.cut if a else None), rows[:0]) for a in answers]
        plans = {k: a for k, a in enumerate(answers) if a is not None and a.output is not None}
        if not plans:
            return checked
        policies = space.policies(space.exact(np.array([a.response for a in plans.values()])))
        output = np.array([answer.output for answer in plans.values()])
        excesses = limits.values(limits.state(output, inputs[list(plans)])) - limits.bound
        for (k, answer), policy, excess in zip(plans.items(), policies, excesses, strict=True):
            excess += policy.margin
            outcome = Outcome(rows, responding, answer.cut, answer.output, policy, -excess[rows])
            worst, broken = excess.max(), rows[:0]
            if worst > limits.tolerance / 10:
                broken = limits.rows(limits.worst_rows(excess, rows)).unalike()
            checked[k] = (
                outcome if worst <= limits.tolerance else Outcome(rows, responding, None),
                broken,
            )
        return checked

    def explain(self, inputs: Floats, failed: Outcome) -> str:
        """Name the limits in conflict, and the customers whose noise presses on them most."""
        space, limits, rows = self.space, self.space.limits, failed.rows
        program = self.program(rows, failed.responding)
        if (duals := program.compiled.least_breach(inputs)) is None:
            return "the solver could not find one"
        pressure, breach = duals.limits[0], program.compiled.elastic.problem.value * limits.unit
        # The DERs' own limits are the most numerous, so they come last.
        order = np.lexsort((-pressure.round(4), np.isin(rows, limits.der_rows)))
        conflict = limits.describe(rows[order[pressure[order] > 1e-4]])
        weight = np.abs(program.cones.to_noise @ duals.noise[0]) * space.sigma
        heaviest = [k for k in np.argsort(-weight) if weight[k] > 0.1 * weight.max()]
        names = (repr(limits.feeder.nodes[space.lines[k]]) for k in heaviest)
        return (
            f"these limits leave {breach:.3g} MW too little room for the noise: "
            f"{listing(conflict, 5)}. The customers whose noise weighs most on them: "
            f"{listing(names)}"
        )
