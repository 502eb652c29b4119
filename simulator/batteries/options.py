"""The keys of the `[batteries]` section."""

from typing import Annotated, Self

from pydantic import BeforeValidator, ConfigDict, Field, model_validator

from simulator.settings import Settings, as_list

SMALLEST, LARGEST = 1e-3, 1e9  # kWh and kW
LEAST_ROUND_TRIP = 0.3

Rating = Annotated[float, Field(ge=SMALLEST, le=LARGEST)]
DrawLimit = Annotated[float, Field(ge=0, allow_inf_nan=True)]  # inf for none


class BatteryOptions(Settings):
    """With no `nodes` and no `file`, every node that has a load gets a battery."""

    model_config = ConfigDict(ser_json_inf_nan="strings")  # a saved scenario keeps "no limit"

    capacity_kwh: Rating | None = None
    power_kw: Rating | None = None
    charge_kw: Rating | None = None
    discharge_kw: Rating | None = None
    reactive_kvar: float | None = Field(default=None, ge=0, le=LARGEST)
    round_trip: float = Field(default=0.9, ge=LEAST_ROUND_TRIP, le=1)
    wear_cost_per_kwh: float = Field(default=0.0, ge=0, le=LARGEST)  # of each kWh discharged
    import_limit_kw: DrawLimit | None = None
    export_limit_kw: DrawLimit | None = None
    nodes: Annotated[tuple[str, ...] | None, BeforeValidator(as_list)] = None
    file: str | None = Field(default=None, min_length=1)  # its blanks follow the other keys
    encoding: str | None = None

    @model_validator(mode="after")
    def _refuse_conflicts(self) -> Self:
        if self.file is not None and self.nodes is not None:
            raise ValueError("give file or nodes, not both")
        return self
