"""The keys of a [[loads]] entry that say how to read a meter file."""

from typing import Literal, Self

from pydantic import ValidationInfo, field_validator, model_validator

from simulator.loads.axis import duration_seconds
from simulator.loads.meters.clock import zone_named
from simulator.loads.meters.units import parse_unit
from simulator.settings import Settings

Names = str | tuple[str, ...]


class MeterOptions(Settings):
    """What a file does not settle by itself. docs/meter-files.md describes each key."""

    column: Names | None = None
    subtract: Names | None = None
    unit: str | None = None
    reactive_column: Names | None = None
    reactive_unit: str | None = None
    cumulative: bool | None = None

    customer_column: str | None = None
    customer: str | None = None
    where: dict[str, Names] | None = None
    subtract_where: dict[str, Names] | None = None
    row_per_day: bool | None = None

    time_column: Names | None = None
    date_order: Literal["day-first", "month-first", "year-first"] | None = None
    time_format: str | None = None
    timezone: str | None = None
    stamps: Literal["start", "end"] | None = None
    interval: str | None = None

    gaps: Literal["refuse", "zero", "interpolate", "previous"] = "refuse"
    blanks: Literal["refuse", "zero", "gap"] = "refuse"
    duplicates: Literal["refuse", "first", "last", "mean", "sum"] = "refuse"

    encoding: str | None = None
    decimal: Literal[".", ","] | None = None
    sheet: str | None = None
    member: str | None = None

    @field_validator("unit", "reactive_unit")
    @classmethod
    def _known_unit(cls, text: str | None, info: ValidationInfo) -> str | None:
        return None if text is None else parse_unit(text, str(info.field_name)).name

    @field_validator("timezone")
    @classmethod
    def _known_zone(cls, name: str | None) -> str | None:
        if name is not None:
            zone_named(name)
        return name

    @field_validator("interval")
    @classmethod
    def _known_interval(cls, text: str | None) -> str | None:
        if text is not None and duration_seconds(text) > 366 * 86_400:
            raise ValueError(f"{text!r} is longer than a year")
        return text

    @field_validator(
        "column", "subtract", "reactive_column", "time_column", "where", "subtract_where"
    )
    @classmethod
    def _not_empty(cls, value: object) -> object:
        if value in ((), {}):
            raise ValueError("name at least one column, or remove the key")
        return value

    @model_validator(mode="after")
    def _keys_agree(self) -> Self:
        for key, needed in (
            ("subtract", "column"),
            ("reactive_column", "column"),
            ("reactive_unit", "reactive_column"),
            ("subtract_where", "where"),
        ):
            if getattr(self, key) is not None and getattr(self, needed) is None:
                raise ValueError(f"`{key}` needs `{needed}` beside it")
        if len(as_tuple(self.time_column)) > 2:
            raise ValueError("`time_column` is one column, or a date column and a time column")
        if self.date_order and self.time_format:
            raise ValueError("`time_format` already gives the date order; remove `date_order`")
        if self.cumulative and (self.gaps in ("zero", "previous") or self.blanks == "zero"):
            raise ValueError(
                'a running total can be filled only by gaps = "interpolate" and blanks = "gap"'
            )
        return self


def as_tuple(names: Names | None) -> tuple[str, ...]:
    return (names,) if isinstance(names, str) else names or ()
