"""Planning with reuse turned off: one solve for each step."""

import numpy as np

from simulator.arrays import Floats
from simulator.progress import reached
from simulator.solving.conic import ConicSolver
from simulator.solving.dispatch import plan_dispatch, worth_holding
from simulator.solving.limits import Limits
from simulator.solving.outcome import Outcome, Plans, PolicyPlans
from simulator.solving.policy import Mixtures, Policy
from simulator.solving.programs import DispatchProgram


def solve_dispatch(
    limits: Limits, inputs: Floats, price: Floats, gap: float, within: tuple[Floats, Floats]
) -> Plans:
    """As `plan_dispatch`, which is given any step that HiGHS fails on, and that step alone."""
    program = DispatchProgram(limits, limits.rows(np.zeros(0, dtype=int)), *within)
    output, gaps = np.zeros((len(inputs), len(limits.ders))), np.zeros(len(inputs))
    for step, given in enumerate(inputs):
        reached(step)
        while (found := program.solve(given, price[step])) is not None:
            output[step], held = found, program.rows.index
            excess = limits.values(limits.state(found[None], given[None]))[0] - limits.bound
            wanted, given_up = worth_holding(limits, np.arange(len(excess)), excess[None], held)
            if not len(more := limits.worst_rows(np.where(wanted[0], excess, 0), held)):
                gaps[step] = np.nan if given_up[0] else 0
                break
            program = DispatchProgram(limits, limits.rows(np.union1d(held, more)), *within)
        else:
            alone = plan_dispatch(limits, given[None], price[step, None], gap, within)
            output[step], gaps[step] = alone.output[0], alone.gap[0]
    feasible = limits.violation_at(output, inputs) == 0
    return Plans(output, feasible, limits.cost(output, inputs, price), gaps, len(inputs))


def solve_policies(
    solver: ConicSolver, inputs: Floats, outcome: Outcome, price: Floats | None = None
) -> PolicyPlans:
    """Each step starts from the limits and DERs of the last, and the first from `outcome`'s."""
    limits, steps = solver.space.limits, len(inputs)
    price = limits.prices(steps) if price is None else price
    output, excess, index = np.zeros((steps, len(limits.ders))), np.zeros(steps), np.full(steps, -1)
    parts: list[tuple[Policy, ...]] = []
    for step, given in enumerate(inputs):
        reached(step)
        outcome = solver.solve(given, price[step], outcome.rows, outcome.responding)
        if outcome.output is not None and outcome.policy is not None and outcome.cut is not None:
            output[step], index[step] = outcome.output, len(parts)
            objective = outcome.output @ limits.premium(price[step]) + outcome.policy.penalty
            excess[step] = np.maximum(objective - outcome.cut.at(given), 0)
            parts.append((outcome.policy,))
    cost, mixtures = limits.cost(output, inputs, price), Mixtures(parts, index, np.ones((steps, 1)))
    return PolicyPlans(output, index >= 0, cost, excess / limits.gap_scale(cost), steps, mixtures)
