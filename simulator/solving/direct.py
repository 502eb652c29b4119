"""Planning with reuse turned off: one solve for each step."""

import cvxpy as cp
import numpy as np

from simulator.arrays import Floats
from simulator.progress import reached
from simulator.solving.conic import ConicSolver
from simulator.solving.limits import Limits
from simulator.solving.outcome import Outcome
from simulator.solving.policy import Mixture
from simulator.solving.programs import DispatchProgram
from simulator.solving.reuse import Plans, relative_gap
from simulator.solving.simplex import unsolved


def solve_dispatch(limits: Limits, inputs: Floats, lower: Floats, upper: Floats) -> Plans:
    rows = limits.rows(np.zeros(0, dtype=int))
    program = DispatchProgram(limits, rows, lower, upper)
    output = np.zeros((len(inputs), len(limits.ders)))
    for step, given in enumerate(inputs):
        reached(step)
        while True:
            program.right_side.value = np.r_[rows.right_side(given) / limits.unit, 0]
            program.problem.solve(solver=cp.HIGHS, warm_start=False)
            if program.output.value is None:
                raise unsolved()
            output[step] = np.clip(program.output.value[:-1] * limits.unit, lower, upper)
            excess = limits.values(limits.state(output[step, None], given[None]))[0] - limits.bound
            if not len(more := limits.worst_rows(excess, rows.index)):
                break
            rows = limits.rows(np.union1d(rows.index, more))
            program = DispatchProgram(limits, rows, lower, upper)
    feasible = limits.violation(limits.state(output, inputs)) == 0
    return Plans(
        output, feasible, limits.cost(output, inputs), np.zeros(len(inputs)), [], len(inputs)
    )


def solve_policies(solver: ConicSolver, inputs: Floats, outcome: Outcome) -> Plans:
    limits = solver.space.limits
    output = np.zeros((len(inputs), len(limits.ders)))
    feasible, excess = np.zeros(len(inputs), dtype=bool), np.zeros(len(inputs))
    mixtures = []
    for step, given in enumerate(inputs):
        reached(step)
        outcome = solver.solve(given, outcome.rows, outcome.responding)
        if outcome.output is not None and outcome.policy is not None and outcome.cut is not None:
            output[step], feasible[step] = outcome.output, True
            objective = outcome.output @ limits.premium + outcome.policy.penalty
            excess[step] = objective - outcome.cut.at(given)
            mixtures.append(Mixture(np.array([step]), (outcome.policy,), np.ones((1, 1))))
    cost = limits.cost(output, inputs)
    return Plans(output, feasible, cost, relative_gap(limits, excess, cost), mixtures, len(inputs))
