"""The keys of a scenario file. docs/scenarios.md describes each."""

from datetime import date, datetime
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from simulator.grid.ders import DerOptions
from simulator.grid.readers import FeederOptions
from simulator.loads.axis import MAX_STEPS, duration_seconds, known_timezone
from simulator.loads.meters import MeterOptions
from simulator.loads.patterns import Component
from simulator.mechanisms.options import MechanismOptions
from simulator.settings import Settings, as_list


def _duration(value: Any) -> str:
    if not isinstance(value, str):
        raise ValueError('give a duration with its unit, in quotes, such as "15min"')
    duration_seconds(value)
    return value


def _span(value: Any) -> Any:
    if isinstance(value, int) and value >= 1:
        return value
    if not isinstance(value, str):
        raise ValueError('give a number of steps, 1 or more, or a duration such as "1d"')
    return _duration(value)


def _moment(value: Any) -> datetime:
    if isinstance(value, str | date):
        try:
            return datetime.fromisoformat(str(value).strip())
        except ValueError:
            pass
    raise ValueError('write the time year first, as in "2016-01-31T00:00:00"')


def _step_or_moment(value: Any) -> int | datetime:
    return value if isinstance(value, int) else _moment(value)


def _scale(value: Any) -> Any:
    if value not in ("mean", "peak") and not (isinstance(value, int | float) and abs(value) < 1e12):
        raise ValueError('give a number, "mean" or "peak"')
    return value


Nodes = Annotated[tuple[str, ...], BeforeValidator(as_list), Field(min_length=1)]
Duration = Annotated[str, BeforeValidator(_duration)]
Span = Annotated[int | str, BeforeValidator(_span)]
When = Annotated[int | datetime, BeforeValidator(_step_or_moment)]
Amount = Annotated[float, Field(ge=0, le=1e9)]
Epsilon = Annotated[float, Field(ge=1e-9, le=1e9)]
Delta = Annotated[float, Field(ge=1e-100, lt=1)]
Scope = Literal["draw", "window", "run"]


class Time(Settings):
    start: Annotated[datetime, BeforeValidator(_moment)] | None = None
    step: Duration | None = None
    steps: int | None = Field(default=None, ge=1, le=MAX_STEPS)
    timezone: Annotated[str, AfterValidator(known_timezone)] | None = None


class LoadEntry(MeterOptions):
    nodes: Nodes | None = None
    pattern: Literal["constant", "periodic", "household", "feeder"] | None = None
    file: str | None = Field(default=None, min_length=1)
    data: Any = Field(default=None, exclude=True)  # a DataFrame, from Python
    scale: Annotated[float | Literal["mean", "peak"], BeforeValidator(_scale)] = 1.0
    reactive: Literal["follow", "fixed", "metered"] | None = None
    stagger: Duration | None = None
    repeat: bool = False
    components: tuple[Component, ...] | None = Field(default=None, min_length=1)
    seed: int | None = Field(default=None, ge=0)
    ev_chance: float = Field(default=0.35, ge=0, le=1)
    ev_power: Amount = 0.6

    @model_validator(mode="after")
    def _keys_fit_the_source(self) -> Self:
        if sum(key is not None for key in (self.pattern, self.file, self.data)) != 1:
            raise ValueError("give either `pattern` or `file` (or, from Python, `data`)")
        usable = {"nodes", "pattern", "file", "data", "scale", "reactive"} | {
            None: {"stagger", "repeat", *MeterOptions.model_fields},
            "feeder": {"repeat"},
            "periodic": {"components"},
            "household": {"seed", "ev_chance", "ev_power"},
            "constant": set(),
        }[self.pattern]
        source = f"pattern {self.pattern!r}" if self.pattern else "meter data"
        if stray := sorted(self.model_fields_set - usable):
            raise ValueError(f"{source} has no use for {', '.join(stray)}; remove it")
        if self.pattern and isinstance(self.scale, str):
            raise ValueError(f"with {source}, `scale` is a number")
        if self.reactive == "metered" and not (self.reactive_column or self.pattern == "feeder"):
            raise ValueError('reactive = "metered" needs `reactive_column`')
        if self.reactive_column and self.reactive not in (None, "metered"):
            raise ValueError("`reactive_column` gives the reactive load; remove `reactive`")
        return self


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
        if self.beta_fraction is None and not self.beta_mw:
            raise ValueError('give `beta_fraction = 0.1`, or `beta_mw = { "7" = 0.3 }`')
        return self


class Event(Settings):
    kind: Literal["outage", "derating", "beta"]
    node: str  # a line is named after the node that it feeds
    at: When
    until: When | None = None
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
    checkpoint_steps: int | None = Field(default=None, ge=1, le=100_000)
    measure_steps: int | None = Field(default=None, ge=0, le=1_000)


class Scenario(Settings):
    description: str = ""
    seed: int | None = Field(default=None, ge=0, lt=2**63)
    feeder: FeederOptions
    ders: DerOptions | None = None
    time: Time = Time()
    loads: tuple[LoadEntry, ...] = ()
    privacy: Privacy | None = None
    mechanism: MechanismOptions = MechanismOptions()
    events: tuple[Event, ...] = ()
    run: RunOptions = RunOptions()
