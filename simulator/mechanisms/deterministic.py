"""The non-private optimal power flow, the paper's (1). Other mechanisms build on it."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from simulator.arrays import Floats, Ints
from simulator.errors import InfeasibleError, listing
from simulator.grid.feeder import Feeder
from simulator.mechanisms.base import (
    Linearisation,
    Mechanism,
    Moments,
    Normals,
    Protection,
    Release,
    Status,
)
from simulator.mechanisms.options import MechanismOptions
from simulator.mechanisms.sampling import sample_moments
from simulator.public_series import PublicSeries
from simulator.solving.dispatch import plan_dispatch, usual_limits
from simulator.solving.limits import Limits
from simulator.solving.outcome import Plans

_LONG_BATCH = 128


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

    def plan(self, inputs: Floats, price: Floats | None = None, nearest: bool = True) -> Plans:
        """Unless the `nearest` dispatch is wanted, an infeasible step's output means nothing."""
        price = self.limits.prices(len(inputs)) if price is None else price
        given = self.limits, inputs, price, self.options.gap, self.within
        if self.options.reuse:
            long = len(inputs) >= _LONG_BATCH and self.limits.are_many
            return plan_dispatch(*given, nearest=nearest, held=self._usual if long else None)
        from simulator.solving.direct import solve_dispatch  # cvxpy is slow to import

        return solve_dispatch(*given)

    @cached_property
    def _usual(self) -> Ints:
        return usual_limits(self.limits, self.options.gap, self.within)

    def dispatch(
        self, load_p: Floats, load_q: Floats, public: PublicSeries | None = None
    ) -> Release:
        inputs, price = self.limits.given(load_p, load_q, public)
        return as_release(self.limits, inputs, price, self.plan(inputs, price))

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
        limits = self.limits
        inputs, price = limits.given(load_p, load_q, public)
        plans = self.plan(inputs, price)
        if plans.feasible[0]:
            return ""
        return listing(limits.breaches(limits.state(plans.output, inputs)[0]), 4)

    def moments(
        self, load_p: Floats, load_q: Floats, public: PublicSeries | None = None
    ) -> Moments:
        self.require_plan(load_p, load_q, public)
        return sample_moments(
            self.limits, self.dispatch(load_p, load_q, public), self.options.tail, public
        )


def as_release(
    limits: Limits, inputs: Floats, price: Floats, plans: Plans, output: Floats | None = None
) -> Release:
    """The release of plans with no draws yet. `output`, (step, DER), replaces the planned one."""
    nodes, steps = len(limits.feeder.nodes), len(inputs)
    violation, broken = np.zeros(steps), ~plans.feasible
    drawn_p, drawn_q = limits.drawn(plans.output, inputs)
    cost = plans.cost + price * limits.grid.extra_supply(drawn_p, drawn_q)
    if output is not None:
        drawn_p, drawn_q = limits.drawn(output, inputs)
    elif broken.any():
        violation[broken] = limits.violation_at(plans.output[broken], inputs[broken])
    planned = limits.at_nodes(plans.output)
    output_p = planned.copy() if output is None else limits.at_nodes(output)
    return Release(
        output_p=output_p,
        output_q=output_p * limits.feeder.tan_phi,
        drawn_p=drawn_p,
        drawn_q=drawn_q,
        planned_p=planned,
        status=np.where(plans.feasible, Status.RELEASED, Status.NO_PLAN),
        draws=np.zeros(steps, dtype=int),
        expected_cost=cost,
        gap=plans.gap,
        violation=violation,
        floor=np.broadcast_to(1.0, (steps, nodes)),
        curtailed_p=limits.curtailed(plans.output) if limits.feeder.curtailable else None,
    )


def as_linearisation(
    limits: Limits, inputs: Floats, plans: Plans, response: Callable[[int], Floats]
) -> Linearisation:
    """`response` gives a step's answer to each noise by DER, (noise, DER)."""
    return Linearisation(
        plans.feasible,
        limits.at_nodes(plans.output),
        *limits.drawn(plans.output, inputs),
        lambda step: limits.at_nodes(response(step)),
    )


def build(feeder: Feeder, protection: Protection, options: MechanismOptions) -> Deterministic:
    return Deterministic(Limits(feeder), options)
