"""What an audit is asked, and what it finds."""

from dataclasses import asdict, dataclass
from typing import Any, Literal

import numpy as np

from simulator.adversary.observers import Observer
from simulator.mechanisms.kinds import Guarantee
from simulator.scenario.study import Study

# μ is too large or too small to measure, the floor hides a doubling, or the tests are blind to it.
Obstacle = Literal["large", "small", "floor", "observer"]


@dataclass(frozen=True, eq=False)
class AuditRequest:
    """The arguments of `audit`, checked. None leaves the choice to the kind of audit."""

    study: Study
    guarantee: Guarantee
    observer: Observer
    node: int
    delta: float | None
    with_floor: bool
    step: int | None
    window: int | None  # steps, all of them within the run
    samples: int | None
    confidence: float
    rng: np.random.Generator

    @property
    def customer(self) -> str:
        return self.study.feeder.nodes[self.node]

    @property
    def column(self) -> int:
        """The customer's position in the ledger, and among the batteries."""
        return self.study.customer_names.index(self.customer)

    @property
    def caveats(self) -> list[str]:
        """What limits this customer's guarantee in a run, and no audit tests."""
        return list(self.study.caveats_for(np.array([self.node])))


@dataclass(frozen=True)
class Claim:
    """(ε, δ + floor) for every δ, with ε from μ."""

    epsilon: float
    delta: float
    mu: float
    delta_floor: float
    with_floor: bool
    covers_observer: bool = True
    unplanned_neighbour: bool = False  # the reason for a floor of 1

    @property
    def allowed(self) -> float:
        """The floor that the audit grants."""
        return self.delta_floor if self.with_floor else 0.0

    @property
    def delta_total(self) -> float:
        return min(1.0, self.delta + self.allowed)

    @property
    def empty(self) -> bool:
        return self.allowed >= 1


@dataclass(frozen=True)
class Counts:
    """How many trials passed a test at the load that it favours, and at the other."""

    neighbour: str
    likelier_at: str  # "load" or "neighbour"
    statistic: str
    hits: int
    other_hits: int


@dataclass(frozen=True)
class Evidence:
    bound: float
    counts: Counts


@dataclass(frozen=True)
class AuditOutcome:
    samples: int
    epsilon: Evidence
    mu: Evidence
    unmatched: Counts  # trials at one load that lie beyond all earlier ones at the other
    samples_needed: int | None  # to catch a doubling of μ; None if no number would
    obstacle: Obstacle | None = None  # why none would


@dataclass(frozen=True)
class LimitsMet:
    """Histories in which a battery met a limit, which the δ floor is to bound."""

    histories: int
    met: int
    bound: float  # on their share, from below


@dataclass(frozen=True)
class TwinHistories:
    """Pairs of histories that must look the same."""

    pairs: int
    periods: int  # whole ones in a history
    covered: int
    sensors: int
    readings: int
    differing: int
    first_step: int | None = None  # at which a reading differs
    first_sensor: str | None = None


@dataclass(frozen=True)
class Reshaping:
    """Whether it shows when each covered period's load takes another shape at equal energy."""

    claimed: bool  # whether the guarantee says that it does not
    periods: int  # that were reshaped
    hidden: bool
    first_step: int | None  # at which a reading differs


@dataclass(frozen=True, eq=False)
class Audit:
    request: AuditRequest
    steps: int
    beta_mw: float
    claim: Claim
    outcome: AuditOutcome
    beta_kwh: float | None = None  # where neighbours differ by an energy
    limits: LimitsMet | None = None
    comparison: TwinHistories | None = None
    reshaping: Reshaping | None = None

    @property
    def floor_broken(self) -> bool:
        return self.limits is not None and self.limits.bound > self.claim.delta_floor

    @property
    def broken(self) -> bool:
        found, claim = self.outcome, self.claim
        return found.epsilon.bound > claim.epsilon or found.mu.bound > claim.mu or self.floor_broken

    @property
    def inconclusive(self) -> bool:
        needed = self.outcome.samples_needed
        return not self.broken and (needed is None or needed > self.outcome.samples)

    def as_dict(self) -> dict[str, Any]:
        request, claim, found = self.request, self.claim, self.outcome
        evidence = {"epsilon": found.epsilon, "mu": found.mu}
        share = found.unmatched.hits / max(found.samples, 1)
        return {
            "scenario": request.study.name,
            "mechanism": request.study.scenario.mechanism.kind,
            "basis": request.guarantee.basis,
            "observer": request.observer.name,
            "customer": request.customer,
            "beta_mw": self.beta_mw,
            "beta_kwh": self.beta_kwh,
            "step": request.step,
            "window": self.steps,
            "samples": found.samples,
            "confidence": request.confidence,
            "claim": asdict(claim) | {"delta_total": claim.delta_total, "empty": claim.empty},
            "epsilon_lower_bound": found.epsilon.bound,
            "mu_lower_bound": found.mu.bound,
            "broken": self.broken,
            "inconclusive": self.inconclusive,
            "caveats": request.caveats,
            "samples_needed": found.samples_needed,
            "evidence": {k: {"bound": e.bound, **asdict(e.counts)} for k, e in evidence.items()},
            "unmatched": {"share": share, **asdict(found.unmatched)},
            "limits": self.limits and asdict(self.limits),
            "comparison": self.comparison and asdict(self.comparison),
            "reshaping": self.reshaping and asdict(self.reshaping),
        }
