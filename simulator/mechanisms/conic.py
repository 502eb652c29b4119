"""Solving the chance-constrained program, and what one solve proves about other loads."""

import warnings
from dataclasses import dataclass, replace
from functools import lru_cache

import clarabel
import cvxpy as cp
import numpy as np
from scipy import sparse

from simulator.arrays import Floats, Ints
from simulator.errors import DpopfError, listing
from simulator.mechanisms.policy import Policy, PolicySpace
from simulator.mechanisms.programs import chance_program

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
    responding: Ints  # the DERs that it let answer the noise
    cut: Cut | None
    output: Floats | None = None
    policy: Policy | None = None


class ConicSolver:
    """Solves the full program by way of a small one.

    Most limits are slack and, on a large feeder, most DERs are best left out of the noise. So a
    limit is added once it is violated, and a DER once the duals show that it would help.
    """

    def __init__(self, space: PolicySpace) -> None:
        self.space = space
        self._compiled = lru_cache(maxsize=32)(
            lambda rows, responding: _Compiled(space, np.array(rows), np.array(responding))
        )

    def first_solve(self, inputs: Floats) -> Outcome:
        """Solve from nothing. The outcome keeps only the DERs that proved useful."""
        space, limits = self.space, self.space.limits
        spread_priced = space.penalty is not None and len(space.penalty.functions) > 1
        if space.published or spread_priced:
            return self.solve(inputs, limits.der_rows, np.arange(len(limits.ders)))
        movable = np.flatnonzero(limits.upper > limits.lower)
        nodes = limits.ders[movable]
        needed = movable[limits.grid.subtree[nodes][:, nodes].sum(axis=1) == 1]
        outcome = self.solve(inputs, limits.der_rows, needed)
        if outcome.policy is None:
            return outcome
        size = np.linalg.norm(outcome.policy.output, axis=0)
        return replace(
            outcome, responding=np.union1d(needed, np.flatnonzero(size > limits.tolerance))
        )

    def solve(self, inputs: Floats, rows: Ints, responding: Ints) -> Outcome:
        """Solve one step, starting from these limits and responding DERs."""
        limits = self.space.limits
        while True:
            compiled = self._compiled(tuple(rows.tolist()), tuple(responding.tolist()))
            outcome, helpful = compiled.solve(inputs)
            more, worst = rows[:0], 0.0
            if outcome.output is not None and outcome.policy is not None:
                state = limits.state(outcome.output[None], inputs[None])
                excess = limits.values(state)[0] + outcome.policy.margin - limits.bound
                if (worst := excess.max()) > limits.tolerance / 10:
                    more = limits.worst_rows(excess, rows)
            if not len(more) and not len(helpful):
                return outcome if worst <= limits.tolerance else Outcome(rows, responding, None)
            rows, responding = np.union1d(rows, more), np.union1d(responding, helpful)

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


class _Compiled:
    """The program for fixed limits and DERs, compiled once. Each solve swaps the right side."""

    def __init__(self, space: PolicySpace, index: Ints, responding: Ints) -> None:
        self.space, self.responding, limits = space, responding, space.limits
        self.rows = limits.rows(index)
        self.idle = np.setdiff1d(np.arange(len(limits.ders)), responding)
        marker = np.arange(1.0, len(index) + 1)
        self.program = program = chance_program(space, self.rows, responding, marker * limits.unit)
        data, _, _ = program.problem.get_problem_data(cp.CLARABEL)
        dims, columns = data["dims"], data["param_prob"].var_id_to_col
        self.b = np.array(data["b"])
        self.loaded = slice(dims.zero, dims.zero + len(index))
        if not np.allclose(self.b[self.loaded], marker) or (self.b[: dims.zero] <= 0).any():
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

    def solve(self, inputs: Floats) -> tuple[Outcome, Ints]:
        """The outcome, and the idle DERs that would improve on it."""
        limits, rows, program = self.space.limits, self.rows, self.program
        self.b[self.loaded] = rows.right_side(inputs) / limits.unit
        self.solver.update(b=self.b)
        solution = self.solver.solve()
        for effort in (1, 2, 3, 0):
            if str(solution.status) not in (*_SOLVED, _INFEASIBLE):
                solution = clarabel.DefaultSolver(*self.problem, _settings(effort)).solve()
        if (status := str(solution.status)) not in (*_SOLVED, _INFEASIBLE):
            return Outcome(rows.index, self.responding, None), self.idle

        # Loads enter b alone, so the duals stay feasible and -b·z stays a bound.
        duals = np.array(solution.z)
        shortfall = self._shortfall(duals)
        bound = float(-self.b @ duals - shortfall.sum())
        slope = duals[self.loaded] @ rows.inputs / limits.unit
        if status == _INFEASIBLE:
            bound -= 1e-7 * float(duals[self.loaded].sum())  # for the solver's last digits
            cut = Cut(bound - float(slope @ inputs), slope)
            return Outcome(rows.index, self.responding, cut), self.idle[
                (shortfall > 0) & (bound <= 0)
            ]
        x = np.array(solution.x) * limits.unit
        feed = program.to_noise @ x[self.feed].reshape(-1, len(self.responding))
        dollars = limits.unit * limits.price
        outcome = Outcome(
            rows.index,
            self.responding,
            Cut((bound - float(slope @ inputs)) * dollars, slope * dollars),
            np.clip(x[self.output], limits.lower, limits.upper),
            self.space.policy(feed @ program.to_output.T),
        )
        return outcome, self.idle[shortfall > 1e-8]

    def _shortfall(self, duals: Floats) -> Floats:
        """What each idle DER takes off the bound, once the duals are made to hold for it too.

        A response would gain the norm of its gradient, and pay z times the duals of the DER's two
        limits. If that is too little, both duals are raised, at the price of the DER's range.
        """
        space, limits, program, idle = self.space, self.space.limits, self.program, self.idle
        if not len(idle):
            return np.zeros(0)
        groups = self.loaded.start
        cones = duals[len(duals) - len(program.cones) * (groups + 1) :].reshape(-1, groups + 1)
        gradient = program.cones[:, idle].T @ cones[:, 1:] @ program.to_noise.T
        gradient += space.below[:, idle].T * (program.to_noise @ duals[:groups])
        paid = duals[self.loaded][: 2 * len(limits.ders)].reshape(2, -1).sum(axis=0)[idle]
        lacking = np.maximum(np.linalg.norm(gradient, axis=1) / space.z[0] - paid, 0)
        return lacking / 2 * (limits.upper - limits.lower)[idle] / limits.unit


def _settings(effort: int) -> clarabel.DefaultSettings:
    """Effort 0 is quick, 1 is precise, and 2 and 3 are for when those fail.

    A penalty of ψ = 1e5 dwarfs the cost, so it starts at 1: the usual eight digits of its
    objective would leave the cost with three.
    """
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.presolve_enable = False  # it would forbid updating b
    settings.max_threads = 1
    if effort == 0:
        settings.iterative_refinement_reltol = settings.iterative_refinement_abstol = 1e-9
    if effort in (1, 2):
        settings.tol_gap_abs, settings.tol_gap_rel, settings.tol_feas = 1e-7, 1e-11, 1e-11
    if effort >= 2:
        settings.max_step_fraction = 0.9
    # "Almost solved" must still be good enough to certify other steps.
    settings.reduced_tol_gap_abs, settings.reduced_tol_gap_rel = 1e-5, 1e-8
    settings.reduced_tol_feas = 1e-9 if effort in (1, 2) else 1e-8
    return settings
