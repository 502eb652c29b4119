"""Mechanisms side by side on the same loads: what each proves, leaks, needs and costs."""

from dataclasses import dataclass
from typing import Any

from simulator.adversary.attacks.detection import Detection
from simulator.arrays import Floats
from simulator.findings.bound import PrivacyBound
from simulator.findings.summary import Summary
from simulator.findings.values import fields_of, plain
from simulator.findings.verdict import Verdict
from simulator.loads.axis import TimeAxis
from simulator.mechanisms.kinds import CLAIMED, DECLARED, EACH_STEP, PROVED, Guarantee


@dataclass(frozen=True)
class Secret:
    """What every mechanism with an ε is asked to hide."""

    beta_kwh: float
    epsilon: float
    delta: float


@dataclass(frozen=True)
class Hardware:
    """What the mechanism adds at each customer; the largest, where they differ."""

    power_kw: float
    energy_kwh: float  # a battery's capacity; for a DER, lossless storage that fails with at most δ
    swing_kwh: float | None = None  # of a DER's noise: the mean of its running sum's range
    least_kwh: float | None = None  # the smallest battery that would keep the promise of an ε


@dataclass(frozen=True)
class AttackFindings:
    """What an observer finds out about one customer."""

    appliances: dict[str, Detection]
    away: Detection | None
    load_error_kw: float | None  # RMS, of the best reconstruction, if one was made
    skipped: tuple[str, ...]  # why something could not be looked for

    @property
    def scores(self) -> list[tuple[str, Detection]]:
        named = [(name.replace("_", " "), score) for name, score in self.appliances.items()]
        return named + ([("days away", self.away)] if self.away else [])


@dataclass(frozen=True, eq=False)
class ComparedRun:
    """One mechanism against one observer."""

    observer: str
    summary: Summary
    verdict: Verdict
    found: AttackFindings
    hardware: Hardware | None
    bill: float  # for a year: the mean over the protected homes that have data
    bill_with_ders: float  # with their DERs behind the meter, running costs included
    shown_kw: Floats  # through the pictured day: the customer's draw, or the load recovered from it
    recovered: bool

    @property
    def acts(self) -> bool:
        """False for the run with no protection."""
        return bool(self.summary.kind.meter or self.summary.kind.dispatch.perturbs)

    @property
    def bound(self) -> PrivacyBound | None:
        """For the secret, at the worst customer: in one step, if that is what is hidden."""
        if not (noise := self.verdict.noise):
            return None
        return (noise.step if self.summary.kind.hides == EACH_STEP else noise.worst).bound

    @property
    def secret_kwh(self) -> float:
        """The smallest change of energy that `bound` is for."""
        hours = self.summary.privacy.step_seconds / 3_600
        terms = (account.terms for account in self.summary.privacy.customers.values())
        return min(one.beta_kwh or 1e3 * one.beta_mw * hours for one in terms)

    @property
    def guarantee(self) -> Guarantee | None:
        """The mechanism's own, if it held in this run, for everyone, and means something."""
        noise, cover, bound = self.verdict.noise, self.verdict.cover, self.bound
        if noise and bound:
            holds = noise.basis in (PROVED, CLAIMED, DECLARED) and bound.grade in ("holds", "weak")
        else:
            holds = bool(cover and cover.mean_share)
        return self.summary.kind.guarantee if holds else None

    def as_dict(self) -> dict[str, Any]:
        noise, cover, guarantee = self.verdict.noise, self.verdict.cover, self.guarantee
        return {
            "mechanism": self.summary.mechanism,
            "observer": self.observer,
            "basis": guarantee and guarantee.basis,
            "secret": plain(self.bound),
            "whole_run": plain(noise and noise.worst.bound),
            "covered_share": cover and cover.shares,
            "cover": plain(cover),
            **fields_of(self.found),
            "hardware": plain(self.hardware),
            "cost": self.summary.net_cost,
            "violating_steps": self.summary.violating_steps,
        }


@dataclass(frozen=True, eq=False)
class Day:
    axis: TimeAxis
    first: int  # its first step in the run
    load_kw: Floats  # before solar
    appliances_kw: dict[str, Floats]
    solar_kw: Floats
    buy: Floats  # per kWh, as is `sell`
    sell: Floats


@dataclass(frozen=True, eq=False)
class Comparison:
    name: str
    axis: TimeAxis
    invented: bool  # some loads are generated
    protected: tuple[str, ...]
    customer: str  # who is attacked and pictured
    secret: Secret
    day: Day
    rows: tuple[ComparedRun, ...]  # the first has no protection
    refused: dict[str, str]  # mechanisms that cannot run, and why
    warnings: tuple[str, ...]
    files: tuple[str, ...] = ()

    def extra_cost(self, row: ComparedRun) -> float | None:
        """As a share of the cost with no protection, if that is positive."""
        base = self.rows[0].summary.net_cost
        return row.summary.net_cost / base - 1 if base > 0 else None

    def yearly_bill(self, row: ComparedRun) -> float:
        """Noise on a DER passes through the meter, so what it adds to the bill is included."""
        if not row.summary.kind.dispatch.perturbs:
            return row.bill
        return row.bill + row.bill_with_ders - self.rows[0].bill_with_ders

    def as_dict(self) -> dict[str, Any]:
        return fields_of(self, "axis", "day") | {
            "currency": self.rows[0].summary.currency,
            "steps": self.axis.steps,
            "step_seconds": self.axis.step_seconds,
            "day": self.axis.clock(self.day.axis.start),
            "rows": [
                row.as_dict()
                | {"extra_cost": self.extra_cost(row), "yearly_bill": self.yearly_bill(row)}
                for row in self.rows
            ],
        }
