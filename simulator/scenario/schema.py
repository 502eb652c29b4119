"""The keys of a scenario file. docs/scenarios.md describes each."""

from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from simulator.batteries.options import BatteryOptions
from simulator.grid.ders import DerOptions
from simulator.loads.axis import MAX_STEPS, known_timezone
from simulator.mechanisms.options import MechanismOptions
from simulator.scenario.load_entry import LoadEntry
from simulator.scenario.public_keys import FeederSection, SolarEntry
from simulator.scenario.values import (
    Amount,
    Delta,
    Duration,
    Epsilon,
    Moment,
    Nodes,
    Scope,
    Span,
    StepOrMoment,
)
from simulator.settings import Settings
from simulator.tariffs.options import TariffOptions


class Time(Settings):
    start: Moment | None = None
    step: Duration | None = None
    steps: int | None = Field(default=None, ge=1, le=MAX_STEPS)
    timezone: Annotated[str, AfterValidator(known_timezone)] | None = None


class Cap(Settings):
    epsilon: Amount
    delta: float = Field(ge=0, lt=1)
    window: Span | None = None


class Terms(Settings):
    """What one customer may have of their own."""

    epsilon: Epsilon | None = None
    delta: Delta | None = None
    scope: Scope | None = None
    window: Span | None = None
    cap: Cap | None = None
    beta_kwh: float | None = Field(default=None, ge=1e-6, le=1e9)


class Privacy(Terms):
    epsilon: Epsilon
    delta: Delta
    beta_fraction: Amount | None = None
    beta_mw: dict[str, Amount] = Field(default_factory=dict)
    beta_mvar: dict[str, Annotated[float, Field(gt=0, le=1e9)]] = Field(default_factory=dict)
    customers: Nodes | None = None
    calibration: Literal["analytic", "classical"] = "analytic"
    draws_per_step: int | None = Field(default=None, ge=1, le=1_000)
    on_exhausted: Literal["stop", "unprotected"] = "stop"
    per_customer: dict[str, Terms] = Field(default_factory=dict)

    @model_validator(mode="after")
    def _has_a_beta(self) -> Self:
        if self.beta_fraction is None and not self.beta_mw and self.beta_kwh is None:
            raise ValueError(
                'give `beta_fraction = 0.1`, or `beta_mw = { "7" = 0.3 }`, or for battery noise '
                "`beta_kwh = 0.1`"
            )
        return self


class Event(Settings):
    kind: Literal["outage", "derating", "beta", "battery-outage"]
    node: str  # a line is named after the node that it feeds
    at: StepOrMoment
    until: StepOrMoment | None = None
    factor: Amount | None = None
    beta_mw: Amount | None = None

    @model_validator(mode="after")
    def _has_its_value(self) -> Self:
        for kind, key in (("derating", "factor"), ("beta", "beta_mw")):
            if (self.kind == kind) != (getattr(self, key) is not None):
                raise ValueError(f"`{key}` goes with kind = {kind!r}, which needs it")
        return self


class RunOptions(Settings):
    ac: bool = False
    prices: bool = False
    keep: Nodes = ("all",)
    checkpoint_steps: int | None = Field(default=None, ge=1, le=100_000)
    measure_steps: int | None = Field(default=None, ge=0, le=1_000)


class Scenario(Settings):
    description: str = ""
    seed: int | None = Field(default=None, ge=0, lt=2**63)
    feeder: FeederSection
    ders: DerOptions | None = None
    batteries: BatteryOptions | None = None
    time: Time = Time()
    loads: tuple[LoadEntry, ...] = ()
    solar: tuple[SolarEntry, ...] = ()
    tariff: TariffOptions | None = None
    privacy: Privacy | None = None
    mechanism: MechanismOptions = MechanismOptions()
    events: tuple[Event, ...] = ()
    run: RunOptions = RunOptions()
