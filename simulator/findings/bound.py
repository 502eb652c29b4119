"""What some spending guarantees, how strong that is, and why if it is nothing."""

import math
from dataclasses import dataclass
from enum import Enum, auto
from functools import lru_cache
from typing import Any, Literal

from simulator.findings.values import fields_of
from simulator.privacy.ledger import Spent

Grade = Literal["holds", "weak", "empty", "none"]
GRADES: tuple[Grade, ...] = ("holds", "weak", "empty", "none")

# Shares of changes of β that the best test spots, at 1% false alarms.
WEAK, EMPTY = 0.1, 0.5


class Fault(Enum):
    """Why nothing is guaranteed."""

    SHARED_NOISE = auto()
    UNLIKE = auto()  # the runs hide different kinds of change
    UNPROTECTED_STEPS = auto()
    OPEN = auto()  # to this observer, one release can give the change away
    REFUTED = auto()  # the measured leak is above the claimed one
    FLOOR = auto()  # δ with its floor reaches 1
    NO_DELTA = auto()  # Gaussian noise has no ε at δ = 0


JOINT_FAULTS = (Fault.SHARED_NOISE, Fault.UNLIKE)  # of runs together, and of neither alone


@dataclass(frozen=True)
class PrivacyBound:
    """The figures of `Spent.statement`. The guarantee is (`epsilon`, `delta_total`)."""

    epsilon: float
    delta_floor: float
    delta_total: float
    guaranteed: bool
    epsilon_within_delta: float
    epsilon_protected_steps: float
    epsilon_linear: float
    delta_linear: float
    mu: float
    detection_rate: float
    draws: int
    unprotected_steps: int
    delta: float  # that was asked for; `epsilon_within_delta` holds at it
    fault: Fault | None

    @property
    def grade(self) -> Grade:
        if not self.guaranteed:
            return "none"
        rate = self.detection_rate
        return "empty" if rate >= EMPTY else "weak" if rate >= WEAK else "holds"

    @property
    def weakness(self) -> tuple[bool, int, float, float]:
        """Orders guarantees from the strongest to none at all."""
        rate, epsilon = (float(f"{value:.9g}") for value in (self.detection_rate, self.epsilon))
        return not self.guaranteed, self.unprotected_steps, rate, epsilon

    def as_dict(self) -> dict[str, Any]:
        return fields_of(self, "delta", "fault")


@lru_cache(maxsize=4096)  # most customers spend alike
def bound(spent: Spent, delta: float, void: Fault | None = None) -> PrivacyBound:
    """`void` is a reason to know that the ledger charged too little."""
    figures: dict[str, Any] = spent.statement(delta, void is not None)
    faults = (
        (void, void not in (None, Fault.REFUTED)),
        (Fault.UNPROTECTED_STEPS, spent.unprotected_steps > 0),
        (Fault.OPEN, spent.mu == math.inf),
        (void, void is not None),
        (Fault.FLOOR, figures["delta_total"] >= 1),
        (Fault.OPEN if delta else Fault.NO_DELTA, not figures["guaranteed"]),
    )
    fault = next((fault for fault, holds in faults if holds), None)
    return PrivacyBound(**figures, delta=delta, fault=fault)
