"""The keys that say how to read a meter file or a price file."""

from collections.abc import Callable
from datetime import date
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, ValidationInfo, field_validator, model_validator

from simulator.errors import listing
from simulator.files.numbers import BLANKS
from simulator.loads.axis import TimeAxis, duration_seconds
from simulator.loads.meters.clock import zone_named
from simulator.loads.meters.units import parse_price_unit, parse_unit
from simulator.settings import Settings


def _file_names(value: Any) -> Any:
    names = value if isinstance(value, list | tuple) else [value]
    if not names or not all(isinstance(name, str | Path) and name for name in names):
        raise ValueError('give a name, a list of names, or a pattern such as "2024-*.csv"')
    return str(value) if isinstance(value, str | Path) else tuple(map(str, names))


Names = str | tuple[str, ...]
Files = Annotated[Names, BeforeValidator(_file_names)]
Within = Callable[[TimeAxis], TimeAxis | None]  # from a file's own axis to the run's
Matching = Literal["nodes", "assign", "order"]
Format = Literal["lcl", "cer", "refit", "uk-dale", "ieee-lv", "nem12", "green-button"]
VALUE_KEYS = ("column", "subtract", "reactive_column", "appliances", "away_column")
_SAMPLED = {"unit": "W", "interval": "1min", "hold": "2min", "duplicates": "mean"}
_HALF_HOURS = {"unit": "kWh", "interval": "30min"}
# The keys that a `format` stands for. Any that the entry gives outranks them.
_FORMAT_KEYS: dict[str, dict[str, str]] = {
    "lcl": _HALF_HOURS
    | {"timezone": "UTC", "stamps": "start", "blanks": "gap", "duplicates": "first"},
    "cer": _HALF_HOURS | {"customer_column": "#1", "time_column": "#2", "bad_rows": "skip"},
    "refit": _SAMPLED | {"column": "Aggregate"},
    "uk-dale": _SAMPLED | {"time_column": "#1", "column": "#2"},
    "ieee-lv": {"unit": "kW", "stamps": "end"},
}


class FileOptions(Settings):
    """The keys that meter files and price files share. docs/meter-files.md describes each."""

    column: Names | None = None
    unit: str | None = None
    trust_unit: bool = False
    where: dict[str, Names] | None = None
    row_per_day: bool | None = None

    time_column: Names | None = None
    date_order: Literal["day-first", "month-first", "year-first"] | None = None
    time_format: str | None = None
    timezone: str | None = None
    stamps: Literal["start", "end"] | None = None
    interval: str | None = None
    hold: str | None = None

    gaps: Literal["refuse", "zero", "interpolate", "previous"] = "refuse"
    blanks: Literal["refuse", "zero", "gap"] = "refuse"
    duplicates: Literal["refuse", "first", "last", "mean", "sum"] = "refuse"
    blank_words: Names | None = None
    bad_rows: Literal["refuse", "skip"] = "refuse"

    encoding: str | None = None
    decimal: Literal[".", ","] | None = None
    sheet: str | None = None
    member: str | None = None
    delimiter: str | None = None
    header_row: int | None = Field(default=None, ge=0, le=10_000)
    table: int | None = Field(default=None, ge=1)

    @field_validator("delimiter")
    @classmethod
    def _one_mark(cls, text: str | None) -> str | None:
        if text is not None and (len(text) != 1 or text not in "\t !$%&*,/:;@\\^_|~"):
            raise ValueError('give one mark, such as ";", " " for spaces or "\\t" for tabs')
        return text

    @field_validator("timezone")
    @classmethod
    def _known_zone(cls, name: str | None) -> str | None:
        if name is not None:
            zone_named(name)
        return name

    @field_validator("interval", "hold")
    @classmethod
    def _known_interval(cls, text: str | None) -> str | None:
        if text is not None and duration_seconds(text) > 366 * 86_400:
            raise ValueError(f"{text!r} is longer than a year")
        return text

    @field_validator(*VALUE_KEYS, "time_column", "where", "subtract_where", check_fields=False)
    @classmethod
    def _not_empty(cls, value: object) -> object:
        if value in ((), {}):
            raise ValueError("name at least one column, or remove the key")
        return value

    @model_validator(mode="after")
    def _file_keys_agree(self) -> Self:
        if len(as_tuple(self.time_column)) > 2:
            raise ValueError("`time_column` is one column, or a date column and a time column")
        if self.date_order and self.time_format:
            raise ValueError("`time_format` already gives the date order; remove `date_order`")
        if self.trust_unit and self.unit is None:
            raise ValueError("`trust_unit` needs `unit` beside it")
        return self


class PriceFile(FileOptions):
    """A series of prices, and how to read it. Its other keys are those of a meter file.

    Attributes
    ----------
    file : str or tuple of str, optional
        A file, several files, or a pattern such as "2024-*.csv".
    data : pandas.Series or pandas.DataFrame, optional
        Prices by time, in place of `file`.
    unit : str, optional
        A currency over an energy, such as "EUR/MWh" or "p/kWh", or "/MWh" with no currency.
    gaps : {"refuse", "previous", "interpolate", "zero"}
        What to do about a price that is missing or blank.
    """

    file: Files | None = None
    data: Any = Field(default=None, exclude=True)
    column: str | None = None
    blanks: Literal["zero", "gap"] = "gap"
    duplicates: Literal["refuse", "first", "last", "mean"] = "refuse"

    @model_validator(mode="after")
    def _price_keys_agree(self) -> Self:
        if (self.file is None) == (self.data is None):
            raise ValueError("give either `file` or, from Python, `data`")
        if self.unit is not None:
            parse_price_unit(self.unit)
        return self


class MeterOptions(FileOptions):
    """What a meter file does not settle by itself. docs/meter-files.md describes each key."""

    format: Format | None = None
    subtract: Names | None = None
    subtract_where: dict[str, Names] | None = None
    reactive_column: Names | None = None
    reactive_unit: str | None = None
    cumulative: bool | None = None
    falls: Literal["refuse", "restart", "gap"] = "refuse"
    appliances: Names | None = None
    away_column: str | None = None
    customer_column: str | None = None
    customer: str | None = None

    @model_validator(mode="before")
    @classmethod
    def _keys_of_the_format(cls, data: Any) -> Any:
        if isinstance(data, dict) and isinstance(data.get("format"), str):
            return _FORMAT_KEYS.get(data["format"], {}) | data
        return data

    @field_validator("unit", "reactive_unit")
    @classmethod
    def _known_unit(cls, text: str | None, info: ValidationInfo) -> str | None:
        return None if text is None else parse_unit(text, str(info.field_name)).name

    @model_validator(mode="after")
    def _meter_keys_agree(self) -> Self:
        needs = dict.fromkeys(VALUE_KEYS, "column")
        needs |= {"reactive_unit": "reactive_column", "subtract_where": "where"}
        for key, needed in needs.items():
            if getattr(self, key) is not None and getattr(self, needed) is None:
                raise ValueError(f"`{key}` needs `{needed}` beside it")
        if self.falls != "refuse" and not self.cumulative:
            raise ValueError("`falls` is for a running total, so it needs cumulative = true")
        if self.cumulative and (self.gaps in ("zero", "previous") or self.blanks == "zero"):
            raise ValueError(
                'a running total can be filled only by gaps = "interpolate" and blanks = "gap"'
            )
        return self


class Request(MeterOptions):
    """An entry's checked keys, and what the scenario adds. `read_meters` describes those."""

    scenario_zone: str
    within: Within
    wanted: tuple[str, ...] = ()
    matching: Matching = "nodes"
    day: date = date(2016, 1, 1)
    prices: bool = False
    per: str | None = None  # as in `read_prices`
    notes: list[str] = Field(default_factory=list)  # as in Readings; copies share the list

    def note(self, *notes: str) -> None:
        self.notes.extend(notes)

    def but(self, **keys: Any) -> Self:
        return self.model_copy(update=keys)

    @property
    def blank_cells(self) -> frozenset[str]:
        return BLANKS | {word.strip() for word in as_tuple(self.blank_words)}

    @property
    def naming(self) -> str:
        """How a series must be named, for messages."""
        way = "as a node" if self.matching == "nodes" else "in `assign`"
        return f"{way} ({listing(map(repr, self.wanted))})"


def as_tuple(names: Names | None) -> tuple[str, ...]:
    return (names,) if isinstance(names, str) else names or ()
