"""The non-private optimal power flow, the paper's (1). Other mechanisms build on it."""

import numpy as np

from simulator.arrays import Floats, Ints
from simulator.errors import InfeasibleError, listing
from simulator.grid.feeder import Feeder
from simulator.mechanisms.base import Mechanism, Moments, Normals, Protection, Release, Status
from simulator.mechanisms.options import MechanismOptions
from simulator.mechanisms.sampling import sample_moments
from simulator.public_series import PublicSeries
from simulator.solving.limits import Limits
from simulator.solving.reuse import Plans
from simulator.solving.reuse_dispatch import plan_dispatch


class Deterministic(Mechanism):
    def __init__(
        self,
        limits: Limits,
        options: MechanismOptions,
        within: tuple[Floats, Floats] | None = None,
    ) -> None:
        """`within` narrows the DERs' range, (DER,) in MW."""
        self.limits, self.options = limits, options
        self.within = within or (limits.lower, limits.upper)

    def plan(self, inputs: Floats, nearest: bool = True) -> Plans:
        """Unless the `nearest` dispatch is wanted, an infeasible step's output means nothing."""
        if self.options.reuse:
            gap = self.options.gap
            return plan_dispatch(self.limits, inputs, gap, *self.within, nearest=nearest)
        from simulator.solving.direct import solve_dispatch  # cvxpy is slow to import

        return solve_dispatch(self.limits, inputs, *self.within)

    def dispatch(
        self, load_p: Floats, load_q: Floats, public: PublicSeries | None = None
    ) -> Release:
        inputs = np.hstack([load_p, load_q])
        return as_release(self.limits, inputs, self.plan(inputs))

    def release(
        self,
        load_p: Floats,
        load_q: Floats,
        normals: Normals,
        limit: Ints,
        public: PublicSeries | None = None,
    ) -> Release:
        return self.dispatch(load_p, load_q, public)

    def require_plan(
        self, load_p: Floats, load_q: Floats, public: PublicSeries | None = None
    ) -> None:
        if breaches := self.breaches(load_p, load_q, public):
            raise InfeasibleError(
                f"no dispatch is feasible, even with no noise. The nearest one breaks {breaches}. "
                "Widen those limits, or change the DERs or loads."
            )

    def breaches(self, load_p: Floats, load_q: Floats, public: PublicSeries | None = None) -> str:
        """The limits that the nearest dispatch breaks at this one load, or "" if it breaks none."""
        limits, inputs = self.limits, np.hstack([load_p, load_q])
        plans = self.plan(inputs)
        if plans.feasible[0]:
            return ""
        return listing(limits.breaches(limits.state(plans.output, inputs)[0]), 4)

    def moments(
        self, load_p: Floats, load_q: Floats, public: PublicSeries | None = None
    ) -> Moments:
        self.require_plan(load_p, load_q, public)
        return sample_moments(self.limits, self.dispatch(load_p, load_q, public), self.options.tail)


def as_release(
    limits: Limits, inputs: Floats, plans: Plans, output: Floats | None = None
) -> Release:
    """The release of plans with no draws yet. `output`, (step, DER), replaces the planned one."""
    nodes, steps = len(limits.feeder.nodes), len(inputs)
    planned = limits.at_nodes(plans.output)
    output_p = planned.copy() if output is None else limits.at_nodes(output)
    output_q = output_p * limits.feeder.tan_phi
    violation = np.zeros(steps)
    if output is None and not plans.feasible.all():
        broken = ~plans.feasible
        violation[broken] = limits.violation(limits.state(plans.output[broken], inputs[broken]))
    return Release(
        output_p=output_p,
        output_q=output_q,
        drawn_p=inputs[:, :nodes] - output_p,
        drawn_q=inputs[:, nodes : 2 * nodes] - output_q,
        planned_p=planned,
        status=np.where(plans.feasible, Status.RELEASED, Status.NO_PLAN),
        draws=np.zeros(steps, dtype=int),
        expected_cost=plans.cost,
        gap=plans.gap,
        violation=violation,
        floor=np.broadcast_to(1.0, (steps, nodes)),
    )


def build(feeder: Feeder, protection: Protection, options: MechanismOptions) -> Deterministic:
    return Deterministic(Limits(feeder), options)
