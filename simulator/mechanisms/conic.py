"""Solving the chance-constrained program, and what one solve proves about other loads."""

from dataclasses import dataclass
from functools import lru_cache

import clarabel
import cvxpy as cp
import numpy as np
from scipy import sparse

from simulator.arrays import Floats, Ints
from simulator.errors import DpopfError, listing
from simulator.mechanisms.policy import Policy, PolicySpace
from simulator.mechanisms.programs import chance_program, feed_to_output

_SOLVED = ("Solved", "AlmostSolved")
_INFEASIBLE = "PrimalInfeasible"


@dataclass(frozen=True)
class Cut:
    """A linear function of a step's inputs, from duals that hold whatever the loads."""

    constant: float
    slope: Floats

    def at(self, inputs: Floats) -> Floats:
        return self.constant + inputs @ self.slope


@dataclass(frozen=True)
class Outcome:
    """A plan, and a cut below every step's objective, in $/h over the base cost.

    With no plan the cut is positive only at infeasible loads, or is None if the solver failed.
    """

    rows: Ints  # the limits that the program held in the end
    cut: Cut | None
    output: Floats | None = None
    policy: Policy | None = None


class ConicSolver:
    def __init__(self, space: PolicySpace) -> None:
        self.space = space
        self._compiled = lru_cache(maxsize=32)(lambda rows: _Compiled(space, np.array(rows)))

    def solve(self, inputs: Floats, rows: Ints) -> Outcome:
        """Solve one step, starting from these limits and adding those that it violates."""
        limits = self.space.limits
        while True:
            outcome = self._compiled(tuple(rows.tolist())).solve(inputs)
            if outcome.output is None or outcome.policy is None:
                return outcome
            state = limits.state(outcome.output[None], inputs[None])
            excess = limits.values(state)[0] + outcome.policy.margin - limits.bound
            if excess.max() <= limits.tolerance / 10:
                return outcome
            if not len(more := limits.worst_rows(excess, rows)):
                return outcome if excess.max() <= limits.tolerance else Outcome(rows, None)
            rows = np.union1d(rows, more)

    def explain(self, inputs: Floats, rows: Ints) -> str:
        """Name the limits in conflict, and the customers whose noise presses on them most."""
        space, limits = self.space, self.space.limits
        held = limits.rows(rows)
        program = chance_program(space, held, held.right_side(inputs), elastic=True)
        program.problem.solve(solver=cp.CLARABEL)
        pressure = np.asarray(program.limits.dual_value)
        order = np.argsort(-pressure.round(4), kind="stable")
        conflict = limits.describe(rows[order[pressure[order] > 1e-4]])
        blame = np.abs(np.asarray(program.noise.dual_value)) * space.sigma
        blamed = [k for k in np.argsort(-blame) if blame[k] > 0.02 * blame.sum()]
        names = (repr(limits.feeder.nodes[space.lines[k]]) for k in blamed)
        return (
            f"these limits leave {program.problem.value * limits.unit:.3g} MW too little room for "
            f"the noise: {listing(conflict)}. The customers whose noise weighs most on them: "
            f"{listing(names)}"
        )


class _Compiled:
    """The program over fixed limits, compiled once. Each solve swaps the right-hand side."""

    def __init__(self, space: PolicySpace, index: Ints) -> None:
        self.space, limits = space, space.limits
        self.rows = limits.rows(index)
        self.to_output = feed_to_output(limits)
        marker = np.arange(1.0, len(index) + 1)
        program = chance_program(space, self.rows, marker * limits.unit)
        data, _, _ = program.problem.get_problem_data(cp.CLARABEL)
        dims, columns = data["dims"], data["param_prob"].var_id_to_col
        self.b = np.array(data["b"])
        self.loaded = slice(dims.zero, dims.zero + len(index))
        if not np.allclose(self.b[self.loaded], marker):
            raise DpopfError(f"cvxpy {cp.__version__} orders constraints in a way dpopf cannot use")
        self.output, self.feed = (
            slice(columns[variable.id], columns[variable.id] + variable.size)
            for variable in (program.output, program.feed)
        )
        cones = [clarabel.ZeroConeT(dims.zero), clarabel.NonnegativeConeT(dims.nonneg)]
        cones += [clarabel.SecondOrderConeT(size) for size in dims.soc]
        nothing = sparse.csc_matrix((len(data["c"]),) * 2)
        self.problem = (nothing, data["c"], sparse.csc_matrix(data["A"]), self.b, cones)
        self.effort = int(space.penalty is not None and space.penalty.weight > 10 * limits.price)
        self.solver = clarabel.DefaultSolver(*self.problem, _settings(self.effort))

    def solve(self, inputs: Floats) -> Outcome:
        limits, rows = self.space.limits, self.rows
        self.b[self.loaded] = rows.right_side(inputs) / limits.unit
        self.solver.update(b=self.b)
        solution = self.solver.solve()
        for effort in range(self.effort + 1, 4):
            if str(solution.status) not in (*_SOLVED, _INFEASIBLE):
                solution = clarabel.DefaultSolver(*self.problem, _settings(effort)).solve()
        status = str(solution.status)
        if status not in (*_SOLVED, _INFEASIBLE):
            return Outcome(rows.index, None)

        # Loads enter b alone, so the duals stay feasible and -b·z stays a bound.
        duals = np.array(solution.z)
        slope = duals[self.loaded] @ rows.inputs / limits.unit
        constant = float(-self.b @ duals - slope @ inputs)
        if status == _INFEASIBLE:
            doubt = 1e-7 * float(duals[self.loaded].sum())
            return Outcome(rows.index, Cut(constant - doubt, slope))
        x = np.array(solution.x) * limits.unit
        feed = x[self.feed].reshape(len(self.space.lines), -1)
        dollars = limits.unit * limits.price
        return Outcome(
            rows.index,
            Cut(constant * dollars, slope * dollars),
            np.clip(x[self.output], limits.lower, limits.upper),
            self.space.policy(feed @ self.to_output.T),
        )


def _settings(effort: int) -> clarabel.DefaultSettings:
    """Effort 0 is quick, 1 is precise, and 2 and 3 are for when those fail.

    A penalty of ψ = 1e5 dwarfs the cost, so it starts at 1: the usual eight digits of its
    objective would leave the cost with three.
    """
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.presolve_enable = False  # it would forbid updating b
    settings.max_threads = 1
    settings.iterative_refinement_enable = effort > 0
    if effort in (1, 2):
        settings.tol_gap_abs, settings.tol_gap_rel, settings.tol_feas = 1e-7, 1e-11, 1e-11
    if effort >= 2:
        settings.max_step_fraction = 0.9
    # "Almost solved" must still be good enough to certify other steps.
    settings.reduced_tol_gap_abs, settings.reduced_tol_gap_rel = 1e-5, 1e-8
    settings.reduced_tol_feas = 1e-9 if effort in (1, 2) else 1e-8
    return settings
