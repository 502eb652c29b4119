"""The keys of the public series that lie outside `[tariff]`: the substation's price, and solar."""

from typing import Any, Literal, Self

from pydantic import field_validator, model_validator

from simulator.grid.readers import FeederOptions
from simulator.scenario.load_entry import LoadEntry
from simulator.tariffs.options import Markup, PriceKey

_FOR_LOADS_ONLY = {"reactive", "reactive_column", "reactive_unit", "appliances", "away_column"}


class FeederSection(FeederOptions):
    """The `[feeder]` section, whose price may vary. Numbers, windows and adders are per MWh."""

    substation_cost: PriceKey = None  # type: ignore[assignment]

    @field_validator("substation_cost")
    @classmethod
    def _marks_nothing_up(cls, price: Any) -> Any:
        if type(price) is Markup:
            raise ValueError("`scale` and `adder` change the prices of a `file`; name one")
        return price

    @property
    def price_varies(self) -> bool:
        return not isinstance(self.substation_cost, float | None)

    def for_reader(self) -> FeederOptions:
        """The section with a plain price. `plan_public` replaces it, once the run is known."""
        return self.model_copy(update={"substation_cost": 1.0}) if self.price_varies else self


class SolarEntry(LoadEntry):
    """A `[[solar]]` entry. Its output is positive."""

    pattern: Literal["constant", "sun"] | None = None  # type: ignore[assignment]
    curtail: bool = False

    common_keys = LoadEntry.common_keys | {"curtail"}
    pattern_keys = LoadEntry.pattern_keys | {"sun": {"seed"}}

    @model_validator(mode="after")
    def _is_only_solar(self) -> Self:
        if stray := sorted(self.model_fields_set & _FOR_LOADS_ONLY):
            raise ValueError(f"solar has no use for {', '.join(stray)}; remove it")
        return self
