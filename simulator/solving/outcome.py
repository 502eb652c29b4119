"""What solves give, and what they prove of other steps."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from simulator.arrays import Bools, Floats, Ints
from simulator.solving.policy import Mixtures, Policy


@dataclass(frozen=True)
class Cut:
    """A linear function of a step's inputs, from duals that hold whatever the loads."""

    constant: float
    slope: Floats
    price: float  # of the substation, at which it bounds the objective
    # These are in $/MWh, and a checkpoint does not hold them.
    duals: Floats | None = None  # of its program's limits, with zero for the DERs' own
    per_sigma: Floats | None = None  # (noise,): its slope in each line's σ

    def at(self, inputs: Floats) -> Floats:
        return self.constant + inputs @ self.slope


@dataclass(frozen=True)
class Outcome:
    """A plan, and a cut below the objective of every step at its price, in $/h over the base cost.

    With no plan the cut is positive only at infeasible loads, or is None if the solver failed.
    """

    rows: Ints  # the limits that the program held in the end
    responding: Ints  # the DERs that it let answer the noise
    cut: Cut | None
    output: Floats | None = None
    policy: Policy | None = None
    slack: Floats | None = None  # of each of `rows`, beyond its margin, in MW


@dataclass(frozen=True)
class Plans:
    """The plans of a batch."""

    output: Floats  # (step, DER), MW
    feasible: Bools
    cost: Floats  # $/h
    gap: Floats  # the proved distance from the optimum, over the cost
    solves: int  # steps that were solved afresh, since nothing cheaper served


@dataclass(frozen=True)
class PolicyPlans(Plans):
    """Chance-constrained plans: each feasible step also has a policy to follow."""

    mixtures: Mixtures

    @classmethod
    def joined(cls, parts: Sequence[tuple[Ints, "PolicyPlans"]]) -> "PolicyPlans":
        """From the plans of some steps each, which together are a batch."""
        order = np.argsort(np.concatenate([steps for steps, _ in parts]))
        each = [plans for _, plans in parts]
        output, feasible, cost, gap = (
            np.concatenate([getattr(plans, name) for plans in each])[order]
            for name in ("output", "feasible", "cost", "gap")
        )
        policies: list[tuple[Policy, ...]] = []
        index, weights = [], []
        width = max(plans.mixtures.weights.shape[1] for plans in each)
        for mixtures in (plans.mixtures for plans in each):
            index.append(np.where(mixtures.index < 0, -1, mixtures.index + len(policies)))
            weights.append(
                np.pad(mixtures.weights, ((0, 0), (0, width - mixtures.weights.shape[1])))
            )
            policies += mixtures.parts
        mixtures = Mixtures(policies, np.concatenate(index)[order], np.vstack(weights)[order])
        return cls(output, feasible, cost, gap, sum(plans.solves for plans in each), mixtures)
