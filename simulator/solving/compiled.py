"""One compiled chance-constrained program on Clarabel, and what a solve proves of other loads."""

from functools import cache, lru_cache

import clarabel
import cvxpy as cp
import numpy as np
from scipy import sparse

from simulator.arrays import Bools, Floats, Ints
from simulator.errors import DpopfError
from simulator.solving.cones import Cones
from simulator.solving.outcome import Cut, Outcome
from simulator.solving.policy import PolicySpace
from simulator.solving.programs import chance_program

_SOLVED = ("Solved", "AlmostSolved")
_INFEASIBLE = "PrimalInfeasible"


class Compiled:
    """The program for fixed limits and DERs, compiled once. Each solve swaps the right side."""

    def __init__(self, space: PolicySpace, cones: Cones) -> None:
        self.space, self.cones, limits, index = space, cones, space.limits, cones.rows.index
        self.rows, self.responding = cones.rows, cones.responding
        self.idle = np.setdiff1d(np.arange(len(limits.ders)), self.responding)
        self.uses = cones.multiple.toarray() > 0
        marker = np.arange(1.0, len(index) + 1)
        self.program = program = chance_program(space, cones, marker * limits.unit)
        data, _, _ = program.problem.get_problem_data(cp.CLARABEL)
        dims, columns = data["dims"], data["param_prob"].var_id_to_col
        self.b = np.array(data["b"])
        self.loaded = slice(dims.zero, dims.zero + len(index))
        if not np.allclose(self.b[self.loaded], marker) or (self.b[: dims.zero] <= 0).any():
            raise DpopfError(f"cvxpy {cp.__version__} orders constraints in a way dpopf cannot use")
        self.output, self.feed, self.norm = (
            slice(columns[variable.id], columns[variable.id] + variable.size)
            for variable in (program.output, program.feed, program.norm)
        )
        self.cost, self.matrix = data["c"], sparse.csc_array(data["A"]).sorted_indices()
        self.column = np.repeat(np.arange(len(self.cost)), np.diff(self.matrix.indptr))
        self.to_output = program.to_output.T.toarray()
        self.cone_size = dims.zero + 1
        self.first_cone = dims.zero + dims.nonneg
        stiff = space.penalty is not None and space.penalty.weight > 10 * limits.price
        self.efforts = (1, 2, 3, 0) if stiff else (0, 1, 2, 3)

    def _run(self, held: Bools) -> tuple[str, Floats, Floats]:
        """Clarabel's status, x and duals with only the `held` limits and the cones they use."""
        uses = self.uses
        cones = uses[: len(held)][held].any(axis=0) | uses[len(held) :].any(axis=0)
        rows, columns = np.ones(len(self.b), dtype=bool), np.ones(len(self.cost), dtype=bool)
        rows[self.loaded], columns[self.norm] = held, cones
        rows[self.first_cone :] = np.repeat(cones, self.cone_size)
        kinds = [
            clarabel.ZeroConeT(self.loaded.start),
            clarabel.NonnegativeConeT(int(rows[self.loaded.start : self.first_cone].sum())),
            *[clarabel.SecondOrderConeT(self.cone_size)] * int(cones.sum()),
        ]
        kept = rows[self.matrix.indices] & columns[self.column]
        starts = np.append(
            0, np.cumsum(np.bincount(self.column, kept, len(columns))[columns], dtype=np.int32)
        )
        places = np.cumsum(rows, dtype=np.int32)[self.matrix.indices[kept]] - 1
        shape = int(rows.sum()), len(starts) - 1
        matrix = sparse.csc_array((self.matrix.data[kept], places, starts), shape)
        problem = _no_quadratic(shape[1]), self.cost[columns], matrix, self.b[rows], kinds
        for effort in self.efforts:
            solution = clarabel.DefaultSolver(*problem, _settings(effort)).solve()
            if str(solution.status) in (*_SOLVED, _INFEASIBLE):
                break
        x, duals = np.zeros(len(columns)), np.zeros(len(rows))
        x[columns], duals[rows] = solution.x, solution.z
        return str(solution.status), x, duals

    def solve(self, inputs: Floats, held: Bools) -> tuple[Outcome, Ints]:
        """The outcome under the `held` limits, and the idle DERs that would improve on it."""
        limits, rows = self.space.limits, self.rows
        self.b[self.loaded] = rows.right_side(inputs) / limits.unit
        status, x, duals = self._run(held)
        if status not in (*_SOLVED, _INFEASIBLE):
            return Outcome(rows.index, self.responding, None), self.idle

        # Loads enter b alone, so the duals stay feasible and -b·z stays a bound.
        shortfall = self._shortfall(duals)
        bound = float(-self.b @ duals - shortfall.sum())
        slope = duals[self.loaded] @ rows.inputs / limits.unit
        if status == _INFEASIBLE:
            bound -= 1e-7 * float(duals[self.loaded].sum())  # for the solver's last digits
            cut = Cut(bound - float(slope @ inputs), slope)
            return Outcome(rows.index, self.responding, cut), self.idle[
                (shortfall > 0) & (bound <= 0)
            ]
        x = x * limits.unit
        feed = self.cones.to_noise @ x[self.feed].reshape(-1, len(self.responding))
        dollars = limits.unit * limits.price
        outcome = Outcome(
            rows.index,
            self.responding,
            Cut((bound - float(slope @ inputs)) * dollars, slope * dollars),
            np.clip(x[self.output], limits.lower, limits.upper),
            self.space.policy(feed @ self.to_output),
        )
        return outcome, self.idle[shortfall > 1e-8]

    def _shortfall(self, duals: Floats) -> Floats:
        """What each idle DER takes off the bound, once the duals are made to hold for it too.

        A response would gain the norm of its gradient, and pay z times the duals of the DER's two
        limits. If that is too little, both duals are raised, at the price of the DER's range.
        """
        space, limits, idle = self.space, self.space.limits, self.idle
        if not len(idle):
            return np.zeros(0)
        groups, to_noise = self.loaded.start, self.cones.to_noise
        cones = duals[self.first_cone :].reshape(-1, self.cone_size)
        gradient = self.cones.directions[:, idle].T @ cones[:, 1:] @ to_noise.T
        gradient += space.below[:, idle].T * (to_noise @ duals[:groups])
        z = space.z[limits.der_rows].reshape(2, -1)
        paid = (z * duals[self.loaded][limits.der_rows].reshape(2, -1)).sum(axis=0)[idle]
        lacking = np.maximum(np.linalg.norm(gradient, axis=1) - paid, 0) / z.sum(axis=0)[idle]
        return lacking * (limits.upper - limits.lower)[idle] / limits.unit


@lru_cache(maxsize=256)
def _no_quadratic(size: int) -> sparse.csc_array:
    return sparse.csc_array((size, size))


@cache
def _settings(effort: int) -> clarabel.DefaultSettings:
    """Effort 0 is quick, 1 is precise, and 2 and 3 are for when those fail.

    A penalty of ψ = 1e5 dwarfs the cost, so it starts at 1: the usual eight digits of its
    objective would leave the cost with three.
    """
    settings = clarabel.DefaultSettings()
    settings.verbose = False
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
