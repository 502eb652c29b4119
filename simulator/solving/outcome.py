"""What one solve gives, and what it proves of other loads."""

from dataclasses import dataclass

from simulator.arrays import Floats, Ints
from simulator.solving.policy import Policy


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
