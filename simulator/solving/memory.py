"""What earlier conic solves leave for later batches, in a form that a checkpoint can hold."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from simulator.arrays import Floats, Ints
from simulator.solving.outcome import Cut, Outcome
from simulator.solving.policy import Policy, PolicySpace

Packed = dict[str, NDArray[Any]]

_CUTS = 2_048
_PACKED_POLICY_ENTRIES = 2_000_000


@dataclass
class Memory:
    rows: Ints
    responding: Ints
    policies: list[Policy] = field(default_factory=list)  # the one used last comes last
    bounds: list[Cut] = field(default_factory=list)
    refusals: list[Cut] = field(default_factory=list)  # each is positive only where no plan exists

    @classmethod
    def of(cls, anchor: Outcome) -> "Memory":
        memory = cls(anchor.rows, anchor.responding, [anchor.policy] if anchor.policy else [])
        memory.add(anchor)
        return memory

    def copy(self) -> "Memory":
        lists = list(self.policies), list(self.bounds), list(self.refusals)
        return Memory(self.rows, self.responding, *lists)

    def add(self, outcome: Outcome) -> None:
        self.rows, self.responding = outcome.rows, outcome.responding
        if outcome.cut is not None:
            cuts = self.refusals if outcome.policy is None else self.bounds
            cuts[:] = [*cuts[1 - _CUTS :], outcome.cut]

    def pack(self) -> Packed:
        size = self.policies[0].output.size if self.policies else 1
        kept = self.policies[-max(1, _PACKED_POLICY_ENTRIES // size) :]
        return {
            "rows": self.rows,
            "responding": self.responding,
            "policies": np.array([policy.output for policy in kept]),
            "bounds": _table(self.bounds),
            "refusals": _table(self.refusals),
        }

    @classmethod
    def unpack(cls, packed: Packed, space: PolicySpace) -> "Memory":
        bounds, refusals = (
            [Cut(float(row[0]), row[1:]) for row in packed[name]] for name in ("bounds", "refusals")
        )
        policies = [space.policy(output) for output in packed["policies"]]
        return cls(packed["rows"], packed["responding"], policies, bounds, refusals)


def highest(cuts: list[Cut], inputs: Floats) -> Floats:
    """The largest of the cuts at each step."""
    best = np.full(len(inputs), -np.inf)
    for first in range(0, len(cuts), 32):
        table = _table(cuts[first : first + 32])
        np.maximum(best, (table[:, 1:] @ inputs.T + table[:, :1]).max(axis=0), out=best)
    return best


def _table(cuts: list[Cut]) -> Floats:
    if not cuts:
        return np.zeros(0)
    return np.column_stack([[cut.constant for cut in cuts], [cut.slope for cut in cuts]])
