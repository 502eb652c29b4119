"""Plain statements of the programs: every limit and every cone, solved afresh at each step.

They share nothing with simulator.mechanisms, so the tests use them as oracles too.
"""

import cvxpy as cp
import numpy as np
from scipy import sparse
from scipy.stats import norm

from simulator.grid.feeder import Feeder

ANGLES = np.radians(np.arange(15, 360, 30))


class PlainProgram:
    """One sparse, parametrised cvxpy problem: the paper's (5), or its (1) if `sigma` is None.

    `psi` and `theta` add the penalties of (6) and (9). `reserve_p` and `reserve_q` narrow the
    DERs' ranges, as masking does. All are (node,) or scalars, in MW.
    """

    def __init__(
        self,
        feeder: Feeder,
        sigma: np.ndarray | None = None,
        psi: float = 0.0,
        theta: float = 0.0,
        reserve_p: np.ndarray | float = 0.0,
        reserve_q: np.ndarray | float = 0.0,
    ) -> None:
        count = len(feeder.nodes)
        fed, parent = np.arange(1, count), feeder.parent[1:]
        children = sparse.csr_array((np.ones(count - 1), (parent, fed - 1)), (count, count - 1))
        into = sparse.eye_array(count, count - 1, k=-1).tocsr()
        upstream = sparse.diags_array(feeder.tap**-2.0) @ children.T
        r, x, tan_phi = (
            sparse.diags_array(v) for v in (feeder.resistance, feeder.reactance, feeder.tan_phi[1:])
        )

        def grid(columns: int, load_p: object, load_q: object, root: float) -> tuple:
            gp, gq, u = (cp.Variable((count, columns)) for _ in range(3))
            fp, fq = (cp.Variable((count - 1, columns)) for _ in range(2))
            constraints.extend(
                [
                    gp + (into - children) @ fp == load_p,
                    gq + (into - children) @ fq == load_q,
                    gq[1:] == tan_phi @ gp[1:],
                    u[0] == root,
                    u[1:] == upstream @ u - 2 * (r @ fp + x @ fq),
                ]
            )
            return gp, gq, fp, fq, u[1:]

        def limits(
            gp: cp.Expression,
            gq: cp.Expression,
            fp: cp.Expression,
            fq: cp.Expression,
            u: cp.Expression,
        ) -> list:
            """Each (left side, bound, η)."""
            side = np.cos(np.radians(15)) * feeder.rating
            return [
                (gp, feeder.p_max - reserve_p, 0.01),
                (-gp, -feeder.p_min - reserve_p, 0.01),
                (gq, feeder.q_max - reserve_q, 0.01),
                (-gq, -feeder.q_min - reserve_q, 0.01),
                (u, feeder.v_max[1:] ** 2, 0.02),
                (-u, -(feeder.v_min[1:] ** 2), 0.02),
                *((np.cos(a) * fp + np.sin(a) * fq, side, 0.10) for a in ANGLES),
            ]

        constraints: list[cp.Constraint] = []
        self.load_p, self.load_q = cp.Parameter((count, 1)), cp.Parameter((count, 1))
        shunt_p, shunt_q = feeder.shunt_p[:, None], feeder.shunt_q[:, None]
        self.feeder, self.price, self.sun = feeder, cp.Parameter(), cp.Parameter((count, 1))
        drawn_p = self.load_p + shunt_p
        if feeder.curtailable:
            curtailed = cp.Variable((count, 1), nonneg=True)
            constraints.append(curtailed <= self.sun)
            drawn_p = drawn_p + curtailed
        mean = grid(1, drawn_p, self.load_q + shunt_q, feeder.root_voltage**2)

        def cost(gp: cp.Expression) -> cp.Expression:
            return feeder.cost[1:] @ gp[1:] + self.price * gp[0]

        objective = cost(mean[0])[0]
        spreads = [None] * len(limits(*mean))
        if sigma is not None:
            noisy = np.flatnonzero(sigma)
            response = grid(len(noisy), 0, 0, 0)
            constraints.append(response[2][noisy - 1, np.arange(len(noisy))] == sigma[noisy])
            spreads = [left for left, _, _ in limits(*response)]
            if psi:
                objective = objective + psi * cp.sum(cp.norm(response[2], axis=1))
            if theta:
                factor = norm.pdf(norm.isf(0.1)) / 0.1
                objective = objective + theta * factor * cp.norm(cost(response[0]))
        for (left, bound, eta), spread in zip(limits(*mean), spreads, strict=True):
            if len(rows := np.flatnonzero(np.isfinite(bound))):
                margin = 0 if spread is None else norm.isf(eta) * cp.norm(spread[rows], axis=1)
                constraints.append(left[rows, 0] + margin <= bound[rows])
        self.solver = cp.HIGHS if sigma is None else cp.CLARABEL
        self.problem = cp.Problem(cp.Minimize(objective), constraints)

    def solve(
        self,
        load_p: np.ndarray,
        load_q: np.ndarray,
        price: float | None = None,
        solar_p: np.ndarray | float = 0.0,
        **options: object,
    ) -> float:
        """The optimal objective in $/h, or infinity if there is no plan."""
        curtailable = np.isin(np.arange(len(load_p)), self.feeder.curtailable)
        self.load_p.value, self.load_q.value = load_p[:, None], load_q[:, None]
        self.price.value = self.feeder.cost[0] if price is None else price
        self.sun.value = np.where(curtailable, solar_p, 0.0)[:, None]
        return float(self.problem.solve(solver=self.solver, **options))
