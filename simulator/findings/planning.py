"""What `check`, `solve` and `budget` find out about a scenario, without a run."""

from dataclasses import dataclass
from typing import Any

from simulator.findings.values import fields_of
from simulator.mechanisms.kinds import Kind
from simulator.tariffs.prices import Range


@dataclass(frozen=True)
class Extreme:
    """The step with the lightest or the heaviest load."""

    step: int
    feasible: bool
    why: str


@dataclass(frozen=True)
class CheckedInputs:
    feeder: str
    nodes: int
    ders: int
    nominal_load_mw: float
    steps: int
    step: str
    start: str
    end: str
    energy_mwh: float
    energy_mwh_by_node: dict[str, float]
    peak_load_mw: float
    least_load_mw: float
    checked_steps: int
    extremes: dict[str, Extreme]
    mechanism: str
    beta_mw: dict[str, float]
    events: int
    currency: str
    # The prices per MWh under `price`, `buy` and `sell`, and any `solar_p` of all nodes in MW.
    public: dict[str, Range]
    standing_charge: float
    net_of_generation: bool  # some loads are net of [[solar]] or of the feeder's own generation
    notes: tuple[str, ...]  # each starts with "warning: ", "read: ", "assumed: " or "ignored: "

    def noted(self, label: str) -> list[str]:
        return [note.partition(": ")[2] for note in self.notes if note.startswith(f"{label}: ")]

    def as_dict(self) -> dict[str, Any]:
        return fields_of(self)


@dataclass(frozen=True)
class Pricing:
    """Nodal prices per MWh, by node, and the shares of the cost of privacy per hour."""

    prices: dict[str, float]
    price_parts: dict[str, dict[str, float]]  # energy, congestion and voltage
    nonprivate_prices: dict[str, float]
    privacy_cost_shares: dict[str, float]  # by customer
    privacy_cost_unexplained: float  # what the slopes missed; it is spread over the shares


@dataclass(frozen=True)
class NominalPlan:
    """One plan at nominal load. Costs are per hour."""

    mechanism: str
    currency: str
    expected_cost: float
    cost_std: float
    cvar: float
    nonprivate_cost: float
    infeasible_share: float | None  # of sampled draws
    sigma_mw: dict[str, float]
    voltage_range: tuple[float, float]  # of the means, where voltages have limits
    mean: dict[str, dict[str, float]]  # by quantity, and then by place
    std: dict[str, dict[str, float]]
    kind: Kind
    series_vary: bool  # the scenario has solar or a varying price, which only a run follows
    pricing: Pricing | None = None

    def as_dict(self) -> dict[str, Any]:
        found = fields_of(self, "voltage_range", "mean", "std", "kind", "series_vary", "pricing")
        if self.pricing:
            found |= fields_of(self.pricing)
        for name in self.mean:
            found |= {f"{name}_mean": self.mean[name], f"{name}_std": self.std[name]}
        return found


@dataclass(frozen=True)
class Carried:
    """Every step has a plan with some noise."""

    expected_cost: float  # per hour, at nominal load
    feasible: bool = True


@dataclass(frozen=True)
class NotCarried:
    why: str
    largest_beta_scale: float = 0.0  # the largest multiple of β that has a plan
    feasible: bool = False


@dataclass(frozen=True, kw_only=True)
class CarriedInPart(NotCarried):
    largest_beta_fraction: float | None
    largest_beta_mw: dict[str, float]
    cost_at_largest_beta: float
    depends_on_loads: bool  # which vary, so that this β says something of them


@dataclass(frozen=True)
class Need:
    """The noise that keeps one customer within their budget over the horizon."""

    needed_sigma_mw: float
    needed_reserve: float
    detection_rate: float


@dataclass(frozen=True)
class Lifetime:
    """How long one customer's budget lasts at the scenario's noise."""

    epsilon: float
    delta: float
    beta_mw: float
    sigma_mw: float
    reserve: float  # z, with the budget as a cap
    lasts_draws: int
    lasts_steps: int
    renews_every: int | None  # steps
    scenario_reserve: float
    horizon_steps: int
    need: Need | None  # no noise is enough for a budget of zero

    def as_dict(self) -> dict[str, Any]:
        need = fields_of(self.need) if self.need else {"needed_sigma_mw": float("inf")}
        return fields_of(self, "need") | need


@dataclass(frozen=True)
class BatteryNeed:
    """One customer's battery, beside the one that keeps their budget over the horizon."""

    epsilon: float
    delta: float
    beta_kwh: float
    horizon_steps: int
    fits: bool
    capacity_kwh: float
    power_kw: float
    needed_capacity_kwh: float
    needed_power_kw: float
    largest_beta_kwh: float  # that their own battery can hide


@dataclass(frozen=True)
class BatteryBudget:
    """Battery noise is set for a whole run, so its budget asks for a size and never runs out."""

    mechanism: str
    step_seconds: int
    customers: dict[str, BatteryNeed]
    caveats: dict[str, list[str]]  # each, with the customers whom it concerns

    def as_dict(self) -> dict[str, Any]:
        return fields_of(self)


@dataclass(frozen=True)
class BudgetPlan:
    mechanism: str
    step_seconds: int
    draws_per_step: int
    nonprivate_cost: float
    lasts_steps: int
    unchecked_steps: int  # at the end of a very long scenario, for which no plan was sought
    needs_cap: bool  # the scenario itself does not enforce this budget
    as_it_is: Carried | NotCarried | None  # None if batteries carry the noise
    for_horizon: Carried | NotCarried | None
    customers: dict[str, Lifetime]
    caveats: dict[str, list[str]]
    currency: str
    kind: Kind

    def as_dict(self) -> dict[str, Any]:
        basis = self.kind.guarantee and self.kind.guarantee.basis
        return fields_of(self, "kind") | {"basis": basis}
