"""What earlier conic solves leave for later batches, in a form that a checkpoint can hold."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from simulator.arrays import Ints
from simulator.solving.bounds import as_table
from simulator.solving.outcome import Cut, Outcome
from simulator.solving.policy import Policy, PolicySpace

Packed = dict[str, NDArray[Any]]

_CUTS = 2_048
_PACKED_POLICY_ENTRIES = 2_000_000


@dataclass
class Memory:
    rows: Ints  # the limits that have bound lately, and every DER's own
    responding: Ints  # the DERs that have answered the noise lately
    policies: list[Policy] = field(default_factory=list)  # the one used last comes last
    bounds: list[Cut] = field(default_factory=list)
    refusals: list[Cut] = field(default_factory=list)  # each is positive only where no plan exists
    pause: int = 0  # how many steps go straight to the solver when reuse next fails

    @classmethod
    def of(cls, anchor: Outcome) -> "Memory":
        memory = cls(anchor.rows, anchor.responding, [anchor.policy] if anchor.policy else [])
        memory.add(anchor)
        return memory

    def copy(self) -> "Memory":
        lists = list(self.policies), list(self.bounds), list(self.refusals)
        return Memory(self.rows, self.responding, *lists, self.pause)

    def add(self, outcome: Outcome) -> None:
        if outcome.cut is not None:
            cuts = self.refusals if outcome.policy is None else self.bounds
            cuts.append(outcome.cut)
            del cuts[:-_CUTS]

    def pack(self) -> Packed:
        size = self.policies[0].output.size if self.policies else 1
        kept = self.policies[-max(1, _PACKED_POLICY_ENTRIES // size) :]
        return {
            "rows": self.rows,
            "responding": self.responding,
            "policies": np.array([policy.output for policy in kept]),
            "bounds": as_table(self.bounds),
            "refusals": as_table(self.refusals),
            "pause": np.array(self.pause),
        }

    @classmethod
    def unpack(cls, packed: Packed, space: PolicySpace, at_hand: list[Policy]) -> "Memory":
        """Policies that are `at_hand` need not be worked out again."""
        bounds, refusals = (
            [Cut(float(row[1]), row[2:], float(row[0])) for row in packed[name]]
            for name in ("bounds", "refusals")
        )
        known = {policy.output.tobytes(): policy for policy in at_hand}
        policies = [
            known.get(output.tobytes()) or space.policies(output[None])[0]
            for output in packed["policies"]
        ]
        return cls(
            packed["rows"],
            packed["responding"],
            policies,
            bounds,
            refusals,
            int(packed.get("pause", 0)),
        )
