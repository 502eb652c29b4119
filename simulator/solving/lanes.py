"""A lane solves chance-constrained steps in order, and learns from each what the next may need."""

import numpy as np

from simulator.arrays import Floats, Ints
from simulator.solving.conic import ConicSolver
from simulator.solving.outcome import Outcome
from simulator.solving.structured import WarmStart

_RECENT = 64, 300_000  # solves whose needs a program keeps: at least, and times its size
_NEARLY_BINDING = 0.01  # of a mean load

Wave = tuple[Floats, Floats]  # some steps' inputs and prices


class Lane:
    """Solves waves of steps, each on the limits and responding DERs that recent ones needed."""

    def __init__(self, solver: ConicSolver, rows: Ints, responding: Ints, gap: float) -> None:
        self.solver, self.rows, self.responding, self.gap = solver, rows, responding, gap
        self.limits, self.warm, self.solves = solver.space.limits, WarmStart(), 0
        # The number of the last solve that needed each.
        self._row_needed = np.full(len(self.limits.bound), -np.inf)
        self._der_needed = np.full(len(self.limits.ders), -np.inf)
        self._row_needed[rows] = self._der_needed[responding] = 0

    @property
    def size(self) -> int:
        """About the cones times the noises of the next solve."""
        responding = len(self.responding)
        return responding * (responding + len(self.rows) - len(self.limits.der_rows))

    def solve(self, wave: Wave) -> list[Outcome]:
        outcomes = self.solver.solve_many(*wave, self.rows, self.responding, self.gap, self.warm)
        for outcome in outcomes:
            rows, responding = outcome.rows, outcome.responding
            if outcome.policy is not None and outcome.slack is not None:
                rows = rows[outcome.slack < _NEARLY_BINDING * self.limits.unit]
                if not self.solver.space.published:
                    responding = np.flatnonzero(outcome.policy.responds)
            self.solves += 1
            self._row_needed[rows] = self._der_needed[responding] = self.solves
        since = self.solves - max(_RECENT[0], _RECENT[1] // self.size)
        self.rows = np.union1d(self.limits.der_rows, np.flatnonzero(self._row_needed > since))
        self.responding = np.flatnonzero(self._der_needed > since)
        return outcomes

    def solve_all(self, waves: list[Wave]) -> list[Outcome]:
        return [outcome for wave in waves for outcome in self.solve(wave)]
