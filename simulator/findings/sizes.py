"""The battery that each customer needs, as `dpopf size` finds it."""

from dataclasses import asdict, dataclass
from typing import Any

from simulator.mechanisms.kinds import KINDS, Kind


@dataclass(frozen=True)
class Size:
    """Both sizes are infinite if no battery will do."""

    capacity_kwh: float
    power_kw: float
    covered_share: float | None = None  # of periods, with that battery
    # What other capacities in kWh give with ample power: the covered share, or under noise the ε.
    curve: tuple[tuple[float, float], ...] = ()
    epsilon: float | None = None  # with δ and β, the promise that battery noise is sized for
    delta: float | None = None
    beta_kwh: float | None = None
    reactive_kvar: float | None = None  # under noise: enough for this metered reactive load


@dataclass(frozen=True)
class TradeOff:
    """What `stand-in` gives at one value of `mechanism.caution`, with the sizes found."""

    caution: float
    covered_share: float  # of periods, as a mean over the customers
    kept: float  # of the saving on energy that these batteries would make with perfect foresight


@dataclass(frozen=True)
class Sizes:
    name: str
    mechanism: str
    steps: int
    step_seconds: int
    customers: dict[str, Size]
    cover: float | None = None  # the share of periods that was asked for
    period_steps: int | None = None
    notes: tuple[str, ...] = ()
    power_keys: tuple[str, ...] = ("power_kw",)  # those of [batteries] that set the power
    table: str | None = None  # the file whose sizes outrank those keys
    trade_offs: tuple[TradeOff, ...] = ()  # under stand-in, if a battery can save money

    @property
    def kind(self) -> Kind:
        return KINDS[self.mechanism]

    def as_dict(self) -> dict[str, Any]:
        found = {k: v for k, v in asdict(self).items() if k not in ("power_keys", "table")}
        return found | {"fitted_to_data": self.kind.has_periods}
